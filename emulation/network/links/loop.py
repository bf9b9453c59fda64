"""Drives loop.c: the thread that carries every frame of every link."""

import ctypes
import math
import os
import socket
import struct
import threading
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError
from emulation.network.links.shape import LinkShape
from emulation.system.prerequisites import as_root
from emulation.system.scheduling import prioritise

MAX_END = 4094  # an end's number is its VLAN id
_FINE_BINS, _LATENESS_BINS = 5000, 10000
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


def _library_path() -> str:
    spec = find_spec("emulation.network.links._loop")
    if spec is None or spec.origin is None:
        raise ClusprError(
            "cluspr was installed without a C compiler, so the emulated links are missing. "
            f"Run {as_root('apt-get install gcc libc6-dev')}, then install cluspr again."
        )
    return spec.origin


def _load_library() -> ctypes.CDLL:
    library = ctypes.CDLL(_library_path(), use_errno=True)
    if not hasattr(library, "links_shared_bytes"):
        raise ClusprError("the emulated links were compiled for an older cluspr. Run scripts/setup.sh.")
    handle, number, nanoseconds = ctypes.c_void_p, ctypes.c_int, ctypes.c_int64
    library.links_new.argtypes, library.links_new.restype = (number,) * 5, handle
    library.links_shape.argtypes = handle, number, *[nanoseconds] * 3, *[ctypes.c_double] * 2
    library.links_counters.restype = library.links_lateness.restype = ctypes.POINTER(ctypes.c_uint64)
    library.links_shared_bytes.restype = ctypes.c_size_t
    return library


class SharedTrunk:
    """What the loop and ovs-vswitchd have in common: the memory of shared_trunk.h, and a way to wake each other."""

    def __init__(self) -> None:
        size_bytes = _load_library().links_shared_bytes()
        self.memory = os.memfd_create("trunk")
        os.ftruncate(self.memory, size_bytes)
        self.doorbell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self.knocks, self._knocker = (end.detach() for end in socket.socketpair(type=socket.SOCK_DGRAM))

    def for_the_switch(self, directory: Path) -> dict[str, Any]:
        """How to start ovs-vswitchd so that in_switch.c runs inside it."""
        library = directory / "loop.so"  # LD_PRELOAD cannot hold a path with a space
        library.symlink_to(_library_path())
        descriptors = {"MEMORY": self.memory, "DOORBELL": self.doorbell, "KNOCKER": self._knocker}
        variables = {f"CLUSPR_TRUNK_{name}": str(number) for name, number in descriptors.items()}
        return {"variables": variables | {"LD_PRELOAD": str(library)}, "pass_fds": list(descriptors.values())}

    def close(self) -> None:
        for descriptor in self.memory, self.doorbell, self.knocks, self._knocker:
            os.close(descriptor)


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
        self._library = _load_library()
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

    def start(self, dilation: float) -> None:
        """A tick that grows under load carries more frames. A dilated run is there to be exact, so it allows less."""
        self._longest_tick_ns = round(min(_DILATED_TICK_NS * dilation if dilation > 1 else math.inf, 1e9))
        self._thread.start()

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
        self._library.links_run(self._links, ctypes.c_int64(self._longest_tick_ns))
