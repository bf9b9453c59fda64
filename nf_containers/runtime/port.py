"""The packet socket through which an instance takes its own frames and sends them back."""

import errno
import socket
import struct
import time
from array import array
from contextlib import suppress
from select import select
from typing import NoReturn

from nf_containers.packets.packet import TAG_PREFIX
from nf_containers.runtime.instance import Instance

# From Linux's headers. Python's socket module does not name them.
_ETH_P_IP = 0x0800
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_QDISC_BYPASS = 263, 6, 20
_SO_ATTACH_FILTER, _SO_RCVBUFFORCE = 26, 33
_LOAD_BYTE, _LOAD_HALFWORD, _JUMP_IF_EQUAL, _RETURN = 0x30, 0x28, 0x15, 0x06

MAX_FRAME_BYTES = 65535 + 14
_RECEIVE_BUFFER_BYTES = 2 << 20


class Port:
    def __init__(self, interface: str, number: int) -> None:
        self._interface = interface
        self._drops = 0
        # With protocol 0 nothing arrives until bind, by which time the filter is in place.
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._take_only(number)
        self._socket.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES)
        except PermissionError:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        # Bound to one protocol, a socket is never shown outgoing frames, ours or a neighbour's.
        self._socket.bind((interface, _ETH_P_IP))
        self.send = self._socket.send

    def drops(self) -> int:
        """Frames that the kernel discarded because this process did not read them in time."""
        _, since_last_call = struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
        self._drops += since_last_call
        return self._drops

    def serve(self, instance: Instance) -> NoReturn:
        """Feed the instance for ever. Raises OSError if the interface is removed."""
        with suppress(OSError), open("/proc/self/timerslack_ns", "w") as slack:
            slack.write("1000")  # By default, Linux lets a timer run 50 us late.
        while True:
            try:
                pump(self._socket, instance)
            except OSError as error:
                if error.errno != errno.ENETDOWN:
                    raise
                # An interface that is being removed goes down first. One that is only down may come back.
                time.sleep(0.1)
                socket.if_nametoindex(self._interface)

    def _take_only(self, number: int) -> None:
        """Have the kernel test the source MAC, so that another instance's frame does not wake this process."""
        program = [
            (_LOAD_HALFWORD, 0, 0, 8),
            (_JUMP_IF_EQUAL, 0, 3, number),
            (_LOAD_BYTE, 0, 0, 6),
            (_JUMP_IF_EQUAL, 0, 1, TAG_PREFIX),
            (_RETURN, 0, 0, MAX_FRAME_BYTES),
            (_RETURN, 0, 0, 0),
        ]
        code = array("B", b"".join(struct.pack("HBBI", *instruction) for instruction in program))
        address, _ = code.buffer_info()
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), address))


def pump(source: socket.socket, instance: Instance) -> NoReturn:
    """While nothing waits, a packet costs two system calls, a blocking receive and a send, and no timer runs."""
    receive, take, clock = source.recv, instance.take, time.monotonic
    while True:
        due_s = instance.release(clock())
        if due_s is None:
            while not take(receive(MAX_FRAME_BYTES), clock()):
                pass
        # Unlike poll and epoll, select takes its timeout in microseconds.
        elif select((source,), (), (), min(max(due_s - clock(), 0.0), 3600.0))[0]:
            take(receive(MAX_FRAME_BYTES), clock())
