"""Checking, measuring and explaining plans."""

from dataclasses import replace

import pytest

import cluspr
from cluspr import Instance, NFType, Plan, Rejection, Route
from cluspr.formats import to_json
from cluspr.judging.metrics import Usage, usage
from cluspr.model import Prices
from tests.cluspr.samples import diamond, flow

NAT, IDS = Instance("n", "nat", "quick"), Instance("i", "ids", "slow")
ROUTE = Route("f", ("n", "i"), ("a", "quick", "z", "slow", "z"), 22)
SCENARIO = diamond(flow(chain=("nat", "ids"), rate_mbps=6, max_delay_ms=21))


def plan_of(*routes, instances=(NAT, IDS), rejected=()):
    return Plan("by hand", instances, routes, rejected)


def test_a_late_flow_is_valid_but_not_met():
    assert cluspr.check_plan(SCENARIO, plan_of(ROUTE)) == []
    assert cluspr.evaluate(SCENARIO, plan_of(ROUTE)) == cluspr.Metrics(1, 0, 11, 11, 2, minimum_instances=2)


@pytest.mark.parametrize(
    ("plan", "fault"),
    [
        (plan_of(), "neither admitted nor rejected"),
        (plan_of(ROUTE, rejected=(Rejection("f", ""),)), "flow f: is listed 2 times"),
        (plan_of(ROUTE, replace(ROUTE, id="g")), "flow g: is not in the scenario"),
        (plan_of(ROUTE, instances=(NAT, IDS, IDS)), "instance i: is listed 2 times"),
        (plan_of(ROUTE, instances=(NAT,)), "instance i is not in the plan"),
        (plan_of(ROUTE, instances=(NAT, IDS, Instance("x", "nat", "moon"))), "node moon"),
        (plan_of(ROUTE, instances=(NAT, IDS, Instance("x", "vpn", "slow"))), "type vpn"),
        (plan_of(ROUTE, instances=(NAT, IDS, Instance("x", "nat", "a"))), "node a: uses 1 of 0 cores"),
        (plan_of(ROUTE, instances=(NAT, IDS, Instance("x", "nat", "a"))), "node a: uses 2 of 0 GB"),
        (plan_of(ROUTE, instances=(NAT, replace(IDS, stop_s=5))), "does not run for as long"),
        (plan_of(replace(ROUTE, instances=("i", "n"))), "its chain is [nat, ids]"),
        (plan_of(replace(ROUTE, path=())), "does not run from a to z"),
        (plan_of(replace(ROUTE, path=("a", "quick", "slow", "z"))), "no link joins"),
        (plan_of(replace(ROUTE, path=("a", "slow", "z", "quick", "z"))), "in the chain's order"),
        (plan_of(replace(ROUTE, delay_ms=21)), "takes 22 ms"),
        (plan_of(replace(ROUTE, delay_ms=float("nan"))), "takes 22 ms"),
    ],
)
def test_each_fault_is_found(plan, fault):
    assert fault in "\n".join(cluspr.check_plan(SCENARIO, plan))


@pytest.mark.parametrize(
    ("start_s", "faults"),
    [
        (10, []),
        (9, ["instance n: uses 12 of 10 Mbit/s at 9 s", "link a -> quick: uses 12 of 8 Mbit/s at 9 s"]),
        (4, ["flow g: starts at 4 s, before it arrives at 5 s"]),
        (None, ["flow g: has no start_s, which a scenario with arrival times needs"]),
    ],
)
def test_capacity_counts_flows_that_overlap_in_time(start_s, faults):
    flows = (flow(name, rate_mbps=6, arrival_s=time_s, duration_s=10) for name, time_s in (("f", 0), ("g", 5)))
    routes = (Route(name, ("n",), ("a", "quick", "z"), 2, time_s) for name, time_s in (("f", 0), ("g", start_s)))
    found = cluspr.check_plan(diamond(*flows, quick_mbps=8), plan_of(*routes))
    assert set(faults) <= set(found) and bool(found) == bool(faults)


SLOW = Instance("s", "nat", "slow")
DETOUR = Route("f", ("s",), ("a", "slow", "z"), 20)
OTHER = Route("g", ("n",), ("a", "quick", "z"), 2)


