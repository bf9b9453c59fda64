"""Tells how far a long search has come, through the logger `cluspr.progress`."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOGGER = logging.getLogger("cluspr.progress")
_FIRST_AFTER_S = 3.0


class Progress:
    """Silent for the first seconds. Then it logs a line now and then, less often the longer the search has run."""

    last_line_s = 0.0  # of any search

    def __init__(self, algorithm: str) -> None:
        self._algorithm = algorithm
        self._started_s = time.monotonic()
        self._due_s = _FIRST_AFTER_S

    def report(self, step: str, share_done: float | None) -> None:
        if (elapsed_s := time.monotonic() - self._started_s) >= self._due_s:
            self._due_s = elapsed_s + _pause_s(elapsed_s)
            Progress.last_line_s = time.monotonic()
            done = "" if share_done is None else f", {share_done:.0%} done"
            _LOGGER.info("%s, after %.0f s: %s%s", self._algorithm, elapsed_s, step, done)


@contextmanager
def watched(algorithm: str, step: str, share_done: Callable[[], float]) -> Iterator[None]:
    """Report on the algorithm in this block whenever it does not do so itself, as a plug-in or a solver may not."""
    if not _LOGGER.isEnabledFor(logging.INFO):
        yield
        return
    progress, started_s, ended = Progress(algorithm), time.monotonic(), threading.Event()

    def watch() -> None:
        while not ended.wait(max(_FIRST_AFTER_S / 6, 0.01)):
            now_s = time.monotonic()
            # A little later than the algorithm's own line is due, so that this one need not come.
            if now_s - max(Progress.last_line_s, started_s) > 1.3 * _pause_s(now_s - started_s):
                share = share_done()
                progress.report(step if share else "still searching", share or None)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def _pause_s(elapsed_s: float) -> float:
    return min(max(_FIRST_AFTER_S, elapsed_s / 10), 60)


def show_progress() -> None:
    """Print those lines on standard error from now on."""
    if not _LOGGER.handlers:
        _LOGGER.addHandler(logging.StreamHandler())
        _LOGGER.setLevel(logging.INFO)
