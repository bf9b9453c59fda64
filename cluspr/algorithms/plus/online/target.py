"""The placement that icluspr-plus steers towards, planned for a sample of recent flows."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.plus.kernels.placement import new_placement, place, reprice
from cluspr.algorithms.plus.kernels.state import MISS_COST, Terms
from cluspr.algorithms.plus.offline.sizing import add_instances
from cluspr.algorithms.plus.online.tuning import Tuning
from cluspr.algorithms.plus.problem import Floats, Ints, Problem, Substrate
from cluspr.model import Flow
from cluspr.queueing import FRAME_BYTES

_WORK_A_STAGE = 2000
_TEMPERATURES = (1.5, 1.0, 0.7, 0.45, 0.3)
_STIFFNESS = 0.15
# An instance takes about three flow lifetimes to drain, so a move has to gain a lot over the sample.
_OPENING_COST, _CLOSING_COST = 60, 30
# A target is not cut for a fall in load smaller than this share.
_SMALL_FALL = 0.05


@dataclass(frozen=True)
class Target:
    """Each array is by NF type and host."""

    counts: Ints
    dependent_mbps: Floats  # the load expected from flows that could hardly be met anywhere else


@dataclass(frozen=True)
class Present:
    """What runs now, what it carries, and the target so far, by NF type and host."""

    counts: Ints
    load_mbps: Floats
    planned: Ints


def plan_target(
    substrate: Substrate,
    sample: Sequence[Flow],
    scale: float,
    present: Present,
    budget: int,
    tuning: Tuning,
    random: np.random.Generator,
) -> Target:
    """Anneal from what runs, for the sample with its rates times `scale`. It exceeds `budget` only if they need it."""
    problem = _scaled(substrate, sample, scale)
    need, counts = problem.minimum, _first_counts(substrate, problem.minimum, present, budget)
    have = counts.sum(axis=1)
    if (have < need).any():
        # The hosts are too few, so plan for the share of the load that they can carry.
        hosted = [flow for flow in problem.flows if all(have[substrate.kind_index[name]] for name in flow.chain)]
        problem = _scaled(substrate, hosted, (have / np.maximum(need, 1))[have > 0].min(initial=1))
    if not problem.minimum.any():
        return Target(counts, np.zeros(counts.shape))

    terms = Terms(tuning.delay_weight, tuning.stretch_limit)
    state, layout = new_placement(problem, terms, counts, np.minimum(need, have))
    state.bins["anchor"] = present.counts.ravel()
    state.bins["closing"] = tuning.inertia * _closing_costs(problem, present, tuning.waiting).ravel()
    # While many instances are still draining, further moves are put off.
    state.meter["opening"] = (
        tuning.inertia * _OPENING_COST * min(present.counts.sum() / counts.sum(), 1.25) ** tuning.patience
    )
    work = int(tuning.effort * _WORK_A_STAGE * (len(problem.stage_kind) + 100) / len(_TEMPERATURES)) + 1
    for temperature in _TEMPERATURES:
        reprice(state, _STIFFNESS / problem.stage_mbps.mean() ** 2)
        place(state, layout, int(random.integers(2**31)), work, temperature)
    counts = state.bins["count"].reshape(counts.shape).copy()
    return Target(counts, _dependent_mbps(problem, counts, state.flows["delay_ms"] <= problem.limit_ms))


def fully_grown(substrate: Substrate) -> Substrate:
    """The substrate as `plan_target` should see it, where each instance holds the cores of a full one."""
    grown = copy(substrate)
    grown.size = substrate.size + substrate.per_mbps * substrate.unit_mbps[:, None]
    grown.per_mbps = np.zeros(grown.size.shape)
    return grown


def hosts_to_use(
    substrate: Substrate, sample: Sequence[Flow], scale: float, present: Present, budget: int
) -> Substrate:
    """The substrate with room only on the hosts that are in use or planned, unless that is too little."""
    need, hosts = _scaled(substrate, sample, scale).minimum, (present.counts + present.planned).any(axis=0)
    fewer = copy(substrate)
    fewer.room, fewer.fits = substrate.room * np.reshape(hosts, (-1, 1)), substrate.fits & hosts
    within, anywhere = (_first_counts(each, need, present, budget).sum() for each in (fewer, substrate))
    return fewer if hosts.any() and within >= anywhere else substrate


def less_waiting(substrate: Substrate, flows: Sequence[Flow], service_times: float) -> Sequence[Flow]:
    """The flows with the bounds that are left when they have waited so many service times at each stage."""
    if not service_times:
        return flows
    wait_ms = {kind.name: service_times * FRAME_BYTES * 8 / 1000 / kind.rate_mbps for kind in substrate.kinds}
    return [replace(flow, max_delay_ms=flow.max_delay_ms - sum(wait_ms[name] for name in flow.chain)) for flow in flows]


def _scaled(substrate: Substrate, flows: Sequence[Flow], scale: float) -> Problem:
    return Problem(substrate, [replace(flow, rate_mbps=flow.rate_mbps * scale) for flow in flows])


def _first_counts(substrate: Substrate, need: Ints, present: Present, budget: int) -> Ints:
    """What runs, cut or grown to the budget. Instances outside the last target go first, the emptiest first."""
    budget = max(budget, int(need.sum()))
    if budget < present.planned.sum() <= (1 + _SMALL_FALL) * budget:
        budget = int(present.planned.sum())
    counts = present.counts * (need > 0)[:, None]
    while np.maximum(counts.sum(axis=1), need).sum() > budget:
        worth = present.load_mbps / substrate.unit_mbps[:, None] - counts + 2 * (counts <= present.planned)
        counts.flat[np.where((counts > 0) & (counts.sum(axis=1) > need)[:, None], worth, np.inf).argmin()] -= 1
    return add_instances(substrate, counts, present.load_mbps, need, budget)


def _closing_costs(problem: Problem, present: Present, waiting: float) -> Floats:
    """A busy instance drains slowly. On a full host its successor must wait, while the flows that depend on it miss."""
    substrate = problem.substrate
    is_full = (substrate.room - present.counts.T @ substrate.size < substrate.size.max(axis=0)).any(axis=1)
    dependent_mbps = _dependent_mbps(problem, present.counts, problem.shortest_ms <= problem.limit_ms)
    misses = waiting * is_full * dependent_mbps / problem.stage_mbps.mean()
    filled = present.load_mbps / substrate.unit_mbps[:, None]
    return (_CLOSING_COST * filled + MISS_COST * misses) / np.maximum(present.counts, 1)


def _dependent_mbps(problem: Problem, counts: Ints, met: NDArray[np.bool_]) -> Floats:
    """A met flow with n places for a stage adds its rate over n squared to each."""
    to_hosts_ms = problem.substrate.delay_ms[:, : problem.substrate.host_count]
    within = (to_hosts_ms[problem.src] + to_hosts_ms[problem.dst] <= problem.limit_ms[:, None]) & met[:, None]
    dependent_mbps = np.zeros(counts.shape)
    for kind, row in enumerate(counts):
        flows = problem.stage_flow[problem.stage_kind == kind]
        places = within[flows] & (row > 0)
        weights = problem.rate_mbps[flows] / np.maximum(places.sum(axis=1), 1) ** 2
        dependent_mbps[kind] = (weights[:, None] * places).sum(axis=0)
    return dependent_mbps
