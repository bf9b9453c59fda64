from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluspr import Link
from cluspr.algorithms.plus.online.algorithm import IClusprPlus
from cluspr.algorithms.plus.online.queues import Queues
from cluspr.algorithms.plus.problem import Substrate
from cluspr.queueing import predict_waits
from cluspr.running.engine import Engine
from tests.cluspr.algorithms.plus.cases import as1221, simulated
from tests.cluspr.samples import diamond, examples, flow, host, ledger, scenarios


def waits(allocation):
    return predict_waits(
        allocation.network, allocation.nf_types, allocation.instances, allocation.flows, allocation.routes
    )


def late(allocation, queueing="mean"):
    return {
        name
        for name, wait in waits(allocation).items()
        if not allocation.flows[name].is_met_by(allocation.routes[name].delay_ms + getattr(wait, f"{queueing}_ms"))
    }


def one_instance_at_most():
    scenario = diamond(cores=1)
    return ledger(replace(scenario, nodes=tuple(host("slow", 0) if n.id == "slow" else n for n in scenario.nodes)))


def test_counting_waits_meets_more_bounds_under_random_traffic():
    scenario = as1221(500, (2, 2), online=True, mean_duration_s=300)
    plain, mean, p99 = (simulated(scenario, moves=1, queueing=goal)[1] for goal in (None, "mean", "p99"))
    assert mean.admitted == p99.admitted == 1 and max(mean.moves_per_flow, p99.moves_per_flow) <= 1
    assert mean.met_on_average > plain.met_on_average + 0.1
    assert p99.met_by_99_percent > mean.met_by_99_percent + 0.05


def test_late_flows_are_not_sent_much_further_than_without_moves():
    scenario = as1221(700, (2, 2), online=True, mean_duration_s=300)
    assert simulated(scenario, moves=1)[1].worst_normalised_delay < 15


def test_a_tight_flow_is_served_before_loose_ones_and_no_instance_is_filled_to_the_brim():
    engine = Engine(allocation := one_instance_at_most(), IClusprPlus(queueing="mean"))
    for number in range(8):
        engine.decide([flow(f"loose{number}", max_delay_ms=200)])
    (tight,) = engine.decide([flow("tight", max_delay_ms=3)]).admitted
    assert tight.priorities < allocation.routes["loose0"].priorities and late(allocation) == set()
    assert "beyond 95%" in engine.decide([flow("last")]).rejected[0].reason


def test_a_flow_keeps_off_a_link_where_it_would_make_another_late():
    scenario = diamond(quick_mbps=5)
    for queueing, missed in (None, {"tight"}), ("mean", set()):
        engine = Engine(allocation := ledger(scenario), IClusprPlus(queueing=queueing))
        for arriving in flow("tight", (), 2, max_delay_ms=5), flow("loose", (), 2.5):
            assert engine.decide([arriving]).admitted
        assert late(allocation) == missed


def test_a_detour_leads_round_a_full_link_to_the_only_host():
    scenario = diamond(quick_mbps=5)
    nodes = tuple(host("slow", 0) if node.id == "slow" else node for node in scenario.nodes)
    links = (*scenario.links, Link("slow", "quick", 10, 1000))
    engine = Engine(ledger(replace(scenario, nodes=nodes, links=links)), IClusprPlus(queueing="mean"))
    paths = [engine.decide([flow(name, rate_mbps=2.45)]).admitted[0].path for name in "fg"]
    assert paths == [("a", "quick", "z"), ("a", "slow", "quick", "slow", "z")]


@pytest.mark.parametrize("moves", [0, 1, 5])
def test_it_mends_the_priorities_of_flows_that_it_took_over_within_its_budget(moves):
    allocation = one_instance_at_most()
    instance = allocation.open("nat", "quick").id
    for running in flow("tight", max_delay_ms=3.2), *(flow(f"loose{n}", rate_mbps=2.6) for n in range(3)):
        allocation.admit(running, [instance])
    assert late(allocation) == {"tight"}
    decided = Engine(allocation, IClusprPlus(queueing="mean", moves=moves)).decide([flow("new", ())])
    assert len(decided.moved) == min(moves, 3)
    assert late(allocation) == (set() if moves == 5 else {"tight"})


def test_it_relieves_an_instance_that_a_repair_has_filled_and_empties_no_pinned_flow_out_of_it():
    allocation = ledger(diamond())
    instance = allocation.open("nat", "quick").id
    for number in range(5):
        allocation.admit(flow(f"f{number}", rate_mbps=2), [instance], priorities=[40 * number])
    allocation.pinned = {"f0", "f1"}
    decided = Engine(allocation, IClusprPlus(queueing="mean", moves=1)).decide([flow("new", ())])
    assert allocation.load_mbps(instance) == 8 and decided.moved[0].id not in allocation.pinned


def test_it_follows_failures_and_drains():
    engine = Engine(allocation := ledger(diamond()), IClusprPlus(queueing="p99", moves=1))
    whole = allocation.network
    engine.decide([flow("first", max_delay_ms=15)])
    allocation.pinned = {"first"}
    for number, (network, node) in enumerate(
        [(whole.barring(["quick"]), "slow"), (whole.without(nodes=["quick"]), "slow"), (whole, "quick")]
    ):
        allocation.network = network
        (route,) = engine.decide([flow(f"g{number}", max_delay_ms=15)]).admitted
        assert allocation.instances[route.instances[0]].node == node


@pytest.mark.parametrize("queueing", ["mean", "p99"])
def test_its_own_waits_are_those_predicted_for_one_instance(queueing):
    allocation = ledger(diamond(quick_mbps=1e9))
    instance = allocation.open("nat", "quick")
    for priority in range(3):
        allocation.admit(flow(f"f{priority}", rate_mbps=3), [instance.id], priorities=[priority])
    predicted = waits(allocation)
    for share, expected in (0.99, ["f0", "f1", "f2"]), (1.06, []):
        for name in list(allocation.flows):
            bounded = replace(
                allocation.flows[name], max_delay_ms=2 + share * getattr(predicted[name], f"{queueing}_ms")
            )
            allocation.admit(bounded, [instance.id], priorities=allocation.release(name).priorities)
        queues = Queues(Substrate(allocation.network, allocation.nf_types.values()), tail=queueing == "p99")
        queues.follow_instances([instance])
        queues.follow_routes(allocation)
        assert sorted(queues.late()) == expected


@examples(40)
@given(scenarios(online=True, most_flows=24), st.sampled_from(["mean", "p99"]), st.sampled_from([0, 1]))
def test_plans_are_valid_on_awkward_networks(scenario, queueing, moves):
    result, found = simulated(scenario, effort=0.01, queueing=queueing, moves=moves)
    assert found.moves_per_flow <= moves
    assert all("gave no reason" not in rejection.reason for rejection in result.rejected)


@examples(40)
@given(scenarios(most_flows=20), st.sampled_from(["mean", "p99"]), st.sampled_from([0, 2]))
def test_no_arrival_makes_a_strict_flow_wait_too_long(scenario, queueing, moves):
    engine = Engine(allocation := ledger(scenario), IClusprPlus(effort=0.01, queueing=queueing, moves=moves))
    for number, arriving in enumerate(scenario.flows):
        engine.decide([replace(arriving, strict=number % 3 < 2, rate_mbps=arriving.rate_mbps / 2)])
        assert not any(allocation.flows[name].strict for name in late(allocation, queueing))
