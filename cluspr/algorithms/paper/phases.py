"""Fig. 1: placement and then routing, for groups of flows that are already sized. ClusPR and iClusPR share it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.paper.candidates import Candidates
from cluspr.algorithms.paper.headroom import Headroom
from cluspr.algorithms.paper.placement import Placer
from cluspr.algorithms.paper.routing import Router
from cluspr.allocation import Allocation
from cluspr.model import Flow

# "printed" follows the paper's text, and "improved" adds what docs/algorithms.md lists.
READINGS = ("improved", "printed")

Masks = dict[str, NDArray[np.bool_]]


def place_groups(
    allocation: Allocation,
    groups: Sequence[Candidates],
    counts: Sequence[dict[str, int]],
    share_above: float | None,
    *,
    printed: bool,
    look_first: bool = False,
) -> Masks:
    """Open each group's instances, and return the nodes on which each flow may look for them."""
    headroom = None if printed else Headroom(allocation, sum(map(Counter, counts), Counter[str]()))
    placer = Placer(allocation, share_above, look_first=look_first, split_load=not printed, headroom=headroom)
    for group, own_counts in zip(groups, counts, strict=True):
        placer.place(group, own_counts)
    return {flow.id: group.mask for group in groups for flow in group.flows}


def route_flows(router: Router, flows: Sequence[Flow], masks: Masks, *, printed: bool) -> None:
    for flow in flows:
        (router.route_within if printed else router.route)(flow, masks[flow.id])
