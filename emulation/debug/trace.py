"""Follows a flow hop by hop through the rules that the switches really hold, by asking Open vSwitch."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cluspr.wiring import GATEWAY_MAC, HOST_PORT, NF_PORT
from emulation.emulator import Emulator

_MOST_HOPS = 500
_ANY_PORT = 49152


@dataclass(frozen=True, slots=True)
class Hop:
    """`to` is link, instance, host or drop. `target` names the next node or the instance."""

    node: str
    switch: str
    in_port: int
    rules: tuple[str, ...]
    to: str
    target: str


def trace(emulator: Emulator, flow_id: str) -> Iterator[Hop]:
    flow, datapath = emulator.client.flow(flow_id), emulator.datapath
    instances = {running.number: running.instance.id for running in emulator.instances.running()}
    node, in_port = flow["src"], HOST_PORT
    macs = {"eth_src": datapath.wiring.host_mac(node), "eth_dst": GATEWAY_MAC}
    for _ in range(_MOST_HOPS):
        switch = datapath.switches[node].name
        packet = ",".join([f"in_port={in_port}", *(f"{name}={mac}" for name, mac in macs.items()), *_headers(flow)])
        rules, out_port = _read_trace(datapath.ovs.appctl("ofproto/trace", switch, packet), in_port, macs)
        neighbours = {port: neighbour for neighbour, port in datapath.wiring.port[node].items()}
        if out_port == NF_PORT:
            number = int("".join(macs["eth_src"].split(":")[2:4]), 16)
            yield Hop(node, switch, in_port, tuple(rules), "instance", instances.get(number, "one that is not running"))
            in_port = NF_PORT
        elif out_port in neighbours:
            yield Hop(node, switch, in_port, tuple(rules), "link", neighbours[out_port])
            node, in_port = neighbours[out_port], datapath.wiring.port[neighbours[out_port]][node]
        else:
            yield Hop(node, switch, in_port, tuple(rules), "host" if out_port == HOST_PORT else "drop", node)
            return


def _headers(flow: Mapping[str, Any]) -> list[str]:
    match = flow["match"]
    protocol = "udp" if match["protocol"] == "any" else match["protocol"]
    headers = [protocol, *(f"nw_{end}={match[f'{end}_ip'].split('/')[0]}" for end in ("src", "dst"))]
    if protocol != "icmp":
        headers += [f"{protocol}_{end}={match.get(f'{end}_port') or _ANY_PORT}" for end in ("src", "dst")]
    return headers


def _read_trace(output: str, in_port: int, macs: dict[str, str]) -> tuple[list[str], int | None]:
    """The rules that matched in the first bridge, and the port they chose. Rewrites are applied to `macs`."""
    first_bridge = output.split("bridge(")[1].split("Final flow")[0]
    rules: list[str] = []
    out_port = None
    for line in map(str.strip, first_bridge.splitlines()[2:]):
        if rule := re.match(r"(\d+)\. (.*)", line):
            rules.append(f"table {rule[1]}: {rule[2]} =>")
        elif line.startswith(">>"):  # such as a port that is gone
            out_port = None
        elif line and rules and not line.startswith("->"):
            rules[-1] += f" {line}"
            if rewrite := re.fullmatch(r"set_field:([\da-f:]+)->(eth_src|eth_dst)", line):
                macs[rewrite[2]] = rewrite[1]
            elif chosen := re.fullmatch(r"output:(\d+)|IN_PORT", line):
                out_port = int(chosen[1] or in_port)
    return rules, out_port
