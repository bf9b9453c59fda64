"""The NF runtime, and one file for each network function. The names here are all that a new function needs."""

from nf_containers.packets.packet import ICMP, TCP, UDP, Packet
from nf_containers.runtime.function import NetworkFunction, Shortcut, Verdict
from nf_containers.runtime.settings import Settings
from nf_containers.runtime.table import Table

__all__ = ["ICMP", "TCP", "UDP", "NetworkFunction", "Packet", "Settings", "Shortcut", "Table", "Verdict"]
