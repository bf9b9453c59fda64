"""Worker processes, watched from outside: a task that hangs, exits or segfaults costs only its own result."""

import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

from cluspr.algorithms.common.blame import their_line
from cluspr.errors import ClusprError
from cluspr.sweeps.running import worker
from cluspr.sweeps.running.store import Code
from cluspr.sweeps.running.tasks import Failure

# What a task gave, and the seconds that it took.
Timed = tuple[Any, float]

_LOOK_EVERY_S = 0.1
_IDLE_S = 60
_SERVE = (
    "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); from cluspr.sweeps.running.worker import serve; "
    "serve(int(sys.argv.pop()), sys.argv.pop())"
)
# Its input ends when we do, even by SIGKILL. A thread of the worker could not act while a plug-in loops in C.
_GUARD = 'trap "" HUP; read _; rm -rf -- "$0"; kill -KILL 0'


@dataclass(frozen=True, slots=True)
class Batch:
    """`tasks` is a pickled list of `size` tasks for one `process`. Each may take `limit_s`."""

    process: str
    tasks: bytes
    size: int
    limit_s: float | None


class Pool:
    """Keeps processes between batches. Any number of threads may `run` at once. `code` is what a remote one needs."""

    def __init__(self, code: Code | None = None) -> None:
        self._code = code
        self._idle: dict[_Process, threading.Timer] = {}
        self._lock = threading.Lock()
        self._is_closed = False

    def run(self, batch: Batch, is_wanted: Callable[[], bool] = lambda: True) -> list[Timed]:
        """Each task's result or Failure. The list is cut short if the batch is no longer wanted."""
        results: list[Timed] = []
        died_at = None
        while len(results) < batch.size and not self._is_closed:
            process = self._take(batch.process, must_be_new=died_at == len(results))
            try:
                process.run(batch, results, lambda: not self._is_closed and is_wanted())
                self._put_back(process)
                continue
            except _UnwantedError:
                process.end()
                break
            except TimeoutError:
                cause = f"it ran past the limit of {batch.limit_s:g} s{process.where_it_is()}"
                results.append((Failure("timeout", cause, limit_s=batch.limit_s), math.inf))
            except (EOFError, ConnectionError):
                # The first time, it may have been killed from outside, or harmed by an earlier task.
                if died_at == len(results):
                    results.append((process.last_words(), math.inf))
                else:
                    died_at = len(results)
            except BaseException:
                process.end()
                raise
            process.end()
        return results

    def close(self) -> None:
        """Ends the idle processes. Each busy one is ended by the thread that runs it."""
        with self._lock:
            self._is_closed, idle = True, list(self._idle)
        for process in idle:
            self._retire(process)

    def _take(self, name: str, must_be_new: bool) -> "_Process":
        with self._lock:
            for process in () if must_be_new else self._idle:
                if process.name == name:
                    self._idle.pop(process).cancel()
                    return process
        return _Process(name, self._code)

    def _put_back(self, process: "_Process") -> None:
        with self._lock:
            if not self._is_closed:
                timer = self._idle[process] = threading.Timer(_IDLE_S, self._retire, [process])
                timer.daemon = True
                timer.start()
                return
        process.end()

    def _retire(self, process: "_Process") -> None:
        with self._lock:
            timer = self._idle.pop(process, None)
        if timer:
            timer.cancel()
            process.end()


class _UnwantedError(Exception):
    pass


class _Process:
    """It has a process group of its own, so Ctrl-C does not reach it, and what a plug-in starts ends with it."""

    def __init__(self, name: str, code: Code | None) -> None:
        self.name, self._is_in_task = name, False
        self._scratch = tempfile.mkdtemp(prefix="cluspr-sweep-")
        self._guard = subprocess.Popen(["/bin/sh", "-c", _GUARD, self._scratch], stdin=subprocess.PIPE, process_group=0)
        self._connection, theirs = Pipe()
        self._connection.send(code)
        arguments = [self._scratch, str(theirs.fileno()), json.dumps(sys.path, default=str)]
        with theirs:
            self._worker = subprocess.Popen(
                [sys.executable, "-P", "-u", "-c", _SERVE, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=2,  # What a plug-in prints stays out of the command's own output.
                pass_fds=[theirs.fileno()],
                process_group=self._guard.pid,
            )

    def run(self, batch: Batch, results: list[Timed], is_wanted: Callable[[], bool]) -> None:
        """Adds to `results` those that it lacks."""
        self._connection.send((batch.tasks, len(results)))
        while len(results) < batch.size:
            self._receive(None, is_wanted)
            self._is_in_task = True
            results.append(self._receive(batch.limit_s, is_wanted))
            self._is_in_task = False

    def _receive(self, limit_s: float | None, is_wanted: Callable[[], bool]) -> Any:
        deadline_s = time.monotonic() + (limit_s or math.inf)
        while not self._connection.poll(min(_LOOK_EVERY_S, limit_s or math.inf)):
            if not is_wanted():
                raise _UnwantedError
            if self._worker.poll() is not None and not self._connection.poll():  # A child of its holds the socket.
                raise EOFError
            if time.monotonic() > deadline_s:
                raise TimeoutError
        if isinstance(message := self._connection.recv(), ClusprError):
            raise message
        return message

    def where_it_is(self) -> str:
        self._worker.send_signal(signal.SIGUSR1)
        time.sleep(_LOOK_EVERY_S)
        return self._line_in_stack()

    def last_words(self) -> Failure:
        with suppress(subprocess.TimeoutExpired):
            self._worker.wait(5)
        status, line = self._worker.returncode or 0, self._line_in_stack()
        how = f"exited with status {status}" if status >= 0 else f"died: {signal.strsignal(-status)}"
        how += ", perhaps for lack of memory" * (status == -signal.SIGKILL)
        if not self._is_in_task:
            self.end()
            raise ClusprError(f"a worker process {how}, before its trial began")
        return Failure("crashed", f"its process {how}{line}")

    def _line_in_stack(self) -> str:
        with suppress(OSError):
            stack = Path(self._scratch, worker.STACK_FILE).read_text(errors="replace")
            if line := their_line(reversed(re.findall(r'File "(.*)", line (\d+)', stack))):
                return f", in {line}"
        return ""

    def end(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._guard.pid, signal.SIGKILL)
        self._worker.kill()
        self._worker.wait()
        self._guard.communicate()
        self._connection.close()
        shutil.rmtree(self._scratch, ignore_errors=True)
