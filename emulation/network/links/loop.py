"""Drives loop.c: the thread that carries every frame of every link."""

import ctypes
import os
import socket
import struct
import threading
from dataclasses import dataclass

from cluspr.clock import Clock
from cluspr.errors import ClusprError
from emulation.network.links.library import load_library
from emulation.network.links.shape import LinkShape
from emulation.network.links.shared_trunk import SharedTrunk
from emulation.system.scheduling import prioritise

MAX_END = 4094  # an end's number is its VLAN id
_FINE_BINS, _LATENESS_BINS = 5000, 10000
_LONGEST_TICK_NS = 200_000
_DILATED_TICK_NS = 8000  # the longest, in the scenario's time

_ETH_P_ALL = 3
_SOL_PACKET = 263
_PACKET_STATISTICS, _PACKET_QDISC_BYPASS, _PACKET_IGNORE_OUTGOING = 6, 20, 23
_SO_ATTACH_FILTER, _SO_SNDBUFFORCE = 26, 32


def lateness_bin_ms(number: int) -> float:
    """A bin's upper edge. Bins are 10 microseconds wide up to 50 ms, and 10 ms wide from there."""
    return (number + 1) / 100 if number < _FINE_BINS else (number - _FINE_BINS + 1) * 10


@dataclass(frozen=True, slots=True)
class Counters:
    to_trunk: int
    queue_drops: int
    down_drops: int
    loss_drops: int
    own_drops: int


def _ignore_interface(packet_socket: socket.socket, name: str) -> None:
    load_word, jump_if_equal, give, interface_index = 0x20, 0x15, 0x06, 0xFFFFF008  # from linux/filter.h
    steps = [
        (load_word, 0, 0, interface_index),
        (jump_if_equal, 0, 1, socket.if_nametoindex(name)),
        (give, 0, 0, 0),
        (give, 0, 0, 0xFFFF),
    ]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    packet_socket.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(steps), ctypes.addressof(program))
    )


class LinkLoop:
    """Connect ends, then `start`. The trunk and its peer are a veth pair in the calling thread's network namespace.

    Tagged frames are taken from every interface there but the peer, so probes can come by a side door.
    """

    def __init__(self, trunk: str, peer: str, shared: SharedTrunk) -> None:
        self._library = load_library()
        self._sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._sender.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
        self._sender.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 8 << 20)
        self._sender.bind((trunk, 0))
        self._trunk = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
        self._trunk.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        # Without AF_XDP to take them first, our own frames would come back from there, and circle for ever.
        _ignore_interface(self._trunk, peer)
        descriptors = self._trunk.fileno(), self._sender.fileno(), shared.memory, shared.doorbell, shared.knocks
        self._links = ctypes.c_void_p(self._library.links_new(*descriptors))
        if not self._links:
            raise ClusprError(f"cannot set up the links' packet ring: {os.strerror(ctypes.get_errno())}")
        self._ring_drops = 0
        self._thread = threading.Thread(target=self._run, name="links", daemon=True)

    @property
    def is_shared(self) -> bool:
        """Whether the switch has taken the shared trunk. If not, frames go by the veth pair."""
        return bool(self._library.links_is_shared(self._links))

    def connect(self, a: int, b: int, *, tap_of_b: int = -1, one_queue: bool = False) -> None:
        """Join two ends, with no delay or limit. Both are VLANs on the trunk, unless `b` is given a tap."""
        for end, peer, tap in (a, b, -1), (b, a, tap_of_b):
            if self._library.links_add_end(self._links, end, peer, tap, a if one_queue else end):
                raise ClusprError(f"cannot attach a host to the links: {os.strerror(ctypes.get_errno())}")

    def start(self) -> None:
        self._thread.start()

    def set_clock(self, clock: Clock) -> None:
        """A tick that grows under load carries more frames. A dilated run is there to be exact, so it allows less."""
        tick_ns = min(clock.wall_delay(_DILATED_TICK_NS), _LONGEST_TICK_NS) if clock.is_slowed else _LONGEST_TICK_NS
        self._library.links_limit_tick(self._links, ctypes.c_int64(round(tick_ns)))

    def set_shape(self, end: int, shape: LinkShape) -> None:
        """For the frames that come from this end."""
        times_ns = (round(min(ms * 1e6, 2**60)) for ms in (shape.delay_ms, shape.jitter_ms, shape.queue_ms))
        self._library.links_shape(self._links, end, *times_ns, 8000 / shape.capacity_mbps, shape.loss_percent / 100)

    def set_down(self, end: int, down: bool) -> None:
        """Drop whatever comes from this end or is due to it."""
        self._library.links_set_down(self._links, end, down)

    def set_mirror(self, end: int, datagram_socket: socket.socket | None) -> None:
        """Copy the frames from and to this end into a socket."""
        self._library.links_set_mirror(self._links, end, datagram_socket.fileno() if datagram_socket else -1)

    def counters(self) -> Counters:
        # The kernel resets its count on each read.
        self._ring_drops += struct.unpack("II", self._trunk.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]
        to_trunk, queue_drops, down_drops, loss_drops, own_drops = self._library.links_counters(self._links)[:5]
        return Counters(to_trunk, queue_drops, down_drops, loss_drops, own_drops + self._ring_drops)

    def lateness(self) -> list[int]:
        """How many frames reached a host or an NF how late, in the bins of `lateness_bin_ms`."""
        return list(self._library.links_lateness(self._links)[:_LATENESS_BINS])

    def close(self) -> None:
        self._library.links_stop(self._links)
        if self._thread.is_alive():
            self._thread.join()
        self._library.links_free(self._links)
        self._trunk.close()
        self._sender.close()

    def _run(self) -> None:
        prioritise(threading.get_native_id())
        self._library.links_run(self._links)
