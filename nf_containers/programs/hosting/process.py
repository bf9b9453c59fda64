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
from threading import Event

from nf_containers.programs.hosting.scheduling import Priority, activity
from nf_containers.programs.manifest import Command

_FIRST_LINES, _LAST_LINES, _LONGEST_LINE = 3, 7, 65536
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
        self._first_lines: list[str] | None = None  # those that have left `_last_lines`, if they are wanted
        self._expected: tuple[str, Event] | None = None
        self.pid = popen.pid

    def finish(self, patience_s: float = _PATIENCE_S) -> None:
        """For a command that runs once. Raises ValueError, with its first and last lines, unless it succeeds."""
        deadline = time.monotonic() + patience_s
        self._first_lines = []  # A parser's first complaint is the true one.
        while self._read(timeout_s=0.1) is not None:
            if time.monotonic() > deadline:
                self.close()
                raise ValueError(self._explain(f"did not finish in {patience_s} s"))
        ending = self._ending()
        if self._popen.returncode:
            raise ValueError(ending)

    def kill(self) -> None:
        if self._popen.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)

    def close(self) -> None:
        self.kill()
        self._ending()

    def expect(self, text: str) -> Callable[[], None]:
        """While another thread follows it. Returns what waits until it prints this, or else raises ValueError."""
        self._expected = text, (printed := Event())

        def wait() -> None:
            if not printed.wait(_PATIENCE_S) or self._popen.returncode is not None:
                raise ValueError(self._explain(f"did not print {text!r}"))

        return wait

    def await_ready(self, ready_text: str | None, works: Callable[[], bool], idle_counts: bool) -> None:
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
            if idle_counts and not ready_text:
                ticks, is_running, has_socket = activity(self.pid)
                times_running = times_running + 1 if is_running else 0
                # An idle daemon's timers, too, wake it now and then.
                if times_running > 3 or abs(ticks - last_ticks) > 5:
                    last_ticks, active_s = ticks, now_s
                if now_s - active_s > (_IDLE_S if has_socket else _IDLE_WITHOUT_SOCKET_S):
                    self._log("advice", text="it is idle and so counts as ready; ready_text would be quicker")
                    break
        else:
            raise ValueError(self._ending())

    def follow(self, is_urgent: bool) -> str:
        """Log what it prints until it ends, and return an account of that. It is urgent if packets wait for it."""
        priority = Priority(self.pid) if is_urgent else None
        while (printed := self._read(timeout_s=priority.review() if priority else None)) is not None:
            if self._expected and self._expected[0] in printed:
                self._expected[1].set()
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
                if self._first_lines is not None and len(self._last_lines) == _LAST_LINES:
                    self._first_lines = [*self._first_lines, self._last_lines[0]][:_FIRST_LINES]
                self._last_lines.append(text)
                self._log("output", **_describe(text))
        return printed.decode(errors="replace") if data else None

    def _ending(self) -> str:
        status = self._popen.wait()
        assert self._popen.stdout
        self._popen.stdout.close()
        if self._expected:
            self._expected[1].set()
        if status == 0:
            return self._explain("ended, but a command must keep running in the foreground")
        number = -status if status < 0 else status - 128  # bubblewrap reports a signal as a shell does
        if number in signal.valid_signals():
            return self._explain(f"was ended by signal {number} ({signal.strsignal(number)})")
        return self._explain(f"ended with status {status}")

    def _explain(self, what: str) -> str:
        lines = [line[:240] for line in self._last_lines]
        heading = ". Its last lines:" if lines else ""
        if self._first_lines:
            lines, heading = [*(line[:240] for line in self._first_lines), "...", *lines], ". Its first and last lines:"
        return "\n".join([f"`{self._name}` {what}{heading}", *lines])


def _describe(line: str) -> dict[str, object]:
    if line.startswith("{"):
        with suppress(ValueError, RecursionError):
            return {"record": json.loads(line, parse_constant=str)}
    return {"text": line}
