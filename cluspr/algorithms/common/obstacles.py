"""Why a flow cannot be served, in words that name what is missing."""

import math
from collections.abc import Collection

import numpy as np

from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE, Flow, NFType, chain_delay_ms, spoken
from cluspr.network import Network


def obstacle(flow: Flow, allocation: Allocation, down: Collection[str] = ()) -> str | None:
    """Why the flow could not be served even if it were the only one, where that is plain. `down` names failed nodes."""
    network = allocation.network
    for node in flow.src, flow.dst:
        if node in down:
            return f"switch {node} is down"
    if network.shortest_delay_ms(flow.src, flow.dst) == math.inf:
        return f"no working path leads from {flow.src} to {flow.dst}"
    for name in flow.chain:
        kind = allocation.nf_types[name]
        if flow.rate_mbps > kind.rate_mbps + TOLERANCE:
            return f"its {flow.rate_mbps:g} Mbit/s are more than one {name} instance serves ({kind.rate_mbps:g} Mbit/s)"
        if not network.reaches_host(flow.src, kind):
            return _why_no_host(flow.src, kind, network)
        if kind.cores_per_mbps and not _hosts_in_reach(flow, kind, network):
            return _why_no_host(flow.src, kind, network, flow.rate_mbps)
    if flow.strict and not flow.is_met_by(least_ms := _least_delay_ms(flow, allocation)):
        return f"its bound of {flow.max_delay_ms:g} ms is strict, and no route takes less than {least_ms:g} ms"
    return None


def shortages(flow: Flow, name: str, allocation: Allocation) -> str:
    """The end of a reason: what keeps the flow off the nodes that could run this type, if they were empty.

    The paper's problem keeps its shorter reasons, so that its plans stay the same.
    """
    if allocation.is_plain([flow]):
        return ""
    kind, network, missing = allocation.nf_types[name], allocation.network, set()
    for position in _hosts_in_reach(flow, kind, network):
        if flow.strict and not flow.is_met_by(_least_delay_ms(flow, allocation, [position])):
            continue
        node = network.nodes[position].id
        spare = (
            kind.rate_mbps - allocation.load_mbps(one.id) for one in allocation.instances_on(node) if one.type == name
        )
        opens = not any(flow.rate_mbps <= spare_mbps + TOLERANCE for spare_mbps in spare)
        missing.add(allocation.lacks(node, kind.holds(flow.rate_mbps, opens)))
    if missing == {None}:  # Each has room for this NF alone, so it may be that the chain's others take it.
        whole = [allocation.nf_types[each].holds(flow.rate_mbps) for each in flow.chain]
        hosts = (network.nodes[position].id for position in network.hosts_for(kind))
        missing = {allocation.lacks(node, *whole) for node in hosts} & kind.holds().keys()
    names = [spoken(resource) for resource in allocation.resources if resource in missing]
    return f", for lack of {' or '.join(names)}" if names else ""


def _hosts_in_reach(flow: Flow, kind: NFType, network: Network) -> list[int]:
    reached = np.isfinite(network.delay_ms[network.index[flow.src]])
    return [host for host in network.hosts_for(kind, flow.rate_mbps) if reached[host]]


def _least_delay_ms(flow: Flow, allocation: Allocation, via: list[int] | None = None) -> float:
    """No route is quicker: that by way of the nearest of `via`, or else of each NF's nearest host."""
    network, kinds = allocation.network, allocation.nf_types
    src, dst = network.index[flow.src], network.index[flow.dst]
    via_ms = network.least_delay_ms[src] + network.least_delay_ms[dst]
    choices = [via] if via else [network.hosts_for(kinds[name], flow.rate_mbps) for name in flow.chain]
    links_ms = max((via_ms[hosts].min() for hosts in choices), default=via_ms[src])
    return float(links_ms) + chain_delay_ms(flow.chain, kinds)


def _why_no_host(src: str, kind: NFType, network: Network, load_mbps: float = 0) -> str:
    if network.hosts_for(kind, load_mbps):
        return f"no working path leads from {src} to a node that can host {kind.name}"
    hosts = [node for node in network.nodes if node.cores > 0]
    if not hosts:
        return f"no node can host {kind.name}, since none offers any cores"
    enough: list[str] = []
    for resource, amount in kind.holds(load_mbps).items():
        most = max(node.offers().get(resource, 0) for node in hosts)
        if amount > most + TOLERANCE:
            break
        hosts = [node for node in hosts if amount <= node.offers().get(resource, 0) + TOLERANCE]
        enough.append(spoken(resource))
    unit = {"cores": "core" if amount == 1 else "cores", "memory_gb": "GB of memory"}.get(resource, resource)
    needs = f"{kind.name} needs {amount:g} {unit}" + (f" at {load_mbps:g} Mbit/s" if load_mbps else "")
    if not enough:
        return f"{needs}, and the largest node has {most:g}"
    return f"{needs}, and nodes with enough {' and '.join(enough)} have at most {most:g}"
