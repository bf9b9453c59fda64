"""Finds the line of a user's algorithm at which it failed."""

import contextlib
import os
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path

from cluspr.algorithms import OFFLINE, ONLINE
from cluspr.errors import ClusprError, InputError

_PACKAGE = Path(__file__).parents[2]
_OURS = (f"{_PACKAGE}{os.sep}", f"{_PACKAGE.with_name('emulation')}{os.sep}", "<", contextlib.__file__)


@contextlib.contextmanager
def blaming(algorithm: str) -> Iterator[None]:
    """Turn a failure in a user's algorithm into a message that names the line of theirs at which it happened."""
    try:
        yield
    except Exception as error:
        place = their_line((frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__))
        if algorithm in OFFLINE or algorithm in ONLINE or not place or isinstance(error, InputError):
            raise
        raise ClusprError(f"{place}: {type(error).__name__}: {error}") from error


def their_line(calls: Iterable[tuple[str, int | None]]) -> str | None:
    """Of files and lines, outermost first: the deepest in the user's first file, and so not one in a library."""
    theirs = [(file, line) for file, line in calls if not file.startswith(_OURS)]
    return next((f"{file}, line {line}" for file, line in reversed(theirs) if file == theirs[0][0]), None)
