import math
import subprocess
import sys
from itertools import product

import numpy as np
import pytest

from cluspr.algorithms.common import compiled
from cluspr.algorithms.plus.kernels.placement import new_placement, place
from cluspr.algorithms.plus.kernels.state import MISS_COST, Terms
from cluspr.algorithms.plus.offline.sizing import fit, needed
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.network import Network
from tests.cluspr.algorithms.plus.cases import as1221
from tests.cluspr.samples import diamond, flow


def problem_of(scenario):
    return Problem(Substrate(Network(scenario.nodes, scenario.links), scenario.nf_types), scenario.flows)


def test_the_books_still_add_up_after_many_moves():
    problem = problem_of(as1221(150))
    start = fit(problem, int(problem.minimum.sum()) + 3)
    state, layout = new_placement(problem, Terms(1, math.inf), start.counts, start.need)
    state.meter["stiffness"] = 2
    place(state, layout, 0, 3_000_000, 2.0)

    counts = state.bins["count"].reshape(start.counts.shape)
    assert counts.sum() == start.counts.sum() and (counts != start.counts).any()
    assert (counts.sum(axis=1) >= start.need).all() and (
        counts.T @ problem.substrate.size <= problem.substrate.room
    ).all()
    loads_mbps = np.bincount(state.stages["bin"], problem.stage_mbps, counts.size)
    assert state.bins["excess_mbps"] == pytest.approx(loads_mbps - 10 * counts.ravel())
    assert state.meter["penalty"][0] == pytest.approx(2 * (np.maximum(state.bins["excess_mbps"], 0) ** 2).sum())
    delay_ms = state.flows["delay_ms"]
    assert state.meter["cost"][0] == pytest.approx(
        problem.per_ms @ delay_ms + MISS_COST * sum(delay_ms > problem.limit_ms)
    )


def test_the_router_finds_the_shortest_route_through_open_pools():
    problem = problem_of(as1221(100))
    start = fit(problem, 40)
    # No move is possible while every type needs more instances than there are, and overload is free.
    state, layout = new_placement(problem, Terms(1, math.inf), start.counts, start.need + 100)
    place(state, layout, 0, 1, 1.0)
    delay_ms = problem.substrate.delay_ms
    for number, found_ms in enumerate(state.flows["delay_ms"]):
        kinds = problem.stage_kind[problem.first[number] : problem.first[number + 1]]
        hosts = product(*(np.flatnonzero(start.counts[kind]) for kind in kinds))
        walks = np.array([(problem.src[number], *stops, problem.dst[number]) for stops in hosts])
        assert found_ms == delay_ms[walks[:, :-1], walks[:, 1:]].sum(axis=1).min()


@pytest.mark.parametrize(
    ("rates", "count"), [((5, 4, 4, 3, 2, 2), 2), ((6, 6, 6), 3), ((3.333,) * 3, 1), ((1e-12,), 1)]
)
def test_instances_needed(rates, count):
    scenario = diamond(*(flow(f"f{number}", rate_mbps=rate) for number, rate in enumerate(rates)))
    assert needed(problem_of(scenario)).sum() == count


def test_a_kernel_runs_where_nothing_can_be_cached():
    made = {}
    exec("def double(value):\n    return 2 * value", made)  # It has no file, so Numba finds no place for it.
    assert compiled.kernel(made["double"])(4) == 8


def test_a_later_process_compiles_nothing():
    script = (
        "from cluspr.algorithms.plus import precompile\n"
        "for name in precompile.KERNELS: precompile.warm(name)\n"
        "print(sum(len(kernel.stats.cache_misses) for kernel in precompile.KERNELS.values()))"
    )
    subprocess.run([sys.executable, "-m", "cluspr.algorithms.plus"], check=True)
    assert subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout == "0\n"
