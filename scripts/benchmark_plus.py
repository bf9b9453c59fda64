"""cluspr-plus beside the paper's algorithm, the proven bound and the ILP.

Usage: benchmark_plus.py offline|stretch|queueing|cost|gap|routers [--seeds N] [--match TEXT] [SCENARIO...]
Without scenario files it generates several kinds of workload. Every plan is checked. Times are CPU time.
`cost` needs scenarios with prices, such as Bari et al.'s; it plans each batch of arrivals on its own.
`gap` draws small cases with named resources, growing cores, strict bounds and a price on servers.
"""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
from benchmark_engine import large_network, with_more

import cluspr
from cluspr.algorithms.common.admission import best_walk, servable
from cluspr.algorithms.common.least_cost import shortest_route
from cluspr.algorithms.paper.offline import cluspr as papers_algorithm
from cluspr.algorithms.paper.routing import Router
from cluspr.algorithms.plus import precompile
from cluspr.algorithms.plus.bound.lagrangian import most_met
from cluspr.algorithms.plus.kernels.bookings import new_bookings
from cluspr.algorithms.plus.kernels.placement import new_placement, place
from cluspr.algorithms.plus.kernels.repair import repair
from cluspr.algorithms.plus.kernels.state import Terms
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.judging.metrics import minimum_instances, usage
from cluspr.network import Network

Figures = dict[str, dict[str, float]]


def with_links_of(network: cluspr.Scenario, capacity_mbps: float) -> cluspr.Scenario:
    return replace(network, links=tuple(replace(link, capacity_mbps=capacity_mbps) for link in network.links))


def workloads() -> dict[str, Callable[..., cluspr.Scenario]]:
    as1221, geant, garr = map(cluspr.load_network, ("as1221", "topozoo/Geant2012", "topozoo/Garr201201"))
    return {
        "AS1221, 720 flows, chains of 2": partial(cluspr.generate, as1221, flows=720, chain_length=(2, 2)),
        "AS1221, 650 flows, chains of 4": partial(cluspr.generate, as1221, flows=650, chain_length=(4, 4)),
        "AS1221, 700 flows, chains of 1 to 5": partial(cluspr.generate, as1221, flows=700, chain_length=(1, 5)),
        "AS1221, 700 flows, 40 Mbit/s links": partial(cluspr.generate, with_links_of(as1221, 40), flows=700),
        "Geant, 600 flows": partial(cluspr.generate, geant, flows=600),
        "Garr, 500 flows": partial(cluspr.generate, garr, flows=500),
        "315 nodes, 7200 flows": partial(cluspr.generate, with_more(large_network(), 4), flows=7200),
    }


def scarce(size: int, count: int, seed: int) -> cluspr.Scenario:
    """A random tree with one more link. The ILP serves no flow late, so all flows are strict."""
    pick, names = Random(seed).choice, [f"n{number}" for number in range(size)]
    nodes = [cluspr.Node(name, "edge", pick((3, 4, 6)), pick((4, 8)), {"gpu": pick((0, 1))}) for name in names]
    nodes[0] = replace(nodes[0], resources={"gpu": 2})
    ends = {(pick(names[:far]), names[far]) for far in range(1, size)} | {(names[0], names[-1])}
    links = [cluspr.Link(a, b, pick((1, 2, 4)), pick((15, 100))) for a, b in sorted(ends)]
    kinds = (
        cluspr.NFType("nat", 0.2, 1, 20, cores_per_mbps=0.1),
        cluspr.NFType("ids", 1, 2, 10),
        cluspr.NFType("dpi", 0.5, 2, 12, cores_per_mbps=0.2, needs={"gpu": 1}),
    )
    network, flows = Network(nodes, links), []
    for number in range(count):
        dst = pick([name for name in names if name != names[number % size]])
        bound_ms = pick((1, 2, 3)) * network.shortest_delay_ms(names[number % size], dst)
        chain = tuple(pick(kinds).name for _ in range(pick((1, 2))))
        flows.append(
            cluspr.Flow(f"f{number}", names[number % size], dst, chain, pick((2, 3, 5)), bound_ms, strict=True)
        )
    prices = cluspr.Prices(1, 0.1, pick((2, 10)))
    return cluspr.Scenario(tuple(nodes), tuple(links), kinds, tuple(flows), prices=prices)


