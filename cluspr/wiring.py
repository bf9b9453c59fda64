"""How a network maps to switches, ports and addresses. The controller and the testbed both follow it."""

from collections.abc import Sequence
from ipaddress import IPv4Address

from cluspr.errors import InputError
from cluspr.model import Link, Node, directions_of

MAX_SWITCHES = 4095
HOST_PORT = 1
NF_PORT = 2
FIRST_LINK_PORT = 3

# Hosts send everything to this gateway, by a static ARP entry. No such machine exists.
GATEWAY_IP = "10.255.255.254"
GATEWAY_MAC = "0a:00:00:00:ff:ff"
NAT_PREFIX = "100.64.0.0/16"  # a flow's public address ends in its number

# A fragment or an ICMP error does not show a switch which connection it belongs to, so its host labels the frame.
# The source MAC becomes this byte, the protocol and the two ports. The destination MAC ends in the source address.
PORT_LABEL = 0x0E
# The bits of a destination MAC that say which switch the packet is heading for.
SWITCH_TAG_MASK = "03:ff:f0:00:00:00"
# Of the frames with which the controller tests links. It is the one set aside for local experiments.
PROBE_ETHERTYPE = 0x88B5


def switch_tag(dpid: int) -> str:
    return (0x02 << 40 | dpid << 28).to_bytes(6).hex(":")


def hairpin_ip(host_ip: str) -> str:
    """The address by which a host reaches itself through the network, rather than over its loopback."""
    return str(IPv4Address(host_ip) + 1)


class Wiring:
    """Every node is a switch with a traffic host. A node with cores has an NF host too."""

    def __init__(self, nodes: Sequence[Node], links: Sequence[Link]) -> None:
        if len(nodes) > MAX_SWITCHES:
            raise InputError(f"the network has {len(nodes)} nodes; at most {MAX_SWITCHES} can be switches")
        self.dpid = {node.id: number for number, node in enumerate(nodes, start=1)}
        self.node = {dpid: node for node, dpid in self.dpid.items()}
        self.nf_nodes = tuple(node.id for node in nodes if node.cores > 0)
        # port[a][b] is the port of switch a that leads to b.
        self.port: dict[str, dict[str, int]] = {node.id: {} for node in nodes}
        for link in links:
            for here, there in directions_of(link):
                self.port[here][there] = FIRST_LINK_PORT + len(self.port[here])

    def host_ip(self, node: str) -> str:
        """The traffic host's address: the first of a /24 that belongs to the node."""
        return str(IPv4Address("10.0.0.1") + (self.dpid[node] << 8))

    @property
    def hosts_prefix(self) -> str:
        """It holds every node's /24."""
        return f"10.0.0.0/{24 - len(self.dpid).bit_length()}"

    def further_ips(self, node: str) -> list[str]:
        """For the node's services and guests. Above them lie the addresses that measured flows may take."""
        return [str(IPv4Address(self.host_ip(node)) + step) for step in range(2, 54)]

    def destination_ip(self, src: str, dst: str) -> str:
        """Where one node's host must send, for its packets to cross the network to the other's."""
        return self.host_ip(dst) if src != dst else hairpin_ip(self.host_ip(dst))

    def host_mac(self, node: str) -> str:
        return "0a:00:00:00:" + self.dpid[node].to_bytes(2).hex(":")
