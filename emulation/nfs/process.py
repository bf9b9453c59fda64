"""One NF instance's process, and the conversation with it over a private socket."""

import json
import os
import queue
import socket
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, Self

from cluspr.errors import ClusprError, InputError
from emulation.nfs.launcher import ForkedProcess
from emulation.system.containment import last_lines
from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import prioritise_nf

# Generous, because a hundred of them may start at once on a busy machine.
_CHECKS_TO_START = 120
# Counted in checks and not seconds, so that our own stall is not blamed on the NF.
_CHECKS_TO_ANSWER = 5
_REASON_LINES = 12
_CALL_TIMEOUT_S = 600  # It gives up on each of its own commands sooner.

# Takes a namespace, arguments, and descriptors for the control socket and for output.
Launch = Callable[[NetworkNamespace, Sequence[str], int, int], ForkedProcess | subprocess.Popen[Any]]


class NFProcess:
    """`state` is starting, ready or failed. `on_change` is called from another thread when that or `troubles` changes.

    Once the process has ended, however it did, this holds no thread, descriptor or file.
    """

    def __init__(
        self,
        launch: Launch,
        namespace: NetworkNamespace,
        arguments: list[str],
        errors: Path,
        on_change: Callable[[], None],
    ) -> None:
        self.state, self.reason = "starting", ""
        self.stats: dict[str, Any] = {"counters": {}, "flows": [], "socket_drops": 0}
        self.troubles: dict[str, Any] = {}  # `overload`, `unmovable_flows` and `advice`, while it has them
        self.operations: Sequence[str] = ()  # what `call` can ask beyond a reload, once it is ready
        self._errors, self._on_change = errors, on_change
        self._sightings = errors.with_suffix(".seen")
        self._answers: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._calls: dict[int, queue.SimpleQueue[dict[str, Any] | None]] = {}
        self._call_numbers = count()
        self._checks_left = _CHECKS_TO_START
        self._may_be_real_time = False
        self._booking: dict[str, object] = {}
        self._unsent, self._sending = b"", threading.Lock()
        self._control, theirs = socket.socketpair()
        try:
            with theirs, errors.open("w") as log:
                arguments = [*arguments, f"--sightings={self._sightings}"]
                self.process = launch(namespace, arguments, theirs.fileno(), log.fileno())
        except OSError:
            self._control.close()
            raise
        self._listener = threading.Thread(target=self._listen, name="nf", daemon=True)
        self._listener.start()

    def book(self, rates_mbps: Mapping[str, float], priorities: Mapping[str, Mapping[str, int]], bursts: bool) -> None:
        """Tell it its flows, by number, with their rates and priorities, if it does not know them."""
        if (booking := {"flows": rates_mbps, "priorities": priorities, "bursts": bursts}) != self._booking:
            self._booking = booking
            self._ask("book", **booking)

    def check_health(self) -> None:
        """Call about once a second. One that has stopped answering is killed, and so reported as failed."""
        self._checks_left -= 1
        if self._checks_left < 0 and self.state != "failed":
            self.reason = "it stopped answering"
            self.process.kill()
        elif self.state == "ready":
            self._ask("ping")

    def request_stats(self) -> None:
        self._answers = queue.SimpleQueue()
        self._ask("stats")

    def await_stats(self, timeout_s: float = 5) -> None:
        """Wait for `request_stats` to refresh `stats`. One that has died keeps its last ones."""
        if self.state == "ready":
            with suppress(queue.Empty):
                self._answers.get(timeout=timeout_s)

    def with_stats(self) -> Self:
        self.request_stats()
        self.await_stats()
        return self

    def call(self, operation: str, **details: object) -> dict[str, Any] | None:
        """Wait for the result, which is None if it has no such operation. A refusal is an InputError."""
        answers = self._calls[number := next(self._call_numbers)] = queue.SimpleQueue()
        try:
            self._ask(operation, call=number, **details)
            answer = None if self.state == "failed" else answers.get(timeout=_CALL_TIMEOUT_S)
        except queue.Empty:
            raise ClusprError(f"the NF did not answer in {_CALL_TIMEOUT_S} s") from None
        finally:
            del self._calls[number]
        if answer is None:
            raise ClusprError(f"the NF has failed: {self.reason}")
        if "refused" in answer:
            raise InputError(answer["refused"])
        return None if "unknown" in answer else answer

    def close(self) -> None:
        """Kill it, and wait until it has gone."""
        self.process.kill()
        self._listener.join()

    def _ask(self, question: str, **details: object) -> None:
        """This never waits. What a stalled process leaves unread is sent with the next question."""
        with self._sending, suppress(OSError):
            if self.state != "failed":
                self._unsent += json.dumps({"ask": question, **details}).encode() + b"\n"
                self._unsent = self._unsent[self._control.send(self._unsent, socket.MSG_DONTWAIT) :]

    def _listen(self) -> None:
        with suppress(OSError, ValueError), self._control.makefile("rb") as lines:
            for message in map(json.loads, lines):
                self._checks_left = _CHECKS_TO_ANSWER
                self._hear(message)
        if self.state == "starting":
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(2)  # It may close the socket before it says why.
        self.reason = self.reason or last_lines(self._errors, _REASON_LINES) or "its process ended"
        self._errors.unlink(missing_ok=True)
        self._recover_sightings()
        with self._sending:
            self.state, self.troubles, self._booking, self._unsent = "failed", {}, {}, b""
            self._control.close()
        self._answers.put(None)
        for answers in self._calls.copy().values():
            answers.put(None)
        self._on_change()
        self.process.kill()
        self.process.wait()

    def _recover_sightings(self) -> None:
        """Of the flows that it first saw after its last stats, one packet each is all that is known."""
        rows = {(row["flow"], row["position"]): row for row in self.stats["flows"]}
        with suppress(OSError, ValueError):
            for line in self._sightings.read_text().splitlines():
                flow, position, first_seen_ns = map(int, line.split())
                row = {"flow": flow, "position": position, "forward": 1, "first_seen_ns": first_seen_ns}
                rows.setdefault((flow, position), row | dict.fromkeys(["reply", "queue_drops", "verdict_drops"], 0))
        self.stats = self.stats | {"flows": list(rows.values())}
        self._sightings.unlink(missing_ok=True)

    def _hear(self, message: dict[str, Any]) -> None:
        if message["event"] == "stats":
            self.stats = message
            self._answers.put(None)
        elif message["event"] == "answer":
            if answers := self._calls.get(message["call"]):
                answers.put(message)
        elif message["event"] == "ready":
            self.operations = message.get("operations", ())
            prioritise_nf(self.process.pid)
            self._may_be_real_time = self._is_real_time()
            self.state = "ready"
            self._on_change()
        elif message.pop("event") == "pong":
            # It left real time for running too long. As it answers, it was only busy and is not stuck.
            if self._may_be_real_time and not self._is_real_time():
                prioritise_nf(self.process.pid)
            is_news, self.troubles = message.keys() != self.troubles.keys(), message
            if is_news:
                self._on_change()

    def _is_real_time(self) -> bool:
        return os.sched_getparam(self.process.pid).sched_priority > 0