@pytest.mark.parametrize(
    ("scenario", "plan", "verdict"),
    [
        (diamond(flow(max_delay_ms=20)), plan_of(DETOUR, instances=(SLOW,)), "In time."),
        (diamond(flow()), plan_of(rejected=(Rejection("f", "too big"),)), "Rejected: too big"),
        (diamond(flow(max_delay_ms=1)), plan_of(DETOUR, instances=(SLOW,)), "shortest path and the NFs take 2 ms"),
        (
            diamond(flow(max_delay_ms=1, dst="a")),
            plan_of(replace(DETOUR, path=("a", "slow", "a")), instances=(SLOW,)),
            "nodes that can host takes 2 ms",
        ),
        (diamond(flow(max_delay_ms=5)), plan_of(DETOUR, instances=(SLOW,)), "Late by 15 ms: no nat instance is near"),
        (
            diamond(flow(max_delay_ms=5), flow("g", rate_mbps=10)),
            plan_of(DETOUR, OTHER, instances=(SLOW, NAT)),
            "other flows fill an instance",
        ),
        (
            diamond(flow(max_delay_ms=5), flow("g"), quick_mbps=1),
            plan_of(DETOUR, OTHER, instances=(SLOW, NAT)),
            "from a to quick has no room",
        ),
        (
            diamond(flow(max_delay_ms=5)),
            plan_of(DETOUR, instances=(SLOW, NAT)),
            "passed over a route of 2 ms through quick",
        ),
    ],
)
def test_explain_names_the_cause(scenario, plan, verdict):
    assert verdict in cluspr.explain_flow(scenario, plan, "f").splitlines()[-1]


def test_explain_refuses_an_unknown_flow_and_another_scenarios_plan():
    with pytest.raises(cluspr.InputError, match="unknown flow 'g'"):
        cluspr.explain_flow(SCENARIO, plan_of(ROUTE), "g")
    with pytest.raises(cluspr.InputError, match="not valid"):
        cluspr.explain_flow(diamond(flow()), plan_of(ROUTE), "f")


def test_a_shared_link_has_one_capacity_for_both_directions():
    scenario = diamond(flow(rate_mbps=5, dst="a"), quick_mbps=8)
    shared = replace(scenario, links=tuple(replace(link, shared=True) for link in scenario.links))
    plan = plan_of(Route("f", ("n",), ("a", "quick", "a"), 2), instances=(NAT,))
    assert cluspr.check_plan(scenario, plan) == []
    assert cluspr.check_plan(shared, plan) == ["link a - quick: uses 10 of 8 Mbit/s"]
    assert (usage(scenario, plan).fullest_link, usage(shared, plan).fullest_link) == (5 / 8, 10 / 8)
    assert cluspr.plan(shared).flows[0].path in {("a", "quick", "z", "slow", "a"), ("a", "slow", "z", "quick", "a")}
    assert (to_json(scenario)["version"], to_json(shared)["version"]) == (1, 2)


def test_usage_and_its_cost():
    assert usage(SCENARIO, plan_of(ROUTE), Prices(10, 0.5)) == Usage(2, 2, 24, 0.006, 32)
    flows = (flow("f", arrival_s=10, duration_s=10), flow("g", rate_mbps=2, arrival_s=15, duration_s=15))
    instances = (Instance("f", "nat", "quick", 10, 20), Instance("g", "nat", "quick", 15, 30))
    routes = (Route(one.id, (one.id,), OTHER.path, 2, one.arrival_s) for one in flows)
    assert usage(diamond(*flows), plan_of(*routes, instances=instances)) == Usage(1, 1.25, 4, 0.003, None)


@pytest.mark.parametrize("algorithm", ["cluspr", "cluspr-plus", "e2", "deploying"])
@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (NFType("big", cores=8), "big needs 8 cores, and the largest node has 4"),
        (NFType("big", memory_gb=9), "big needs 9 GB of memory, and nodes with enough cores have at most 8"),
    ],
)
def test_an_nf_that_no_node_can_host_is_named(algorithm, kind, reason):
    scenario = replace(diamond(flow(chain=["big"])), nf_types=(kind,))
    assert cluspr.plan(scenario, algorithm).rejected == (Rejection("f", reason),)


def test_explain_names_cores_that_other_flows_load_has_taken():
    flows = flow("big", rate_mbps=3), flow("late", rate_mbps=2, max_delay_ms=5)
    scenario = replace(diamond(*flows, cores=4), nf_types=(cluspr.NFType("nat", 0, 2, cores_per_mbps=1),))
    instances = Instance("near", "nat", "quick"), Instance("far", "nat", "slow")
    routes = Route("big", ("near",), ("a", "quick", "z"), 2), Route("late", ("far",), ("a", "slow", "z"), 20)
    plan = Plan("by hand", instances, routes)
    assert cluspr.explain_flow(scenario, plan, "late").endswith("but quick has no cores left for its load.")
    assert cluspr.usage(scenario, plan, cluspr.Prices(1, 0, 100)).cost == 205
