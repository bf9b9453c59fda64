"""Tolls on room that is short, and the refusal of a flow that would keep more than one other out."""

import numpy as np

from cluspr.algorithms.plus.kernels.state import MISS_COST, Table
from cluspr.algorithms.plus.online.layouts import Demand, allowed_beside
from cluspr.algorithms.plus.problem import SLACK, Floats, Ints
from cluspr.model import Flow, spoken

# While the layout serves this share of the sample, nobody is refused.
_ENOUGH = 0.95
# What it is worth to admit a flow that will be late, where one in time is worth 1.
_LATE_WORTH = 0.3
# How steeply a toll follows what is in use now, and what is in use as a rule.
_NOW, _AS_A_RULE = 2, 1.3
# Room for up to the square of this many stages is small. In larger room, tolls begin later and rise faster.
_SMALL = 6
# The toll on room that is full and on room that is empty, as shares of its worth.
_FULL, _EMPTY = 0.78, 0.23


class Market:
    """For one layout. A toll is the number of later flows that a stage is likely to keep out, times MISS_COST."""

    def __init__(self, demand: Demand, layout: Ints) -> None:
        demand.gain(layout)
        self.allowed = allowed_beside(demand, layout)
        substrate = demand.substrate
        self._substrate, self._layout, self._is_short = substrate, layout, demand.served < _ENOUGH
        self._growth, vessels = substrate.per_mbps[:, :1], demand.vessels
        self._idle_cores = np.minimum(substrate.size[:, :1], demand.typical[-1]) * (self._growth > 0)
        self._capacity = np.maximum(vessels["capacity"], SLACK)
        sharpness = np.maximum(vessels["steepness"] / _SMALL, 1)
        usual = np.minimum(vessels["used"] / self._capacity, 1)
        self._worth = MISS_COST * demand.unevenness * vessels["worth"] * usual ** (_AS_A_RULE * sharpness)
        self._steepness = _NOW * sharpness

    def tolls(self, flow: Flow, load_mbps: Floats) -> Floats:
        """By NF type and host, as the other flows' load is."""
        cores = self._growth * flow.rate_mbps
        for_rate = flow.rate_mbps * self._price(slice(-1), load_mbps + flow.rate_mbps / 2)
        used_cores = self._growth[:, 0] @ load_mbps
        core_price = self._price(slice(-1, None), used_cores + cores / 2)
        # A flow with little company keeps its instance running, and so its idle cores taken.
        self._for_cores = core_price * (cores + self._idle_cores * flow.rate_mbps / (flow.rate_mbps + load_mbps) / 2)
        return np.maximum(for_rate, self._for_cores)

    def refusal(self, flow: Flow, offers: Table, in_time: bool) -> str | None:
        """Why the flow that was last tolled is not worth the offers for its stages, if it is not."""
        prices = offers["price"].tolist()
        if not self._is_short or sum(prices) <= MISS_COST * (1 if in_time else _LATE_WORTH):
            return None
        substrate, stage = self._substrate, int(np.argmax(prices))
        kind, host = substrate.kind_index[flow.chain[stage]], offers["host"][stage]
        resource = 0
        if self._for_cores[kind, host] < prices[stage] / 2:
            # It is another instance that is wanting, so name what keeps that off the host.
            wanted = self._layout[:, host] @ substrate.size + substrate.size[kind]
            resource = int(np.argmax((substrate.size[kind] > 0) * wanted / np.maximum(substrate.room[host], SLACK)))
        cause = "it would keep several other flows out" if in_time else "it would be late, and keep other flows out"
        return f"{cause}, for lack of {spoken(substrate.resources[resource])} on {substrate.nodes[host].id}"

    def _price(self, rows: slice, used: Floats) -> Floats:
        fill = np.minimum(used / self._capacity[rows], 1)
        return self._worth[rows] * (_EMPTY + (_FULL - _EMPTY) * fill ** self._steepness[rows])
