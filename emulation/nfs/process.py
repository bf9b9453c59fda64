"""One NF instance's process, and the conversation with it over a private socket."""

import json
import queue
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from emulation.system.containment import end_processes, last_lines
from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import prioritise_nf

# Generous, because a hundred of them may start at once on a busy machine.
_CHECKS_TO_START = 120
# Counted in checks and not seconds, so that our own stall is not blamed on the NF.
_CHECKS_TO_ANSWER = 5
_STATS_TIMEOUT_S = 5


class NFProcess:
    """`state` is starting, ready or failed. `on_change` is called from another thread when it changes."""

    def __init__(
        self, namespace: NetworkNamespace, arguments: list[str], errors: Path, on_change: Callable[[], None]
    ) -> None:
        self.state, self.reason = "starting", ""
        self.stats: dict[str, Any] = {"counters": {}, "flows": [], "socket_drops": 0}
        self._errors, self._on_change = errors, on_change
        self._answers: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._checks_left = _CHECKS_TO_START
        self._control, theirs = socket.socketpair()
        with theirs, errors.open("w") as log:
            command = [sys.executable, "-P", "-m", "nf_containers", *arguments, f"--control-fd={theirs.fileno()}"]
            self.process = namespace.spawn(command, pass_fds=[theirs.fileno()], stdout=log, stderr=log)
        self._listener = threading.Thread(target=self._listen, name="nf", daemon=True)
        self._listener.start()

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

    def await_stats(self) -> None:
        """Wait for `request_stats` to refresh `stats`. One that has died keeps its last ones."""
        if self.state == "ready":
            with suppress(queue.Empty):
                self._answers.get(timeout=_STATS_TIMEOUT_S)

    def close(self) -> None:
        end_processes([self.process])
        self._listener.join()
        self._control.close()

    def _ask(self, question: str) -> None:
        with suppress(OSError):
            self._control.send(json.dumps({"ask": question}).encode() + b"\n", socket.MSG_DONTWAIT)

    def _listen(self) -> None:
        with suppress(OSError, ValueError), self._control.makefile("rb") as lines:
            for message in map(json.loads, lines):
                self._checks_left = _CHECKS_TO_ANSWER
                if message["event"] == "stats":
                    self.stats = message
                    self._answers.put(None)
                elif message["event"] == "ready":
                    prioritise_nf(self.process.pid)
                    self.state = "ready"
                    self._on_change()
        self.reason = self.reason or last_lines(self._errors, 8) or "its process ended"
        self.state = "failed"
        self._answers.put(None)
        self._on_change()
