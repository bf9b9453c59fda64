"""The private socket through which `cluspr-testbed cut-link`, `exec` and the like reach a running testbed.

It is an abstract Unix socket, so it has no file to leave behind, and each side talks to root only. A request
names one of a few actions. `exec` is handed namespaces, and runs its command itself.
"""

import errno
import json
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from cluspr.errors import ClusprError, InputError

_MAX_REQUEST_BYTES, _MAX_DESCRIPTORS = 1 << 16, 4

# What to say, and the file descriptors to hand over.
Answer = tuple[dict[str, Any], list[int]]


def _address(name: str) -> str:
    if not 0 < len(name.encode()) <= 64:
        raise InputError("a testbed's --name has 1 to 64 bytes")
    return f"\0cluspr-testbed/{name}"


def _is_root(connection: socket.socket) -> bool:
    _, user, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return bool(user == 0)


class ControlServer:
    """Takes the name at once, so that a second testbed finds out before it builds anything."""

    def __init__(self, name: str) -> None:
        self.perform: Callable[[list[Any], ExitStack], Answer] | None = None
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            self._listener.bind(_address(name))
        except OSError as error:
            self._listener.close()
            if error.errno != errno.EADDRINUSE:
                raise
            raise ClusprError(
                f"a testbed named {name!r} is running already. End it first, or give this one its own "
                "--name, --api-port and --openflow-port."
            ) from None
        self._listener.listen()
        threading.Thread(target=self._accept, name="control", daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                if _is_root(connection):
                    threading.Thread(target=self._serve, args=[connection], daemon=True).start()
                else:
                    connection.close()

    def _serve(self, connection: socket.socket) -> None:
        with suppress(OSError), connection, connection.makefile("rb") as lines, ExitStack() as held:
            start, handed, _, _ = socket.recv_fds(connection, 1, _MAX_DESCRIPTORS)
            for descriptor in handed:
                os.set_inheritable(descriptor, False)
                held.callback(os.close, descriptor)
            try:
                if self.perform is None:
                    raise ClusprError("the testbed is not up yet")
                request = json.loads(start + lines.readline(_MAX_REQUEST_BYTES))
                answer, descriptors = self.perform([*request, *handed], held)
            except (ClusprError, ValueError, LookupError, TypeError) as error:
                answer, descriptors = {"error": str(error), "input": isinstance(error, InputError)}, []
            socket.send_fds(connection, [b" "], descriptors)
            connection.sendall(json.dumps(answer).encode() + b"\n")
            lines.read(1)  # a capture lasts until its client hangs up


@contextmanager
def asking(name: str, *request: object, handing: Sequence[int] = ()) -> Iterator[Answer]:
    """Send a request, and yield its answer and file descriptors while the connection stays open.

    The testbed finds its own copies of the descriptors in `handing` at the request's end.
    """
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(_address(name))
        except ConnectionError:
            raise ClusprError(f"no testbed named {name!r} is running. Start one with --hold.") from None
        if not _is_root(connection):
            raise ClusprError(f"a program that is not root holds the testbed name {name!r}")
        socket.send_fds(connection, [b" "], handing)
        connection.sendall(json.dumps(request).encode() + b"\n")
        _, descriptors, _, _ = socket.recv_fds(connection, 1, _MAX_DESCRIPTORS, socket.MSG_CMSG_CLOEXEC)
        with connection.makefile("rb") as lines:
            answer = json.loads(lines.readline() or '{"error": "the testbed has ended", "input": false}')
        if "error" in answer:
            raise (InputError if answer["input"] else ClusprError)(answer["error"])
        yield answer, descriptors
