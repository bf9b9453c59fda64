import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from cluspr import Link
from cluspr.algorithms.paper.offline import cluspr
from cluspr.algorithms.plus.kernels.state import Terms
from cluspr.algorithms.plus.kernels.waiting import books
from cluspr.algorithms.plus.kernels.waiting.annealing import prioritise
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.judging.metrics import metrics, usage
from cluspr.model import Prices, priorities_of
from cluspr.network import Network
from cluspr.queueing import predict_waits
from cluspr.running.planning import plan
from tests.cluspr.algorithms.plus.cases import as1221, planned, with_links_of
from tests.cluspr.samples import diamond, examples, flow, ledger, scenarios


def waits_of(scenario, result):
    named = lambda things: {one.id: one for one in things}  # noqa: E731
    kinds = {kind.name: kind for kind in scenario.nf_types}
    network = Network(scenario.nodes, scenario.links)
    return predict_waits(network, kinds, named(result.instances), named(scenario.flows), named(result.flows))


def test_each_aim_meets_most_by_its_own_measure_and_nobody_starves():
    scenario = as1221(300, (2, 2))
    _, blind = planned(scenario, instances=35)
    result, by_mean = planned(scenario, instances=35, queueing="mean", effort=0.06)
    _, by_p99 = planned(scenario, instances=35, queueing="p99", effort=0.06)
    assert by_mean.admitted == by_p99.admitted == 1 and max(by_mean.instances, by_p99.instances) <= 35
    assert by_mean.met_on_average > max(blind.met_on_average + 0.15, by_p99.met_on_average)
    assert by_p99.met_by_99_percent > by_mean.met_by_99_percent + 0.05
    assert max(wait.mean_ms for wait in waits_of(scenario, result).values()) < 110
    assert by_mean.worst_normalised_delay <= metrics(scenario, plan(scenario)).worst_normalised_delay
    assert result.details["queueing"] == "mean" and "budget_rule" not in result.details


def test_the_tight_flow_is_served_first():
    # In order of arrival each would wait 5 ms.
    scenario = diamond(flow("loose", rate_mbps=8, max_delay_ms=50), flow("tight", max_delay_ms=3))
    result, found = planned(scenario, instances=1, queueing="mean")
    assert found.met_on_average == 1 and [priorities_of(route) for route in result.flows] == [(1,), (0,)]


def test_a_late_flow_is_not_starved_for_the_sake_of_others():
    # Served last, it would wait 400 ms, and the others would be in time.
    flows = [flow(f"f{n}", rate_mbps=1.9, max_delay_ms=15) for n in range(5)]
    scenario = diamond(*flows, flow("late", rate_mbps=0.25, max_delay_ms=1))
    result, found = planned(scenario, instances=1, queueing="mean")
    assert waits_of(scenario, result)["late"].mean_ms < 110 and found.met_on_average >= 0.5


def test_flows_with_delay_to_spare_leave_a_link_on_which_others_would_wait():
    flows = [flow("tight", (), 1, 4), flow("loose", (), 8.6, 60), flow("served", ("nat",), 0.1, 5)]
    scenario = diamond(*flows, quick_mbps=10)
    assert planned(scenario)[1].met_on_average < 1
    result, found = planned(scenario, queueing="mean")
    assert found.met_on_average == 1 and [route.path[1] for route in result.flows] == ["quick", "slow", "quick"]


def test_nothing_is_booked_to_the_brim():
    scenario = diamond(flow("f", rate_mbps=5), flow("g", rate_mbps=5))
    result, _ = planned(scenario, instances=1, queueing="mean")
    assert len(result.flows) == 1 and "beyond 99%" in result.rejected[0].reason
    assert planned(scenario, queueing="mean")[1].admitted == 1


def test_a_flow_that_must_starve_is_named(caplog):
    # It has a link to itself, so no priority can help it.
    scenario = diamond(flow("slowed", ("nat",), 0.098), quick_mbps=0.1)
    planned(replace(scenario, links=scenario.links[:2]), queueing="mean")
    assert "flows starve, 1 in all: slowed waits" in caplog.text


