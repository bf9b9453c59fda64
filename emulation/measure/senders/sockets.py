"""Sockets for measuring: roomy, so that they can be read at leisure, and with the kernel's time of each arrival."""

import ctypes
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from emulation.system.namespaces import NetworkNamespace

INTERFACE, ETHERTYPE_IPV4 = "eth0", 0x0800
BUFFER_BYTES = 16 << 20

_SO_ATTACH_FILTER, _SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 26, 32, 33, 35
_PIDFD_GETFD = 438  # on every architecture
_STAMP = struct.Struct("@ll")
_STAMP_ROOM = socket.CMSG_SPACE(_STAMP.size)
_START_BYTES = 48
_LOAD_WORD, _LOAD_HALF, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x28, 0x15, 0x06


def open_socket(namespace: NetworkNamespace, family: int = socket.AF_INET) -> socket.socket:
    with namespace.entered():
        opened = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    force_buffers(opened)
    opened.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    return opened


def open_watcher(namespace: NetworkNamespace, ip: str, port: int = 0) -> socket.socket:
    """Gets a copy of each IPv4 packet that arrives for this address, and for this port unless it is 0."""
    tests = [(_LOAD_WORD, 16, int.from_bytes(socket.inet_aton(ip))), *([(_LOAD_HALF, 22, port)] if port else [])]
    steps = []
    for position, (load, offset, wanted) in enumerate(tests):
        steps += [(load, 0, 0, offset), (_JUMP_IF_EQUAL, 0, 2 * (len(tests) - position) - 1, wanted)]
    steps += [(_RETURN, 0, 0, _START_BYTES), (_RETURN, 0, 0, 0)]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    watcher = open_socket(namespace, socket.AF_PACKET)
    watcher.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(steps), ctypes.addressof(program)))
    watcher.bind((INTERFACE, ETHERTYPE_IPV4))
    return watcher


def arrivals(receiver: socket.socket) -> Iterator[tuple[bytes, float]]:
    """The first bytes of each packet that waits, and when it came."""
    with suppress(BlockingIOError):
        while True:
            start, ((_, _, stamp),), _, _ = receiver.recvmsg(_START_BYTES, _STAMP_ROOM)
            seconds, nanoseconds = _STAMP.unpack(stamp)
            yield start, seconds + nanoseconds * 1e-9


def force_buffers(channel: socket.socket, size_bytes: int = BUFFER_BYTES) -> None:
    """Root may exceed the machine's limit on socket buffers, which is 208 KB as a rule."""
    for option, capped in (_SO_SNDBUFFORCE, socket.SO_SNDBUF), (_SO_RCVBUFFORCE, socket.SO_RCVBUF):
        try:
            channel.setsockopt(socket.SOL_SOCKET, option, size_bytes)
        except PermissionError:
            channel.setsockopt(socket.SOL_SOCKET, capped, size_bytes)


def force_buffers_of(pid: int) -> None:
    """The same for the sockets of a program that cannot ask for it. Does nothing before Linux 5.6."""
    system_call = ctypes.CDLL(None).syscall
    with suppress(OSError), open(os.pidfd_open(pid), "rb", buffering=0) as process:
        for entry in Path(f"/proc/{pid}/fd").iterdir():
            if entry.is_socket() and (copy := system_call(_PIDFD_GETFD, process.fileno(), int(entry.name), 0)) >= 0:
                with socket.socket(fileno=copy) as borrowed:
                    force_buffers(borrowed)
