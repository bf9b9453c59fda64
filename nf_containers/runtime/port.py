"""The packet socket through which an instance takes its own frames and sends them back."""

import errno
import socket
import struct
import time
from array import array
from collections.abc import Callable
from contextlib import suppress
from select import POLLIN, poll, select
from typing import NoReturn

from nf_containers.packets.packet import TAG_PREFIX, TCP
from nf_containers.runtime.fastpath import PROTOCOL_AT
from nf_containers.runtime.instance import Instance

# From Linux's headers. Python's socket module does not name them.
_ETH_P_IP = 0x0800
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_QDISC_BYPASS = 263, 6, 20
_SO_ATTACH_FILTER, _SO_RCVBUFFORCE = 26, 33
_LOAD_BYTE, _LOAD_HALFWORD, _JUMP_IF_EQUAL, _RETURN = 0x30, 0x28, 0x15, 0x06

MAX_FRAME_BYTES = 65535 + 14
_RECEIVE_BUFFER_BYTES = 2 << 20
_DONT_WAIT = int(socket.MSG_DONTWAIT)

# Batches add delay, which matters less to a busy TCP connection than to datagrams.
_BUSY_SEGMENTS_PER_S, _BUSY_FRAMES_PER_S = 2000, 10_000
_NAP_S, _BATCH_FRAMES = 0.001, 32
_LONGEST_TURN_S, _MOMENT_S = 0.05, 1e-7
_FRAMES_TO_TIME, _NAPS_TO_TIME = 128, 16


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

    def serve(
        self, instance: Instance, own_pump: Callable[[socket.socket, Instance], NoReturn] | None = None
    ) -> NoReturn:
        """Feed the instance for ever. Raises OSError if the interface is removed."""
        with suppress(OSError), open("/proc/self/timerslack_ns", "w") as slack:
            slack.write("1000")  # By default, Linux lets a timer run 50 us late.
        while True:
            try:
                (own_pump or pump)(self._socket, instance)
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
    watch = poll()
    watch.register(source, POLLIN)
    due_s = instance.release(clock())
    while True:
        started_s = clock()
        for _ in range(_FRAMES_TO_TIME):
            if due_s is not None and instance.is_busy_for_all(due_s):
                due_s = _pump_by_turns(source, watch, instance, due_s)
            # Unlike poll and epoll, select takes its timeout in microseconds.
            while due_s is not None and not select((source,), (), (), min(max(due_s - clock(), 0.0), 3600.0))[0]:
                due_s = instance.release(clock())
            if take(frame := receive(MAX_FRAME_BYTES), clock()) or due_s is not None:
                due_s = instance.release(clock())
        busy_per_s = _BUSY_SEGMENTS_PER_S if TCP in frame[PROTOCOL_AT : PROTOCOL_AT + 1] else _BUSY_FRAMES_PER_S
        if clock() - started_s < _FRAMES_TO_TIME / busy_per_s and instance.absorbs_pause(_NAP_S):
            _pump_in_batches(source, instance, busy_per_s / 2)
            due_s = instance.release(clock())


def _pump_by_turns(source: socket.socket, watch: "poll", instance: Instance, due_s: float) -> float | None:
    """While every new frame must wait anyway, wake only to serve one, and take in first what has come meanwhile.

    That halves the wake-ups of a nearly full instance. Returns when the next frame is due.
    """
    receive, take, clock, tick_s = source.recv, instance.take, time.monotonic, instance.tick_s
    has_frame = watch.poll  # which costs less than a receive that fails
    while due_s - (now_s := clock()) < _LONGEST_TURN_S:
        if due_s > now_s:
            time.sleep(due_s + -due_s % tick_s - now_s)
        frames = 0
        while has_frame(0):
            take(receive(MAX_FRAME_BYTES, _DONT_WAIT), due_s - _MOMENT_S)
            if (frames := frames + 1) == _BATCH_FRAMES:  # A flood would fill the socket during a turn.
                return instance.release(clock())
        if (next_s := instance.release(clock())) is None or not instance.is_busy_for_all(next_s):
            return next_s
        due_s = next_s
    return due_s


def _pump_in_batches(source: socket.socket, instance: Instance, least_per_s: float) -> None:
    """Waking for a frame costs several times what handling it does. So a busy instance naps between batches."""
    receive, take, clock = source.recv, instance.take, time.monotonic
    while True:
        frames, started_s = 0, clock()
        for _ in range(_NAPS_TO_TIME):
            try:
                for _ in range(_BATCH_FRAMES):
                    take(receive(MAX_FRAME_BYTES, _DONT_WAIT), clock())
                    frames += 1
            except BlockingIOError:
                instance.release(clock())
                time.sleep(_NAP_S)
            else:
                instance.release(clock())
        if frames < (clock() - started_s) * least_per_s:
            return
