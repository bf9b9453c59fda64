"""Signs that a program has begun to serve, for a manifest that names none."""

import os
from contextlib import suppress
from pathlib import Path

_PROBE_TEXT = b"cluspr asks: are you ready?"
_NETWORK = "/proc/thread-self/net"
_LISTENING, _FIRST_EPHEMERAL_PORT = "0A", 32768
# Two kinds, as a filtering bridge may pass only one: UDP from 198.18.0.2 to the discard port of 198.18.0.6, and ARP.
_PROBES = (
    bytes.fromhex("0800 4500 0037 0000 0000 4011 ee89 c6120002 c6120006 0009 0009 0023 0000") + _PROBE_TEXT,
    bytes.fromhex("0806 0001 0800 0604 0001 0e0000000001 c6120002 000000000000 c6120006") + _PROBE_TEXT,
)


def listens() -> bool:
    """Whether anything in the calling thread's network namespace takes TCP connections."""
    return any(row[3] == _LISTENING for name in ("tcp", "tcp6") for row in _table(name))


def serves() -> bool:
    """The same, or takes datagrams on a port of its own choice. A resolver's socket has one of the kernel's."""
    ports = (int(row[1].rpartition(":")[2], 16) for name in ("udp", "udp6") for row in _table(name))
    return listens() or any(port < _FIRST_EPHEMERAL_PORT for port in ports)


def packet_sockets(network: str = _NETWORK) -> list[int]:
    """The inodes of the sockets that take whole frames."""
    return [int(row[8]) for row in _table("packet", network) if row[5] == "1"]


def _table(name: str, network: str = _NETWORK) -> list[list[str]]:
    with suppress(OSError):
        return [row.split() for row in Path(network, name).read_text().splitlines()[1:]]
    return []


def is_probe(frame: bytes) -> bool:
    return frame.endswith(_PROBE_TEXT) and frame[12:] in _PROBES


class BridgeProbe:
    """Each call sends probes into both taps, and says whether some have come out of both by now."""

    def __init__(self, taps: tuple[int, int]) -> None:
        self._taps, self._silent = taps, set(taps)

    @property
    def has_crossed(self) -> bool:
        return not self._silent

    def __call__(self) -> bool:
        self.send()
        for tap in self._taps:
            with suppress(OSError):
                while True:
                    if is_probe(os.read(tap, 2048)):
                        self._silent.discard(tap)
        return self.has_crossed

    def send(self) -> None:
        for side, tap in enumerate(self._taps):
            macs = bytes([0x0E, 0, 0, 0, 0, 2 - side, 0x0E, 0, 0, 0, 0, 1 + side])
            with suppress(OSError):
                for probe in _PROBES:
                    os.write(tap, macs + probe)
