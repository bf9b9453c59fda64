from dataclasses import replace

import pytest
from hypothesis import given

from cluspr.algorithms.plus.online.algorithm import IClusprPlus
from cluspr.running.engine import Engine
from tests.cluspr.algorithms.plus.cases import as1221, simulated
from tests.cluspr.samples import diamond, examples, flow, ledger, scenarios


def test_moves_meet_more_bounds_on_fewer_instances():
    scenario = as1221(1000, (2, 2), online=True, mean_duration_s=300)
    (still, without), (_, found) = simulated(scenario), simulated(scenario, moves=1)
    assert not any(route.moves for route in still.flows)
    assert found.admitted == 1 and 0 < found.moves_per_flow <= 1
    assert found.met > without.met and found.mean_instances < without.mean_instances


@examples(40)
@given(scenarios(online=True, most_flows=24))
def test_plans_are_valid_and_within_the_budget_on_awkward_networks(scenario):
    assert simulated(scenario, effort=0.01, moves=0.5)[1].moves_per_flow <= 0.5


def test_a_move_does_not_depend_on_what_comes_later():
    scenario = as1221(300, online=True, mean_duration_s=100)
    end_s = scenario.flows[199].arrival_s
    kept = [replace(one, duration_s=1e6) if one.arrival_s + one.duration_s > end_s else one for one in scenario.flows]
    whole = simulated(scenario, moves=1)[0].flows[:200]
    until_then = tuple(replace(one, moves=tuple(move for move in one.moves if move.at_s <= end_s)) for one in whole)
    assert simulated(replace(scenario, flows=tuple(kept[:200])), moves=1)[0].flows == until_then
    assert any(route.moves for route in until_then)


@pytest.mark.parametrize("pinned", [(), ("loose",)])
def test_a_flow_with_slack_makes_room_for_a_tight_one_unless_it_is_pinned(pinned):
    allocation = ledger(diamond(cores=1))
    allocation.admit(flow("loose", rate_mbps=8), [allocation.open("nat", "quick").id])
    allocation.admit(flow("other"), [allocation.open("nat", "slow").id])
    allocation.pinned = pinned
    decided = Engine(allocation, IClusprPlus(moves=1)).decide([flow("tight", rate_mbps=5, max_delay_ms=2)])
    assert [(route.id, route.delay_ms) for route in decided.moved] == ([] if pinned else [("loose", 20)])
    assert decided.admitted[0].delay_ms == (20 if pinned else 2)


def test_a_late_flow_moves_once_a_better_route_exists():
    engine = Engine(allocation := ledger(diamond()), IClusprPlus(moves=1))
    whole = allocation.network
    allocation.network = whole.without(nodes=["quick"])
    assert engine.decide([flow(max_delay_ms=2)]).admitted[0].delay_ms == 20
    assert engine.decide([]).moved == ()
    allocation.network = whole
    assert [route.delay_ms for route in engine.decide([]).moved] == [2]
