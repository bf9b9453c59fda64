"""A proven upper bound on flows met, by Lagrangian duality. docs/plus.md has the notation in full.

Each limit of a plan gets a price of 0 or more: lambda for the budget B, mu_k for the rate of type k, pi_hk for its rate
on host h, tau_a for the capacity c_a of arc a, and the fee phi_fhS for flow f to have its set of stages S on h. Then

    P_f(route) = r_f (least sum of tau between f's ends + sum over stages of (mu_k + pi_hk)) + sum_h phi_fhS
    I_h(n)     = sum_k n_k (C_k (mu_k + pi_hk) - lambda) + sum_f max(phi_fhS for the S whose types n runs)
    L          = sum_f max(0, 1 - least P_f of a route in time) + sum_h max(I_h(n) for n that fits h)
                 + lambda B + sum_a tau_a c_a

A valid plan keeps every limit, so the sum of P_f over its met flows is at most the sum of its I_h, plus lambda B, plus
the sum of tau_a c_a. Its routes and mixes n are among those that L maximises over. So it meets at most L flows, at any
prices. A smoothed L steers the prices, and the bound is the exact L at the best that were found.

Named resources decide which n fit h. Where cores grow with load, those that idle instances leave spare have a price
too, on each host and over all: a route pays it for the cores of its load, and I_h earns it for what n leaves.
"""

import math
import time
from itertools import groupby

import numpy as np
from scipy.sparse import csr_array

from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.algorithms.common.progress import Progress
from cluspr.algorithms.plus.bound.relaxation import MARGIN, Part, list_fittings, list_parts
from cluspr.algorithms.plus.problem import Floats, Ints, Problem, Substrate

_ROUNDS = 600
_FIRST_SOFTNESS, _LAST_SOFTNESS = 0.02, 0.0001
_ROUNDING = 1e-6


def most_met(
    problem: Problem, budget: int, *, reached: int = 0, deadline: float = math.inf, progress: Progress | None = None
) -> int:
    """No plan with at most `budget` instances meets more flows than this, even one that rejects flows.

    Stops early at `reached`, which some plan is known to meet, or when `time.monotonic()` passes `deadline`.
    """
    if not problem.flows:
        return 0
    exact = Substrate(problem.substrate.network, problem.substrate.kinds, exact=True)
    dual = _Dual(Problem(exact, problem.flows), budget)
    prices, momentum, energy = np.zeros((3, dual.size))
    lowest = dual.total(prices)
    for done in range(1, _ROUNDS + 1):
        if lowest + _ROUNDING < reached + 1:
            break
        if progress:
            progress.report("proving the bound", done / _ROUNDS)
        softness = _FIRST_SOFTNESS * (_LAST_SOFTNESS / _FIRST_SOFTNESS) ** (done / _ROUNDS)
        slope = dual.slope(prices, softness)
        # Adam's step (Kingma and Ba, 2015), in proportion to the softness.
        momentum += 0.1 * (slope - momentum)
        energy += 0.01 * (slope * slope - energy)
        step = 1.5 * softness * dual.scale * momentum / (np.sqrt(energy / (1 - 0.99**done)) + 1e-4)
        prices = np.maximum(prices - step, 0)
        late = time.monotonic() > deadline
        if done % 25 == 0 or late:
            lowest = min(lowest, dual.total(prices))
        if late:
            break
    return math.floor(lowest + _ROUNDING)


