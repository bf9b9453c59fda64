"""The two threads of cluspr-plus, and the effort and time that they have."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TypeVar

import numpy as np

from cluspr.algorithms.common.progress import Progress
from cluspr.algorithms.plus import precompile
from cluspr.algorithms.plus.offline.search import Pace, Search

Found = TypeVar("Found")

# Fixed rather than read from the machine, so that a seed's plan does not depend on the cores.
SEARCHES = 2


class Crew:
    """Runs each search on two threads, with different seeds."""

    def __init__(self, seed: int, effort: float, deadline: float, progress: Progress) -> None:
        self.searches = [Search(random) for random in np.random.default_rng(seed).spawn(SEARCHES)]
        self._effort, self._deadline, self._progress = effort, deadline, progress
        self._stopped = Event()

    def pace(self, effort_share: float, share_of_time_left: float) -> Pace:
        seconds = max(self._deadline - time.monotonic(), 1e-3) * share_of_time_left
        return Pace(self._effort * effort_share, seconds, self._stopped, self._progress.report)

    def warm(self, kernel: str) -> None:
        """Have a kernel ready. Compiling it does not count against a time limit."""
        compiling = time.monotonic()
        precompile.warm(kernel)
        self._deadline += time.monotonic() - compiling

    def each(self, run: Callable[[int], Found], count: int = SEARCHES) -> list[Found]:
        with ThreadPoolExecutor(SEARCHES) as threads:
            try:
                return list(threads.map(run, range(count)))
            except BaseException:  # Ctrl-C should not wait for the search.
                self._stopped.set()
                raise
