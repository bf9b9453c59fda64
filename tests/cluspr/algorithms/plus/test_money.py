from dataclasses import replace

import pytest
from hypothesis import given

from cluspr import Link, Node, Scenario
from cluspr.judging.metrics import metrics, usage
from cluspr.model import Prices
from cluspr.running.planning import plan
from tests.cluspr.algorithms.plus.cases import planned
from tests.cluspr.samples import diamond, examples, flow, host, scenarios


def cheapest(scenario, **options):
    return planned(scenario, objective="cost", **options)


@pytest.mark.parametrize(("core_price", "instances", "cost"), [(1, 2, 4), (10, 1, 14)])
def test_the_prices_decide_between_a_detour_and_an_instance(core_price, instances, cost):
    scenario = diamond(flow("up", src="quick", dst="a"), flow("down", src="z", dst="slow"))
    result, found = cheapest(replace(scenario, prices=Prices(core_price, 1)))
    assert (found.instances, result.details["cost"]) == (instances, cost)
    assert usage(scenario, result, Prices(core_price, 1)).cost == cost


@pytest.mark.parametrize(("max_delay_ms", "path"), [(50, ("a", "z")), (5, ("a", "m", "z"))])
def test_a_flow_takes_the_fewest_hops_that_are_in_time(max_delay_ms, path):
    links = (Link("a", "z", 20, 100), Link("a", "m", 1, 100), Link("m", "z", 1, 100))
    nodes = (host("a"), Node("m", "access"), Node("z", "access"))
    assert cheapest(Scenario(nodes, links, flows=(flow(max_delay_ms=max_delay_ms),)))[0].flows[0].path == path


def test_the_instance_limit_holds_and_bounds_come_before_cost():
    scenario = diamond(flow("up", dst="quick", max_delay_ms=1), flow("down", dst="slow", max_delay_ms=10))
    assert cheapest(scenario, core_price=1000)[1].met == 1
    assert cheapest(scenario, instances=1)[1].instances == 1


@examples(30)
@given(scenarios())
def test_plans_are_valid_and_never_worse_than_viterbis_on_shared_links(scenario):
    scenario = replace(
        scenario, links=tuple(replace(link, shared=True) for link in scenario.links), prices=Prices(2.0, 1.0)
    )
    (result, found), rival = cheapest(scenario, effort=0.003), plan(scenario, "viterbi")
    theirs = metrics(scenario, rival)
    ours = found.admitted, found.met, 1e-9 - result.details["cost"]
    assert ours >= (theirs.admitted, theirs.met, -usage(scenario, rival).cost)


def test_everything_may_be_free():
    assert cheapest(diamond(flow(), flow("g", chain=())), core_price=0, hop_price=0)[0].details["cost"] == 0
