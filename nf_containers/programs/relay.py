"""Moves frames between an instance's queue, the program's taps and the switch."""

import os
import select
import time
from _thread import allocate_lock
from contextlib import suppress
from typing import Any, NoReturn

from nf_containers.packets.packet import STAGE_AT
from nf_containers.programs.readiness import is_probe
from nf_containers.programs.sfc_proxy import LEFT, RIGHT, SfcProxy
from nf_containers.runtime.function import Send
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.port import MAX_FRAME_BYTES

_FRAMES_A_TURN = 64


class Relay:
    """The instance's thread calls `enter`, and another runs `serve`.

    What the program passes on has already waited for the instance's rate. What it makes itself, such as a cache's
    answer, waits in `pacer`.
    """

    def __init__(self, proxy: SfcProxy, taps: tuple[int, int], is_router: bool, pacer: Instance, send: Send) -> None:
        self._proxy, self._taps, self._is_router, self._pacer, self._send = proxy, taps, is_router, pacer, send
        self._lock = allocate_lock()
        self._alarm = os.eventfd(0, os.EFD_NONBLOCK)
        self._due_s: float | None = None
        self._send_drops = 0

    def enter(self, frame: bytes) -> None:
        side = frame[STAGE_AT] & 1
        with self._lock:
            if (untagged := self._proxy.enter(frame, time.monotonic())) is None:
                return
            os.write(self._taps[side], untagged)
            if self._is_router:
                # The kernel has already forwarded or answered it, so there is no need to wait for the other thread.
                # Nor may the next frame go in before the proxy has learnt that a connection ends here.
                due_s = self._due_s
                if not self._drain(1 - side):
                    self._drain(side)
                if self._due_s is not None and (due_s is None or self._due_s < due_s):
                    os.eventfd_write(self._alarm, 1)

    def serve(self) -> NoReturn:
        while True:
            timeout_s = None if (due_s := self._due_s) is None else max(due_s - time.monotonic(), 0.0)
            readable = select.select([*self._taps, self._alarm], [], [], timeout_s)[0]
            if self._alarm in readable:
                os.eventfd_read(self._alarm)
            with self._lock:
                for side in LEFT, RIGHT:
                    if self._taps[side] in readable:
                        self._drain(side)
                if self._due_s is not None:
                    self._due_s = self._pacer.release(time.monotonic())

    def forget(self, flow: int) -> None:
        with self._lock:
            self._proxy.forget(flow)

    def amend_stats(self, stats: dict[str, Any]) -> None:
        with self._lock:
            kept = self._proxy.kept()
            paced: dict[str, Any] = self._pacer.stats()
        queue_drops = {(row["flow"], row["position"]): row["queue_drops"] for row in paced["flows"]}
        for row in stats["flows"]:
            row["verdict_drops"] += kept.get((row["flow"], row["position"]), 0)
            row["queue_drops"] += queue_drops.get((row["flow"], row["position"]), 0)
        counters = stats["counters"]
        counters["verdict_drops"] += sum(kept.values())
        counters["send_drops"] += self._send_drops
        for name in "queue_drops", "send_drops", "waiting":
            counters[name] += paced["counters"][name]

    def _drain(self, side: int) -> bool:
        """Returns whether there was anything to read."""
        count = 0
        with suppress(BlockingIOError):
            while count < _FRAMES_A_TURN:
                frame, now_s = os.read(self._taps[side], MAX_FRAME_BYTES), time.monotonic()
                count += 1
                if not is_probe(frame) and (leaving := self._proxy.leave(frame, side, now_s)):
                    self._send_on(*leaving, now_s)
        return count > 0

    def _send_on(self, frame: bytes, is_made: bool, now_s: float) -> None:
        if is_made:
            self._pacer.take(frame, now_s)
            self._due_s = self._pacer.release(now_s)
            return
        try:
            self._send(frame)
        except OSError:
            self._send_drops += 1
