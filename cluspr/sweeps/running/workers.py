"""Shares tasks out among workers. It holds only those that are under way, however many there are."""

import math
import os
import pickle
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cached_property
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, Self, TypeVar

from cluspr.errors import InputError
from cluspr.sweeps.running.processes import Batch, Pool, Timed
from cluspr.sweeps.running.store import Code
from cluspr.sweeps.running.tasks import Task

if TYPE_CHECKING:
    from cluspr.sweeps.running.cluster import Cluster

SomeTask = TypeVar("SomeTask", bound=Task)

# Long enough that sending a batch costs little beside it, and short enough to lose when it is interrupted.
_BATCH_S = 0.25


def require_one_place(jobs: int | None, scheduler: str | None) -> None:
    if scheduler is not None and jobs is not None:
        raise InputError("--jobs is for local processes, and --scheduler for a cluster; give one of them")


class Workers:
    """`jobs` local processes, by default one a core, or a `scheduler`'s cluster, whose workers must have `code`."""

    def __init__(self, code: Code, jobs: int | None = None, scheduler: str | None = None) -> None:
        require_one_place(jobs, scheduler)
        self._code, self._scheduler, self._here = code, scheduler, _Local(jobs)
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.callback(self._here.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(
        self, tasks: Iterable[SomeTask], limit_s: float | None = None, *, here: bool = False
    ) -> Iterator[tuple[SomeTask, Any]]:
        """Each task with its result or Failure, as they finish. Those that must be `here` never go to the cluster."""
        took_s: dict[Hashable, float] = {}
        under_way: dict[Any, list[SomeTask]] = {}
        finished: SimpleQueue[Any] = SimpleQueue()

        def collect(place: "_Local | Cluster") -> Iterator[tuple[SomeTask, Any]]:
            future: Any = None
            while future is None and place.slots:  # Counting them warns if a cluster has lost its last.
                with suppress(Empty):
                    future = finished.get(timeout=5)
            batch, results = under_way.pop(future), place.results_of(future)
            for task, (result, seconds) in zip(batch, results, strict=False):
                took_s[task.kind] = max(seconds, took_s.get(task.kind, 0) / 2) if seconds < math.inf else _BATCH_S
                yield task, result
            if left := batch[len(results) :]:  # A Dask worker that shuts down hands them back.
                submit(place, left)

        def submit(place: "_Local | Cluster", batch: list[SomeTask]) -> None:
            future = place.submit(Batch(batch[0].process, pickle.dumps(batch), len(batch), limit_s))
            under_way[future] = batch
            future.add_done_callback(finished.put)

        for batch in _batches(tasks, took_s):
            submit(place := self._here if here else self._place, batch)
            while len(under_way) >= 2 * place.slots or not finished.empty():
                yield from collect(place)
        while under_way:
            yield from collect(place)

    @cached_property
    def _place(self) -> "_Local | Cluster":
        if self._scheduler is None:
            return self._here
        from cluspr.sweeps.running.cluster import Cluster

        self._here.close()
        cluster = Cluster(self._scheduler, self._code)
        self._stack.callback(cluster.close)
        return cluster


def _batches(tasks: Iterable[SomeTask], took_s: dict[Hashable, float]) -> Iterator[list[SomeTask]]:
    """Quick tasks for one process are gathered. A slow one goes alone, as does one of a kind that is not timed yet."""
    gathered: dict[str, list[SomeTask]] = {}
    gathered_s: dict[str, float] = {}
    for task in tasks:
        if (seconds := took_s.get(task.kind, _BATCH_S)) >= _BATCH_S:
            yield [task]
            continue
        gathered.setdefault(task.process, []).append(task)
        gathered_s[task.process] = gathered_s.get(task.process, 0) + max(seconds, _BATCH_S / 500)
        if gathered_s[task.process] >= _BATCH_S:
            del gathered_s[task.process]
            yield gathered.pop(task.process)
    yield from gathered.values()


class _Local:
    def __init__(self, jobs: int | None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.slots = jobs or cores
        self._pool, self._threads = Pool(), ThreadPoolExecutor(self.slots)

    def submit(self, batch: Batch) -> Future[list[Timed]]:
        return self._threads.submit(self._pool.run, batch)

    def results_of(self, future: Any) -> list[Timed]:
        return future.result()

    def close(self) -> None:
        self._pool.close()
        self._threads.shutdown(cancel_futures=True)
