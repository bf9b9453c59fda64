import math
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from statistics import fmean, stdev

import pytest

from cluspr.errors import InputError
from cluspr.formats import load_network
from cluspr.model import Link, NFType, Node, Scenario
from cluspr.network import Network
from cluspr.workloads import core_setup, edge_setup, generate, nine_node_scenario


@pytest.fixture(scope="module")
def as1221():
    return load_network("as1221")


def network_of(roles, *ends, delay_ms=1):
    nodes = tuple(Node(name, role, 4, 8) for name, role in roles.items())
    return Scenario(nodes, tuple(Link(a, b, delay_ms, 1000) for a, b in ends))


def test_flows_follow_the_papers_distributions(as1221):
    flows = generate(as1221, flows=10_000, online=True).flows
    paths = Network(as1221.nodes, as1221.links)
    access = {node.id for node in as1221.nodes if node.role == "access"}
    assert {flow.src for flow in flows} == {flow.dst for flow in flows} == access
    assert all(flow.src != flow.dst and len(set(flow.chain)) == len(flow.chain) for flow in flows)
    assert Counter(len(flow.chain) for flow in flows) == pytest.approx(dict.fromkeys((2, 3, 4), 3333), rel=0.06)
    assert list(Counter(flow.chain[0] for flow in flows).values()) == pytest.approx([2000] * 5, rel=0.08)
    assert fmean(flow.rate_mbps for flow in flows) == pytest.approx(0.5, rel=0.02)
    assert stdev(math.log(flow.rate_mbps) for flow in flows) == pytest.approx(0.5, rel=0.03)
    factors = [flow.max_delay_ms / paths.shortest_delay_ms(flow.src, flow.dst) for flow in flows]
    assert min(factors) >= 1
    assert (min(factors), fmean(factors), max(factors)) == pytest.approx((1, 1.75, 2.5), abs=0.02)
    # An exponential's deviation equals its mean.
    gaps_s = [later.arrival_s - earlier.arrival_s for earlier, later in pairwise(flows)]
    assert (fmean(gaps_s), stdev(gaps_s)) == pytest.approx((1, 1), rel=0.05)
    durations_s = [flow.duration_s for flow in flows]
    assert (fmean(durations_s), stdev(durations_s)) == pytest.approx((700, 700), rel=0.05)


def test_a_seed_gives_the_same_flows_online_offline_and_in_greater_number(as1221):
    few = generate(as1221, flows=20, seed=7).flows
    many = generate(as1221, flows=50, seed=7, online=True).flows
    assert few == tuple(replace(flow, arrival_s=None, duration_s=None) for flow in many[:20])
    assert few != generate(as1221, flows=20, seed=8).flows


def test_a_seed_gives_the_flows_that_it_gave_in_earlier_releases():
    first = nine_node_scenario().flows[0]
    assert (first.src, first.dst, first.chain) == ("n1", "n9", ("nat", "firewall", "dpi"))
    assert (first.rate_mbps, first.max_delay_ms) == (0.495, 16.155)


def test_every_node_sends_where_access_nodes_are_too_few():
    network = network_of({"a": "access", "b": "edge", "c": "core"}, "ab", "bc")
    assert {flow.src for flow in generate(network, flows=60).flows} == set("abc")


def test_flows_stay_within_a_component():
    network = network_of(dict.fromkeys("abcde", "access"), "ab", "cd")
    assert {flow.src + flow.dst for flow in generate(network, flows=80).flows} == {"ab", "ba", "cd", "dc"}


def test_the_tightest_bound_can_still_be_met():
    network = network_of(dict.fromkeys("ab", "access"), "ab", delay_ms=1.23449)
    network = replace(network, nf_types=(NFType("slow", delay_ms=5),))
    (flow,) = generate(network, flows=1, chain_length=(1, 1), delay_factor=(1, 1)).flows
    assert flow.max_delay_ms == 6.235


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"flows": -1}, "negative"),
        ({"chain_length": (3, 2)}, "from 3 to 2"),
        ({"chain_length": (2, 6)}, "the network has 5"),
        ({"mean_rate_mbps": 0}, "mean rate"),
        ({"rate_sigma": math.nan}, "sigma"),
        ({"delay_factor": (0.5, 2)}, "delay factors"),
        ({"arrivals_per_s": math.inf}, "arrival rate"),
        ({"mean_duration_s": -1}, "mean duration"),
        ({"sources": ["n11"]}, "did you mean 'n1'"),
        ({"sources": ["n1"], "destinations": ["n1"]}, "no flow can be made"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        generate(nine_node_scenario(flows=0), **{"flows": 5} | settings)


def test_the_stand_in_has_what_the_paper_says_of_fig_8a():
    scenario = nine_node_scenario()
    assert (len(scenario.nodes), len(scenario.links), len(scenario.flows)) == (9, 11, 50)
    hosts = {node.id: node.cores for node in scenario.nodes if node.cores}
    assert hosts == {"n3": 5, "n4": 4, "n5": 4, "n6": 5, "n8": 10}
    paths = Network(scenario.nodes, scenario.links)
    assert all({"n3", "n6"} <= set(paths.path(flow.src, flow.dst)) for flow in scenario.flows)


def test_both_set_ups_of_fig_7_have_132_cores_and_the_same_clouds(as1221):
    core, edge = ({node.id: node for node in setup(as1221).nodes if node.cores} for setup in (core_setup, edge_setup))
    assert [(node.role, node.cores, node.memory_gb) for node in core.values()] == [("core", 44, 88)] * 3
    assert [edge.pop(cloud).cores for cloud in core] == [24] * 3
    assert Counter((node.role, node.cores) for node in edge.values()) == {("edge", 4): 9, ("edge", 3): 8}


def test_thirty_edge_nodes_get_two_cores_where_there_are_enough():
    roles = dict.fromkeys("xyz", "core") | {f"e{number}": "edge" for number in range(40)}
    network = network_of(roles, *(("x", name) for name in roles if name != "x"))
    assert Counter(node.cores for node in edge_setup(network).nodes) == {24: 3, 2: 30, 0: 10}


def test_set_ups_say_what_a_network_lacks():
    network = network_of(dict.fromkeys("ab", "core"), "ab")
    with pytest.raises(InputError, match="three core nodes"):
        core_setup(network)
    with pytest.raises(InputError, match="edge nodes"):
        edge_setup(network)


def test_without_access_nodes_a_core_node_without_cores_sends_too():
    nodes = Node("a", "edge", 4, 8), Node("b", "core"), Node("c", "edge", 4, 8)
    network = Scenario(nodes, (Link("a", "b", 1, 10), Link("b", "c", 1, 10)))
    assert {flow.src for flow in generate(network, flows=40).flows} == {"a", "b", "c"}
