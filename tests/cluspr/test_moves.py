"""Moving running flows: the ledger, the engine, the simulator's record, and what reads that record."""

import json
from dataclasses import replace

import pytest

import cluspr
from cluspr import CapacityError, InputError, Instance, Plan, Route
from cluspr.algorithms.common.admission import best_walk, take
from cluspr.formats import to_json
from cluspr.model import Move
from cluspr.running.engine import Engine
from tests.cluspr.samples import diamond, flow, ledger

QUICK, SLOW = ("a", "quick", "z"), ("a", "slow", "z")


class Restless:
    """Admits each flow on the slow host, and moves all earlier ones to a new instance on the quick one."""

    slot_s = 0

    def decide(self, flows, allocation):
        instance = allocation.open("nat", "quick").id
        for name in allocation.flows:
            allocation.move(name, [instance])
        for one in flows:
            allocation.admit(one, [allocation.open("nat", "slow").id])


@pytest.fixture
def allocation():
    """One flow of 6 Mbit/s, on nat-0 at the slow host."""
    allocation = ledger(diamond(cores=2, quick_mbps=8))
    allocation.admit(flow(rate_mbps=6, max_delay_ms=5), [allocation.open("nat", "slow").id])
    return allocation


def test_the_instances_that_a_flow_leaves_hold_their_cores_until_the_hand_over_ends(allocation):
    allocation.move("f", [allocation.open("nat", "slow").id])
    assert (allocation.load_mbps("nat-0"), allocation.load_mbps("nat-1")) == (0, 6)
    assert allocation.close_idle() == [] and not allocation.can_host("ids", "slow")
    assert [one.id for one in allocation.close_idle(allocation.finish_move("f"))] == ["nat-0"]


def test_a_flow_may_count_on_its_own_rate_and_a_refusal_changes_nothing(allocation):
    route = allocation.move("f", ["nat-0"], ["a", "quick", "z", "slow", "z"])
    with pytest.raises(CapacityError, match="from a to quick"):
        allocation.move("f", ["nat-0"], ["a", "quick", "a", "quick", "z", "slow", "z"])
    with pytest.raises(InputError, match="not its chain"):
        allocation.move("f", [])
    with pytest.raises(InputError, match="not admitted"):
        allocation.move("g", ["nat-0"])
    allocation.pinned = {"f"}
    with pytest.raises(CapacityError, match="pinned"):
        allocation.move("f", ["nat-0"])
    assert allocation.routes["f"] == route
    assert (allocation.load_mbps("nat-0"), allocation.link_free_mbps("a", "quick")) == (6, 2)


def test_a_barred_node_keeps_its_flows_and_takes_no_new_ones(allocation):
    allocation.network = allocation.network.barring(["slow"]).without(links=[("a", "quick")])
    with pytest.raises(CapacityError, match="takes no new flows"):
        allocation.admit(flow("g"), ["nat-0"])
    assert not allocation.can_host("nat", "slow")
    assert best_walk(allocation.flows["f"], allocation, keep=["nat-0"]).path == SLOW
    assert best_walk(allocation.flows["f"], allocation).servers == (("quick", 0),)


@pytest.mark.parametrize("name", ["icluspr", "icluspr-plus"])
def test_algorithms_keep_off_a_barred_node(name):
    engine = Engine(allocation := ledger(diamond()), cluspr.algorithms.online_algorithm(name))
    assert engine.decide([flow()]).admitted[0].path == QUICK
    allocation.network = allocation.network.barring(["quick"])
    assert engine.decide([flow("g")]).admitted[0].path == SLOW


def test_the_best_walk_opens_an_instance_only_to_be_in_time(allocation):
    assert best_walk(flow("loose"), allocation).servers == (("slow", "nat-0"),)
    assert best_walk(flow("loose"), allocation, avoid=["nat-0"]).servers == (("quick", 0),)
    late = allocation.flows["f"]
    assert take(late, allocation, best_walk(late, allocation)) == Route("f", ("nat-1",), QUICK, 2)
    with pytest.raises(CapacityError, match="no path with 7 Mbit/s free"):
        best_walk(flow("large", rate_mbps=7), allocation, keep=["nat-1"])


