"""Checking, measuring and explaining plans."""

from dataclasses import replace

import pytest

import cluspr
from cluspr import Instance, Plan, Rejection, Route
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
