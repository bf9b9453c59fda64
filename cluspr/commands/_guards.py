"""What the planning commands do around a run, so that a failure is early and names its cause."""

import os
from pathlib import Path

from cluspr.algorithms.common.blame import blaming as blaming
from cluspr.errors import InputError


def check_destination(out: Path | None, *inputs: str | None) -> None:
    """Fail before a long search rather than after it."""
    if out is None:
        return
    if out.is_dir():
        raise InputError(f"--out {out} is a directory; name a file")
    if out.exists() and any(name and os.path.exists(name) and out.samefile(name) for name in inputs):
        raise InputError(f"--out {out} would overwrite an input")
