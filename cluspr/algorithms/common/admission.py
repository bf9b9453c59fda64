"""What the paper leaves open: flows that nothing can serve, and routes round full links and full instances."""

import heapq
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from itertools import count
from typing import NamedTuple

from cluspr.algorithms.common.obstacles import obstacle as obstacle
from cluspr.algorithms.common.obstacles import shortages
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import TOLERANCE, Flow, Route, chain_delay_ms

# A (node, instance) for each stage. A number stands for the new instance that the stage with that number opens.
Servers = tuple[tuple[str, str | int], ...]


class Walk(NamedTuple):
    """A route that is not booked yet."""

    servers: Servers
    path: tuple[str, ...]
    delay_ms: float


class _Step(NamedTuple):
    """The end of a walk from the source, and the stages that it has passed."""

    node: str
    served: Servers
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


def admit_anywhere(flow: Flow, allocation: Allocation) -> None:
    """Admit the flow over links with room, opening as few instances as can be and then at least delay, or reject it.

    A strict flow opens more instances if that is the only way to be in time.
    """
    try:
        take(flow, allocation, _in_time(flow, allocation) if flow.strict else _search(flow, allocation))
    except CapacityError as error:
        allocation.reject(flow, str(error))


def _in_time(flow: Flow, allocation: Allocation) -> Walk:
    most_ms = flow.max_delay_ms + TOLERANCE - chain_delay_ms(flow.chain, allocation.nf_types)
    with suppress(CapacityError):
        return _search(flow, allocation, most_ms=most_ms)
    return _search(flow, allocation, thrifty=False, most_ms=most_ms)


def best_walk(flow: Flow, allocation: Allocation, keep: Sequence[str | None] = (), avoid: Collection[str] = ()) -> Walk:
    """The walk with room that opens fewest instances or, if that is late, the quickest. It changes nothing.

    Stage n stays on the running instance `keep[n]` unless that is None, and no stage takes an instance in `avoid`.
    An admitted flow may count on the rates that it holds. Raises CapacityError, with the reason, if there is no walk.
    The walk may be late even for a strict flow, which the allocation then refuses.
    """
    with allocation.lifted(flow.id):
        walk = _search(flow, allocation, keep, avoid)
        if not flow.is_met_by(walk.delay_ms):
            with suppress(CapacityError):
                quickest = _search(flow, allocation, keep, avoid, thrifty=False)
                walk = quickest if quickest.delay_ms < walk.delay_ms - TOLERANCE else walk
        # Of equal paths, the switches' standing rules know the network's own.
        usual = allocation.network.walk([flow.src, *(node for node, _ in walk.servers), flow.dst])
        extra_ms = allocation.network.path_delay_ms(usual) - allocation.network.path_delay_ms(walk.path)
        fits = extra_ms <= TOLERANCE and not allocation.full_link(usual, flow.rate_mbps)
        return walk._replace(path=usual) if fits else walk


def take(flow: Flow, allocation: Allocation, walk: Walk) -> Route:
    """Open the walk's new instances, and admit the flow on it, or move it there. On an error nothing changes."""
    instances: list[str] = []
    opened = []
    try:
        # A new instance may need the cores that the flow's load gives back.
        with allocation.lifted(flow.id) if allocation.grows else nullcontext():
            for stage, (node, server) in enumerate(walk.servers):
                if server == stage:
                    opened.append(server := allocation.open(flow.chain[stage], node).id)
                instances.append(instances[server] if isinstance(server, int) else server)
        if flow.id in allocation.routes:
            return allocation.move(flow.id, instances, walk.path)
        return allocation.admit(flow, instances, walk.path)
    except CapacityError:
        allocation.close_idle(opened)
        raise


