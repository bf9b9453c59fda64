"""What the paper leaves open: flows that nothing can serve, full links, and full instances."""

import heapq
import math
from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple

from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE, Flow


class _Step(NamedTuple):
    """The end of a walk from the source. `served` has a (node, instance) a stage so far; a number is a new instance."""

    node: str
    served: tuple[tuple[str, str | int], ...]
    previous: "_Step | None"


def servable(flows: Iterable[Flow], allocation: Allocation) -> list[Flow]:
    """Reject the flows that could not be served even alone, so that nothing is sized for them. Return the rest."""
    kept = []
    for flow in flows:
        if reason := obstacle(flow, allocation):
            allocation.reject(flow, reason)
        else:
            kept.append(flow)
    return kept


def obstacle(flow: Flow, allocation: Allocation) -> str | None:
    if allocation.network.shortest_delay_ms(flow.src, flow.dst) == math.inf:
        return f"no working path leads from {flow.src} to {flow.dst}"
    for name in flow.chain:
        if flow.rate_mbps > (rate_mbps := allocation.nf_types[name].rate_mbps) + TOLERANCE:
            return f"its {flow.rate_mbps:g} Mbit/s are more than one {name} instance serves ({rate_mbps:g} Mbit/s)"
    return None


def admit_anywhere(flow: Flow, allocation: Allocation) -> None:
    """Admit the flow over links with room, opening as few instances as can be and then at least delay, or reject it.

    A* on one copy of the network for each stage: O(J L log N).
    """
    network, rate = allocation.network, f"{flow.rate_mbps:g} Mbit/s"
    lacking = [name for name in flow.chain if not _has_room(allocation, name, flow.rate_mbps)]
    for name in lacking:
        if not any(allocation.can_host(name, node.id) for node in network.nodes if node.cores):
            allocation.reject(flow, f"no {name} instance has {rate} free and no node can host another")
            return
    if not _connected(flow, allocation):
        allocation.reject(flow, f"no path from {flow.src} to {flow.dst} has {rate} free on every link")
        return
    to_go_ms = dict(zip(network.index, network.delay_ms[network.index[flow.dst]].tolist(), strict=True))
    # Among equals the latest step goes first, which heads straight for the goal.
    serial = count(-1, -1)
    queue = [(0, 0.0, 0, 0.0, _Step(flow.src, (), None))]
    settled: set[tuple[int, str]] = set()
    while queue:
        opened, estimate_ms, _, delay_ms, step = heapq.heappop(queue)
        stage = len(step.served)
        if (stage, step.node) in settled:
            continue
        settled.add((stage, step.node))
        if stage == len(flow.chain) and step.node == flow.dst:
            _commit(flow, allocation, step)
            return
        for node, link in network.neighbours[step.node].items():
            if (stage, node) not in settled and _link_has_room(flow, allocation, step, node):
                further_ms, onward = delay_ms + link.delay_ms, _Step(node, step.served, step)
                heapq.heappush(queue, (opened, further_ms + to_go_ms[node], next(serial), further_ms, onward))
        if stage < len(flow.chain) and (server := _server(flow, allocation, step)) is not None:
            onward = _Step(step.node, (*step.served, (step.node, server)), step.previous)
            # Every route opens a lacking type once, so that is not counted.
            needed = flow.chain[stage] in lacking and flow.chain.index(flow.chain[stage]) == stage
            heapq.heappush(
                queue, (opened + (server == stage and not needed), estimate_ms, next(serial), delay_ms, onward)
            )
    stage = max(stage for stage, _ in settled)
    goal = f"on from its NFs to {flow.dst}"
    if stage < len(flow.chain):
        goal = f"to a {flow.chain[stage]} instance with room, or to a node that can host one"
    allocation.reject(flow, f"no path with {rate} free leads {goal}")


def _has_room(allocation: Allocation, name: str, rate_mbps: float) -> bool:
    return any(rate_mbps <= allocation.free_mbps(one.id) + TOLERANCE for one in allocation.instances_of(name))


def _connected(flow: Flow, allocation: Allocation) -> bool:
    """Whether links with room lead to the destination. It searches backwards, to see a full last link at once."""
    reached, frontier = {flow.dst}, [flow.dst]
    while frontier and flow.src not in reached:
        node = frontier.pop()
        for other in allocation.network.neighbours[node]:
            if other not in reached and flow.rate_mbps <= allocation.link_free_mbps(other, node) + TOLERANCE:
                reached.add(other)
                frontier.append(other)
    return flow.src in reached


def _server(flow: Flow, allocation: Allocation, step: _Step) -> str | int | None:
    """What can serve the next stage on this node, given what the walk has taken there already."""
    stage, kinds = len(step.served), allocation.nf_types
    name, running = flow.chain[stage], allocation.instances_on(step.node)
    taken = [server for node, server in step.served if node == step.node]
    new = [server for server in dict.fromkeys(taken) if isinstance(server, int)]
    free_mbps: dict[str | int, float] = {one.id: allocation.free_mbps(one.id) for one in running if one.type == name}
    free_mbps.update({server: kinds[name].rate_mbps for server in new if flow.chain[server] == name})
    for server, spare_mbps in free_mbps.items():
        if (taken.count(server) + 1) * flow.rate_mbps <= spare_mbps + TOLERANCE:
            return server
    host = allocation.network.nodes[allocation.network.index[step.node]]
    hosted = [kinds[name], *(kinds[one.type] for one in running), *(kinds[flow.chain[server]] for server in new)]
    fits = (
        host.cores > 0
        and sum(kind.cores for kind in hosted) <= host.cores + TOLERANCE
        and sum(kind.memory_gb for kind in hosted) <= host.memory_gb + TOLERANCE
    )
    return stage if fits else None


def _link_has_room(flow: Flow, allocation: Allocation, step: _Step, node: str) -> bool:
    free_mbps = allocation.link_free_mbps(step.node, node) + TOLERANCE
    if (len(step.served) + 1) * flow.rate_mbps <= free_mbps:
        return True
    if flow.rate_mbps > free_mbps:
        return False
    crossed = sum(1 for at in _backwards(step) if at.node == node and at.previous and at.previous.node == step.node)
    return (crossed + 1) * flow.rate_mbps <= free_mbps


def _backwards(last: _Step) -> Iterator[_Step]:
    step: _Step | None = last
    while step:
        yield step
        step = step.previous


def _commit(flow: Flow, allocation: Allocation, last: _Step) -> None:
    instances: list[str] = []
    for stage, (node, server) in enumerate(last.served):
        if server == stage:
            instances.append(allocation.open(flow.chain[stage], node).id)
        else:
            instances.append(instances[server] if isinstance(server, int) else server)
    allocation.admit(flow, instances, [step.node for step in _backwards(last)][::-1])
