"""Moves frames between an instance's queue, the program's taps and the switch."""

import os
import select
import socket
import time
from collections.abc import Callable
from math import inf
from typing import Any, NoReturn

from nf_containers.packets.packet import STAGE_AT
from nf_containers.programs.frames.legs import LEFT, RIGHT
from nf_containers.programs.frames.sfc_proxy import SfcProxy
from nf_containers.programs.hosting.readiness import is_probe
from nf_containers.runtime.function import Send
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.port import MAX_FRAME_BYTES

_FRAMES_A_TURN = 64


class Relay:
    """What the program passes on has waited for the instance's rate. What it makes itself waits in `pacer`."""

    def __init__(self, proxy: SfcProxy, taps: tuple[int, int], is_router: bool, pacer: Instance, send: Send) -> None:
        self._proxy, self._taps, self._is_router, self._pacer, self._send = proxy, taps, is_router, pacer, send
        self._may_wait = False  # whether a frame may be in either queue
        self._send_drops = 0
        self._was_given = False  # a frame, since it last put one out
        self._gave = False  # a frame, since `responds` last said yes

    def enter(self, frame: bytes) -> None:
        """Takes the frames that leave the instance's queue."""
        if untagged := self._proxy.enter(frame, time.monotonic()):
            side = frame[STAGE_AT] & 1
            os.write(self._taps[side], untagged)
            self._was_given = True
            # The kernel has already forwarded or answered it. If a connection ends here, the proxy must learn that
            # before the next frame goes in.
            if self._is_router and not self._read(1 - side):
                for _ in range(_FRAMES_A_TURN):
                    if self._read(side) is None:
                        break

    def pump(self, source: socket.socket, instance: Instance) -> NoReturn:
        with select.epoll() as watch:
            sides = {self._taps[LEFT]: LEFT, self._taps[RIGHT]: RIGHT}
            for descriptor in source.fileno(), *self._taps:
                watch.register(descriptor, select.EPOLLIN)
            while True:
                timeout_s = self._wait_for_queues(watch, instance) if self._may_wait else -1
                for descriptor, _ in watch.poll(timeout_s, 3):
                    if descriptor in sides:
                        self._read(sides[descriptor])
                    elif instance.take(source.recv(MAX_FRAME_BYTES), time.monotonic()):
                        self._may_wait = True

    def responds(self, send_probes: Callable[[], None]) -> bool:
        """Whether the program has put out a frame, if it was given any. If its rules are why not, probes will pass."""
        if self._was_given and not self._gave:
            send_probes()
            return False
        self._gave = False
        return True

    def amend_stats(self, stats: dict[str, Any]) -> None:
        """Safe to call from another thread."""
        kept, paced = self._proxy.kept(), self._pacer.stats()
        queue_drops = {(row["flow"], row["position"]): row["queue_drops"] for row in paced["flows"]}
        for row in stats["flows"]:
            row["verdict_drops"] += kept.get((row["flow"], row["position"]), 0)
            row["queue_drops"] += queue_drops.get((row["flow"], row["position"]), 0)
        counters = stats["counters"]
        counters["verdict_drops"] += sum(kept.values())
        counters["send_drops"] += self._send_drops
        for name in "queue_drops", "send_drops", "waiting":
            counters[name] += paced["counters"][name]

    def _wait_for_queues(self, watch: select.epoll, instance: Instance) -> int:
        """Send what is due, and wait until more is or a frame comes. Returns the timeout for the poll that follows."""
        due_s = min(queue.release(time.monotonic()) or inf for queue in (instance, self._pacer))
        self._may_wait = due_s < inf
        if not self._may_wait:
            return -1
        # Unlike epoll, select takes its timeout in microseconds.
        select.select([watch], [], [], min(max(due_s - time.monotonic(), 0.0), 3600.0))
        return 0

    def _read(self, side: int) -> bool | None:
        """Send on one frame of the program's. Returns whether it is one that it passed on, or None if it had none."""
        try:
            frame = os.read(self._taps[side], MAX_FRAME_BYTES)
        except BlockingIOError:
            return None
        now_s, self._gave, self._was_given = time.monotonic(), True, False
        if (not self._is_router and is_probe(frame)) or not (leaving := self._proxy.leave(frame, side, now_s)):
            return False
        tagged, is_made = leaving
        if is_made:
            self._may_wait |= self._pacer.take(tagged, now_s)
            return False
        try:
            self._send(tagged)
        except OSError:
            self._send_drops += 1
        return True
