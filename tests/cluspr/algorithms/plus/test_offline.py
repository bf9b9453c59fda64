import math
import os
from dataclasses import replace

import pytest
from hypothesis import given

from cluspr import Flow, Link, NFType, Node, Scenario
from cluspr.algorithms.common import progress
from cluspr.algorithms.plus.offline import planner
from cluspr.algorithms.plus.offline.planner import cluspr_plus
from cluspr.errors import InputError
from cluspr.judging.metrics import metrics
from cluspr.running.planning import plan
from tests.cluspr.algorithms.plus.cases import as1221, every_outcome, planned, tiny, with_links_of
from tests.cluspr.samples import diamond, examples, flow, host, ledger, scenarios


def test_it_beats_the_paper_and_nears_its_bound_on_the_fewest_instances():
    scenario = as1221(720, (2, 2))
    result, found = planned(scenario, effort=0.15, bound=True)
    papers = metrics(scenario, plan(scenario))
    assert (found.admitted, found.instances) == (1, found.minimum_instances)
    assert found.met > papers.met and found.mean_normalised_delay < min(papers.mean_normalised_delay, 1.25)
    assert found.worst_normalised_delay <= 5
    assert result.details["met_gap"] == pytest.approx(result.details["met_bound"] - found.met)
    assert 0 <= result.details["met_gap"] <= 0.01


@examples(70)
@given(scenarios())
def test_plans_are_valid_and_never_worse_than_the_papers(scenario):
    papers_plan = plan(scenario)
    papers = metrics(scenario, papers_plan)
    result, found = planned(scenario, instances=papers.instances, effort=0.003)
    assert found.instances <= papers.instances
    assert (found.admitted, found.met) >= (papers.admitted, papers.met)
    assert planned(scenario, effort=0.003)[1].admitted >= papers.admitted
    assert all("gave no reason" not in rejection.reason for rejection in result.rejected)


@pytest.mark.parametrize("seed", range(12))
def test_small_cases_are_solved_exactly(seed):
    scenario = tiny(seed)
    _, found = planned(scenario, instances=4)
    assert (round(5 * found.admitted), round(5 * found.met)) == max(every_outcome(scenario, 4))


def test_a_seed_and_an_effort_give_one_plan_on_any_number_of_cores():
    scenario = with_links_of(as1221(120), 8)
    first, _ = planned(scenario, seed=3)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert planned(scenario, seed=3)[0] == first
    finally:
        os.sched_setaffinity(0, cores)
    assert planned(scenario, seed=4)[0].flows != first.flows


def test_a_time_limit_ends_a_search_that_would_take_hours():
    _, found = planned(as1221(60), effort=100_000, time_limit_s=0.2, bound=True)
    assert found.admitted == 1


def test_instances_are_filled_exactly_rather_than_added():
    # Largest first would put 5 and 4 together, and need a third instance.
    flows = [flow(f"f{number}", rate_mbps=rate) for number, rate in enumerate((5, 4, 4, 3, 2, 2))]
    _, found = planned(diamond(*flows))
    assert (found.admitted, found.instances) == (1, 2)


def test_the_default_budget_grows_for_admission_but_a_given_one_does_not():
    scenario = diamond(*(flow(f"f{number}", rate_mbps=6) for number in range(3)))
    result, found = planned(scenario)
    assert (found.admitted, found.instances, found.minimum_instances, result.details["budget"]) == (1, 3, 2, 3)
    result, found = planned(scenario, instances=2)
    assert (len(result.flows), found.instances) == (2, 2)
    assert "budget is spent" in result.rejected[0].reason


def test_the_budget_does_not_grow_for_delay():
    scenario = diamond(flow("up", src="a", dst="quick", max_delay_ms=1), flow("down", dst="slow", max_delay_ms=10))
    assert (planned(scenario)[1].met, planned(scenario, instances=2)[1].met) == (0.5, 1)


def test_the_flow_with_slack_goes_round_a_full_link():
    scenario = diamond(flow("loose", rate_mbps=3), flow("tight", rate_mbps=3, max_delay_ms=2), quick_mbps=4)
    scenario = replace(scenario, nodes=(Node("a", "access", 1, 2), *scenario.nodes[1:]))
    result, found = planned(scenario)
    assert (found.met, found.instances) == (1, 1)
    assert [route.path for route in result.flows] == [("a", "slow", "z"), ("a", "quick", "z")]


def test_the_two_directions_of_a_shared_link_go_to_the_flows_that_need_them():
    flows = [flow("loose", (), 3), flow("there", (), 2, 2), flow("back", (), 2, 2, src="z", dst="a")]
    scenario = diamond(*flows, quick_mbps=5)
    result, found = planned(replace(scenario, links=tuple(replace(link, shared=True) for link in scenario.links)))
    assert found.met == 1 and [route.delay_ms for route in result.flows] == [20, 2, 2]


