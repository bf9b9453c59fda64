"""cluspr-plus and icluspr-plus beside the paper's algorithms and the proven bound.

Usage: benchmark_plus.py offline|online|moves|cost|routers [--seeds N] [--match TEXT] [--plot FILE] [SCENARIO...]
Without scenario files it generates several kinds of workload. Every plan is checked. Times are CPU time.
`cost` needs scenarios with prices, such as Bari et al.'s; it plans each batch of arrivals on its own.
"""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, groupby
from pathlib import Path
from typing import Any, ClassVar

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
from cluspr.algorithms.plus.online.algorithm import IClusprPlus
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.judging.metrics import usage
from cluspr.network import Network

BUDGETS = (0, 0.25, 0.5, 1, 2)
Figures = dict[str, dict[str, float]]


class Timed(IClusprPlus):
    decisions_ms: ClassVar[list[float]] = []
    replans_ms: ClassVar[list[float]] = []

    def decide(self, flows: Sequence[cluspr.Flow], allocation: cluspr.Allocation) -> None:
        started_s = time.process_time()
        super().decide(flows, allocation)
        self.decisions_ms.append((time.process_time() - started_s) * 1000)

    def background(self, allocation: cluspr.Allocation) -> None:
        started_s = time.process_time()
        super().background(allocation)
        self.replans_ms.append((time.process_time() - started_s) * 1000)


def with_links_of(network: cluspr.Scenario, capacity_mbps: float) -> cluspr.Scenario:
    return replace(network, links=tuple(replace(link, capacity_mbps=capacity_mbps) for link in network.links))


def shifting(network: cluspr.Scenario, seed: int) -> cluspr.Scenario:
    """Halfway through, the traffic leaves one half of the access nodes for the other."""
    access = [node.id for node in network.nodes if node.role == "access"]
    access.sort(key=partial(Network(network.nodes, network.links).shortest_delay_ms, access[0]))
    before, after = (
        cluspr.generate(
            network, flows=5000, chain_length=(2, 2), seed=seed, online=True, sources=ends, destinations=ends
        )
        for ends in (access[: len(access) // 2], access[len(access) // 2 :])
    )
    return replace(before, flows=before.flows[:2500] + after.flows[2500:])


def workloads(is_online: bool) -> dict[str, Callable[..., cluspr.Scenario]]:
    as1221, geant, garr = map(cluspr.load_network, ("as1221", "topozoo/Geant2012", "topozoo/Garr201201"))
    online = partial(cluspr.generate, flows=5000, online=True)
    if is_online:
        return {
            "AS1221, chains of 2, steady": partial(online, as1221, chain_length=(2, 2)),
            "AS1221, chains of 2, shifting": partial(shifting, as1221),
            "AS1221, chains of 2 to 4": partial(online, as1221),
            "AS1221, 60 Mbit/s links": partial(online, with_links_of(as1221, 60), chain_length=(2, 2)),
            "Geant, chains of 2": partial(online, geant, chain_length=(2, 2)),
        }
    return {
        "AS1221, 720 flows, chains of 2": partial(cluspr.generate, as1221, flows=720, chain_length=(2, 2)),
        "AS1221, 650 flows, chains of 4": partial(cluspr.generate, as1221, flows=650, chain_length=(4, 4)),
        "AS1221, 700 flows, chains of 1 to 5": partial(cluspr.generate, as1221, flows=700, chain_length=(1, 5)),
        "AS1221, 700 flows, 40 Mbit/s links": partial(cluspr.generate, with_links_of(as1221, 40), flows=700),
        "Geant, 600 flows": partial(cluspr.generate, geant, flows=600),
        "Garr, 500 flows": partial(cluspr.generate, garr, flows=500),
        "315 nodes, 7200 flows": partial(cluspr.generate, with_more(large_network(), 4), flows=7200),
    }


def run(scenario: cluspr.Scenario, algorithm: str, **options: Any) -> dict[str, float]:
    started_s = time.process_time()
    plan = (cluspr.simulate if scenario.online else cluspr.plan)(scenario, algorithm, **options)
    elapsed_s = time.process_time() - started_s
    if faults := cluspr.check_plan(scenario, plan):
        sys.exit(f"{algorithm}: {faults[0]}")
    found = cluspr.evaluate(scenario, plan)
    return {
        "admitted %": 100 * found.admitted,
        "met %": 100 * found.met,
        "mean": found.mean_normalised_delay,
        "worst": found.worst_normalised_delay,
        "instances": found.mean_instances if scenario.online else found.instances,
        **({"moves": found.moves_per_flow} if scenario.online else {"minimum": found.minimum_instances}),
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


def online(scenario: cluspr.Scenario, _: int) -> Figures:
    figures = {"icluspr": run(scenario, "icluspr")}
    for budget in (0, 1):
        Timed.decisions_ms.clear()
        Timed.replans_ms.clear()
        figures[f"moves={budget}"] = plus = run(scenario, f"{__name__}:Timed", moves=budget)
        plus["decision p99 ms"] = statistics.quantiles(Timed.decisions_ms, n=100)[-1]
        plus["longest re-plan ms"] = max(Timed.replans_ms)
    return figures


def moves(scenario: cluspr.Scenario, _: int) -> Figures:
    return {f"moves={budget}": run(scenario, "icluspr-plus", moves=budget) for budget in BUDGETS}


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


def plot(means: dict[str, Figures], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    labels = {"met %": "Delay bounds met (%)", "instances": "Mean instances"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for (name, figures), marker in zip(means.items(), cycle("os^vD"), strict=False):
            axes.plot(BUDGETS, [one[key] for one in figures.values()], marker=marker, label=name)
        axes.set(xlabel="Budget (moves a flow)", ylabel=label)
        axes.grid(color="#e3e3e3")
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    comparisons = {compare.__name__: compare for compare in (offline, online, moves, cost, routers)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("comparison", choices=comparisons)
    parser.add_argument("scenarios", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=5, help="how many, from 0")
    parser.add_argument("--match", default="", help="only the workloads with this in their names")
    parser.add_argument("--plot", type=Path, help="with moves: a picture to write")
    arguments = parser.parse_intermixed_args()
    compare = comparisons[arguments.comparison]
    samples = {path.name: [cluspr.load_scenario(path)] for path in arguments.scenarios} or {
        name: [draw(seed=seed) for seed in range(arguments.seeds)]
        for name, draw in workloads(is_online=compare in (online, moves)).items()
        if arguments.match in name
    }
    if compare is cost:
        if not all(one.prices for one, *_ in samples.values()):
            parser.error("cost needs scenario files with prices")
        samples = {label: batch for name, (one,) in samples.items() for label, batch in batches(name, one).items()}
    for name in precompile.KERNELS:
        precompile.warm(name)
    means: dict[str, Figures] = {}
    for name, scenarios in samples.items():
        runs = [compare(scenario, seed) for seed, scenario in enumerate(scenarios)]
        means[name] = {
            row: {key: statistics.fmean(one[row][key] for one in runs) for key in keys} for row, keys in runs[0].items()
        }
        print(f"{name}, mean of {len(runs)}")
        for row, figures in means[name].items():
            print(f"  {row:18} {', '.join(f'{key} {mean:.2f}' for key, mean in figures.items())}", flush=True)
    if arguments.plot and compare is moves:
        plot(means, arguments.plot)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
