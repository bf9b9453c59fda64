"""The hosts' books. Cores, memory and every named resource are columns of the same arrays."""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from cluspr.algorithms.plus.problem import SLACK, Floats, Substrate


class Resources(NamedTuple):
    free: Floats  # by node
    size: Floats  # by type: what an instance holds
    per_mbps: Floats  # by type: what it holds besides for each Mbit/s


def new_resources(substrate: Substrate) -> Resources:
    """With nothing taken. The nodes that are no hosts have nothing."""
    free = np.zeros((len(substrate.nodes), len(substrate.resources)))
    free[: substrate.host_count] = substrate.room
    return Resources(free, substrate.size, substrate.per_mbps)


@register_jitable(_nrt=False)
def take(resources: Resources, node: int, kind: int, instances: int, rate_mbps: float) -> None:
    """Book what these many more instances and this much more load hold. Negative amounts give back."""
    for column in range(resources.free.shape[1]):
        held = instances * resources.size[kind, column] + rate_mbps * resources.per_mbps[kind, column]
        resources.free[node, column] -= held


@register_jitable(_nrt=False)
def is_overbooked(resources: Resources, node: int) -> bool:
    short = False
    for column in range(resources.free.shape[1]):
        short |= resources.free[node, column] < -SLACK
    return short