def _search(
    flow: Flow,
    allocation: Allocation,
    keep: Sequence[str | None] = (),
    avoid: Collection[str] = (),
    thrifty: bool = True,
    most_ms: float = math.inf,
) -> Walk:
    """A* on one copy of the network for each stage: O(J L log N). If `thrifty`, fewer openings come before delay.

    The walk's links take at most `most_ms`.
    """
    network, rate = allocation.network, f"{flow.rate_mbps:g} Mbit/s"
    keep = keep or [None] * len(flow.chain)
    free = [name for name, kept in zip(flow.chain, keep, strict=True) if kept is None]
    lacking = [name for name in free if not _has_room(allocation, name, flow.rate_mbps, avoid)]
    for name in lacking:
        if not any(allocation.can_host(name, node.id, flow.rate_mbps) for node in network.nodes if node.cores):
            cause = shortages(flow, name, allocation)
            raise CapacityError(f"no {name} instance has {rate} free and no node can host another{cause}")
    if not _connected(flow, allocation):
        raise CapacityError(f"no path from {flow.src} to {flow.dst} has {rate} free on every link")
    least_ms = network.delay_ms if most_ms == math.inf else network.least_delay_ms
    to_go_ms = dict(zip(network.index, least_ms[network.index[flow.dst]].tolist(), strict=True))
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
            path = tuple(at.node for at in _backwards(step))[::-1]
            return Walk(step.served, path, delay_ms + chain_delay_ms(flow.chain, allocation.nf_types))
        for node, link in network.neighbours[step.node].items():
            if (stage, node) not in settled and _link_has_room(flow, allocation, step, node):
                further_ms, onward = delay_ms + link.delay_ms, _Step(node, step.served, step)
                if further_ms + to_go_ms[node] <= most_ms:
                    heapq.heappush(queue, (opened, further_ms + to_go_ms[node], next(serial), further_ms, onward))
        if stage == len(flow.chain):
            continue
        if (server := server_at(flow, allocation, step.node, step.served, keep[stage], avoid)) is not None:
            onward = _Step(step.node, (*step.served, (step.node, server)), step.previous)
            # Every route opens a lacking type once, so that is not counted.
            needed = flow.chain[stage] in lacking and flow.chain.index(flow.chain[stage]) == stage
            opens = thrifty and server == stage and not needed
            heapq.heappush(queue, (opened + opens, estimate_ms, next(serial), delay_ms, onward))
    stage = max(stage for stage, _ in settled)
    goal = f"on from its NFs to {flow.dst}"
    if stage < len(flow.chain):
        goal = f"to a {flow.chain[stage]} instance with room, or to a node that can host one"
        goal += shortages(flow, flow.chain[stage], allocation)
    in_time = "" if most_ms == math.inf else f"within its strict bound of {flow.max_delay_ms:g} ms, "
    raise CapacityError(f"{in_time}no path with {rate} free leads {goal}")


def _has_room(allocation: Allocation, name: str, rate_mbps: float, avoid: Collection[str]) -> bool:
    usable = (one for one in allocation.instances_of(name) if one.id not in avoid)
    return any(rate_mbps <= allocation.free_mbps(one.id) + TOLERANCE for one in usable)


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


def server_at(
    flow: Flow, allocation: Allocation, node: str, served: Servers, kept: str | None = None, avoid: Collection[str] = ()
) -> str | int | None:
    """What can serve the next stage on this node, given what the stages before it have taken."""
    stage, kinds = len(served), allocation.nf_types
    name, running = flow.chain[stage], allocation.instances_on(node)
    taken = [server for at, server in served if at == node]
    if kept is not None:
        # Not `free_mbps`, since a flow may stay on a barred node.
        spare_mbps = kinds[name].rate_mbps - allocation.load_mbps(kept) - (taken.count(kept) + 1) * flow.rate_mbps
        stays = allocation.instances[kept].node == node and spare_mbps >= -TOLERANCE
        return (
            kept
            if stays and (node in allocation.network.barred or _fits(flow, allocation, node, served, opens=False))
            else None
        )
    if node in allocation.network.barred:
        return None
    new = [server for server in dict.fromkeys(taken) if isinstance(server, int)]
    free_mbps: dict[str | int, float] = {one.id: allocation.free_mbps(one.id) for one in running if one.type == name}
    free_mbps.update({server: kinds[name].rate_mbps for server in new if flow.chain[server] == name})
    for server, spare_mbps in free_mbps.items():
        if server not in avoid and (taken.count(server) + 1) * flow.rate_mbps <= spare_mbps + TOLERANCE:
            return server if _fits(flow, allocation, node, served, opens=False) else None
    fits = (
        _fits(flow, allocation, node, served, opens=True) if taken else allocation.can_host(name, node, flow.rate_mbps)
    )
    return stage if fits else None


def _fits(flow: Flow, allocation: Allocation, node: str, served: Servers, *, opens: bool) -> bool:
    """Whether the node has the resources for the next stage, beside the stages before it."""
    kinds, stage = allocation.nf_types, len(served)
    if not (opens or kinds[flow.chain[stage]].cores_per_mbps):
        return True
    stages = [(before, server == before) for before, (at, server) in enumerate(served) if at == node]
    wanted = [kinds[flow.chain[each]].holds(flow.rate_mbps, new) for each, new in [*stages, (stage, opens)]]
    return allocation.lacks(node, *wanted) is None


def _link_has_room(flow: Flow, allocation: Allocation, step: _Step, node: str) -> bool:
    free_mbps = allocation.link_free_mbps(step.node, node) + TOLERANCE
    if (len(step.served) + 1) * flow.rate_mbps <= free_mbps:
        return True
    if flow.rate_mbps > free_mbps:
        return False
    hops = (
        {(step.node, node), (node, step.node)}
        if allocation.network.neighbours[node][step.node].shared
        else {(step.node, node)}
    )
    crossed = sum(1 for at in _backwards(step) if at.previous and (at.previous.node, at.node) in hops)
    return (crossed + 1) * flow.rate_mbps <= free_mbps


def _backwards(last: _Step) -> Iterator[_Step]:
    step: _Step | None = last
    while step:
        yield step
        step = step.previous