def small_cases() -> dict[str, Callable[..., cluspr.Scenario]]:
    return {f"{nodes} nodes, {flows} flows": partial(scarce, nodes, flows) for nodes, flows in ((4, 7), (6, 10))}


def run(scenario: cluspr.Scenario, algorithm: str, **options: Any) -> dict[str, float]:
    started_s = time.process_time()
    plan = cluspr.plan(scenario, algorithm, **options)
    elapsed_s = time.process_time() - started_s
    if faults := cluspr.check_plan(scenario, plan):
        sys.exit(f"{algorithm}: {faults[0]}")
    found = cluspr.evaluate(scenario, plan)
    return {
        "admitted %": 100 * found.admitted,
        "met %": 100 * found.met,
        "on average %": 100 * found.met_on_average,
        "by 99% %": 100 * found.met_by_99_percent,
        "mean": found.mean_normalised_delay,
        "worst": found.worst_normalised_delay,
        "instances": found.instances,
        "minimum": found.minimum_instances,
        **({"cost": usage(scenario, plan).cost} if scenario.prices else {}),
        "s": elapsed_s,
    }


def empty(scenario: cluspr.Scenario) -> cluspr.Allocation:
    return cluspr.Allocation(Network(scenario.nodes, scenario.links), scenario.nf_types)


def offline(scenario: cluspr.Scenario, seed: int) -> Figures:
    plus, allocation = run(scenario, "cluspr-plus"), empty(scenario)
    problem = Problem(Substrate(allocation.network, scenario.nf_types), servable(scenario.flows, allocation))
    started_s, flows = time.process_time(), len(scenario.flows)
    most = most_met(problem, int(plus["instances"]), reached=round(plus["met %"] * flows / 100))
    bound = {"met %": 100 * most / flows, "s": time.process_time() - started_s}
    return {"cluspr": run(scenario, "cluspr", seed=seed), "cluspr-plus": plus, "bound": bound}


def stretch(scenario: cluspr.Scenario, _: int) -> Figures:
    """What the limit and the ceiling on stretch cost."""
    papers, plus = run(scenario, "cluspr"), run(scenario, "cluspr-plus")
    plus["above ClusPR's worst %"] = 100 * (plus["worst"] > papers["worst"] + 1e-6)
    return {"cluspr": papers, "cluspr-plus": plus, "no limit": run(scenario, "cluspr-plus", stretch_limit=None)}


def queueing(scenario: cluspr.Scenario, _: int) -> Figures:
    """On 8% more than the fewest instances, and on as many as it chooses. The shares with waiting are predicted."""
    budget = round(1.08 * minimum_instances(scenario))
    figures = {f"{aim}": run(scenario, "cluspr-plus", instances=budget, queueing=aim) for aim in (None, "mean", "p99")}
    return figures | {"mean, no budget": run(scenario, "cluspr-plus", queueing="mean")}


def gap(scenario: cluspr.Scenario, _: int) -> Figures:
    """Costs compare only where both admit as many."""
    best = cluspr.plan(scenario, "ilp", objective="cost")
    if best.details["status"] != "optimal":
        sys.exit("the ILP did not prove its plan optimal")
    ours = cluspr.plan(scenario, "cluspr-plus", objective="cost", effort=0.1)
    if faults := cluspr.check_plan(scenario, ours):
        sys.exit(f"cluspr-plus: {faults[0]}")
    fewer, least = len(best.flows) - len(ours.flows), usage(scenario, best).cost
    dearer = 0 if fewer or not least else usage(scenario, ours).cost / least - 1
    row = {"optimal %": 100 * (not fewer and dearer < 1e-6), "fewer admitted": fewer, "dearer %": 100 * dearer}
    return {"cluspr-plus": row}