def test_planned_delays_follow_the_network(allocation):
    links = [replace(link, delay_ms=2 * link.delay_ms) for link in allocation.network.links]
    allocation.network = type(allocation.network)(allocation.network.nodes, links)
    assert allocation.update_delays() == [allocation.routes["f"]] and allocation.routes["f"].delay_ms == 40


def test_a_flow_that_departs_in_mid_move_closes_both_its_instances():
    engine = Engine(allocation := ledger(diamond()), Restless())
    engine.decide([flow()])
    assert [route.path for route in engine.decide([]).moved] == [QUICK]
    assert len(engine.depart("f")) == 2 and not allocation.instances


SCENARIO = diamond(flow(max_delay_ms=5, arrival_s=0, duration_s=10), flow("g", arrival_s=4, duration_s=1))
MOVED = Route("f", ("s",), SLOW, 20, 0, (Move(4, ("q",), QUICK, 2),))
OLD, NEW = Instance("s", "nat", "slow", 0, 5), Instance("q", "nat", "quick", 4, 10)


def plan_of(route=MOVED, old=OLD, new=NEW):
    return Plan("by hand", (old, new), (route, Route("g", ("q",), QUICK, 2, 5)))


def test_a_simulation_records_moves_and_its_plan_opens_again(tmp_path):
    plan = cluspr.simulate(SCENARIO, f"{__name__}:Restless")
    assert plan.flows[0] == Route("f", ("nat-1",), SLOW, 20, 0, (Move(4, ("nat-2",), QUICK, 2),))
    assert [(one.start_s, one.stop_s) for one in plan.instances] == [(0, 5), (4, 10), (4, 5)]
    assert cluspr.check_plan(SCENARIO, plan) == []
    cluspr.save(plan, tmp_path / "plan.json")
    assert json.loads((tmp_path / "plan.json").read_text())["version"] == 2
    assert cluspr.load_plan(tmp_path / "plan.json") == plan


def test_a_plan_without_moves_stays_at_version_1():
    document = to_json(plan_of(replace(MOVED, moves=())))
    assert document["version"] == 1 and "moves" not in document["flows"][0]


def test_a_flow_is_met_for_the_share_of_its_life_that_is_in_time():
    assert cluspr.check_plan(SCENARIO, plan_of()) == []
    found = cluspr.evaluate(SCENARIO, plan_of())
    assert (found.met, found.worst_normalised_delay, found.moves_per_flow) == pytest.approx((0.8, 4.6, 0.5))


@pytest.mark.parametrize(
    ("plan", "fault"),
    [
        (plan_of(old=replace(OLD, stop_s=4.5)), "s stops less than 1 s after it moves away at 4 s"),
        (plan_of(new=replace(NEW, start_s=4.5)), "after its move at 4 s, its instance q does not run"),
        (plan_of(replace(MOVED, moves=(Move(4, ("q",), SLOW, 20),))), "after its move at 4 s, its path does not reach"),
        (plan_of(replace(MOVED, moves=MOVED.moves * 2)), "moves are not in order"),
        (plan_of(replace(MOVED, moves=(Move(10, ("q",), QUICK, 2),))), "moves are not in order"),
    ],
)
def test_a_faulty_move_is_found(plan, fault):
    assert fault in "\n".join(cluspr.check_plan(SCENARIO, plan))


def test_moves_need_times():
    assert "has moves" in cluspr.check_plan(diamond(flow(), flow("g")), plan_of())[0]


def test_explain_follows_a_flow_through_its_moves():
    lines = cluspr.explain_flow(SCENARIO, plan_of(), "f").splitlines()
    moved = lines.index("Moves at 4 s to:")
    assert lines[moved - 1].startswith("Late by 15 ms: no nat instance is near")
    assert "through q" in lines[moved + 3] and lines[-2:] == ["In time.", "In time for 6 s of its 10 s."]
