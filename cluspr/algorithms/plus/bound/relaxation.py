"""The routes and the mixes of instances that the bound maximises over.

The bound stays valid if these lists hold too much, and fails if they miss anything that a valid plan could do.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.plus.problem import Floats, Ints, Problem
from cluspr.model import resource_names

# Wider than any checker's, so that no plan which one of them accepts is ruled out.
MARGIN = 2e-6
LONGEST_PART = 4
# Hosts choose among the subsets of this many NF types. Rarer types count as present everywhere.
_MOST_TYPES = 8
_MOST_ROUTES = 250_000
_MOST_ROUTES_A_PART = 1200
_MOST_HOSTS_A_PART = 24


@dataclass(frozen=True)
class Part:
    """Consecutive stages of one flow. Each row of `routes` gives hosts for them with which it could be met."""

    flow: int
    kinds: Ints
    routes: Ints


def list_parts(problem: Problem, flows: Ints) -> list[Part]:
    """Whole chains for the flows with few routes, pieces of chains for others, and nothing for the loosest."""
    reach = {flow: np.flatnonzero(problem.via_ms(flow) <= problem.limit_ms[flow] + MARGIN) for flow in flows.tolist()}
    parts: list[Part] = []
    left = _MOST_ROUTES
    for flow in sorted(reach, key=lambda flow: len(reach[flow])):
        if len(reach[flow]) > _MOST_HOSTS_A_PART or left <= 0:
            break
        chain = problem.stage_kind[problem.first[flow] : problem.first[flow + 1]]
        routes = _routes(problem, flow, reach[flow], min(len(chain), LONGEST_PART))
        for kinds in np.array_split(chain, -(-len(chain) // len(routes))):
            parts.append(Part(flow, kinds, routes[len(kinds) - 1]))
            left -= len(parts[-1].routes)
    return sorted(parts, key=lambda part: len(part.kinds))


def _routes(problem: Problem, flow: int, hosts: Ints, length: int) -> list[Ints]:
    """The sequences of 1, 2, ... hosts that keep the flow within its bound, for as long as they are few."""
    delay_ms = problem.substrate.delay_ms
    left_ms = problem.limit_ms[flow] + 2 * MARGIN - delay_ms[hosts, problem.dst[flow]]
    routes, so_far_ms = [hosts[:, None]], delay_ms[problem.src[flow], hosts]
    while len(routes) < length:
        further_ms = so_far_ms[:, None] + delay_ms[np.ix_(routes[-1][:, -1], hosts)]
        rows, columns = np.nonzero(further_ms <= left_ms)
        if len(rows) > _MOST_ROUTES_A_PART:
            break
        routes.append(np.column_stack([routes[-1][rows], hosts[columns]]))
        so_far_ms = further_ms[rows, columns]
    return routes


@dataclass(frozen=True)
class Fittings:
    """What a host can run: a set of types with one instance each, and the rest of its room given to one of them.

    Any real mix of instances is worth at most as much as one of these, whatever the prices.
    """

    bit: Ints  # each type's bit in a set, or 0 if it is not tracked
    sets: int
    host: Ints
    present: Ints
    counts: Floats
    spare_cores: Floats  # what the idle instances leave for their load


def list_fittings(problem: Problem, budget: int) -> Fittings:
    substrate = problem.substrate
    used = [kind for kind in np.argsort(-problem.demand_mbps, kind="stable") if problem.minimum[kind]]
    bit = np.zeros(len(substrate.kinds), np.int64)
    bit[used[:_MOST_TYPES]] = 1 << np.arange(len(used[:_MOST_TYPES]))
    sets = int(bit.sum()) + 1
    names = resource_names(substrate.kinds)
    offered = _table([node.offers() for node in substrate.nodes[: substrate.host_count]], names)
    size = _table([kind.holds() for kind in substrate.kinds], names)
    rooms, room_of = np.unique(offered, axis=0, return_inverse=True)
    lists = [_fit(room, size, bit, problem.minimum > 0, budget) for room in rooms]
    chosen = [lists[room] for room in room_of.ravel()]
    host = np.repeat(np.arange(len(chosen)), np.array([len(rows) for rows in chosen], np.int64))
    rows = np.concatenate([np.zeros((0, 1 + len(bit))), *chosen])
    spare_cores = offered[host, 0] + MARGIN - rows[:, 1:] @ size[:, 0]
    return Fittings(bit, sets, host, rows[:, 0].astype(np.int64), rows[:, 1:], spare_cores)


def _table(amounts: list[dict[str, float]], names: tuple[str, ...]) -> Floats:
    return np.array([[row.get(name, 0) for name in names] for row in amounts], float).reshape(-1, len(names))


def _fit(room: Floats, size: Floats, bit: Ints, used: NDArray[np.bool_], budget: int) -> Floats:
    """Rows of a set of types followed by the count of each type."""
    rows = []
    for present in range(int(bit.sum()) + 1):
        base = ((bit & present) > 0).astype(float)
        free, spare = room + MARGIN - base @ size, budget - base.sum()
        if (free < 0).any() or spare < 0:
            continue
        rows.append([present, *base])
        more = np.flatnonzero(used & ((base > 0) | (bit == 0)) & (size <= free).all(axis=1))
        if len(more) and spare:
            # One limit stands for every resource and the budget: the tightest. Dropping the others only adds choices.
            shares = np.column_stack([size[more] / np.maximum(free, MARGIN), np.full(len(more), 1 / spare)])
            share = shares[:, shares.min(axis=0).argmax()]
            most = np.floor(1 / share + 1e-9) if np.ptp(share) == 0 else 1 / share
            for kind, count in zip(more, most, strict=True):
                rows.append([present, *(base + (np.arange(len(base)) == kind) * count)])
    return np.array(rows, float)