def test_the_stretch_limit_gives_way_where_it_costs_too_many_flows(monkeypatch):
    monkeypatch.setattr(planner, "cluspr", lambda *_: None)  # ClusPR's plan would win, or set a ceiling.
    # One instance serves all. At `near` it leaves one flow with a stretch of 21, and at `far` it leaves three late.
    nodes = (host("near"), host("far"), Node("a", "access"), Node("z", "access"))
    links = (Link("a", "near", 10, 1000), Link("near", "far", 10, 1000), Link("far", "z", 1, 1000))
    flows = [flow(f"f{n}", rate_mbps=0.01, max_delay_ms=10, dst="near") for n in range(3)]
    flows += [flow(f"loose{n}", rate_mbps=0.01) for n in range(197)]
    scenario = Scenario(nodes, links, flows=(*flows, flow("lone", rate_mbps=0.01, max_delay_ms=0.5, src="far")))
    _, strict = planned(scenario, stretch_allowance=1)
    assert (strict.met, strict.worst_normalised_delay) == (197 / 201, 3)
    assert planned(scenario)[1].met == 200 / 201

    # Where ClusPR keeps the stretch lower, that is a ceiling, which does not give way.
    def at_far(flows, allocation):
        instance = allocation.open("nat", "far").id
        for one in flows:
            allocation.admit(one, [instance])

    monkeypatch.setattr(planner, "cluspr", at_far)
    assert planned(scenario)[1].worst_normalised_delay == 3
    assert planned(scenario, stretch_limit=None)[1].met == planned(scenario, stretch_limit=30)[1].met == 200 / 201


def test_a_long_search_reports_its_progress(monkeypatch, caplog):
    caplog.set_level("INFO", "cluspr.progress")
    monkeypatch.setattr(progress, "_FIRST_AFTER_S", 1e6)
    planned(diamond(flow()))
    assert not caplog.messages
    monkeypatch.setattr(progress, "_FIRST_AFTER_S", 0)
    planned(diamond(flow()))
    assert "placing instances, 0% done" in caplog.text


def test_tight_links_admit_more_than_the_paper():
    scenario = with_links_of(as1221(200), 8)
    papers, (_, found) = metrics(scenario, plan(scenario)), planned(scenario, effort=0.05)
    assert papers.admitted < found.admitted < 1 and papers.met < found.met


def test_too_few_cores_admit_the_most_flows():
    flows = [flow(f"f{number}", rate_mbps=rate) for number, rate in enumerate((9, 9, 9, 5, 5, 5, 5))]
    result, _ = planned(diamond(*flows, cores=1))
    assert [route.id for route in result.flows] == ["f3", "f4", "f5", "f6"]
    assert "no node can host one" in result.rejected[0].reason


def test_large_instances_are_not_crowded_out_by_small_ones():
    kinds = (NFType("big", cores=3), NFType("small", cores=2))
    scenario = diamond(*(flow(f"f{n}", chain=[name], rate_mbps=9) for n, name in enumerate(("big", "small", "small"))))
    nodes = (scenario.nodes[0], Node("quick", "edge", 4, 8), Node("slow", "edge", 3, 8), scenario.nodes[3])
    assert planned(replace(scenario, nodes=nodes, nf_types=kinds))[1].admitted == 1


def test_odd_flows():
    result, _ = planned(
        diamond(
            flow("no-chain", chain=()),
            flow("twice", chain=("nat", "ids", "nat"), rate_mbps=6),
            flow("home", src="a", dst="a"),
            flow("huge", rate_mbps=11),
        ),
        bound=True,
    )
    routes = {route.id: route for route in result.flows}
    assert routes["no-chain"].path == ("a", "quick", "z")
    assert len(set(routes["twice"].instances)) == 3
    assert routes["home"].path == ("a", "quick", "a")
    assert "more than one nat instance serves" in result.rejected[0].reason
    assert result.details["met_bound"] == 0.75


@pytest.mark.parametrize("flows", [(), (flow(chain=()),), (flow(), flow("g", chain=()))])
@pytest.mark.parametrize(("cores", "options"), [(0, {}), (4, {"instances": 0})])
def test_nothing_to_place(flows, cores, options):
    result, found = planned(diamond(*flows, cores=cores), bound=True, **options)
    assert [route.id for route in result.flows] == [one.id for one in flows if not one.chain]
    assert found.instances == 0 and result.details["met_gap"] == 0


def test_each_part_of_a_split_network_gets_its_own_instance():
    scenario = diamond(flow("left", src="a", dst="quick"), flow("right", src="slow", dst="z"), flow("across"))
    result, found = planned(replace(scenario, links=(scenario.links[0], scenario.links[3])))
    assert found.instances == 2 and [rejection.id for rejection in result.rejected] == ["across"]


@pytest.mark.parametrize(
    "option",
    [
        {"effort": 0},
        {"effort": math.nan},
        {"instances": -1},
        {"time_limit_s": 0},
        {"bound": 1},
        {"stretch_limit": 0.5},
        {"stretch_allowance": 2},
        {"objective": "money"},
        {"core_price": -1},
        {"server_price": -1},
        {"queueing": "p95"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        planned(diamond(flow()), **option)


def test_it_refuses_an_allocation_in_use():
    allocation = ledger(diamond())
    allocation.open("nat", "quick")
    with pytest.raises(InputError, match="empty allocation"):
        cluspr_plus([Flow("f", "a", "z", ("nat",), 1)], allocation)
