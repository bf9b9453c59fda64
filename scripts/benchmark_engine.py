"""How fast the planner and the simulator are, and what each reading of the paper gives.

Usage: benchmark_engine.py [--only routing|commands|scaling|ilp|learning|readings] [SCENARIO...]
Without scenario files it generates the paper's workloads on AS1221, and ten times as many flows on 315 nodes.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import gymnasium
import networkx as nx
import numpy as np

import cluspr
from cluspr.algorithms.paper.candidates import Candidates
from cluspr.algorithms.paper.placement import Placer
from cluspr.algorithms.paper.routing import Router, warm
from cluspr.algorithms.paper.routing_order import routing_order
from cluspr.algorithms.paper.sizing import minimum_counts
from cluspr.network import Network
from cluspr.workloads import nine_node_scenario

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from scripts.rigs import oracle

K = 3
MOST_FLOWS_TIMED = 1000  # The oracle takes minutes on all the flows of a large scenario.
REPEATS = 3
ROUTING_TURNS = 5
SEEDS = 5  # as in `cluspr reproduce`
READINGS: list[tuple[str, dict[str, object]]] = [
    ("cluspr", {}),
    ("cluspr", {"reading": "printed"}),
    ("cluspr", {"order": "listed"}),
    ("cluspr", {"order": "late-last"}),
    ("cluspr", {"weights": "unserved"}),
    ("cluspr", {"balance": False}),
    ("cluspr", {"sizing": "proportional"}),
    ("cluspr", {"sizing": "proportional", "clusters": 2}),
    ("cluspr", {"sizing": "per-group"}),
    ("cluspr", {"sizing": "per-group", "threshold": 1}),
    ("cluspr", {"sizing": "per-group", "clusters": 2}),
    ("e2", {}),
    ("e2", {"locality": False}),
    ("deploying", {}),
    ("deploying", {"stretch": 1}),
    ("deploying", {"stretch": 1000}),
]


def generated() -> dict[str, cluspr.Scenario]:
    network = cluspr.load_network("as1221")
    return {
        "720 flows, chains of 2": cluspr.generate(network, flows=720, chain_length=(2, 2)),
        "650 flows, chains of 4": cluspr.generate(network, flows=650, chain_length=(4, 4)),
        "7200 flows, 315 nodes": cluspr.generate(with_more(large_network(), 4), flows=7200),
        "5000 flows, online": cluspr.generate(network, flows=5000, chain_length=(2, 2), online=True),
    }


def large_network() -> cluspr.Scenario:
    """The size and shape of Rocketfuel's AS1239: a dense core, and few leaves."""
    graph = nx.barabasi_albert_graph(284, 3, seed=0)
    graph.add_edges_from((9 * leaf, 284 + leaf) for leaf in range(31))
    return cluspr.load_network(graph, roles="tiers", delays="tiers")


def with_more(network: cluspr.Scenario, times: int) -> cluspr.Scenario:
    nodes = (replace(node, cores=node.cores * times, memory_gb=node.memory_gb * times) for node in network.nodes)
    links = (replace(link, capacity_mbps=link.capacity_mbps * times) for link in network.links)
    return replace(network, nodes=tuple(nodes), links=tuple(links))


def routing(scenarios: Mapping[str, cluspr.Scenario]) -> None:
    """The router and the oracle take turns at the whole workload. Only the choice of a route is timed."""
    warm()
    for name, scenario in scenarios.items():
        if scenario.online:
            continue
        turns = []
        for _ in range(ROUTING_TURNS):
            (ours_us, chosen), (oracle_us, expected) = route_all(scenario, False), route_all(scenario, True)
            if chosen != expected:
                sys.exit(f"{name}: the router's routes are not the oracle's")
            turns.append((ours_us, oracle_us, oracle_us / ours_us))
        ours_us, oracle_us, ratio = map(statistics.median, zip(*turns, strict=True))
        print(
            f"routing  {name}: {ours_us:.1f} us a flow, oracle {oracle_us:.0f} us, {ratio:.0f} times as fast "
            f"(at least {min(turn[2] for turn in turns):.0f}), the same {len(chosen)} routes"
        )


