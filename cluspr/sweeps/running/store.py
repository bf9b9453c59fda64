"""Finished trials on disk, from which an interrupted sweep resumes."""

import fcntl
import hashlib
import json
import logging
import sys
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError

VERSION = 1
_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = ("highspy", "networkx", "numba", "numpy", "scipy")
# These only start trials or show them, so a change to them leaves results valid, but for the files that define one.
_PRESENTATION = {"commands", "experiments", "reports", "sweeps"}
_TRIALS = ("experiments/runs/presets.py", "experiments/runs/trials.py", "sweeps/trials.py")


@dataclass(frozen=True, slots=True)
class Code:
    """The `code_fingerprint` of these further packages."""

    fingerprint: str
    packages: tuple[str, ...] = ()


def library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _LIBRARIES}


@cache
def code_fingerprint(*packages: str) -> str:
    """A digest of all that can change a result: our source and data, and the versions of Python and the solvers."""
    files = [_PACKAGE / name for name in _TRIALS]
    for root in (_PACKAGE, *map(_PACKAGE.with_name, ("topologies", *packages))):
        found = (path for pattern in ("*.py", "*.toml", "*.c") for path in root.rglob(pattern))
        files += sorted(path for path in found if path.relative_to(root).parts[0] not in _PRESENTATION)
    hashed = hashlib.sha256(repr((sys.version_info[:2], list(library_versions().values()))).encode())
    for path in files:
        hashed.update(path.read_bytes())
    return hashed.hexdigest()[:16]


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


class Store:
    """A JSON file a trial, named by its settings and the code's fingerprint, so nothing else can be taken for it."""

    def __init__(self, folder: Path, code: str) -> None:
        self.folder, self.code = folder, code
        folder.mkdir(parents=True, exist_ok=True)

    def get(self, trial: object) -> Any:
        """The outcome of the trial with these settings, or None if it has yet to run or its record is damaged."""
        settings = self._settings(trial)
        if (record := self._read(key := digest(settings))) is None:
            return None
        try:
            document = json.loads(record)
            if document["checksum"] == digest([settings, document["outcome"]]):
                return document["outcome"]
        except (ValueError, KeyError, TypeError):
            pass
        logging.getLogger("cluspr").warning("trial %s in %s is damaged, so it runs again", key, self.folder)
        return None

    def put(self, trial: object, outcome: object) -> None:
        settings = self._settings(trial)
        self._write(digest(settings), settings | {"checksum": digest([settings, outcome]), "outcome": outcome})

    def _settings(self, trial: object) -> dict[str, object]:
        return {"version": VERSION, "code": self.code, "trial": trial}

    def _read(self, key: str) -> bytes | None:
        try:
            return (self.folder / f"{key}.json").read_bytes()
        except FileNotFoundError:
            return None

    def _write(self, key: str, document: dict[str, object]) -> None:
        from cluspr.formats import write_text

        write_text(self.folder / f"{key}.json", json.dumps(document, allow_nan=False))


class Journal(Store):
    """The same records as lines of one file, since making a file costs more than a small trial. The latest counts."""

    FILE = "trials.jsonl"
    _KEY = slice(len('{"key": "'), len('{"key": "') + len(digest(None)))

    def __init__(self, folder: Path, code: str) -> None:
        super().__init__(folder, code)
        self._file = (folder / self.FILE).open("a+b")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._file.close()
            raise ClusprError(f"another sweep is writing to {folder}; wait for it, or give another --out") from None
        except OSError:
            pass  # Some network file systems have no locks.
        self._offsets: dict[bytes, int] = {}
        self._size = self._file.seek(0)
        for line in self._file:
            if line.endswith(b"\n"):
                self._offsets[line[self._KEY]] = self._size
                self._size += len(line)
        self._file.truncate(self._size)  # A sweep that was killed may have written half a line.

    def close(self) -> None:
        self._file.close()

    def _read(self, key: str) -> bytes | None:
        if (offset := self._offsets.get(key.encode())) is None:
            return None
        self._file.seek(offset)
        return self._file.readline()

    def _write(self, key: str, document: dict[str, object]) -> None:
        self._file.seek(self._size)
        written = self._file.write(f"{json.dumps({'key': key} | document)}\n".encode())
        self._file.flush()
        self._offsets[key.encode()], self._size = self._size, self._size + written
