"""One stage of Viterbi's recursion, compiled. Hosts are numbered among themselves.

The survivor that ends at host w has served stage s at `ways[w, s, HOST]`, as `ways[w, s, OFFER]` says.
"""

from typing import NamedTuple

import numpy as np

from cluspr.algorithms.common.compiled import kernel
from cluspr.algorithms.common.least_cost import Floats, Nodes
from cluspr.model import TOLERANCE

HOST, OFFER = 0, 1
# What a host offers a stage. The first two are also the number of instances that it starts.
RUNNING, NEW, NOTHING = 0, 1, 2


class Tariff(NamedTuple):
    hop: float
    instance: float
    waking: Floats  # by host, what its first instance costs more
    ahead: Floats  # by host, a charge that steers the search
    serving: Floats  # room to work in, by host


@kernel
def find_offers(
    free: Floats, free_mbps: Floats, hosts: Nodes, held: Floats, rate_mbps: float, ways: Nodes, offers: Nodes
) -> None:
    """`offers[w, -1]` is what host w offers the next stage, and `offers[w, s]` what survivor w finds at its stage s.

    A survivor's earlier stages have used up room on their own hosts. `held[stage, offer, resource]` says how much.
    """
    stage = ways.shape[1]
    for way in range(len(hosts)):
        for column in range(stage + 1):
            host = way if column == stage else ways[way, column, HOST]
            reuses, fits = rate_mbps <= free_mbps[hosts[host]] + TOLERANCE, True
            for resource in range(len(free)):
                left = free[resource, hosts[host]] + TOLERANCE
                for before in range(0 if column == stage else stage):
                    if ways[way, before, HOST] == host:
                        left -= held[before, ways[way, before, OFFER], resource]
                reuses = reuses and held[stage, RUNNING, resource] <= left
                fits = fits and held[stage, NEW, resource] <= left
            offers[way, column] = RUNNING if reuses else NEW if fits else NOTHING


@kernel
def advance(
    hops: Floats, here: Nodes, costs: Floats, ways: Nodes, offers: Nodes, tariff: Tariff, onward: Nodes, totals: Floats
) -> None:
    """From the survivors at the nodes `here`, find the next stage's: `onward`, which cost `totals`."""
    stage, serving, ahead = ways.shape[1], tariff.serving, tariff.ahead
    prices = (0.0, tariff.instance, np.inf)
    for host in range(len(totals)):
        offer = offers[host, stage]
        serving[host] = prices[offer] + (offer == NEW) * tariff.waking[host]
    for way in range(len(here)):
        if costs[way] == np.inf:
            continue
        for before in range(stage):
            serving[ways[way, before, HOST]] = prices[offers[way, before]]
        for host in range(len(totals)):
            total = costs[way] + tariff.hop * hops[here[way], host] + serving[host] + ahead[host]
            if total < totals[host]:
                totals[host], onward[host, stage, HOST] = total, way  # until the way is copied, below
        for before in range(stage):
            host = ways[way, before, HOST]
            offer = offers[host, stage]
            serving[host] = prices[offer] + (offer == NEW) * tariff.waking[host]
    for host in range(len(totals)):
        way, offer = onward[host, stage, HOST], offers[host, stage]
        for before in range(stage):
            onward[host, before, HOST], onward[host, before, OFFER] = ways[way, before, HOST], ways[way, before, OFFER]
            if ways[way, before, HOST] == host:
                offer = offers[way, before]
        onward[host, stage, HOST], onward[host, stage, OFFER] = host, min(offer, NEW)
