"""cluspr-plus and icluspr-plus beside the paper's algorithms and the proven bound.

Usage: benchmark_plus.py [--only offline|online] [--seeds N] [SCENARIO...]
Without scenario files it generates several kinds of workload. Every plan is checked.
"""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import ClassVar

from benchmark_engine import large_network, with_more

import cluspr
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.plus.bound.lagrangian import most_met
from cluspr.algorithms.plus.online.algorithm import IClusprPlus
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.network import Network

FIRST_SEED = 1000  # far from those of the tests and of `cluspr reproduce`


class Timed(IClusprPlus):
    decisions_ms: ClassVar[list[float]] = []
    replans_ms: ClassVar[list[float]] = []

    def decide(self, flows: Sequence[cluspr.Flow], allocation: cluspr.Allocation) -> None:
        started_s = time.perf_counter()
        super().decide(flows, allocation)
        self.decisions_ms.append((time.perf_counter() - started_s) * 1000)

    def background(self, allocation: cluspr.Allocation) -> None:
        started_s = time.perf_counter()
        super().background(allocation)
        self.replans_ms.append((time.perf_counter() - started_s) * 1000)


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


def workloads() -> dict[str, Callable[..., cluspr.Scenario]]:
    as1221, geant, garr = map(cluspr.load_network, ("as1221", "topozoo/Geant2012", "topozoo/Garr201201"))
    online = partial(cluspr.generate, flows=5000, online=True)
    return {
        "AS1221, 720 flows, chains of 2": partial(cluspr.generate, as1221, flows=720, chain_length=(2, 2)),
        "AS1221, 650 flows, chains of 4": partial(cluspr.generate, as1221, flows=650, chain_length=(4, 4)),
        "AS1221, 700 flows, chains of 1 to 5": partial(cluspr.generate, as1221, flows=700, chain_length=(1, 5)),
        "AS1221, 700 flows, 40 Mbit/s links": partial(cluspr.generate, with_links_of(as1221, 40), flows=700),
        "Geant, 600 flows": partial(cluspr.generate, geant, flows=600),
        "Garr, 500 flows": partial(cluspr.generate, garr, flows=500),
        "315 nodes, 7200 flows": partial(cluspr.generate, with_more(large_network(), 4), flows=7200),
        "AS1221, chains of 2": partial(online, as1221, chain_length=(2, 2)),
        "AS1221, chains of 2, shifting": partial(shifting, as1221),
        "AS1221, chains of 2 to 4": partial(online, as1221),
        "AS1221, 60 Mbit/s links": partial(online, with_links_of(as1221, 60), chain_length=(2, 2)),
        "Geant, chains of 2": partial(online, geant, chain_length=(2, 2)),
    }


def run(scenario: cluspr.Scenario, algorithm: str) -> dict[str, float]:
    started_s = time.perf_counter()
    plan = (cluspr.simulate if scenario.online else cluspr.plan)(scenario, algorithm)
    elapsed_s = time.perf_counter() - started_s
    if faults := cluspr.check_plan(scenario, plan):
        sys.exit(f"{algorithm}: {faults[0]}")
    found = cluspr.evaluate(scenario, plan)
    return {
        "admitted %": 100 * found.admitted,
        "met %": 100 * found.met,
        "mean": found.mean_normalised_delay,
        "worst": found.worst_normalised_delay,
        "instances": found.mean_instances if scenario.online else found.instances,
        **({} if scenario.online else {"minimum": found.minimum_instances}),
        "s": elapsed_s,
    }


def offline(scenario: cluspr.Scenario) -> dict[str, dict[str, float]]:
    plus = run(scenario, "cluspr-plus")
    allocation = cluspr.Allocation(Network(scenario.nodes, scenario.links), scenario.nf_types)
    problem = Problem(Substrate(allocation.network, scenario.nf_types), servable(scenario.flows, allocation))
    started_s, flows = time.perf_counter(), len(scenario.flows)
    most = most_met(problem, int(plus["instances"]), reached=round(plus["met %"] * flows / 100))
    bound = {"met %": 100 * most / flows, "s": time.perf_counter() - started_s}
    return {"cluspr": run(scenario, "cluspr"), "cluspr-plus": plus, "bound": bound}


def online(scenario: cluspr.Scenario) -> dict[str, dict[str, float]]:
    Timed.decisions_ms.clear()
    Timed.replans_ms.clear()
    plus = run(scenario, f"{__name__}:Timed")
    plus["decision p99 ms"] = statistics.quantiles(Timed.decisions_ms, n=100)[-1]
    plus["longest re-plan ms"] = max(Timed.replans_ms)
    return {"icluspr": run(scenario, "icluspr"), "icluspr-plus": plus}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenarios", nargs="*", type=Path)
    parser.add_argument("--only", choices=("offline", "online"))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    samples = {path.name: [cluspr.load_scenario(path)] for path in arguments.scenarios} or {
        name: [draw(seed=FIRST_SEED + seed) for seed in range(arguments.seeds)] for name, draw in workloads().items()
    }
    for name, scenarios in samples.items():
        compare = online if scenarios[0].online else offline
        if arguments.only not in (None, compare.__name__):
            continue
        runs = [compare(scenario) for scenario in scenarios]
        print(f"{name}, mean of {len(runs)}")
        for algorithm, measures in runs[0].items():
            means = (f"{key} {statistics.fmean(one[algorithm][key] for one in runs):.2f}" for key in measures)
            print(f"  {algorithm:13} {', '.join(means)}", flush=True)
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
