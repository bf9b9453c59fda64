"""Random changes to a placement. Pool number `kind * hosts + host` holds the instances of one type on one host."""

import math
from typing import Any, NamedTuple

import numpy as np

from cluspr.algorithms.common.compiled import any_int, helper
from cluspr.algorithms.plus.kernels.resources import Resources, new_resources
from cluspr.algorithms.plus.kernels.state import State, Table, draw, table
from cluspr.algorithms.plus.problem import SLACK, Ints, Problem

_MOST_CHANGES = 24


class Layout(NamedTuple):
    resources: Resources  # without what grows with load
    kinds: Table  # how many instances there are, and how many there must be
    nearest: Ints  # for each host, all hosts by distance
    changes: Table  # the move being tried, from record 1; the `step` of record 0 is its length
    queue: Ints


def new_layout(problem: Problem, counts: Ints, need: Ints) -> Layout:
    substrate = problem.substrate
    resources = new_resources(substrate)
    resources.free[: substrate.host_count] -= counts.T @ substrate.size
    kinds = table(len(counts), "count need", "")
    kinds["count"], kinds["need"] = counts.sum(axis=1), need
    nearest = np.argsort(substrate.delay_ms[: substrate.host_count, : substrate.host_count], axis=1, kind="stable")
    changes = table(_MOST_CHANGES + 1, "pool step", "")
    return Layout(resources, kinds, np.ascontiguousarray(nearest), changes, np.zeros(len(problem.stage_kind), np.int64))


@helper
def propose(state: State, layout: Layout) -> None:
    """Write a move into `layout.changes`. It may turn out to be impossible."""
    hosts, stages = len(layout.nearest), state.stages
    layout.changes[0].step = 0
    style, position = np.random.random(), draw(len(stages))
    to_flow, whole_chain = style < 0.35, style < 0.15
    for _ in range(12 * to_flow):
        flow = state.flows[stages[position].flow]
        if flow.delay_ms > flow.limit_ms:
            break
        position = draw(len(stages))
    flow, source = state.flows[stages[position].flow], _pick_host(state, stages[position].kind, np.float64(-1))

    # The target suits a missed flow, or is near a crowded pool, or near the source.
    if to_flow:
        target = _host_for(state, flow, hosts)
    elif style < 0.55:
        crowded = _pick_host(state, stages[position].kind, np.float64(1))
        target = layout.nearest[crowded, int(8.0 ** np.random.random() - 1) % hosts]
    else:
        target = layout.nearest[source, int(hosts ** np.random.random() + np.random.random()) % hosts]

    if style > 0.88:
        # The two hosts trade one instance of each type that only one of them runs.
        for kind in range(len(layout.kinds)):
            gained = (state.bins[kind * hosts + source].count > 0) - (state.bins[kind * hosts + target].count > 0)
            if gained:
                _shift(layout.changes, kind * hosts + source, kind * hosts + target, gained)
        return
    for wanted in range(flow.first if whole_chain else position, flow.end if whole_chain else position + 1):
        kind = stages[wanted].kind
        if whole_chain:
            source = _pick_host(state, kind, np.float64(-1))
        if not whole_chain or state.bins[kind * hosts + target].count == 0:
            _bring(state, layout, kind, source, target, not to_flow and draw(3) == 0)


@helper
def _pick_host(state: State, kind: int, leaning: float) -> int:
    """A host that runs this type: more likely a crowded one if `leaning` is positive, and an idle one if negative."""
    pick = -1
    for _ in range(1 + draw(4)):
        other = state.open_bins[kind, draw(state.kinds[kind].open)]
        if pick < 0 or leaning * (state.bins[other].excess_mbps - state.bins[pick].excess_mbps) > 0:
            pick = other
    return state.bins[pick].node


@helper
def _host_for(state: State, flow: Any, hosts: int) -> int:
    """A host near one of the flow's ends with which it could be met, or else the one closest to its path."""
    legs, target, shortest_ms = state.legs, 0, math.inf
    for attempt in range(4 + hosts):
        host = attempt - 4
        if host < 0:
            end, host = flow.src if draw(2) else flow.dst, draw(hosts)
            for _ in range(hosts // 4):
                other = draw(hosts)
                host = other if legs[end, other].delay_ms < legs[end, host].delay_ms else host
        via_ms = legs[flow.src, host].delay_ms + legs[flow.dst, host].delay_ms
        if via_ms < shortest_ms:
            target, shortest_ms = host, via_ms
        if attempt < 4 and via_ms <= flow.limit_ms:
            break
    return target


@helper
def _bring(state: State, layout: Layout, kind: int, source: int, target: int, swapping: bool) -> None:
    """Move an instance to the target. Another makes way if there is no room, or if `swapping`."""
    hosts, changes = len(layout.nearest), layout.changes
    given, spare = kind, draw(len(layout.kinds))
    if layout.kinds[spare].count > layout.kinds[spare].need and draw(2):
        # A type with more instances than it needs gives one up instead.
        given, source = spare, _pick_host(state, spare, np.float64(-1))
    _shift(changes, given * hosts + source, kind * hosts + target, any_int(1))

    for column in range(layout.resources.free.shape[1]):
        free = layout.resources.free[target, column]
        for entry in range(1, changes[0].step + 1):
            if changes[entry].pool % hosts == target:
                free -= changes[entry].step * layout.resources.size[changes[entry].pool // hosts, column]
        swapping |= free < -SLACK
    if swapping:
        start = draw(len(layout.kinds))
        for offset in range(len(layout.kinds)):
            evicted = (start + offset) % len(layout.kinds)
            if evicted != kind and state.bins[evicted * hosts + target].count > 0:
                refuge = source if draw(4) else layout.nearest[target, (1 + draw(5)) % hosts]
                _shift(changes, evicted * hosts + target, evicted * hosts + refuge, any_int(1))
                break


@helper
def _shift(changes: Table, losing: int, gaining: int, count: int) -> None:
    """Add to the move that `count` instances leave one pool and join another, unless the move is too long."""
    for gains in range(2 if changes[0].step + 2 <= _MOST_CHANGES else 0):
        pool, entry = gaining if gains else losing, 1
        while entry <= changes[0].step and changes[entry].pool != pool:
            entry += 1
        if entry > changes[0].step:
            changes[0].step, changes[entry].pool, changes[entry].step = entry, pool, 0
        changes[entry].step += count if gains else -count
