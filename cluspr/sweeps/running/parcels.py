"""The user's files that go with a trial, to a machine that lacks them."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cluspr.errors import InputError
from cluspr.sweeps.running import worker

_MOST_BYTES = 256 * 2**20

# In a worker: how each parcel's files looked when they were last found unchanged.
_stamps: dict[str, list[tuple[int, int]]] = {}


@dataclass(frozen=True)
class Parcel:
    """Contents by absolute path. The digest takes paths from a root, so it outlasts moving the folder."""

    files: dict[str, bytes]
    digest: str

    @classmethod
    def read(cls, paths: Iterable[Path], root: Path) -> "Parcel":
        """A folder stands for all files in it, but for hidden ones and bytecode."""
        found = sorted({file for path in paths for file in _files_in(Path(os.path.abspath(path)))})
        if sum(file.stat().st_size for file in found) > _MOST_BYTES:
            largest = max(found, key=lambda file: file.stat().st_size)
            raise InputError(
                f"the files that go with each trial pass {_MOST_BYTES >> 20} MiB; the largest is {largest}"
            )
        files = {str(file): file.read_bytes() for file in found}
        listing = [(os.path.relpath(name, root), hashlib.sha256(data).hexdigest()) for name, data in files.items()]
        return cls(files, hashlib.sha256(repr(listing).encode()).hexdigest()[:16])

    def unpack(self) -> str:
        """In a worker: what to put before a path to find these files. It is empty while the originals will do.

        They will not on another machine, or once the user has edited them during the sweep.
        """
        assert worker.place
        copy = worker.place.scratch / self.digest
        if not copy.exists():
            if not worker.place.is_remote and self._is_unchanged():
                return ""
            copy.mkdir()
            for name, data in self.files.items():
                (path := Path(f"{copy}{name}")).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)
        return str(copy)

    def _is_unchanged(self) -> bool:
        try:
            stamps = [(found.st_ctime_ns, found.st_size) for found in map(os.stat, self.files)]
            if stamps != _stamps.get(self.digest):
                if any(Path(name).read_bytes() != data for name, data in self.files.items()):
                    return False
                _stamps[self.digest] = stamps
        except OSError:
            return False
        return True


def _files_in(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"there is no file or folder {str(path)!r}")
    shown = (each for each in path.iterdir() if each.name[0] != "." and each.name != "__pycache__" and each.exists())
    return [file for each in shown if not (each.is_symlink() and each.is_dir()) for file in _files_in(each)]
