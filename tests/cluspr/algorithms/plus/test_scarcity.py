"""cluspr-plus with named resources, cores that grow with load, strict bounds and a price on servers."""

import math
from dataclasses import replace

import pytest
from hypothesis import given

from cluspr import NFType, Node, Prices
from cluspr.judging.metrics import metrics, usage
from cluspr.running.planning import plan
from tests.cluspr.algorithms.plus.cases import as1221, planned, scarce
from tests.cluspr.samples import diamond, examples, flow, scarce_scenarios


def with_hosts(scenario, quick, slow, *kinds):
    nodes = scenario.nodes[0], Node("quick", "edge", *quick), Node("slow", "edge", *slow), scenario.nodes[3]
    return replace(scenario, nodes=nodes, nf_types=kinds)


@pytest.mark.parametrize("seed", range(5))
def test_small_cases_reach_the_ilps_optimum(seed):
    # The ILP serves no flow late, so only with strict flows do the two solve one problem.
    scenario = scarce(seed, nodes=4, flows=6)
    scenario = replace(scenario, flows=tuple(replace(one, strict=True) for one in scenario.flows))
    best, (ours, _) = plan(scenario, "ilp", objective="cost"), planned(scenario, objective="cost")
    assert best.details["status"] == "optimal" and len(ours.flows) == len(best.flows)
    assert ours.details["cost"] == pytest.approx(usage(scenario, best).cost)


@pytest.mark.parametrize("options", [{}, {"objective": "cost", "server_price": 3}, {"queueing": "mean"}])
@examples(12)
@given(scenario=scarce_scenarios(most_flows=8))
def test_plans_are_valid(scenario, options):
    result, _ = planned(scenario, effort=0.002, **options)
    assert all("gave no reason" not in rejection.reason for rejection in result.rejected)


def test_the_only_gpu_goes_to_the_type_that_more_flows_need():
    flows = [flow("lone", ["x"]), flow("one", ["y"]), flow("two", ["y"])]
    kinds = NFType("x", needs={"gpu": 1}), NFType("y", needs={"gpu": 1})
    result, _ = planned(with_hosts(diamond(*flows), (4, 8), (4, 8, {"gpu": 1}), *kinds))
    assert [(one.type, one.node) for one in result.instances] == [("y", "slow")]
    assert result.rejected[0].id == "lone" and "gpu" in result.rejected[0].reason


def test_cores_that_grow_go_to_the_flows_that_need_the_near_host():
    flows = [flow("loose", rate_mbps=6), flow("tight", rate_mbps=4, max_delay_ms=2), flow("also", max_delay_ms=2)]
    kind = NFType("nat", cores=0.5, rate_mbps=100, cores_per_mbps=0.25)
    result, found = planned(with_hosts(diamond(*flows), (2, 8), (2, 8), kind))
    assert (found.met, found.instances) == (1, 2) and result.flows[0].path[1] == "slow"


def test_a_strict_flow_gets_the_near_host_before_others():
    flows = [flow(f"f{n}", rate_mbps=4, max_delay_ms=2) for n in range(2)]
    result, found = planned(diamond(*flows, flow("strict", rate_mbps=9, max_delay_ms=2, strict=True), cores=1))
    assert found.admitted == 1 and [route.delay_ms for route in result.flows] == [20, 20, 2]


def test_idle_watts_gather_instances_on_the_fewest_servers():
    scenario = as1221(120)
    flows = tuple(replace(one, max_delay_ms=math.inf) for one in scenario.flows)
    scenario = replace(scenario, flows=flows, prices=Prices(10, 0, 100))
    result, _ = planned(scenario, objective="cost", effort=0.1)
    fewest = math.ceil(metrics(scenario, result).instances / 4)
    assert usage(scenario, result).servers == fewest
    assert result.details["cost"] == pytest.approx(usage(scenario, result).cost)
    assert usage(scenario, planned(scenario, objective="cost", server_price=0)[0]).servers > fewest
