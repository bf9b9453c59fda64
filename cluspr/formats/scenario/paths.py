"""Finding the files that a scenario names."""

import os
from dataclasses import dataclass
from pathlib import Path

from topologies.errors import FormatError, nearest, shown
from topologies.named import nearest_name


@dataclass(frozen=True)
class Paths:
    """Paths as people write them, starting from `folder`."""

    folder: Path

    def of(self, written: str) -> Path:
        path = self.folder / os.path.expanduser(written.replace("\0", "\\0"))
        from_windows = self.folder / written.replace("\\", "/")
        return from_windows if not os.path.exists(path) and os.path.exists(from_windows) else path

    def existing(self, written: str) -> Path:
        if not os.path.exists(path := self.of(written)):
            raise FormatError(f"there is no file {str(path)[-300:]!r}{_suggestion(_nearest_file(path))}")
        return path

    def no_network(self, written: str) -> FormatError:
        if os.path.isdir(path := self.of(written)):
            return FormatError(f"{shown(written)} is a folder; give a file or a network's name")
        meant = _nearest_file(path) or nearest_name(written)
        return FormatError(f"there is no file or network {written[-300:]!r}{_suggestion(meant)}")


def _nearest_file(path: Path) -> str | None:
    try:
        match = nearest(path.name, os.listdir(path.parent)[:2000], cutoff=0.8)
    except (OSError, ValueError):
        return None
    return str(path.parent / match) if match else None


def _suggestion(meant: str | None) -> str:
    return f"; did you mean {meant!r}?" if meant else ""
