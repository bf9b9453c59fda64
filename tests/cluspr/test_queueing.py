"""The formulas against packets that are sent through a queue one by one."""

import heapq
import math
from dataclasses import replace

import numpy as np
import pytest

import cluspr
from cluspr import Flow, Instance, Link, Move, NFType, Node, Plan, Rejection, Route, Scenario
from cluspr.judging.waiting import waits_at
from cluspr.network import Network

NODES = (Node("a", "access"), Node("m", "edge", 8, 16), Node("z", "access"))
LINKS = (Link("a", "m", 1, 1e6), Link("m", "z", 1, 1e6))
KINDS = (NFType("nat"), NFType("ids"))
INSTANCES = (Instance("nat", "nat", "m"), Instance("ids", "ids", "m"))
PATH = ("a", "m", "z")
SERVICE_MS = 1400 * 8 / 10_000


def served(arrivals_ms, priorities, service_ms=SERVICE_MS):
    """When each packet's service starts."""
    starts_ms, queue, free_ms, coming = np.empty(len(arrivals_ms)), [], 0.0, np.argsort(arrivals_ms)[::-1].tolist()
    while coming or queue:
        if not queue:
            free_ms = max(free_ms, arrivals_ms[coming[-1]])
        while coming and arrivals_ms[coming[-1]] <= free_ms:
            packet = coming.pop()
            heapq.heappush(queue, (priorities[packet], arrivals_ms[packet], packet))
        starts_ms[heapq.heappop(queue)[2]] = free_ms
        free_ms += service_ms
    return starts_ms


def poisson(rates_mbps, count=100_000):
    """Each packet's time, and the number of its flow."""
    random, total_mbps = np.random.default_rng(1), sum(rates_mbps)
    times_ms = random.exponential(11.2 / total_mbps, count).cumsum()
    return times_ms, random.choice(len(rates_mbps), count, p=np.array(rates_mbps) / total_mbps)


def case(flows, links=LINKS):
    """`flows` has the rate, the chain, the priorities and the bound of each."""
    made = tuple(Flow(f"f{n}", "a", "z", chain, rate, bound) for n, (rate, chain, _, bound) in enumerate(flows))
    routes = tuple(Route(f"f{n}", chain, PATH, 2, priorities=ranks) for n, (_, chain, ranks, _) in enumerate(flows))
    return Scenario(NODES, links, KINDS, made), Plan("by hand", INSTANCES, routes)


def waits(scenario, plan):
    return list(waits_at(scenario, plan, Network(scenario.nodes, scenario.links), 0).values())


def test_priorities_wait_as_packets_do():
    rates_mbps = [3, 3, 2]
    times_ms, flows = poisson(rates_mbps, 300_000)
    waited_ms = served(times_ms, flows) - times_ms
    for number, wait in enumerate(waits(*case([(rate, ("nat",), (n,), 50) for n, rate in enumerate(rates_mbps)]))):
        assert wait.mean_ms == pytest.approx(waited_ms[flows == number].mean(), rel=0.06)
        assert wait.p99_ms == pytest.approx(np.quantile(waited_ms[flows == number], 0.99), rel=0.15)


def test_packets_that_queued_together_do_not_wait_for_each_other_again():
    times_ms, flows = poisson([6, 2])
    same = np.zeros(len(flows), int)
    spaced_ms = times_ms.copy()
    spaced_ms[flows == 0] = served(times_ms[flows == 0], same)
    waited_ms = served(spaced_ms, same) - times_ms
    through_both, _ = waits(*case([(6, ("nat", "ids"), (), 50), (2, ("ids",), (), 50)]))
    assert through_both.mean_ms == pytest.approx(waited_ms[flows == 0].mean(), rel=0.1)


@pytest.mark.parametrize("second_mbps", [5, 1000])
def test_a_narrow_link_queues_once(second_mbps):
    times_ms, _ = poisson([4])
    waited_ms = served(times_ms, np.zeros(len(times_ms), int), 11.2 / 5) - times_ms
    (wait,) = waits(*case([(4, (), (), 50)], (Link("a", "m", 1, 5), Link("m", "z", 1, second_mbps))))
    assert wait.mean_ms == pytest.approx(waited_ms.mean(), rel=0.06)


def test_the_shares_count_waiting_and_met_does_not():
    # At 80% a packet waits 2.24 ms on average, and one in a hundred waits more than 11 ms.
    scenario, plan = case([(2, ("nat",), (), bound) for bound in (3, 6, 20, math.inf)] + [(1, ("nat",), (), 99)])
    found = cluspr.evaluate(scenario, replace(plan, flows=plan.flows[:4], rejected=(Rejection("f4", ""),)))
    assert (found.met, found.met_on_average, found.met_by_99_percent) == pytest.approx((0.8, 0.6, 0.4))
    assert found.admitted_mbps == 8


def test_a_full_instance_keeps_only_its_first_priority_in_time():
    scenario, plan = case([(5, ("nat",), (0,), 20), (5, ("nat",), (1,), 20)])
    assert cluspr.evaluate(scenario, plan).met_on_average == 0.5
    first, last = (cluspr.explain_flow(scenario, plan, name) for name in ("f0", "f1"))
    assert "1.12 ms  at nat, 100.0% full, with priority 0" in first
    assert "on average: 3.12 ms, in time" in first
    assert "at nat, 100.0% full, with priority 1" in last
    assert "in time" not in last


def test_an_online_plan_is_judged_by_the_flows_that_run_and_their_latest_moves():
    def flow(name, rate_mbps, arrival_s, duration_s):
        return Flow(name, "a", "z", ("nat",), rate_mbps, 5, arrival_s, duration_s)

    flows = (flow("gone", 0.5, 0, 10), flow("big", 9, 0, 200), flow("small", 0.4, 0, 200), flow("last", 0.1, 100, 1))
    routes = [Route(each.id, ("nat",), PATH, 2, each.arrival_s) for each in flows]
    scenario = Scenario(NODES, LINKS, KINDS, flows)
    assert cluspr.evaluate(scenario, Plan("", INSTANCES, tuple(routes))).met_on_average == 0
    routes[1] = replace(routes[1], moves=(Move(80, ("nat",), PATH, 2, (1,)),))
    assert cluspr.evaluate(scenario, Plan("", INSTANCES, tuple(routes))).met_on_average == 0.25


def test_a_trace_that_is_decided_after_its_last_arrival_is_judged_too():
    flows = tuple(Flow(f"f{n}", "a", "z", ("nat",), 4.9, 5, 1, 10) for n in range(2))
    plan = Plan("", INSTANCES, tuple(Route(each.id, ("nat",), PATH, 2, 40) for each in flows))
    found = cluspr.evaluate(Scenario(NODES, LINKS, KINDS, flows), plan)
    assert (found.met, found.met_on_average) == (1, 0)
