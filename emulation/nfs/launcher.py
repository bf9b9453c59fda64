"""The testbed's end of `nf_containers.fork_server`, which starts an NF process in a few milliseconds."""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from emulation.system.containment import end_processes, last_lines
from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import favour

_PATIENCE_S = 60
_ROOM_FOR_ARGUMENTS = " " * 500  # An instance writes its own command line over this.


class ForkedProcess:
    """Like a `Popen`, for a process that is not our child. We cannot learn its exit status, so that is given as 0."""

    def __init__(self, pid: int, pidfd: int) -> None:
        self.pid = pid
        self._pidfd: int | None = pidfd
        self._lock = threading.Lock()

    def send_signal(self, number: int) -> None:
        with self._lock, suppress(ProcessLookupError):
            if self._pidfd is not None:
                signal.pidfd_send_signal(self._pidfd, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)

    def poll(self) -> int | None:
        return 0 if self._ends_within(0) else None

    def wait(self, timeout: float | None = None) -> int:
        if not self._ends_within(timeout):
            raise subprocess.TimeoutExpired(f"NF process {self.pid}", timeout or 0)
        return 0

    def _ends_within(self, timeout_s: float | None) -> bool:
        with self._lock:
            if self._pidfd is None:
                return True
            handle = os.dup(self._pidfd)
        try:
            watch = select.poll()
            watch.register(handle, select.POLLIN)
            if not watch.poll(None if timeout_s is None else timeout_s * 1000):
                return False
        finally:
            os.close(handle)
        with self._lock:
            if self._pidfd is not None:
                os.close(self._pidfd)
            self._pidfd = None
        return True


class Launcher:
    """For one thread at a time. Each process inherits `shared_fd` under the same number."""

    def __init__(self, errors: Path, shared_fd: int) -> None:
        self._errors, self._shared_fd = errors, shared_fd
        self._start_server()

    def launch(self, namespace: NetworkNamespace, arguments: Sequence[str], control: int, output: int) -> ForkedProcess:
        """Run `python -m nf_containers ARGUMENTS --control-fd CONTROL` in the namespace. Raises OSError."""
        if self._server.poll() is not None:
            self.close()
            self._start_server()
        request = {
            "arguments": arguments,
            "environment": dict(os.environ),
            "folder": os.path.realpath("/proc/self/cwd"),
        }
        with suppress(OSError):
            socket.send_fds(self._requests, [json.dumps(request).encode()], [namespace.descriptor, control, output])
            pid, handles, _, _ = socket.recv_fds(self._requests, 32, 1)
            if handles:
                os.set_inheritable(handles[0], False)
                return ForkedProcess(int(pid), handles[0])
        end_processes([self._server])
        raise OSError(f"the process that starts NFs failed: {last_lines(self._errors, 1) or 'it did not answer'}")

    def close(self) -> None:
        self._requests.close()
        if self._server.poll() is None:
            os.killpg(self._server.pid, signal.SIGKILL)  # Its spares too. An instance has a group of its own.
        end_processes([self._server])

    def _start_server(self) -> None:
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._requests.settimeout(_PATIENCE_S)
        with theirs, self._errors.open("w") as log, closing(NetworkNamespace.of()) as here:
            command = [sys.executable, "-P", "-m", "nf_containers.fork_server", str(theirs.fileno())]
            inherited = [theirs.fileno(), self._shared_fd]
            self._server = here.spawn([*command, _ROOM_FOR_ARGUMENTS], pass_fds=inherited, stdout=log, stderr=log)
        favour(self._server.pid, niceness=-15)  # A new flow waits for it.
