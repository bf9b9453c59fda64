"""Section IV-A1: how many instances of each type a group of flows gets."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from cluspr.model import Flow, NFType

# Rates that sum to a whole number of instances must not round up to one more.
_ROUNDING = 1e-6


def demand_mbps(flows: Iterable[Flow]) -> dict[str, float]:
    """The load on each NF type. A type that a chain repeats carries the flow each time."""
    demand: defaultdict[str, float] = defaultdict(float)
    for flow in flows:
        for name in flow.chain:
            demand[name] += flow.rate_mbps
    return dict(demand)


def minimum_counts(flows: Iterable[Flow], nf_types: Mapping[str, NFType], utilisation: float = 1) -> dict[str, int]:
    """Theorem 1, with the sum of the flows' rates, for instances loaded to at most `utilisation`."""
    return {
        name: max(1, math.ceil(load_mbps / (nf_types[name].rate_mbps * utilisation) - _ROUNDING))
        for name, load_mbps in demand_mbps(flows).items()
    }


def proportional_counts(groups: Sequence[Sequence[Flow]], totals: Mapping[str, int]) -> list[dict[str, int]]:
    """The first approach: each group's share of `totals`, rounded down above one and up below one."""
    users = [popularity(group) for group in groups]
    all_users = popularity(flow for group in groups for flow in group)
    return [{name: max(1, totals[name] * count // all_users[name]) for name, count in own.items()} for own in users]


def popularity(flows: Iterable[Flow]) -> Counter[str]:
    """How many flows need each NF type."""
    return Counter(name for flow in flows for name in dict.fromkeys(flow.chain))
