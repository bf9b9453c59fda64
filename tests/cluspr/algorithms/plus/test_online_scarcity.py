from dataclasses import replace
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluspr import Link, NFType, Node, Scenario
from cluspr.judging.metrics import usage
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
