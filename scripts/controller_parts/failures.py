"""What a failed link, NF or switch costs the flows that use it, and the others."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import networkx as nx

from scripts.controller_parts.harness import Benchmark
from scripts.rigs.observing import flows_by_id, until


def link(bench: Benchmark, silent: bool = False) -> None:
    """Cut each of the busiest links that have a way round, then restore it."""
    bench.start_afresh(bench.watched)
    flows = flows_by_id(bench.testbed)
    bridges = {frozenset(ends) for ends in nx.bridges(_graph(bench))}
    links = {name: {frozenset(hop) for hop in pairwise(flow["path"])} - bridges for name, flow in flows.items()}
    outages_ms, bystanders, on_return = [], 0, 0
    for a, b in _busiest([sorted(tuple(sorted(ends)) for ends in each) for each in links.values()], bench.trials):
        flows = flows_by_id(bench.testbed)  # an earlier cut has moved those that it made late
        with bench.traffic(4) as losses:
            bench.testbed.link(a, b).cut(silent=silent)
        victims = [name for name, flow in flows.items() if {a, b} in map(set, pairwise(flow["path"]))]
        outages_ms += [losses.longest_outage_ms(victims)] if victims else []
        bystanders += losses.outside(victims)
        with bench.traffic(3) as losses:
            bench.testbed.link(a, b).restore()
        on_return += losses.outside()
        until(partial(_are_back, bench, flows))
    bench.report("longest outage, ms", outages_ms, None if silent else 500)
    bench.report("packets lost by other flows", bystanders, 0)
    bench.report("packets lost when the link returns", on_return, 0)


def silent(bench: Benchmark) -> None:
    """The same, but the link only loses every frame: its ports stay up, and probes must find it."""
    link(bench, silent=True)


def nf(bench: Benchmark) -> None:
    """SIGKILL each of the busiest instances."""
    bench.start_afresh(bench.watched)
    flows, outages_ms, bystanders = flows_by_id(bench.testbed), [], 0
    for instance in _busiest([flow["instances"] for flow in flows.values()], bench.trials):
        with bench.traffic(4) as losses:
            bench.testbed.instance(instance).kill()
        victims = [name for name, flow in flows.items() if instance in flow["instances"]]
        outages_ms.append(losses.longest_outage_ms(victims))
        bystanders += losses.outside(victims)
    bench.report("longest outage, ms", outages_ms, 2000)
    bench.report("packets lost by other flows", bystanders, 0)


def switch(bench: Benchmark) -> None:
    """Kill each of the busiest switches that the network can do without."""
    bench.start_afresh(bench.watched)
    needed, outages_ms, bystanders = set(nx.articulation_points(_graph(bench))), [], 0
    needed.update(end for flow in bench.watched for end in (flow.src, flow.dst))
    crossed = [[node for node in flow["path"] if node not in needed] for flow in flows_by_id(bench.testbed).values()]
    for node in _busiest(crossed, bench.trials):
        victims = [name for name, flow in flows_by_id(bench.testbed).items() if node in flow["path"]]
        with bench.traffic(4) as losses:
            bench.testbed.switch(node).kill()
        outages_ms += [losses.longest_outage_ms(victims)] if victims else []
        bystanders += losses.outside(victims)
        bench.testbed.switch(node).restore()
        until(lambda: bench.client.health()["ready"])
    bench.report("longest outage, ms", outages_ms)
    bench.report("packets lost by other flows", bystanders, 0)


def _graph(bench: Benchmark) -> nx.Graph:
    return nx.Graph((link.a, link.b) for link in bench.testbed.scenario.links)


def _are_back(bench: Benchmark, earlier: dict[str, dict]) -> bool:
    """Whether each flow has its earlier path again, unless it has moved to other instances."""
    pairs = [(flow, earlier[name]) for name, flow in flows_by_id(bench.testbed).items()]
    return all(now["path"] == then["path"] or now["instances"] != then["instances"] for now, then in pairs)


def _busiest(uses: Sequence[Sequence], count: int) -> list:
    return [used for used, _ in Counter(used for each in uses for used in dict.fromkeys(each)).most_common(count)]
