"""Tells how far a long search has come, through the logger `cluspr.progress`."""

import logging
import time

_LOGGER = logging.getLogger("cluspr.progress")
_FIRST_AFTER_S = 3.0


class Progress:
    """Silent for the first seconds. Then it logs a line now and then, less often the longer the search has run."""

    def __init__(self, algorithm: str) -> None:
        self._algorithm = algorithm
        self._started_s = time.monotonic()
        self._due_s = _FIRST_AFTER_S

    def report(self, step: str, share_done: float) -> None:
        if (elapsed_s := time.monotonic() - self._started_s) >= self._due_s:
            self._due_s = elapsed_s + min(max(_FIRST_AFTER_S, elapsed_s / 10), 60)
            _LOGGER.info("%s, after %.0f s: %s, %.0f%% done", self._algorithm, elapsed_s, step, 100 * share_done)


def show_progress() -> None:
    """Print those lines on standard error from now on."""
    if not _LOGGER.handlers:
        _LOGGER.addHandler(logging.StreamHandler())
        _LOGGER.setLevel(logging.INFO)
