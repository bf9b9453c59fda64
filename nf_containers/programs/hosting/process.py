"""One of a manifest's commands while it runs: what it prints, when it is ready, and how it ends."""

import json
import os
import select
import shlex
import signal
import subprocess
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from nf_containers.programs.hosting.scheduling import Priority, activity
from nf_containers.programs.manifest import Command

_LAST_LINES, _LONGEST_LINE = 7, 65536
_READ_BYTES, _PAUSE_S = 16384, 0.01
_PATIENCE_S = 100
# A program that gives no sign counts as ready when it has done nothing for this long: with a socket, and without.
_IDLE_S, _IDLE_WITHOUT_SOCKET_S = 2, 10


class Process:
    def __init__(self, command: Command, popen: "subprocess.Popen[bytes]", log: Callable[..., None]) -> None:
        assert popen.stdout
        self._name, self._popen, self._log = shlex.join(command)[:120], popen, log
        self._output, self._unfinished = popen.stdout.fileno(), b""
        self._last_lines: deque[str] = deque(maxlen=_LAST_LINES)

    def finish(self) -> None:
        """For a set-up command. Raises ValueError, with its last lines, unless it succeeds."""
        deadline = time.monotonic() + _PATIENCE_S
        while self._read(timeout_s=1) is not None:
            if time.monotonic() > deadline:
                raise ValueError(self._explain(f"did not finish in {_PATIENCE_S} s"))
        if self._popen.wait():
            raise ValueError(self._ending())

    def await_ready(self, ready_text: str | None, works: Callable[[], bool]) -> None:
        """Wait for the text or, with none, until it `works` or falls idle. Raises ValueError if it ends instead."""
        started_s = active_s = time.monotonic()
        last_ticks = times_running = 0
        while (printed := self._read(timeout_s=0.02)) is not None:
            now_s = time.monotonic()
            if ready_text in printed if ready_text else works():
                break
            if now_s - started_s > _PATIENCE_S:
                sign = f"did not print {ready_text!r}" if ready_text else "gave no sign of being ready"
                raise ValueError(self._explain(f"{sign} in {_PATIENCE_S} s"))
            if not ready_text:
                ticks, is_running, has_socket = activity(self._popen.pid)
                times_running = times_running + 1 if is_running else 0
                # An idle daemon's timers, too, wake it now and then.
                if times_running > 3 or abs(ticks - last_ticks) > 5:
                    last_ticks, active_s = ticks, now_s
                if now_s - active_s > (_IDLE_S if has_socket else _IDLE_WITHOUT_SOCKET_S):
                    self._log("advice", text="it is idle and so counts as ready; ready_text would be quicker")
                    break
        else:
            raise ValueError(self._ending())

    def follow(self) -> str:
        """Log what it prints until it ends, and return an account of that."""
        priority = Priority(self._popen.pid)
        while self._read(timeout_s=priority.review()) is not None:
            time.sleep(_PAUSE_S)  # A program that prints without end must not keep this process from its packets.
        return self._ending()

    def _read(self, timeout_s: float | None) -> str | None:
        """Log the lines that come. Returns them with the start of the next, or None at the end."""
        if not select.select([self._output], [], [], timeout_s)[0]:
            return ""
        data = os.read(self._output, _READ_BYTES)
        printed = self._unfinished + data
        *lines, self._unfinished = printed.split(b"\n")
        if not data or len(self._unfinished) > _LONGEST_LINE:
            lines, self._unfinished = [*lines, self._unfinished], b""
        for line in lines:
            if text := line.decode(errors="replace").rstrip():
                self._last_lines.append(text)
                self._log("output", **_describe(text))
        return printed.decode(errors="replace") if data else None

    def _ending(self) -> str:
        status = self._popen.wait()
        if status == 0:
            return self._explain("ended, but a command must keep running in the foreground")
        number = -status if status < 0 else status - 128  # bubblewrap reports a signal as a shell does
        if number in signal.valid_signals():
            return self._explain(f"was ended by signal {number} ({signal.strsignal(number)})")
        return self._explain(f"ended with status {status}")

    def _explain(self, what: str) -> str:
        lines = [line[:240] for line in self._last_lines]
        return "\n".join([f"`{self._name}` {what}" + (". Its last lines:" if lines else ""), *lines])


def _describe(line: str) -> dict[str, object]:
    if line.startswith("{"):
        with suppress(ValueError, RecursionError):
            return {"record": json.loads(line, parse_constant=str)}
    return {"text": line}
