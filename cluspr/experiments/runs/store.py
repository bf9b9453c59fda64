"""Finished trials on disk, one JSON file each, from which an interrupted sweep resumes."""

import hashlib
import json
import logging
import sys
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path

import topologies
from cluspr.experiments.runs.trials import Outcome, Trial
from cluspr.formats import write_text

VERSION = 1
_LIBRARIES = ("highspy", "networkx", "numba", "numpy", "scipy")
# These only start trials or show them, so a change to them leaves results valid.
_PRESENTATION = {"commands", "experiments", "reports"}


@cache
def code_fingerprint() -> str:
    """A digest of all that can change a result: our source and data, and the versions of Python and the solvers."""
    package = Path(__file__).parents[2]
    files = [package / "experiments" / "runs" / name for name in ("presets.py", "trials.py")]
    for root in (package, Path(topologies.__file__).parent):
        found = (path for pattern in ("*.py", "*.toml") for path in root.rglob(pattern))
        files += sorted(path for path in found if path.relative_to(root).parts[0] not in _PRESENTATION)
    digest = hashlib.sha256(repr((sys.version_info[:2], [metadata.version(name) for name in _LIBRARIES])).encode())
    for path in files:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class Store:
    """A file is named by its trial's settings and the code's fingerprint, so nothing else can be taken for it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.code = code_fingerprint()
        folder.mkdir(parents=True, exist_ok=True)

    def load(self, trial: Trial) -> Outcome | None:
        """The trial's outcome, or None if it has yet to run or its file is damaged."""
        path = self._path(trial)
        try:
            document = json.loads(path.read_bytes())
            stored = document["outcome"]
            if document["checksum"] != _digest([self._settings(trial), stored]):
                raise ValueError("its checksum is wrong")
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            logging.getLogger("cluspr").warning("%s is damaged, so its trial runs again", path)
            return None
        rows = {name: [tuple(row) for row in stored[name]] for name in ("flows", "instances", "timeline")}
        return Outcome(**(stored | rows))

    def save(self, trial: Trial, outcome: Outcome) -> None:
        settings, stored = self._settings(trial), asdict(outcome)
        document = settings | {"checksum": _digest([settings, stored]), "outcome": stored}
        write_text(self._path(trial), json.dumps(document, allow_nan=False))

    def _settings(self, trial: Trial) -> dict[str, object]:
        return {"version": VERSION, "code": self.code, "trial": asdict(trial)}

    def _path(self, trial: Trial) -> Path:
        return self.folder / f"{_digest(self._settings(trial))}.json"


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]
