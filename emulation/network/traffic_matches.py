"""Gives each flow that the testbed sends on the addresses and ports that tell its packets from all others."""

import threading
from collections import Counter
from ipaddress import IPv4Address
from typing import Any

from cluspr.errors import InputError
from cluspr.model import Flow
from cluspr.traffic import traffic_kind
from cluspr.wiring import Wiring, hairpin_ip

MAX_FLOWS = 25_000  # each has its own pair of ports
_FIRST_RECEIVER_PORT, _FIRST_SENDER_PORT = 10_000, 10_000 + MAX_FLOWS
# A host accepts its whole /24. Its last addresses go to flows that a port cannot tell apart.
_SPARE_ADDRESSES = 200


class TrafficMatches:
    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._numbers: dict[str, int] = {}
        self._spare_ips: dict[tuple[str, str], str] = {}
        self._wide: set[str] = set()
        self._spares_taken: Counter[str] = Counter()
        self._lock = threading.Lock()

    def of(self, flow: Flow) -> dict[str, Any]:
        """A `match` for the controller's API. The same flow always gets the same."""
        with self._lock:
            kind, dst_ip = traffic_kind(flow.traffic), self._wiring.host_ip(flow.dst)
            match = {"src_ip": self._wiring.host_ip(flow.src), "dst_ip": dst_ip}
            if kind == "pcap":
                if not (spare_ip := self._spare_ip(flow)):
                    raise InputError(f"flow {flow.id}: at most {_SPARE_ADDRESSES} captures can be sent to one node")
                return match | {"protocol": "any", "dst_ip": spare_ip}
            if flow.src == flow.dst:
                match["dst_ip"] = hairpin_ip(dst_ip)
            elif kind == "constant" and flow.id in self._wide and (spare_ip := self._spare_ip(flow)):
                return match | {"protocol": "udp", "dst_ip": spare_ip}
            elif kind == "http" and (spare_ip := self._spare_ip(flow)):  # real proxies look at port 80 only
                return match | {"protocol": "tcp", "dst_ip": spare_ip, "dst_port": 80}
            src_port, dst_port = self._ports(flow)
            if kind in ("tcp", "http"):
                return match | {"protocol": "tcp", "dst_port": dst_port}
            return match | {"protocol": "udp", "src_port": src_port, "dst_port": dst_port}

    def widen(self, flow: Flow) -> None:
        """From now on its match names no ports, so that two streams fit."""
        self._wide.add(flow.id)

    def ports(self, flow: Flow) -> tuple[int, int]:
        """A sender's and a receiver's port that no other flow has."""
        with self._lock:
            return self._ports(flow)

    def _ports(self, flow: Flow) -> tuple[int, int]:
        if (number := self._numbers.setdefault(flow.id, len(self._numbers))) >= MAX_FLOWS:
            raise InputError(f"the testbed measures at most {MAX_FLOWS} flows")
        return _FIRST_SENDER_PORT + number, _FIRST_RECEIVER_PORT + number

    def _spare_ip(self, flow: Flow) -> str | None:
        key, taken = (flow.id, flow.dst), self._spares_taken[flow.dst]
        if key not in self._spare_ips and taken < _SPARE_ADDRESSES:
            self._spare_ips[key] = str(IPv4Address(self._wiring.host_ip(flow.dst)) + 253 - taken)
            self._spares_taken[flow.dst] += 1
        return self._spare_ips.get(key)
