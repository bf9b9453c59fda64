"""Which packets belong to a flow, and whether two flows could claim the same packet."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Network
from struct import pack
from typing import Any

from cluspr.model import Flow
from cluspr.wiring import PORT_LABEL

_IPV4 = 0x0800
_PROTOCOL_NUMBERS = {"icmp": 1, "tcp": 6, "udp": 17}


@dataclass(frozen=True, slots=True)
class Classifier:
    """An address may be a prefix, with a length below 32. A port of None is any port."""

    protocol: str
    src_ip: str
    dst_ip: str
    src_port: int | None = None
    dst_port: int | None = None

    def replies(self) -> "Classifier":
        return Classifier(self.protocol, self.dst_ip, self.src_ip, self.dst_port, self.src_port)

    def translated_replies(self, flow_number: int) -> "Classifier":
        """Replies as they look before a NAT has translated them back. It chooses the port."""
        return Classifier(self.protocol, self.dst_ip, f"100.64.{flow_number >> 8}.{flow_number & 0xFF}", self.dst_port)

    def overlaps(self, other: "Classifier") -> bool:
        return (
            (self.protocol == other.protocol or "any" in (self.protocol, other.protocol))
            and (self.src_port == other.src_port or None in (self.src_port, other.src_port))
            and (self.dst_port == other.dst_port or None in (self.dst_port, other.dst_port))
            and _share_addresses(self.src_ip, other.src_ip)
            and _share_addresses(self.dst_ip, other.dst_ip)
        )

    def fields(self) -> dict[str, Any]:
        """As an OpenFlow match, spelled the way a switch reports it back."""
        fields: dict[str, Any] = {"eth_type": _IPV4}
        if self.protocol != "any":
            fields["ip_proto"] = _PROTOCOL_NUMBERS[self.protocol]
        for end, prefix, port in ("src", self.src_ip, self.src_port), ("dst", self.dst_ip, self.dst_port):
            address, _, length = prefix.partition("/")
            if length != "0":
                fields[f"ipv4_{end}"] = (address, str(IPv4Network(prefix).netmask)) if length else address
            if port is not None:
                fields[f"{self.protocol}_{end}"] = port
        return fields

    def label_fields(self) -> dict[str, Any]:
        """The match for its fragments and ICMP errors, by their label. An error may come from any router."""
        protocol, ports = _PROTOCOL_NUMBERS.get(self.protocol, 0), (self.src_port or 0, self.dst_port or 0)
        value = pack("!BBHH", PORT_LABEL, protocol, *ports).hex(":")
        mask = pack("!BBHH", 0xFF, protocol and 0xFF, *(port and 0xFFFF for port in ports)).hex(":")
        fields = Classifier("any", "0.0.0.0/0", self.dst_ip).fields()
        fields["eth_src"] = value if all(ports) else (value, mask)
        if (source := IPv4Network(self.src_ip)).prefixlen:
            fields["eth_dst"] = tuple(
                f"00:00:{each.packed.hex(':')}" for each in (source.network_address, source.netmask)
            )
        return fields


@lru_cache(maxsize=2**16)
def _span(prefix: str) -> tuple[int, int]:
    network = IPv4Network(prefix)
    return int(network.network_address), int(network.broadcast_address)


def _share_addresses(one: str, other: str) -> bool:
    (first, last), (other_first, other_last) = _span(one), _span(other)
    return first <= other_last and other_first <= last


# A node, whether the packets are replies, one of the classifier's fields, and its value if that is a single one.
_Bucket = tuple[str, bool, str, str | int | None]


class Claims:
    """The packets that flows take from each node's host. Indexed by each field, so a look-up is O(1) as a rule."""

    def __init__(self, rewriters: Collection[str]) -> None:
        """`rewriters` are the NF types that rewrite source addresses."""
        self.rewriters = frozenset(rewriters)
        self._buckets: defaultdict[_Bucket, dict[str, Classifier]] = defaultdict(dict)

    def add(self, flow: Flow, classifier: Classifier) -> None:
        for node, reply, claimed in self._claims(flow, classifier):
            for field, value in _index(claimed).items():
                self._buckets[node, reply, field, value][flow.id] = claimed

    def remove(self, flow: Flow, classifier: Classifier) -> None:
        for node, reply, claimed in self._claims(flow, classifier):
            for field, value in _index(claimed).items():
                del self._buckets[bucket := (node, reply, field, value)][flow.id]
                if not self._buckets[bucket]:
                    del self._buckets[bucket]

    def rival(self, flow: Flow, classifier: Classifier) -> str | None:
        """The id of a flow that takes some of the same packets, in either direction."""
        for node, reply, claimed in self._claims(flow, classifier):
            for replies in False, True:
                for bucket in self._candidates(node, replies, claimed, opposite=replies != reply):
                    for flow_id, other in self._buckets.get(bucket, {}).items():
                        if claimed.overlaps(other):
                            return flow_id
        return None

    def _candidates(self, node: str, replies: bool, claimed: Classifier, opposite: bool) -> list[_Bucket]:
        # A flow to a server's port meets another flow's replies only if a client sends from that very port.
        # Two nodes must be able to run servers for each other, so that is allowed. The server's flow wins.
        if opposite and replies == (claimed.dst_port is not None):
            return [(node, replies, "dst_port", claimed.dst_port)]
        choices: list[list[_Bucket]] = [[(node, replies, "all", None)]]
        for field, value in _index(claimed).items():
            if value is not None:
                choices.append([(node, replies, field, value), (node, replies, field, None)])
        return min(choices, key=lambda buckets: sum(len(self._buckets.get(each, ())) for each in buckets))

    def _claims(self, flow: Flow, classifier: Classifier) -> Iterator[tuple[str, bool, Classifier]]:
        yield flow.src, False, classifier
        if self.rewriters.isdisjoint(flow.chain):  # or else replies go to an address that is this flow's alone
            yield flow.dst, True, classifier.replies()


def _index(classifier: Classifier) -> dict[str, str | int | None]:
    return {
        "all": None,
        "src_port": classifier.src_port,
        "dst_port": classifier.dst_port,
        "src_ip": None if "/" in classifier.src_ip else classifier.src_ip,
        "dst_ip": None if "/" in classifier.dst_ip else classifier.dst_ip,
    }
