import math
from dataclasses import replace
from itertools import pairwise
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluspr import Link, NFType, Node, Scenario
from cluspr.algorithms.plus.kernels.state import Terms
from cluspr.algorithms.plus.online.layouts import Demand
from cluspr.algorithms.plus.online.market import Market
from cluspr.algorithms.plus.online.outlook import Outlook
from cluspr.algorithms.plus.online.quotes import Quoter
from cluspr.algorithms.plus.online.target import Target
from cluspr.algorithms.plus.problem import Substrate
from cluspr.allocation import Allocation
from cluspr.judging.metrics import usage
from cluspr.network import Network
from tests.cluspr.algorithms.plus.cases import as1221, simulated
from tests.cluspr.samples import diamond, examples, flow, scenarios


def line(server, kinds, flows):
    nodes = (Node("a", "access"), server, Node("z", "access"))
    return Scenario(nodes, (Link("a", "m", 5, 1e6), Link("m", "z", 5, 1e6)), tuple(kinds), tuple(flows))


def arrivals(count, stay_s, kinds):
    """One a second. `kinds` has each flow's chain and rate, to be drawn from."""
    draw = Random(0)
    return [
        flow(f"f{n}", *draw.choice(kinds), 50, arrival_s=n, duration_s=draw.expovariate(1 / stay_s), strict=True)
        for n in range(count)
    ]


def test_a_strict_flow_that_cannot_be_in_time_keeps_no_other_out():
    hopeless = flow("hopeless", rate_mbps=8, max_delay_ms=5, arrival_s=0, duration_s=500, strict=True)
    later = replace(hopeless, id="later", max_delay_ms=50, arrival_s=100, duration_s=100)
    result, found = simulated(line(Node("m", "edge", 1, 2), [NFType("nat")], [hopeless, later]))
    assert [route.id for route in result.flows] == ["later"] and found.met == 0.5
    assert "strict" in result.rejected[0].reason


def test_it_refuses_a_flow_that_would_keep_several_others_out():
    kind = NFType("nat", 0.1, 1, 1000, cores_per_mbps=0.1)
    scenario = line(Node("m", "edge", 2.1, 2), [kind], arrivals(300, 30, [(["nat"], 1)] * 4 + [(["nat"], 8)]))
    result, _ = simulated(scenario)
    refused = {one.id for one in result.rejected if "keep several other flows out, for lack of cores" in one.reason}
    assert refused and {one.rate_mbps for one in scenario.flows if one.id in refused} == {8}
    assert all("cores" in one.reason for one in result.rejected)


def test_of_equal_flows_it_refuses_none_that_fits():
    kind = NFType("nat", 0.1, 1, 1000, cores_per_mbps=0.1)
    result, _ = simulated(line(Node("m", "edge", 2.1, 2), [kind], arrivals(200, 40, [(["nat"], 1)])))
    assert result.rejected and not any("keep" in one.reason for one in result.rejected)


@pytest.mark.parametrize(("needs", "resource"), [({"memory_gb": 2}, "memory"), ({"needs": {"gpu": 1}}, "gpu")])
def test_a_node_comes_to_hold_the_type_that_more_flows_need(needs, resource):
    kinds = [replace(NFType(name, 0.1, 0.1, 1000, cores_per_mbps=0.001), **needs) for name in ("rare", "usual")]
    flows = arrivals(400, 30, [(["rare"], 1)] + [(["usual"], 1)] * 3)
    flows[0] = replace(flows[0], chain=("rare",), duration_s=30)
    result, _ = simulated(line(Node("m", "edge", 8, 2, {"gpu": 1}), kinds, flows))
    admitted = {route.id for route in result.flows}
    assert all((one.id in admitted) == (one.chain == ("usual",)) for one in flows[300:])
    assert all(resource in one.reason for one in result.rejected)


