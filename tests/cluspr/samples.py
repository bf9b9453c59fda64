"""Small scenarios, made by hand and by Hypothesis."""

import math
from dataclasses import replace

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from cluspr import Allocation, Flow, Link, NFType, Node, Scenario
from cluspr.network import Network


def examples(count):
    return settings(
        max_examples=count, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
    )


def host(name, cores=4):
    return Node(name, "edge", cores, 2 * cores)


def diamond(*flows, quick_mbps=1000, cores=4):
    """a to z through `quick` in 2 ms, or through `slow` in 20 ms."""
    nodes = (Node("a", "access"), host("quick", cores), host("slow", cores), Node("z", "access"))
    links = [Link("a", "quick", 1, quick_mbps), Link("quick", "z", 1, quick_mbps)]
    links += [Link("a", "slow", 10, 1000), Link("slow", "z", 10, 1000)]
    return Scenario(nodes, tuple(links), flows=flows)


def flow(name="f", chain=("nat",), rate_mbps=1, max_delay_ms=math.inf, src="a", dst="z", **times):
    return Flow(name, src, dst, tuple(chain), rate_mbps, max_delay_ms, **times)


def ledger(scenario):
    return Allocation(Network(scenario.nodes, scenario.links), scenario.nf_types)


@st.composite
def scenarios(draw, *, most_nodes=8, most_flows=14, longest_chain=4, online=False, roomy=False):
    """Uneven nodes and types, tight and zero-delay links, repeated NFs, and now and then a node that is cut off."""
    pick = lambda *values: draw(st.sampled_from(values))  # noqa: E731
    names = [f"n{number}" for number in range(draw(st.integers(2, most_nodes)))]
    nodes = [Node(name, pick("access", "edge", "core"), pick(4, 2, 1, 0), pick(8, 4, 2)) for name in names]
    if roomy:
        nodes = [Node(node.id, node.role, 1000, 1000) for node in nodes]
    pairs = {(draw(st.integers(0, far - 1)), far) for far in range(1, len(names)) if roomy or pick(*[True] * 11, False)}
    ends = st.integers(0, len(names) - 1)
    pairs |= {(a, b) for a, b in draw(st.lists(st.tuples(ends, ends), max_size=len(names))) if a < b}
    links = [
        Link(names[a], names[b], pick(3, 0, 0.1, 1, 10), 1e6 if roomy else pick(1000, 12, 5)) for a, b in sorted(pairs)
    ]
    kinds = [NFType(name, pick(1, 2, 0.5, 0), pick(2, 1, 3), pick(10, 6), pick(0, 0.5)) for name in "xyz"]
    flows = [
        Flow(
            f"f{number}",
            pick(*names),
            pick(*reversed(names)),
            tuple(pick("x", "y", "z") for _ in range(pick(*range(longest_chain, -1, -1)))),
            pick(1, 0.3, 2.5, 4, 6) if roomy else pick(4, 0.3, 1, 2.5, 6, 11),
            pick(math.inf, 25, 12, 4),
            pick(0, 0.3, 1, 2, 7.5, 20) if online else None,
            pick(1, 0.7, 5, 100) if online else None,
        )
        for number in range(pick(*range(most_flows, -1, -1)))
    ]
    return Scenario(tuple(nodes), tuple(links), tuple(kinds), tuple(flows))


@st.composite
def scarce_scenarios(draw, **sizes):
    """`scenarios`, with named resources, cores that grow with load, and strict flows."""
    pick = lambda *values: draw(st.sampled_from(values))  # noqa: E731
    plain = draw(scenarios(**sizes))
    first, *others = plain.nodes
    nodes = [replace(first, resources={"gpu": pick(1, 2), "ssd": 3})]
    nodes += [replace(node, resources=pick({"gpu": 1, "ssd": 2}, {"ssd": 5}, {})) for node in others]
    kinds = [
        replace(kind, cores_per_mbps=pick(0.1, 0.25, 0), needs=pick({"gpu": 1}, {}, {"ssd": 2}, {"gpu": 0.5, "ssd": 1}))
        for kind in plain.nf_types
    ]
    flows = [replace(one, strict=pick(True, False)) for one in plain.flows]
    return Scenario(tuple(nodes), plain.links, tuple(kinds), tuple(flows))
