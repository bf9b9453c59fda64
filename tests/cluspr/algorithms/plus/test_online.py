from dataclasses import replace
from functools import partial

import pytest
from hypothesis import given

from cluspr.algorithms.plus.online.algorithm import IClusprPlus
from cluspr.algorithms.plus.online.demand_shifts import since_last_shift
from cluspr.errors import InputError
from cluspr.judging.metrics import metrics
from cluspr.running.engine import Engine
from cluspr.running.simulator import simulate
from tests.cluspr.algorithms.plus.cases import as1221, simulated
from tests.cluspr.samples import diamond, examples, flow, ledger, scenarios


def test_it_meets_more_than_the_paper_on_fewer_instances():
    scenario = as1221(2500, (2, 2), online=True)
    papers, (_, found) = metrics(scenario, simulate(scenario, alpha=0.4)), simulated(scenario, effort=1)
    assert (found.admitted, found.longest_wait_s) == (1, 0)
    assert found.met > papers.met and found.mean_instances < papers.mean_instances


def test_instances_follow_demand_that_shifts():
    access = [node.id for node in as1221(0).nodes if node.role == "access"]
    by_distance = sorted(access, key=partial(ledger(as1221(0)).network.shortest_delay_ms, access[0]))
    first, second = (
        as1221(1600, (2, 2), online=True, mean_duration_s=100, sources=ends, destinations=ends)
        for ends in (tuple(by_distance[:20]), tuple(by_distance[-20:]))
    )
    scenario = replace(first, flows=first.flows[:800] + second.flows[800:])
    result, _ = simulated(scenario)
    settled, _ = simulated(second)

    def met_at_the_end(plan):
        bounds = {one.id: one for one in second.flows[1200:]}
        return sum(bounds[route.id].is_met_by(route.delay_ms) for route in plan.flows if route.id in bounds)

    def running_at_the_end(plan):
        return sum(one.start_s <= second.flows[-1].arrival_s < one.stop_s for one in plan.instances)

    assert met_at_the_end(result) >= met_at_the_end(settled) - 20
    assert running_at_the_end(result) <= running_at_the_end(settled) + 4


def test_only_flows_from_before_a_shift_are_forgotten():
    steady = as1221(1500, (2, 2)).flows
    ends = tuple(sorted({one.src for one in steady})[:20])
    moved = as1221(300, (2, 2), sources=ends, destinations=ends).flows
    other_nfs = tuple(replace(one, chain=("nat", "dpi")) for one in steady[:300])
    assert since_last_shift(steady) == steady
    for newest in moved, other_nfs:
        assert 200 <= len(since_last_shift(newest + steady[300:])) <= 300
    assert since_last_shift(()) == ()


def test_a_decision_does_not_depend_on_what_comes_later():
    scenario = as1221(300, online=True, mean_duration_s=100)
    end_s = scenario.flows[199].arrival_s
    # The flows that outlast the 200th arrival now stay far longer, and later ones never come.
    kept = [replace(one, duration_s=1e6) if one.arrival_s + one.duration_s > end_s else one for one in scenario.flows]
    assert simulated(replace(scenario, flows=tuple(kept[:200])))[0].flows == simulated(scenario)[0].flows[:200]


@examples(60)
@given(scenarios(online=True, most_flows=24))
def test_plans_are_valid_on_awkward_networks(scenario):
    result, _ = simulated(scenario, effort=0.01)
    assert all("gave no reason" not in rejection.reason for rejection in result.rejected)


@examples(30)
@given(scenarios(roomy=True, most_flows=24))
def test_a_batch_is_admitted_where_there_is_room(scenario):
    assert simulated(scenario, effort=0.01)[1].admitted == 1


def test_a_flow_with_slack_leaves_scarce_room_to_tight_ones():
    engine = Engine(allocation := ledger(diamond(cores=1)), IClusprPlus())
    engine.decide(
        [flow(f"tight{number}", max_delay_ms=2) for number in range(9)] + [flow(f"loose{n}") for n in range(7)]
    )
    # Ten times the delay is still cheaper than the last room that only tight flows can use.
    assert allocation.load_mbps(allocation.routes["tight0"].instances[0]) == 9
    assert engine.decide([flow("last", max_delay_ms=2)]).admitted[0].delay_ms == 2


def test_failures_and_repairs():
    engine = Engine(allocation := ledger(diamond()), IClusprPlus())
    whole = allocation.network
    engine.decide([flow(f"f{number}", rate_mbps=0.1) for number in range(40)])
    for name in list(allocation.flows):
        engine.depart(name)

    for number, (network, path) in enumerate(
        [
            (whole.without(nodes=["quick"]), ("a", "slow", "z")),
            (whole.without(links=[("a", "quick"), ("a", "slow")]), None),
            (whole.without(nodes=["quick", "slow"]), None),
            (whole, ("a", "quick", "z")),
        ]
    ):
        allocation.network = network
        engine.background()
        decided = engine.decide([flow(f"g{number}", max_delay_ms=5)])
        assert [route.path for route in decided.admitted] == ([path] if path else [])
        assert all("no working path" in rejection.reason for rejection in decided.rejected)


def test_it_takes_over_flows_that_it_never_decided_on():
    allocation = ledger(diamond())
    instance = allocation.open("nat", "quick").id
    for number in range(12):
        allocation.admit(flow(f"old{number}", rate_mbps=0.5), [instance])
    before, engine = dict(allocation.routes), Engine(allocation, IClusprPlus())
    engine.background()
    assert allocation.routes == before and list(allocation.instances) == [instance]
    assert engine.decide([flow("new")]).admitted[0].instances == (instance,)


@pytest.mark.parametrize(
    "option",
    [
        {"headroom": -1},
        {"effort": 0},
        {"seed": 0.5},
        {"moves": -1},
        {"moves": "1"},
        {"queueing": "p95"},
        {"server_price": -1},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        IClusprPlus(**option)