def test_a_chain_is_split_where_one_node_has_not_the_cores_or_the_gpu_for_it():
    kinds = (
        NFType("nat", 0, 1, cores_per_mbps=0.5),
        NFType("dpi", 0, 1, cores_per_mbps=0.5),
        NFType("ids", needs={"gpu": 1}),
    )
    scenario = diamond(flow("grows", ["nat", "dpi"], 5), flow("needs", ["ids"]))
    nodes = tuple(replace(node, resources={"gpu": 1}) if node.id == "slow" else node for node in scenario.nodes)
    result, found = simulated(replace(scenario, nodes=nodes, nf_types=kinds))
    hosts = {instance.type: instance.node for instance in result.instances}
    assert found.admitted == 1 and hosts["nat"] != hosts["dpi"] and hosts["ids"] == "slow"


def test_a_price_for_servers_gathers_instances_on_fewer():
    scenario = as1221(500, (2, 2), online=True, mean_duration_s=200)
    (free, without), (dear, found) = simulated(scenario), simulated(scenario, server_price=10)
    assert usage(scenario, dear).servers < 0.85 * usage(scenario, free).servers
    assert found.admitted == 1 and found.met > without.met - 0.04


@examples(30)
@given(scenarios(online=True, most_flows=24), st.sampled_from([None, "mean"]), st.sampled_from([0, 1]))
def test_plans_are_valid_with_every_rule_at_once(scenario, queueing, moves):
    x, y, z = scenario.nf_types
    scenario = replace(
        scenario,
        nodes=tuple(replace(node, resources={"gpu": (number + 1) % 3}) for number, node in enumerate(scenario.nodes)),
        nf_types=(replace(x, cores_per_mbps=0.2), replace(y, needs={"gpu": 1}), z),
        flows=tuple(replace(one, strict=number % 2 == 0) for number, one in enumerate(scenario.flows)),
    )
    result, _ = simulated(scenario, effort=0.05, queueing=queueing, moves=moves, server_price=3)
    assert all("gave no reason" not in rejection.reason for rejection in result.rejected)


def test_a_chain_is_spread_over_nodes_that_it_would_crowd():
    kinds = [NFType(name, 0, 1, 1000, cores_per_mbps=0.1) for name in ("nat", "dpi")]
    nodes = (Node("a", "access"), Node("m", "edge", 4, 4), Node("n", "edge", 4, 4), Node("z", "access"))
    substrate = Substrate(Network(nodes, [Link(a, b, 1, 1e6) for a, b in pairwise("amnz")]), kinds)
    large, layout = flow("large", ["nat", "dpi"], 15, 50), np.ones((2, 2), np.int64)
    sample = [flow(f"f{n}", ["nat", "dpi"], 1, 50) for n in range(100)]
    quoter = Quoter(substrate, Terms(1, math.inf), None)
    quoter.market = Market(Demand(substrate, sample, 100, 1), layout, is_filling=False)
    quoter.steer(Target(layout, np.zeros(layout.shape)), sample, math.inf, 1)
    assert quoter.quote(large, Allocation(substrate.network, kinds)).pools == [("nat", "m"), ("dpi", "n")]


def test_a_node_with_few_flows_is_held_to_its_layout_only_while_the_network_fills():
    kinds = [NFType(name, 0.1, 2, 1000, cores_per_mbps=0.001) for name in ("rare", "usual")]
    scenario = line(Node("m", "edge", 8, 2), kinds, arrivals(20, 30, [(["usual"], 1)]))
    demand = Demand(Substrate(Network(scenario.nodes, scenario.links), kinds), scenario.flows, 2, 1)
    filling, steady = (Market(demand, np.array([[0], [1]]), is_filling) for is_filling in (True, False))
    assert steady.allowed[0, 0] and not filling.allowed[0, 0]


def test_the_outlook_foresees_a_full_network_from_the_first_departures():
    outlook = Outlook()
    for arrival in range(30):
        outlook.note(1, arrival - arrival // 10, [True] * arrival)
    assert 100 < outlook.count(28) <= 16 * 28
    for _ in range(200):
        outlook.note(1, 28, [True])
    assert outlook.count(28) == 28