def test_without_a_budget_it_stops_where_an_instance_buys_little_and_says_so(caplog):
    caplog.set_level("INFO", "cluspr.progress")
    # One instance carries all six, two bring them in time, and a third buys nothing.
    scenario = diamond(*(flow(f"f{n}", rate_mbps=1.6, max_delay_ms=2.7) for n in range(6)))
    result, found = planned(scenario, queueing="mean")
    assert (found.instances, found.met_on_average, result.details["budget"]) == (2, 1, 2)
    assert "buys less" in result.details["budget_rule"] and "budget of 2" in caplog.text


@pytest.mark.parametrize(("queueing", "admitted"), [(None, 3), ("mean", 2), ("p99", 1)])
def test_a_strict_flow_is_refused_if_waiting_makes_it_late(queueing, admitted):
    flows = [flow(f"f{n}", rate_mbps=3, max_delay_ms=bound, strict=True) for n, bound in enumerate((2.1, 3.5, 50))]
    result, found = planned(diamond(*flows), instances=1, queueing=queueing)
    assert len(result.flows) == admitted and all("strict" in one.reason for one in result.rejected)
    if queueing:
        assert (found.met_on_average if queueing == "mean" else found.met_by_99_percent) == found.admitted


def test_with_prices_it_meets_as_many_for_less():
    scenario, prices = as1221(60, (2, 2)), {"core_price": 1, "hop_price": 0.1, "server_price": 20}
    quick, quick_found = planned(scenario, queueing="mean", instances=12)
    cheap, found = planned(scenario, queueing="mean", instances=12, objective="cost", **prices)
    assert cheap.details["cost"] == pytest.approx(usage(scenario, cheap, Prices(**prices)).cost)
    assert cheap.details["cost"] <= usage(scenario, quick, Prices(**prices)).cost
    assert found.met_on_average >= quick_found.met_on_average - 0.05


@examples(25)
@given(scenarios())
def test_plans_are_valid_and_leave_room_in_every_queue(scenario):
    result, _ = planned(scenario, queueing="p99", effort=0.002)
    assert all(place.load <= 0.99 + 1e-9 for wait in waits_of(scenario, result).values() for place in wait.places)
    assert all("gave no reason" not in rejection.reason for rejection in result.rejected)


def test_a_seed_gives_one_plan():
    scenario = with_links_of(as1221(60), 8)
    first, second = (planned(scenario, queueing="mean", instances=25, effort=0.01)[0] for _ in range(2))
    assert first == second


def test_the_books_still_add_up_after_many_moves():
    scenario = as1221(80)
    roomy = replace(scenario, nf_types=tuple(replace(kind, rate_mbps=8) for kind in scenario.nf_types))
    cluspr(scenario.flows, first := ledger(with_links_of(roomy, 18)))
    links = tuple(Link(link.a, link.b, link.delay_ms, 40, shared=True) for link in scenario.links)
    problem = Problem(Substrate(Network(scenario.nodes, links), scenario.nf_types), list(first.flows.values()))
    queues = books.new_queues(problem, first, Terms(1, math.inf), by_percentile=True)
    before = queues.stages["instance"].copy(), queues.instances["node"].copy()
    queues.meter["rerouting"] = 0.2
    prioritise(queues, 0, 6_000_000, 50.0)
    assert (queues.stages["instance"] != before[0]).any() and (queues.instances["node"] != before[1]).any()

    after = books.to_plan(problem, queues)
    anew = books.new_queues(problem, after, Terms(1, math.inf), by_percentile=True)
    assert len(after.flows) == len(problem.flows)
    assert queues.flows["delay_ms"] == pytest.approx([after.routes[one.id].delay_ms for one in problem.flows])
    assert queues.classes["load_mbps"].sum(axis=1) == pytest.approx(anew.instances["load_mbps"])
    assert queues.arcs["load_mbps"] == pytest.approx(anew.arcs["load_mbps"])
    assert np.allclose(queues.resources.free, anew.resources.free) and (queues.hosted == anew.hosted).all()
