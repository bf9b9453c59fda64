"""Equations 24 to 26 and the min-max rule in plain Python, as the paper prints them, to hold the router against."""

from collections.abc import Sequence

from cluspr.allocation import Allocation
from cluspr.model import TOLERANCE, Flow

Stage = dict[int, tuple[float, str]]


def stages_of(flow: Flow, allocation: Allocation, candidates: Sequence[bool] | None = None) -> list[Stage]:
    """For each NF of the chain: {node index: (utilisation, id)} of each node's least loaded instance with room."""
    stages = []
    for name in flow.chain:
        stage = {}
        for instance in allocation.instances_of(name):
            node = allocation.network.index[instance.node]
            utilisation = allocation.load_mbps(instance.id) / allocation.nf_types[name].rate_mbps
            has_room = flow.rate_mbps <= allocation.free_mbps(instance.id) + TOLERANCE
            allowed = candidates is None or candidates[node]
            if has_room and allowed and (node not in stage or utilisation < stage[node][0]):
                stage[node] = (utilisation, instance.id)
        stages.append(dict(sorted(stage.items())))
    return stages


def budget_ms(flow: Flow, allocation: Allocation) -> float:
    return flow.max_delay_ms + TOLERANCE - sum(allocation.nf_types[name].delay_ms for name in flow.chain)


def choose(
    cost: Sequence[Sequence[float]],
    src: int,
    dst: int,
    stages: Sequence[Stage],
    budget_ms: float,
    k: int,
    balance: bool = True,
) -> list[str] | None:
    """The chosen instances, or None if there is no route. `cost[a][b]` is the paper's C(a, b)."""
    if not stages:
        return []
    kept = {node: [(cost[node][dst], (node,))] for node in stages[-1]}
    for stage in reversed(stages[:-1]):  # (24) and (25)
        kept = {
            node: sorted(
                ((cost[node][ahead] + delay, (node, *route)) for ahead in kept for delay, route in kept[ahead]),
                key=lambda entry: entry[0],
            )[:k]
            for node in stage
        }
    routes = [(cost[src][first] + delay, route) for first in kept for delay, route in kept[first]]  # (26)
    routes = [entry for entry in routes if entry[0] < float("inf")]
    if not routes:
        return None

    def busiest(route: Sequence[int]) -> float:
        return max(stage[node][0] for stage, node in zip(stages, route, strict=True))

    in_time = [entry for entry in routes if entry[0] <= budget_ms]
    if in_time and balance:
        _, best = min(in_time, key=lambda entry: (busiest(entry[1]), entry[0]))
    else:
        _, best = min(routes, key=lambda entry: entry[0])
    return [stage[node][1] for stage, node in zip(stages, best, strict=True)]