class _Dual:
    """Prices lie in one vector: the budget's, each type's, each arc's, each pool's, spare cores', and the fees."""

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, substrate = problem, problem.substrate
        kinds, hosts = substrate.fits.shape
        self.budget, self.unit_mbps = budget, substrate.unit_mbps + MARGIN
        self.possible = problem.quickest_ms <= problem.limit_ms + MARGIN

        # Links have prices only if shortest paths would overload one.
        self.capacity_mbps = np.minimum(substrate.arcs[3], 1e12) + MARGIN if problem.fullest_link > 1 else np.zeros(0)
        self.sources, self.source_row = np.unique(problem.src, return_inverse=True)
        self.kinds = slice(1, 1 + kinds)
        self.arcs = slice(self.kinds.stop, self.kinds.stop + len(self.capacity_mbps))
        self.pools = slice(self.arcs.stop, self.arcs.stop + hosts * kinds)
        # Spare cores have prices only if some grow: one over all hosts, and then one for each.
        self.cores_per_mbps = np.array([kind.cores_per_mbps for kind in substrate.kinds], float)
        self.grows = bool(self.cores_per_mbps.any())
        self.cores = slice(self.pools.stop, self.pools.stop + self.grows * (1 + hosts))
        self.kind_mbps = np.zeros((len(problem.flows), kinds))
        np.add.at(self.kind_mbps, (problem.stage_flow, problem.stage_kind), problem.stage_mbps)

        self.fittings = list_fittings(problem, budget)
        self.host_fittings = np.bincount(self.fittings.host)
        self.fitting_set = self.fittings.host * self.fittings.sets + self.fittings.present
        parts = list_parts(problem, np.flatnonzero(self.possible & (problem.length > 0)))
        self.part_flow = np.array([part.flow for part in parts], np.int64)
        self.part_routes = np.array([len(part.routes) for part in parts], np.int64)
        self._list_purchases(problem, parts)

        # How fast each price moves.
        per_mbps = 1 / problem.rate_mbps.mean()
        self.scale = np.ones(self.size)
        self.scale[0], self.scale[self.kinds] = 4, 0.1 * per_mbps
        self.scale[self.arcs], self.scale[self.pools] = per_mbps, 0.5 * per_mbps
        if self.grows:
            self.scale[self.cores] = 0.5 * per_mbps / self.cores_per_mbps.max()

    def _list_purchases(self, problem: Problem, parts: list[Part]) -> None:
        """Number the fees, 2 ** stages for each part and host, and say which routes and fittings each concerns."""
        fittings, kinds = self.fittings, len(self.unit_mbps)
        empty = np.zeros(0, np.int64)
        rows, columns, amounts, offers, offered = [empty], [empty], [np.zeros(0)], [empty], [empty]
        self.size, route_count = self.cores.stop, 0
        self.blocks: list[tuple[slice, Floats]] = []
        for length, group in groupby(parts, key=lambda part: len(part.kinds)):
            start, width, bits = self.size, 1 << length, 1 << np.arange(length)
            for part in group:
                hosts, local = np.unique(part.routes, return_inverse=True)
                numbers = np.broadcast_to(route_count + np.arange(len(part.routes))[:, None], part.routes.shape)
                together = (part.routes[:, :, None] == part.routes[:, None, :]) @ bits
                leads = together & (bits - 1) == 0
                fee = self.size + local.reshape(part.routes.shape) * width + together
                rows += [numbers.ravel(), numbers[leads]]
                columns += [(self.pools.start + part.routes * kinds + part.kinds).ravel(), fee[leads]]
                amounts += [np.full(numbers.size, problem.rate_mbps[part.flow]), np.ones(leads.sum())]
                if self.grows:
                    rows.append(numbers.ravel())
                    columns.append((self.cores.start + 1 + part.routes).ravel())
                    cores = problem.rate_mbps[part.flow] * self.cores_per_mbps[part.kinds]
                    amounts.append(np.tile(cores, len(part.routes)))

                sets, wanted = np.arange(fittings.sets), fittings.bit[part.kinds]
                served = (sets[:, None] & wanted == wanted) @ bits
                offers.append((hosts[:, None] * fittings.sets + sets).ravel())
                offered.append((self.size + np.arange(len(hosts))[:, None] * width + served).ravel())
                self.size, route_count = self.size + len(hosts) * width, route_count + len(part.routes)
            subsets = np.arange(width)
            self.blocks.append((slice(start, self.size), (subsets[:, None] & ~subsets == 0).astype(float)))
        ends = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
        self.route_needs = csr_array((np.concatenate(amounts), ends), shape=(route_count, self.size))
        ends = np.concatenate(offers).astype(np.int32), np.concatenate(offered).astype(np.int32)
        shape = problem.substrate.host_count * fittings.sets, self.size
        self.set_offers = csr_array((np.ones(len(ends[0])), ends), shape=shape)

    def total(self, prices: Floats) -> float:
        """L. It is a bound for any prices that are not negative, with no fee for no stages."""
        part_costs = -_largest(-(self.route_needs @ prices), self.part_routes)
        flows = np.maximum(self._flow_profits(prices, part_costs, self._paths(prices)), 0) @ self.possible
        takings = np.zeros(self.size)
        for block, within in self.blocks:
            takings[block] = (prices[block].reshape(-1, len(within), 1) * within).max(axis=1).ravel()
        hosts = _largest(self._fitting_profits(prices, takings), self.host_fittings).sum()
        return float(flows + hosts + prices[self.arcs] @ self.capacity_mbps + prices[0] * self.budget)

    def slope(self, prices: Floats, softness: float) -> Floats:
        """The gradient of L with softmax in place of max: for each limit, what is offered less what is used."""
        problem, paths = self.problem, self._paths(prices)
        best, route_share = _softmax(-(self.route_needs @ prices), self.part_routes, softness)
        met = self.possible * (1 + np.tanh(self._flow_profits(prices, -best, paths) / (2 * softness))) / 2
        slope = -((route_share * np.repeat(met[self.part_flow], self.part_routes)) @ self.route_needs)
        if paths:
            loads_mbps = paths.loads_mbps(self.source_row, problem.dst, met * problem.rate_mbps)
            slope[self.arcs] = self.capacity_mbps - problem.substrate.with_twins(loads_mbps)

        takings, weights = np.zeros(self.size), []
        for block, within in self.blocks:
            fees = prices[block].reshape(-1, len(within))
            safe = np.maximum(softness, fees.sum(axis=1, keepdims=True) / 600)  # from overflow
            weight = np.exp(fees / safe)
            weights.append((weight, sums := weight @ within))
            takings[block] = (safe * np.log(sums)).ravel()
        _, share = _softmax(self._fitting_profits(prices, takings), self.host_fittings, softness)
        offered = np.bincount(self.fitting_set, share, self.set_offers.shape[0]) @ self.set_offers
        for (block, within), (weight, sums) in zip(self.blocks, weights, strict=True):
            slope[block] += (weight * ((offered[block].reshape(sums.shape) / sums) @ within.T)).ravel()
            slope[block][:: len(within)] = 0

        counts = np.add.reduceat(share[:, None] * self.fittings.counts, _starts(self.host_fittings))
        slope[0] = self.budget - counts.sum()
        slope[self.kinds] = counts.sum(axis=0) * self.unit_mbps - met @ self.kind_mbps
        slope[self.pools] += (counts * self.unit_mbps).ravel()
        if self.grows:
            spare = np.add.reduceat(share * self.fittings.spare_cores, _starts(self.host_fittings))
            slope[self.cores] += [spare.sum() - met @ self.kind_mbps @ self.cores_per_mbps, *spare]
        return slope

    def _paths(self, prices: Floats) -> CheapestPaths | None:
        if not len(self.capacity_mbps):
            return None
        substrate = self.problem.substrate
        return substrate.cheapest_paths(substrate.with_twins(prices[self.arcs]), self.sources)

    def _flow_profits(self, prices: Floats, part_costs: Floats, paths: CheapestPaths | None) -> Floats:
        """Whatever walk a flow takes, its links cost at least as much as the cheapest path between its ends."""
        costs = self.kind_mbps @ prices[self.kinds] + np.bincount(self.part_flow, part_costs, len(self.possible))
        if self.grows:
            costs += self.kind_mbps @ self.cores_per_mbps * prices[self.cores.start]
        if paths:
            costs += self.problem.rate_mbps * paths.costs[self.source_row, self.problem.dst]
        return 1 - costs

    def _fitting_profits(self, prices: Floats, takings: Floats) -> Floats:
        pool_prices = prices[self.pools].reshape(self.problem.substrate.fits.shape[::-1])
        earnings = (pool_prices + prices[self.kinds]) * self.unit_mbps - prices[0]
        running = np.einsum("ij,ij->i", self.fittings.counts, earnings[self.fittings.host])
        if self.grows:
            overall, by_host = prices[self.cores.start], prices[self.cores][1:]
            running += (overall + by_host[self.fittings.host]) * self.fittings.spare_cores
        return running + (self.set_offers @ takings)[self.fitting_set]


def _starts(sizes: Ints) -> Ints:
    return np.cumsum(sizes) - sizes


def _largest(values: Floats, sizes: Ints) -> Floats:
    """The largest value in each of the consecutive groups with these sizes."""
    return np.maximum.reduceat(values, _starts(sizes))


def _softmax(values: Floats, sizes: Ints, softness: float) -> tuple[Floats, Floats]:
    """Each group's smoothed maximum, and each value's share of its group."""
    largest = _largest(values, sizes)
    weights = np.exp(np.maximum((values - np.repeat(largest, sizes)) / softness, -60).astype(np.float32)).astype(float)
    sums = np.add.reduceat(weights, _starts(sizes))
    return largest + softness * np.log(sums), weights / np.repeat(sums, sizes)
