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
_NOW, _AS_A_RULE = 2, 2.2
# Room for up to the square of this many stages is small. In larger room, tolls begin later and rise faster.
_SMALL = 6
# The toll on room that is full and on room that is empty, as shares of its worth.
_FULL, _EMPTY = 0.7, 0.12
# A slope is measured up to this fill, so that it does not level off on a host that a whole chain would overfill.
_OVERFULL = 1.5


class Market:
    """For one layout. A toll is the number of later flows that a stage is likely to keep out, times MISS_COST."""

    def __init__(self, demand: Demand, layout: Ints, is_filling: bool) -> None:
        demand.gain(layout)
        self.allowed = allowed_beside(demand, layout, is_filling)
        substrate = demand.substrate
        self._substrate, self._layout, self._is_short = substrate, layout, demand.served < _ENOUGH
        self._growth, vessels = substrate.per_mbps[:, :1], demand.vessels
        self._idle_cores = np.minimum(substrate.size[:, :1], demand.typical[-1]) * (self._growth > 0)
        self._capacity = np.maximum(vessels["capacity"], SLACK)
        sharpness = np.maximum(vessels["steepness"] / _SMALL, 1)
        usual = np.minimum(vessels["used"] / self._capacity, 1)
        self._worth = MISS_COST * demand.unevenness * vessels["worth"] * usual ** (_AS_A_RULE * sharpness)
        self._steepness = _NOW * sharpness
        self.slopes = np.zeros(substrate.host_count)  # by host, how a core's toll rises with each core that is taken

    def tolls(self, flow: Flow, load_mbps: Floats) -> Floats:
        """By NF type and host, as the other flows' load is. It also sets `slopes` for this flow."""
        cores = self._growth * flow.rate_mbps
        for_rate = flow.rate_mbps * self._price(slice(-1), load_mbps + flow.rate_mbps / 2)
        used_cores = self._growth[:, 0] @ load_mbps
        core_price = self._price(slice(-1, None), used_cores + cores / 2)
        # A flow with little company keeps its instance running, and so its idle cores taken.
        self._for_cores = core_price * (cores + self._idle_cores * flow.rate_mbps / (flow.rate_mbps + load_mbps))
        chain_cores = max(sum(cores[self._substrate.kind_index[name], 0] for name in flow.chain), SLACK)
        before, after = (self._price(slice(-1, None), used_cores + more, _OVERFULL)[0] for more in (0, chain_cores))
        self.slopes = (after - before) / chain_cores
        # Rate and cores partly keep out the same flows, so the lesser toll counts half.
        return np.maximum(for_rate, self._for_cores) + np.minimum(for_rate, self._for_cores) / 2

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

    def _price(self, rows: slice, used: Floats, fullest: float = 1) -> Floats:
        fill = np.minimum(used / self._capacity[rows], fullest)
        return self._worth[rows] * (_EMPTY + (_FULL - _EMPTY) * fill ** self._steepness[rows])
