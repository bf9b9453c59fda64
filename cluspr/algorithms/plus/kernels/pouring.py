"""What a placement is worth: a sample of flows is poured over it, each on its cheapest route in time.

A flow is worth 1. It pays for its room, the more the fuller that is, and stays out if it would pay over 1.
"""

import math
from typing import NamedTuple

from cluspr.algorithms.common.compiled import kernel
from cluspr.algorithms.plus.kernels.state import Table
from cluspr.algorithms.plus.problem import Floats, Ints

_MOST_VISITS = 150
# A route is not looked for if it would save less than this.
_GAIN = 0.01


class Pouring(NamedTuple):
    """A vessel is a pool's rate, by NF type and host. In one more row it is the cores that a host has for load."""

    flows: Table
    stages: Table  # `cores` is what its load takes
    hosts: Ints  # for each stage those within its flow's bound, the nearest first, and then -1
    delay_ms: Floats
    vessels: Table  # a unit costs `worth * (used / capacity) ** steepness`
    steps: Table  # the search's stack


@kernel
def pour(pouring: Pouring, weight: float) -> tuple[float, int]:
    """Each flow stands for `weight` flows. Returns what they gain in all, and the work that it took."""
    stages, hosts, vessels, steps = pouring.stages, pouring.hosts, pouring.vessels, pouring.steps
    cores, gain, work = len(vessels) - 1, 0.0, 0
    for row in range(len(vessels)):
        for host in range(vessels.shape[1]):
            vessel = vessels[row, host]
            vessel.used, vessel.price = 0.0, 0.0 if vessel.capacity > 0 else math.inf
    for number in range(len(pouring.flows)):
        flow = pouring.flows[number]
        length, rest = flow.end - flow.first, 0.0
        for depth in range(length - 1, -1, -1):
            stage, cheapest = stages[flow.first + depth], math.inf
            for host in hosts[flow.first + depth]:
                if host < 0:
                    break
                for_cores = stage.cores * vessels[cores, host].price if stage.cores else 0.0
                cheapest, work = (
                    min(cheapest, max(flow.rate_mbps * vessels[stage.kind, host].price, for_cores)),
                    work + 1,
                )
            steps[depth].rest, rest = rest, rest + cheapest

        best, depth, visits, flow.served = 1.0, 0, 0, 0
        steps[0].entry, steps[0].node, steps[0].paid, steps[0].delay_ms = 0, flow.src, 0.0, 0.0
        while depth >= 0 and rest < best - _GAIN and visits < _MOST_VISITS * length:
            step, stage = steps[depth], stages[flow.first + depth]
            if step.entry == hosts.shape[1] or hosts[flow.first + depth, step.entry] < 0:
                depth -= 1
                continue
            step.host = host = hosts[flow.first + depth, step.entry]
            step.entry, visits = step.entry + 1, visits + 1
            for_cores = stage.cores * vessels[cores, host].price if stage.cores else 0.0
            paid = step.paid + max(flow.rate_mbps * vessels[stage.kind, host].price, for_cores)
            delay_ms = step.delay_ms + pouring.delay_ms[step.node, host]
            if paid + step.rest >= best - _GAIN or delay_ms + pouring.delay_ms[host, flow.dst] > flow.limit_ms:
                continue
            if depth == length - 1:
                best, flow.served = paid, 1
                for position in range(length):
                    steps[position].best = steps[position].host
            else:
                depth += 1
                steps[depth].entry, steps[depth].node, steps[depth].paid, steps[depth].delay_ms = (
                    0,
                    host,
                    paid,
                    delay_ms,
                )

        gain, work = gain + weight * (1 - best), work + visits + 10 * length
        for position in range(length * flow.served):
            stage = stages[flow.first + position]
            for row, amount in (stage.kind, flow.rate_mbps), (cores, stage.cores):
                if amount:
                    vessel = vessels[row, steps[position].best]
                    vessel.used += weight * amount
                    fill = vessel.used / vessel.capacity
                    vessel.price = vessel.worth * fill**vessel.steepness if fill < 1 else math.inf
    return gain, work
