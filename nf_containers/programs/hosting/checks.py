"""Notices a program that is stopped, hangs, or takes more memory than its type declares."""

import math
import time
from collections import Counter
from collections.abc import Callable

from nf_containers.programs.hosting.process import Process
from nf_containers.programs.hosting.scheduling import family, is_stopped, resident_bytes, shared_out_bytes
from nf_containers.programs.manifest import Manifest

_GB = 1 << 30
_INTERVAL_S, _ENFORCING_INTERVAL_S = 1, 0.1
# Counted in checks and not seconds, so that our own stall is not blamed on the program.
_TIMES_STOPPED, _TIMES_SILENT, _TIMES_UNHEALTHY = 3, 6, 3


class Checks:
    """Call `illness` every `interval_s`."""

    def __init__(
        self, manifest: Manifest, memory_bytes: int, written_bytes: Callable[[], int], log: Callable[..., None]
    ) -> None:
        self.interval_s = _ENFORCING_INTERVAL_S if manifest.enforce_memory and memory_bytes else _INTERVAL_S
        self._manifest, self._written_bytes, self._log = manifest, written_bytes, log
        self._memory_bytes = memory_bytes
        self._told_above_bytes = memory_bytes or math.inf
        self._program: Process | None = None
        self._in_a_row: Counter[str] = Counter()
        self._due_s = self._health_due_s = 0.0

    def illness(
        self,
        program: Process | None,
        responds: Callable[[], bool],
        health: Callable[[Process | None], str | None],
        is_busy: bool,
    ) -> str | None:
        """Why it must be replaced. One that `is_busy` need not answer."""
        if program is not self._program:
            self._program, self._in_a_row = program, Counter()
        processes, now_s = family(program.pid) if program else [], time.monotonic()
        if illness := self._check_memory(processes):
            return illness
        if now_s < self._due_s:
            return None
        self._due_s = now_s + _INTERVAL_S - self.interval_s / 2
        if self._count("stopped", any(map(is_stopped, processes))) >= _TIMES_STOPPED:
            return f"its program was stopped by a signal for {_TIMES_STOPPED} s"
        if is_busy:
            return None
        if not self._manifest.health:
            if self._count("silent", not responds()) >= _TIMES_SILENT:
                return f"its program hangs: for {_TIMES_SILENT} s it passed no frame, and no probe"
        elif now_s >= self._health_due_s:
            self._health_due_s = now_s + self._manifest.health_interval_s - _INTERVAL_S / 2
            if self._count("unhealthy", bool(fault := health(program))) >= _TIMES_UNHEALTHY:
                return f"its health command failed {_TIMES_UNHEALTHY} times in a row: {fault}"
        return None

    def _count(self, symptom: str, is_present: bool) -> int:
        self._in_a_row[symptom] = self._in_a_row[symptom] + 1 if is_present else 0
        return self._in_a_row[symptom]

    def _check_memory(self, processes: list[int]) -> str | None:
        """The quick figure counts a page for each process that shares it, so the slow one has the last word."""
        written_bytes = self._written_bytes()
        for measure in resident_bytes, shared_out_bytes:
            if self._told_above_bytes == math.inf:
                return None
            if (used_bytes := written_bytes + sum(map(measure, processes))) <= self._told_above_bytes:
                return None
        excess = f"its program takes {used_bytes / _GB:.3g} GB, and memory_gb is {self._memory_bytes / _GB:.3g}"
        if self._manifest.enforce_memory:
            return excess
        self._told_above_bytes = 2 * used_bytes
        self._log("advice", text=f"{excess}. Raise that, or make it binding with enforce_memory = true")
        return None
