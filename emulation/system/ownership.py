"""Results belong to whoever called sudo."""

import os
from contextlib import suppress
from pathlib import Path


def hand_over(path: Path) -> None:
    if "SUDO_UID" in os.environ:
        with suppress(OSError):  # some file systems have no owners
            os.chown(path, int(os.environ["SUDO_UID"]), int(os.environ.get("SUDO_GID", -1)), follow_symlinks=False)
