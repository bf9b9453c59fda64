"""icluspr-plus beside the paper's iClusPR, on flows that come and go.

Usage: benchmark_online.py plain|moves|queueing|scarce|servers [--seeds N] [--match TEXT] [--plot FILE] [SCENARIO...]
Without scenario files it generates several kinds of workload. Every plan is checked. Times are CPU time.
"""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from pathlib import Path
from random import Random
from typing import Any, ClassVar

import cluspr
from cluspr.algorithms.common import admission
from cluspr.algorithms.plus.online.algorithm import IClusprPlus
from cluspr.judging.metrics import usage
from cluspr.network import Network

BUDGETS = (0, 0.25, 0.5, 1, 2)
# Each type's memory in GB, rate in Mbit/s and cores for each Mbit/s.
GROWING = {
    "firewall": (0.5, 2000, 0.001),
    "nat": (0.5, 2000, 0.0015),
    "proxy": (1, 1000, 0.003),
    "dpi": (2, 800, 0.005),
    "ids": (2, 600, 0.006),
}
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


class FirstCome:
    """Admits every flow that fits, on as few new instances as keep it in time."""

    slot_s = 0

    def decide(self, flows: Sequence[cluspr.Flow], allocation: cluspr.Allocation) -> None:
        for flow in admission.servable(flows, allocation):
            admission.admit_anywhere(flow, allocation)


PLUS = f"{__name__}:Timed"
COMPARISONS: dict[str, list[tuple[str, dict[str, Any]]]] = {
    "plain": [("icluspr", {}), (PLUS, {}), (PLUS, {"moves": 1})],
    "moves": [(PLUS, {"moves": budget}) for budget in BUDGETS],
    "queueing": [(PLUS, {"moves": moves, "queueing": goal}) for goal in ("mean", "p99") for moves in (0, 1)],
    "scarce": [(f"{__name__}:FirstCome", {}), (PLUS, {})],
    "servers": [(PLUS, {"server_price": price}) for price in (0, 10)],
}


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


def scarce(network: cluspr.Scenario, load: float, seed: int, spread: float = 0.7) -> cluspr.Scenario:
    """Small, uneven servers, and 3,000 strict flows that want `load` times all their cores."""
    draw = Random(seed)
    nodes = tuple(
        cluspr.Node(node.id, "edge", draw.choice((2, 4, 8)), draw.choice((2, 4, 6))) for node in network.nodes
    )
    links = tuple(replace(link, capacity_mbps=10_000) for link in network.links)
    kinds = tuple(cluspr.NFType(name, 0.1, gb, rate, 0, growth) for name, (gb, rate, growth) in GROWING.items())
    paths, weights = Network(nodes, links), [draw.lognormvariate(0, 1) for _ in nodes]
    flow_cores = 60 * math.exp(spread**2 / 2) * 3 * statistics.fmean(kind.cores_per_mbps for kind in kinds)
    stay_s, now_s, flows = load * sum(node.cores for node in nodes) / flow_cores, 0.0, list[cluspr.Flow]()
    while len(flows) < 3000:
        src, dst = (node.id for node in draw.choices(nodes, weights, k=2))
        if src != dst:
            now_s += draw.expovariate(1)
            chain, rate_mbps = draw.sample(list(GROWING), draw.randint(2, 4)), 60 * draw.lognormvariate(0, spread)
            bound_ms, times_s = (
                paths.shortest_delay_ms(src, dst) * draw.uniform(1, 2.5),
                (now_s, draw.expovariate(1 / stay_s)),
            )
            flows.append(
                cluspr.Flow(
                    f"f{len(flows)}", src, dst, tuple(chain), min(rate_mbps, 400), bound_ms, *times_s, strict=True
                )
            )
    return cluspr.Scenario(nodes, links, kinds, tuple(flows))


def workloads(comparison: str) -> dict[str, Callable[..., cluspr.Scenario]]:
    as1221, geant, abilene = map(cluspr.load_network, ("as1221", "topozoo/Geant2012", "topozoo/Abilene"))
    if comparison == "scarce":
        return {
            "Abilene, load 0.5": partial(scarce, abilene, 0.5),
            "Abilene, load 1.5": partial(scarce, abilene, 1.5),
            "Abilene, load 3": partial(scarce, abilene, 3),
            "Abilene, load 1.5, equal rates": partial(scarce, abilene, 1.5, spread=0),
            "Geant, load 1": partial(scarce, geant, 1),
        }
    online = partial(cluspr.generate, flows=5000, online=True, chain_length=(2, 2))
    narrow = replace(as1221, links=tuple(replace(link, capacity_mbps=60) for link in as1221.links))
    return {
        "AS1221, chains of 2, steady": partial(online, as1221),
        "AS1221, chains of 2, shifting": partial(shifting, as1221),
        "AS1221, chains of 2 to 4": partial(online, as1221, chain_length=(2, 4)),
        "AS1221, 60 Mbit/s links": partial(online, narrow),
        "Geant, chains of 2": partial(online, geant),
    }


def run(scenario: cluspr.Scenario, algorithm: str, **options: Any) -> dict[str, float]:
    Timed.decisions_ms.clear()
    Timed.replans_ms.clear()
    started_s = time.process_time()
    plan = cluspr.simulate(scenario, algorithm, **options)
    elapsed_s = time.process_time() - started_s
    if faults := cluspr.check_plan(scenario, plan):
        sys.exit(f"{algorithm}: {faults[0]}")
    found = cluspr.evaluate(scenario, plan)
    figures = {
        "admitted %": 100 * found.admitted,
        "Mbit/s": found.admitted_mbps,
        "met %": 100 * found.met,
        "on average %": 100 * found.met_on_average,
        "by 99% %": 100 * found.met_by_99_percent,
        "mean": found.mean_normalised_delay,
        "worst": found.worst_normalised_delay,
        "instances": found.mean_instances,
        "servers": usage(scenario, plan).servers,
        "moves": found.moves_per_flow,
        "s": elapsed_s,
    }
    if len(Timed.decisions_ms) > 1:
        figures["decision p99 ms"] = statistics.quantiles(Timed.decisions_ms, n=100)[-1]
        figures["longest re-plan ms"] = max(Timed.replans_ms)
    return figures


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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("comparison", choices=COMPARISONS)
    parser.add_argument("scenarios", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=1, help="how many, from 0")
    parser.add_argument("--match", default="", help="only the workloads with this in their names")
    parser.add_argument("--plot", type=Path, help="with moves: a picture to write")
    arguments = parser.parse_intermixed_args()
    samples = {path.name: [cluspr.load_scenario(path)] for path in arguments.scenarios} or {
        name: [draw(seed=seed) for seed in range(arguments.seeds)]
        for name, draw in workloads(arguments.comparison).items()
        if arguments.match in name
    }
    IClusprPlus()  # It loads the kernels.
    means: dict[str, Figures] = {}
    for name, scenarios in samples.items():
        print(f"{name}, mean of {len(scenarios)}")
        means[name] = {}
        for algorithm, options in COMPARISONS[arguments.comparison]:
            runs = [run(scenario, algorithm, **options) for scenario in scenarios]
            label = "icluspr-plus" if algorithm == PLUS else algorithm.rpartition(":")[2]
            label += "".join(f" {option}={value}" for option, value in options.items())
            means[name][label] = figures = {key: statistics.fmean(one[key] for one in runs) for key in runs[0]}
            print(f"  {label}: {', '.join(f'{key} {mean:.2f}' for key, mean in figures.items())}", flush=True)
    if arguments.plot and arguments.comparison == "moves":
        plot(means, arguments.plot)


if __name__ == "__main__":
    main()
