"""Keeps a copy of the settings that last worked, so that a typo in a user's file does not take an NF type down."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

Started = TypeVar("Started")

_MOST_BYTES = 1 << 26


class SettingsFiles:
    """`paths_of` gives the files that a config stands for. A type's instances share the folder `kept_in`."""

    def __init__(
        self, nf_type: str, config: str | None, kept_in: str | None, paths_of: Callable[[str | None], Iterable[str]]
    ) -> None:
        self.config = config
        self._type, self._kept_in, self._paths_of = nf_type, kept_in, paths_of

    def start(self, begin: Callable[[str | None], Started]) -> tuple[Started, str | None]:
        """Call `begin` with the config or, if that raises ValueError, with the copy. Then it also returns advice."""
        try:
            return self.change(self.config, begin), None
        except ValueError as error:
            folder, kept = self._kept_in, self._kept()
            if folder and kept and kept != _read(self._paths_of(self.config)):
                with suppress(ValueError):
                    started = begin(os.path.join(folder, name) if (name := f"{self._type}.toml") in kept else folder)
                    return started, f"it runs with the files that last worked, as the present ones do not: {error}"
            raise

    def change(self, config: str | None, apply: Callable[[str | None], Started]) -> Started:
        """Call `apply` with a config, which is the one that works unless that raises."""
        files = _read(self._paths_of(config)) if self._kept_in else {}
        result = apply(config)
        self.config = config
        if self._kept_in and files and files != (kept := self._kept()):
            with suppress(OSError):  # Without a copy there is only no falling back.
                _write(self._kept_in, files, kept.keys() - files.keys())
        return result

    def _kept(self) -> dict[str, tuple[bytes, int]]:
        with suppress(OSError):
            return _read(entry.path for entry in os.scandir(self._kept_in)) if self._kept_in else {}
        return {}


def _read(paths: Iterable[str]) -> dict[str, tuple[bytes, int]]:
    """Each file's content and mode, by its name. Of two with one name, the later counts."""
    files = {}
    for path in paths:
        with suppress(OSError):
            if os.path.isfile(path) and (status := os.stat(path)).st_size <= _MOST_BYTES:
                with open(path, "rb") as file:
                    files[os.path.basename(path)] = file.read(), status.st_mode & 0o777
    return files


def _write(folder: str, files: dict[str, tuple[bytes, int]], stale: Iterable[str]) -> None:
    os.makedirs(folder, exist_ok=True)
    for name, (content, mode) in files.items():
        with open(unfinished := f"{folder}.{os.getpid()}", "wb") as file:
            file.write(content)
        os.chmod(unfinished, mode)
        os.replace(unfinished, os.path.join(folder, name))
    for name in stale:
        os.unlink(os.path.join(folder, name))