def route_all(scenario: cluspr.Scenario, by_oracle: bool) -> tuple[float, list[list[str] | None]]:
    """The mean time of a choice, and the choices. The oracle is handed its stages outside its own time."""
    network = Network(scenario.nodes, scenario.links)
    allocation, cost = cluspr.Allocation(network, scenario.nf_types), network.delay_ms.tolist()
    Placer(allocation).place(Candidates(network, scenario.flows), minimum_counts(scenario.flows, allocation.nf_types))
    router, every = Router(allocation, K), -(-len(scenario.flows) // MOST_FLOWS_TIMED)
    spent_s, choices = 0.0, []
    for position, flow in enumerate(routing_order(scenario.flows, allocation)):
        if position % every:
            router.admit(flow, router.choose(flow))
            continue
        if by_oracle:
            ends = network.index[flow.src], network.index[flow.dst]
            stages, budget_ms = oracle.stages_of(flow, allocation), oracle.budget_ms(flow, allocation)
            started_s = time.perf_counter()
            chosen = oracle.choose(cost, *ends, stages, budget_ms, K)
        else:
            started_s = time.perf_counter()
            chosen = router.choose(flow)
        spent_s += time.perf_counter() - started_s
        choices.append(chosen)
        router.admit(flow, chosen)
    return spent_s / len(choices) * 1e6, choices


def commands(scenarios: Mapping[str, cluspr.Scenario]) -> None:
    print(f"command  --help: {timed_command('--help')}")
    with tempfile.TemporaryDirectory() as folder:
        for name, scenario in scenarios.items():
            cluspr.save(scenario, path := f"{folder}/scenario.json")
            verb = "simulate" if scenario.online else "plan"
            print(f"command  {verb} {name}: {timed_command(verb, path, '--out', f'{folder}/plan.json')}")


def timed_command(*arguments: str) -> str:
    """The median time and the peak memory of warm runs."""
    program, times_s, peak_mb = str(Path(sys.executable).with_name("cluspr")), [], 0.0
    for _ in range(1 + REPEATS):
        started_s = time.perf_counter()
        silent = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
        _, status, usage = os.wait4(os.posix_spawn(program, [program, *arguments], os.environ, file_actions=silent), 0)
        if status:
            sys.exit(f"cluspr {' '.join(arguments)} failed")
        times_s.append(time.perf_counter() - started_s)
        peak_mb = max(peak_mb, usage.ru_maxrss / 1024)
    return f"{statistics.median(times_s[1:]):.2f} s, at most {peak_mb:.0f} MB"


def scaling(_: Mapping[str, cluspr.Scenario]) -> None:
    network = cluspr.load_network("as1221")
    for algorithm in ("cluspr", "e2", "deploying", "icluspr"):
        times_s = []
        for times in (1, 1, 10):  # The first run is warm-up.
            online = algorithm == "icluspr"
            scenario = cluspr.generate(
                with_more(network, times), flows=1000 * times, chain_length=(2, 3), online=online
            )
            started_s = time.process_time()
            (cluspr.simulate if online else cluspr.plan)(scenario, algorithm)
            times_s.append(time.process_time() - started_s)
        print(f"scaling  {algorithm}: 10,000 flows take {times_s[2] / times_s[1]:.1f} times as long as 1,000")


def ilp(_: Mapping[str, cluspr.Scenario]) -> None:
    for seed in range(10):
        started_s = time.perf_counter()
        details = cluspr.plan(nine_node_scenario(seed=seed), "ilp").details
        print(
            f"ilp      9 nodes, 50 flows, seed {seed}: {details['status']} in {time.perf_counter() - started_s:.2f} s"
        )
    started_s = time.perf_counter()
    plan = cluspr.plan(cluspr.generate(large_network(), flows=30), "ilp")
    print(
        f"ilp      315 nodes, {len(plan.flows)} of 30 flows: {plan.details} in {time.perf_counter() - started_s:.0f} s"
    )


def learning(_: Mapping[str, cluspr.Scenario]) -> None:
    """The environment's speed with a random legal policy, resets included, and then the example's training."""
    env, random = gymnasium.make("cluspr.gym:cluspr/Placement-v0", scenario="as1221"), np.random.default_rng(0)
    steps, started_s = 0, time.perf_counter()
    for seed in range(SEEDS):
        info, done = env.reset(seed=seed)[1], False
        while not done:
            legal = info["action_mask"][:-1].nonzero()[0]
            *_, done, _, info = env.step(legal[random.integers(len(legal))] if len(legal) else env.action_space.n - 1)
            steps += 1
    print(f"learning {steps / (time.perf_counter() - started_s):,.0f} steps a second")
    with tempfile.TemporaryDirectory() as folder:
        example, started_s = Path(__file__).resolve().parents[1] / "examples/learn_placement.py", time.perf_counter()
        printed = subprocess.check_output([sys.executable, example], cwd=folder, text=True).splitlines()
    print(f"learning the example takes {time.perf_counter() - started_s:.0f} s", *printed[-2:], sep="\n         ")


def readings(_: Mapping[str, cluspr.Scenario]) -> None:
    """Means over the seeds, for chains of 2 and then of 4."""
    network = cluspr.load_network("as1221")
    workloads = [
        [cluspr.generate(network, flows=flows, chain_length=(length, length), seed=seed) for seed in range(SEEDS)]
        for flows, length in ((720, 2), (650, 4))
    ]
    for algorithm, options in READINGS:
        cells = []
        for samples in workloads:
            found = [cluspr.evaluate(sample, cluspr.plan(sample, algorithm, **options)) for sample in samples]
            rows = [
                (one.admitted, one.met, one.worst_normalised_delay, one.instances - one.minimum_instances)
                for one in found
            ]
            admitted, met, worst, extra = map(statistics.fmean, zip(*rows, strict=True))
            cells.append(f"admitted {admitted:.1%}, met {met:.1%}, worst {worst:.1f}x, {extra:+.1f} instances")
        print(f"reading  {algorithm} {options}: {' | '.join(cells)}")


def main() -> None:
    parts = {part.__name__: part for part in (commands, routing, scaling, ilp, learning, readings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=Path)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    scenarios = {path.name: cluspr.load_scenario(path) for path in arguments.scenarios} or generated()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](scenarios)


if __name__ == "__main__":
    main()
