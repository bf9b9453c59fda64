"""What the planning commands do around a run, so that a failure is early and names its cause."""

import contextlib
import os
import traceback
from collections.abc import Iterator
from pathlib import Path

from cluspr.errors import ClusprError, InputError


@contextlib.contextmanager
def blaming(algorithm: str) -> Iterator[None]:
    """Turn a failure in a user's algorithm into a message that names the line of theirs at which it happened."""
    from cluspr.algorithms import OFFLINE, ONLINE

    try:
        yield
    except Exception as error:
        ours = (f"{Path(__file__).parent.parent}{os.sep}", "<", contextlib.__file__)
        theirs = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
        if algorithm in OFFLINE or algorithm in ONLINE or not theirs or isinstance(error, InputError):
            raise
        # The deepest line in the file that was entered first, and so not one in a library that it calls.
        last = [frame for frame in theirs if frame.filename == theirs[0].filename][-1]
        raise ClusprError(f"{last.filename}, line {last.lineno}: {type(error).__name__}: {error}") from error


def check_destination(out: Path | None, *inputs: str | None) -> None:
    """Fail before a long search rather than after it."""
    if out is None:
        return
    if out.is_dir():
        raise InputError(f"--out {out} is a directory; name a file")
    if out.exists() and any(name and os.path.exists(name) and out.samefile(name) for name in inputs):
        raise InputError(f"--out {out} would overwrite an input")
