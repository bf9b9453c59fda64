"""Has each host show its switch the ports of packets that carry none: IP fragments and ICMP errors.

A switch could not otherwise tell which of the flows between two hosts such a packet belongs to. The label is in
the frame's MAC addresses (see `cluspr.wiring.PORT_LABEL`), which nothing else reads. The IP packet is not touched.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from cluspr.errors import ClusprError
from cluspr.wiring import PORT_LABEL
from emulation.system.namespaces import NetworkNamespace

# Offsets and lengths are in bits. Of the link layer, `ll`, bits 0 to 47 are the destination and 48 to 95 the source.
# Each socket numbers its own datagrams, so an id may still be in the map, and `update` would keep its old ports.
# An error quotes the IP header and the ports of a packet that went the other way, so the label swaps its ends.
_RULES = """
table netdev cluspr {{
  map ports {{ typeof ip id . ip daddr . ip protocol : @th,0,32; size 65536; flags dynamic,timeout; timeout 2s; }}
  chain label {{
    type filter hook egress device "{interface}" priority 0;
    ip frag-off & 0x3fff == 0x2000 ip protocol {{ tcp, udp }} \\
      delete @ports {{ ip id . ip daddr . ip protocol : @th,0,32 }} \\
      update @ports {{ ip id . ip daddr . ip protocol : @th,0,32 }}
    ip frag-off & 0x3fff != 0 @ll,64,32 set ip id . ip daddr . ip protocol map @ports \\
      @ll,48,8 set {label} @ll,56,8 set @nh,72,8 @ll,16,32 set @nh,96,32
    ip frag-off & 0x1fff == 0 icmp type {{ destination-unreachable, time-exceeded, parameter-problem }} @th,64,8 0x45 \\
      @ll,48,8 set {label} @ll,56,8 set @th,136,8 @ll,64,16 set @th,240,16 @ll,80,16 set @th,224,16 \\
      @ll,16,32 set @th,192,32
  }}
}}
"""
_AT_ONCE = 16  # nft spends most of its time waiting for the kernel


def label_ports(hosts: Sequence[NetworkNamespace], interface: str) -> list[str]:
    """Returns a note for the user if this machine cannot."""
    rules = _RULES.format(interface=interface, label=PORT_LABEL)
    try:
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            list(pool.map(lambda host: host.run(["nft", "-f", "-"], stdin=rules), hosts))
    except (ClusprError, FileNotFoundError):
        return [
            "Flows with ports carry no IP fragments here, and TCP and UDP flows no ICMP errors. "
            "That needs the package nftables (1.0.6 or later) and Linux 5.16 or later."
        ]
    return []
