"""How many instances of each type the flows need, which flows can be admitted, and a first placement."""

from bisect import bisect_left, insort
from copy import copy
from typing import NamedTuple

import numpy as np

from cluspr.algorithms.plus.problem import SLACK, Floats, Ints, Problem, Substrate

# An instance's rate is this many whole units when sums are searched for.
_UNITS = 100_000


class Start(NamedTuple):
    problem: Problem
    need: Ints  # the fewest instances of each type
    counts: Ints  # by type and host


def rigid(problem: Problem) -> Problem:
    """The problem for the annealers, whose instances have one size each.

    Where cores grow with load, an instance serves what a middling host has the cores for, and always holds those.
    """
    if not problem.substrate.per_mbps.any() or not problem.minimum.any():
        return problem
    substrate, largest_mbps = copy(problem.substrate), problem.largest_mbps
    unit_mbps = substrate.unit_mbps.copy()
    for kind in np.flatnonzero(substrate.per_mbps.any(axis=1) & substrate.fits.any(axis=1) & (problem.minimum > 0)):
        growing = substrate.per_mbps[kind] > 0
        left = (substrate.room[substrate.fits[kind]] - substrate.size[kind])[:, growing]
        by_host_mbps = np.sort((left / substrate.per_mbps[kind, growing]).min(axis=1))
        most_mbps = min(unit_mbps[kind], max(by_host_mbps[len(by_host_mbps) // 2], largest_mbps[kind]))
        # The last instance would be part empty, so all are made smaller alike.
        even_mbps = problem.demand_mbps[kind] / np.ceil(problem.demand_mbps[kind] / most_mbps - 1e-9)
        unit_mbps[kind] = min(most_mbps, max(1.05 * even_mbps, largest_mbps[kind]))
    substrate.unit_mbps, substrate.size = unit_mbps, substrate.size + substrate.per_mbps * unit_mbps[:, None]
    substrate.per_mbps = np.zeros_like(substrate.size)
    substrate.fits = np.all(substrate.size[:, None] <= substrate.room[None] + SLACK, axis=2)
    return Problem(substrate, problem.flows)


def needed(problem: Problem) -> Ints:
    """For each type, the fewest instances into which its flows were found to fit. Flows are not split."""
    counts = problem.minimum.copy()
    for kind, unit_mbps in enumerate(problem.substrate.unit_mbps):
        rates = np.sort(problem.stage_mbps[problem.stage_kind == kind])[::-1]
        if (fitted := _best_fit(rates, unit_mbps)) > counts[kind]:
            counts[kind] = max(counts[kind], min(fitted, _least_slack(rates / unit_mbps)))
    return counts


def _best_fit(rates_mbps: Floats, unit_mbps: float) -> int:
    free: list[float] = []
    for rate_mbps in rates_mbps.tolist():
        snuggest = bisect_left(free, rate_mbps - SLACK)
        insort(free, (free.pop(snuggest) if snuggest < len(free) else unit_mbps) - rate_mbps)
    return len(free)


def _least_slack(shares: Floats) -> int:
    """Fill one instance after another as fully as any subset can, with large flows for choice."""
    left = np.ceil(shares * _UNITS - 1e-6).astype(int).tolist()
    count = 0
    while left:
        count += 1
        room = max(_UNITS - left.pop(0), 0)
        # Bit s of sums[n] says that some of the first n flows add up to s.
        sums, mask = [1], (2 << room) - 1
        for size in left:
            sums.append((sums[-1] | sums[-1] << size) & mask)
            if sums[-1] >> room:
                break
        total = sums[-1].bit_length() - 1
        for position in reversed(range(len(sums) - 1)):
            if not sums[position] >> total & 1:
                total -= left.pop(position)
    return count


def _first_placement(problem: Problem, need: Ints, budget: int) -> Ints:
    none = np.zeros(problem.substrate.fits.shape, np.int64)
    return add_instances(problem.substrate, none, _wished_load(problem), need, budget)


def add_instances(substrate: Substrate, counts: Ints, load_mbps: Floats, need: Ints, budget: int) -> Ints:
    """Add instances where the load most exceeds them, first for the types that are short, up to `budget` in all."""
    wish = load_mbps / substrate.unit_mbps[:, None]
    counts, free = counts.copy(), substrate.room - counts.T @ substrate.size
    bulk = (substrate.size / np.maximum(substrate.room.sum(axis=0), SLACK)).max(axis=1)
    for _ in range(budget - counts.sum()):
        fits = (substrate.size[:, None] <= free[None] + SLACK).all(axis=2) & (need > 0)[:, None]
        short = (counts.sum(axis=1) < need) & fits.any(axis=1)
        if short.any():
            # Large instances go first, while there are gaps for them.
            fits &= (short & (bulk >= bulk[short].max()))[:, None]
        if not fits.any():
            break
        kind, host = np.unravel_index(np.where(fits, wish - counts, -np.inf).argmax(), wish.shape)
        counts[kind, host] += 1
        free[host] -= substrate.size[kind]
    return counts


def _wished_load(problem: Problem) -> Floats:
    """Put each flow's whole chain on one host near its path, preferring hosts that are busy but not full."""
    substrate = problem.substrate
    load_mbps, cores = np.zeros(substrate.fits.shape), np.zeros(substrate.host_count)
    cores_per_mbps = substrate.size[:, 0] / substrate.unit_mbps
    for flow, rate_mbps in enumerate(problem.rate_mbps.tolist()):
        chain = problem.stage_kind[problem.first[flow] : problem.first[flow + 1]]
        full = cores >= substrate.room[:, 0]
        host = (problem.per_ms[flow] * problem.via_ms(flow) + 100 * full - 0.1 * np.minimum(cores, 2)).argmin()
        load_mbps[chain, host] += rate_mbps
        cores[host] += rate_mbps * cores_per_mbps[chain].sum()
    return load_mbps


def fit(problem: Problem, budget: int | None) -> Start:
    """Where to start, with `budget` instances or else as few as the flows need.

    All flows are kept if the hosts and the budget have room for them, and otherwise as many as can be.
    """
    need = needed(problem)
    if not need.any():
        return Start(problem, need, np.zeros(problem.substrate.fits.shape, np.int64))
    # An instance for each stage is all that could be used.
    budget = int(need.sum()) if budget is None else min(budget, len(problem.stage_kind))
    counts = _first_placement(problem, need, budget)
    if (counts.sum(axis=1) >= need).all():
        return Start(problem, need, counts)

    shares, possible = _most_admitted(problem, budget)
    kept = Problem(
        problem.substrate, [flow for flow, share in zip(problem.flows, shares, strict=True) if share > 0.999]
    )
    while (short := (need := needed(kept)) - possible.sum(axis=1)).max() > 0:
        # Flows are not split, so the largest of the type that is shortest have to go.
        stages = np.flatnonzero(kept.stage_kind == short.argmax())
        largest = stages[np.argsort(-kept.stage_mbps[stages], kind="stable")[: short.max()]]
        dropped = set(kept.stage_flow[largest].tolist())
        kept = Problem(problem.substrate, [flow for number, flow in enumerate(kept.flows) if number not in dropped])
    counts = _first_placement(kept, need, budget)
    return Start(kept, need, counts if (counts.sum(axis=1) >= need).all() else possible * (need > 0)[:, None])


def _most_admitted(problem: Problem, budget: int) -> tuple[Floats, Ints]:
    """Each flow's share, and `counts[kind, host]`, that admit the most if delay and links are left aside."""
    from scipy.optimize import LinearConstraint, milp
    from scipy.sparse import block_array, csr_array, eye_array, kron

    substrate, flows = problem.substrate, len(problem.flows)
    kinds, hosts = substrate.fits.shape
    shares = problem.stage_mbps / substrate.unit_mbps[problem.stage_kind]
    load = csr_array((np.maximum(shares, 1e-4), (problem.stage_kind, problem.stage_flow)), shape=(kinds, flows))
    rows = block_array(
        [
            [load, kron(eye_array(kinds), -np.ones((1, hosts)))],
            [None, kron(substrate.size.T, eye_array(hosts))],
            [None, csr_array(np.ones((1, kinds * hosts)))],
        ]
    )
    limits = np.concatenate([np.zeros(kinds), substrate.room.T.ravel(), [budget]])
    is_count = np.arange(rows.shape[1]) >= flows
    found = milp(
        np.concatenate([-np.ones(flows), np.full(kinds * hosts, 1e-4)]),
        constraints=LinearConstraint(rows, ub=limits),
        integrality=is_count,
        bounds=(0, np.where(is_count, budget, 1)),
        options={"node_limit": 100, "mip_rel_gap": 1e-3},
    )
    values = np.zeros(len(is_count)) if found.x is None else found.x
    counts = np.rint(values[flows:]).astype(np.int64).reshape(kinds, hosts)
    # The solver's tolerance is wider than the ledger's.
    counts[:, (counts.T @ substrate.size > substrate.room + SLACK).any(axis=1)] = 0
    return values[:flows], counts
