"""Gives a tap's program a copy of each frame, and counts the copies that it misses."""

import ctypes
import os
import select
import socket
import struct
from _thread import allocate_lock
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from nf_containers.programs.hosting.process import Process
from nf_containers.programs.hosting.readiness import packet_sockets
from nf_containers.programs.hosting.scheduling import descriptors, family

_SOL_PACKET, _PACKET_STATISTICS, _PIDFD_GETFD = 263, 6, 438
_FRAMES_A_LOOK = 32  # fewer than the smallest buffer holds
_SEARCH_S = 1

_syscall = ctypes.CDLL(None).syscall


class Mirror:
    """A write to the tap never waits. The kernel drops the copy if the program's own socket is full.

    Only that socket knows of such drops, and forgets them when it is asked. So it is asked only once the program has
    fallen behind: one that keeps up keeps its own statistics.
    """

    def __init__(self, tap: int, program: Callable[[], Process | None]) -> None:
        self._tap, self._program = tap, program
        self._copies = self._missed = 0
        self._searched: Process | None = None
        self._search_at_s, self._inodes = 0.0, list[int]()
        # For each of the program's sockets, by process and descriptor, how many looks in a row found frames waiting.
        self._sockets: dict[tuple[int, int], int] = {}
        self._lock = allocate_lock()

    def copy(self, frame: bytes) -> None:
        self._copies += 1
        program = self._program()
        if program is not self._searched or not self._sockets or not self._copies % _FRAMES_A_LOOK:
            self._look(program, surely=False)
        try:
            os.write(self._tap, frame)
        except OSError:
            self._missed += 1
        else:
            self._missed += not self._sockets

    def counters(self) -> dict[str, int]:
        """Safe to call from another thread."""
        self._look(self._program(), surely=True)
        return {"copies": self._copies, "copies_missed": min(self._missed, self._copies)}

    def _look(self, program: Process | None, surely: bool) -> None:
        with self._lock:
            if program is not self._searched or monotonic() > self._search_at_s:
                self._search(program)
            for place, waited in self._sockets.items():
                with suppress(OSError), _borrow(*place) as theirs:
                    waits = bool(select.select([theirs], [], [], 0)[0])
                    self._sockets[place] = waited + 1 if waits else 0
                    if waited > 1 or (surely and waits):
                        self._missed += struct.unpack("II", theirs.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]

    def _search(self, program: Process | None) -> None:
        inodes = packet_sockets(f"/proc/{program.pid}/net") if program else []
        if inodes != self._inodes:
            processes = family(program.pid) if program else []
            places = {target: (pid, number) for pid in processes for number, target in descriptors(pid).items()}
            found = filter(None, (places.get(f"socket:[{inode}]") for inode in inodes))
            self._sockets = {place: self._sockets.get(place, 0) for place in found}
        self._searched, self._search_at_s, self._inodes = program, monotonic() + _SEARCH_S, inodes


def _borrow(pid: int, descriptor: int) -> socket.socket:
    """It is not kept, or a socket that the program has closed would stay open."""
    process = os.pidfd_open(pid)
    ours = _syscall(_PIDFD_GETFD, process, descriptor, 0)
    os.close(process)
    if ours < 0:
        raise OSError("it is closed")
    try:
        return socket.socket(fileno=ours)
    except OSError:
        os.close(ours)
        raise