def cost(scenario: cluspr.Scenario, _: int) -> Figures:
    return {"viterbi": run(scenario, "viterbi"), "cluspr-plus": run(scenario, "cluspr-plus", objective="cost")}


def routers(scenario: cluspr.Scenario, _: int) -> Figures:
    """What each piece of code that routes a chain takes for one flow, over the instances of ClusPR's plan."""
    papers_algorithm(scenario.flows, allocation := empty(scenario))
    network, flows = allocation.network, list(allocation.flows.values())
    for flow in flows:
        allocation.release(flow.id)
    substrate, terms = Substrate(network, scenario.nf_types), Terms(1, 5)
    nodes = {
        name: np.unique([network.index[one.node] for one in allocation.instances_of(name)])
        for name in allocation.nf_types
    }
    problem, papers, counts = Problem(substrate, flows), Router(allocation), np.zeros(substrate.fits.shape, np.int64)
    for one in allocation.instances.values():
        counts[substrate.kind_index[one.type], substrate.index[one.node]] += 1
    state, layout = new_placement(problem, terms, counts, problem.minimum)
    bookings = new_bookings(problem, terms, len(allocation.instances), may_grow=True)
    pieces: dict[str, Callable[[], object]] = {
        "paper/multistage": lambda: [papers.choose(flow) for flow in flows],
        "common/least_cost": lambda: [
            shortest_route(network.delay_ms, network.index[f.src], network.index[f.dst], [nodes[n] for n in f.chain])
            for f in flows
        ],
        "common/admission": lambda: [best_walk(flow, allocation) for flow in flows],
        # Each of these kernels begins by routing every flow once.
        "kernels/routing": lambda: place(state, layout, 0, 1, 1.0),
        "kernels/detours": lambda: repair(bookings, 0, 0, 1.0),
    }
    figures = {}
    for name, route_all in pieces.items():
        started_s = time.process_time()
        route_all()
        figures[name] = {"us a flow": 1e6 * (time.process_time() - started_s) / len(flows)}
    return figures


def batches(name: str, scenario: cluspr.Scenario) -> dict[str, list[cluspr.Scenario]]:
    return {
        f"{name} at {arrival_s or 0:g} s": [
            replace(scenario, flows=tuple(replace(flow, arrival_s=None, duration_s=None) for flow in flows))
        ]
        for arrival_s, flows in groupby(scenario.flows, lambda flow: flow.arrival_s)
    }


def main() -> None:
    comparisons = {compare.__name__: compare for compare in (offline, stretch, queueing, cost, gap, routers)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("comparison", choices=comparisons)
    parser.add_argument("scenarios", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=5, help="how many, from 0")
    parser.add_argument("--match", default="", help="only the workloads with this in their names")
    arguments = parser.parse_intermixed_args()
    compare = comparisons[arguments.comparison]
    samples = {path.name: [cluspr.load_scenario(path)] for path in arguments.scenarios} or {
        name: [draw(seed=seed) for seed in range(arguments.seeds)]
        for name, draw in (small_cases() if compare is gap else workloads()).items()
        if arguments.match in name
    }
    if compare is cost:
        if not all(one.prices for one, *_ in samples.values()):
            parser.error("cost needs scenario files with prices")
        samples = {label: batch for name, (one,) in samples.items() for label, batch in batches(name, one).items()}
    for name in precompile.KERNELS:
        precompile.warm(name)
    for name, scenarios in samples.items():
        runs = [compare(scenario, seed) for seed, scenario in enumerate(scenarios)]
        print(f"{name}, mean of {len(runs)}")
        for row, keys in runs[0].items():
            means = (f"{key} {statistics.fmean(one[row][key] for one in runs):.2f}" for key in keys)
            print(f"  {row:18} {', '.join(means)}", flush=True)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
