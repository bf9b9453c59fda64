"""What the logic does about each kind of failure."""

from dataclasses import replace

import pytest

from cluspr.algorithms import ONLINE
from cluspr.errors import CapacityError
from cluspr.model import Link
from controller.flows.hosts import FIRST_BAR_S
from controller.flows.nf_processes import START_TIMEOUT_S
from controller.flows.upkeep import REVIEW_S
from controller.network.fabric import FIRST_CONNECT_GRACE_S
from controller.network.messages import SendProbes
from controller.state.records import ConflictError, next_number
from controller.steering.rules import MAX_NUMBER, Table
from tests.controller.networks import planned, request, square
from tests.controller.world import World


def path(record):
    return " ".join(record.placement.path)


def flow_rules(world):
    return {node: {k: r for k, r in table.items() if k[0] != Table.ROUTE} for node, table in world.tables().items()}


@pytest.mark.parametrize("silent", [False, True])
def test_a_cut_link_changes_only_standing_rules(world, silent):
    record = world.serve("f", "nat@n", "a w n e z", max_delay_ms=10)
    tables, own = world.tables(), flow_rules(world)
    world.cut("n", "e", silent)
    world.wait(1.7 if silent else 0)
    world.assert_served("f")
    assert (path(record), flow_rules(world)) == ("a w n w s e z", own)
    assert [event.flows for event in world.events("flows_late")] == [("f",)]
    world.mend("n", "e")
    world.wait(1.1 if silent else 0)
    assert (path(record), world.tables()) == ("a w n e z", tables)


def test_no_packet_is_lost_while_standing_rules_change_in_any_order():
    for first in range(6):
        world = World(square())
        world.serve("f", "", "a w n e z")
        world.cut("n", "e")
        world.settle()
        world.mend("n", "e")
        packets = []
        while world.mail:
            packets.append(world.packet(world.coordinator.flows["f"]))
            for packet in packets * 5:
                if not packet.fate:
                    world.plane.hop(packet)
            world.deliver(first % len(world.mail))
        assert {world.plane.carry(packet).fate for packet in packets} == {"delivered"}


def test_a_chosen_route_is_taken_up_again(world):
    record = world.serve("f", "", "a w s e z")
    world.cut("s", "e")
    world.settle()
    assert path(record) == "a w n e z"
    world.mend("s", "e")
    world.settle()
    world.assert_served("f")
    assert path(record) == "a w s e z"


def test_a_full_detour_is_passed_over():
    network = square()
    world = World(replace(network, links=(*network.links, Link("w", "e", 5, 1))))
    record = world.serve("f", "", "a w n e z", rate_mbps=2)
    world.cut("w", "n")
    world.settle()
    world.assert_served("f")
    assert path(record) == "a w s e z"


def test_a_dead_switch_moves_only_the_instances_on_it_and_they_return(world):
    tight = world.serve("tight", "nat@n", "a w n e z", max_delay_ms=6)
    loose = world.serve("loose", "firewall@s ids@n", "a w s w n e z", port=5001)
    survivor = world.coordinator.processes.by_id["firewall@s"].number
    world.kill_switch("n")
    world.settle()
    assert [each.node for each in tight.placement.instances + loose.placement.instances] == ["s", "s", "s"]
    assert world.coordinator.processes.by_id["firewall@s"].number == survivor
    assert [event.flows for event in world.events("flows_late")] == [("tight",)]
    world.reconnect("n")
    world.wait(1.5)
    assert (path(tight), path(loose)) == ("a w n e z", "a w s e z")
    assert sorted(each.node for each in world.plane.processes.values()) == ["n", "s", "s"]
    world.assert_served("tight")
    world.assert_served("loose")


def test_a_flow_with_no_nf_in_reach_is_dropped_until_there_is_one():
    network = square()
    world = World(replace(network, nodes=tuple(replace(n, cores=0) if n.id == "s" else n for n in network.nodes)))
    world.serve("f", "firewall@n", "a w n e z")
    world.kill_switch("n")
    world.settle()
    assert (world.states(), world.send("f").fate) == ({"f": "unserved"}, "no rule")
    with pytest.raises(ConflictError):
        world.add(request("g"))
    world.reconnect("n")
    world.settle()
    world.assert_served("f")
    assert [event.flows for event in world.events("flows_unserved") + world.events("flows_restored")] == [("f",)] * 2


def test_an_unserved_flow_takes_the_room_that_another_leaves(world):
    world.serve("hog", "nat@s ids@s dpi@s proxy@s", "a w s e z", port=5001)
    world.serve("f", "firewall@n nat@n ids@n", "a w n e z", rate_mbps=10)
    world.kill_switch("n")
    world.wait(1)
    assert world.states() == {"hog": "active", "f": "unserved"}
    world.remove("hog")
    world.settle()
    world.assert_served("f")


def test_a_switch_that_comes_back_empty_gets_its_rules_again(world):
    world.serve("f", "nat@n", "a w n e z")
    tables = world.tables()
    world.disconnect("w")
    world.plane.tables["w"].clear()
    world.reconnect("w")
    world.deliver()
    world.step()
    assert world.states() == {"f": "pending"}
    world.settle()
    assert (world.tables(), world.states()) == (tables, {"f": "active"})


def test_a_switch_that_hangs_is_disconnected(world):
    world.add(request(chain=[]))
    world.deliver()
    world.step()
    world.mail.clear()
    world.wait(21)
    assert world.logic.disconnections == 2
    world.assert_served("f")


def test_a_killed_instance_is_restarted_with_no_rule_changed(world):
    record = world.serve("f", "nat@n", "a w n e z")
    changes = world.changes
    for attempt in range(2, 8):
        world.wait(6)
        world.kill_instance("nat@n")
        assert (record.state, world.coordinator.processes.by_id["nat@n"].attempt) == ("pending", attempt)
        world.settle()
        world.assert_served("f")
    assert world.changes == changes


def test_an_instance_that_keeps_dying_is_placed_elsewhere(world):
    record = world.serve("f", "nat@n", "a w n e z", max_delay_ms=6)
    world.broken_nodes.add("n")
    world.kill_instance("nat@n")
    world.settle()
    world.assert_served("f")
    assert path(record) == "a w s e z"
    world.broken_nodes.clear()
    world.wait(FIRST_BAR_S + 1)
    assert path(record) == "a w n e z"


@pytest.mark.parametrize("cause", ["could not be started", "refused one of its rules", "did not start in"])
def test_a_failure_on_the_way_rolls_everything_back(world, cause):
    world.serve("old", "ids@n", "a w n e z", port=5001)
    tables, processes = world.tables(), dict(world.plane.processes)
    if cause == "could not be started":
        world.broken_nodes.add("s")
    elif cause == "refused one of its rules":
        world.refuses = lambda node, rule: node == "a" and rule.key[0] == Table.ENTRY
    flow, plan = planned("f", "ids@n dpi@n nat@s", "a w n w s e z")
    world.add(flow, plan=plan)
    if cause == "did not start in":
        for seconds in 0, START_TIMEOUT_S + 1:
            world.coordinator.take_reports(
                [each for each in world.reports() if each.number in processes], world.now + seconds
            )
    world.wait(1.5)
    assert world.states() == {"old": "active", "f": "failed"} and cause in world.coordinator.flows["f"].reason
    assert (world.tables(), world.plane.processes) == (tables, processes)
    assert world.coordinator.ledger.load_mbps("ids@n") == 0.5


def test_a_flow_that_a_switch_refuses_later_is_tried_again(world):
    world.serve("f", "nat@n", "a w n e z")
    world.refuses = lambda node, rule: node == "s" and rule.key[0] == Table.STOPS
    world.kill_switch("n")
    world.settle()
    assert world.states() == {"f": "unserved"}
    world.refuses = lambda node, rule: False
    world.wait(REVIEW_S + 1)
    world.assert_served("f")


def test_a_departed_flows_last_packets_still_arrive(world):
    packet = world.packet(world.serve("f", "nat@n", "a w n e z"))
    world.plane.hop(packet)
    world.remove("f")
    world.wait(0.9)
    assert world.plane.carry(packet).fate == "delivered"
    world.wait(0.5)
    assert not world.plane.processes


@pytest.mark.parametrize("silent", [False, True])
def test_a_restart_during_an_outage_changes_nothing(world, silent):
    world.serve("f", "nat@n", "a w n e z")
    world.cut("n", "e", silent)
    world.kill_switch("spur")
    world.wait(2)
    changes, events = world.changes, list(world.coordinator.event_log.events)
    world.restart()
    world.wait(FIRST_CONNECT_GRACE_S + 1)
    world.assert_served("f")
    assert (world.changes, list(world.coordinator.event_log.events)) == (changes, events)


def test_what_died_while_the_controller_was_away_is_found(world):
    world.serve("f", "nat@n", "a w n e z")
    world.offline.add("n")
    world.plane.dead.add("n")
    world.restart()
    world.settle()
    world.assert_served("f")
    assert path(world.coordinator.flows["f"]) == "a w s e z"


def test_a_decision_that_a_failure_overtakes_is_made_again(world):
    world.add(request())
    world.kill_switch("n")
    world.settle()
    world.assert_served("f")


def test_flows_wait_for_their_slot_and_are_decided_together():
    world = World(square(), slot_s=40)
    world.wait(1)
    world.add(request("f"))
    world.wait(38)
    world.add(request("g", 5001))
    world.wait(0.9)
    assert not world.coordinator.ledger.flows
    world.wait(0.2)
    assert world.states() == {"f": "active", "g": "active"}


def test_a_slow_switch_is_not_taken_for_a_dead_link(world):
    world.serve("f", "", "a w n e z")
    for _ in range(100):
        world.now += 0.05
        world.step()
    assert any(isinstance(message, SendProbes) for message in world.mail)
    world.wait(2)
    assert not world.coordinator.event_log.events


def test_numbers_go_round_and_running_out_is_an_error():
    assert next_number(MAX_NUMBER - 1, {MAX_NUMBER, 1}, "flow") == 2
    with pytest.raises(CapacityError, match="all 65535 flow numbers are in use"):
        next_number(7, range(1, MAX_NUMBER + 1), "flow")


def test_a_link_that_returns_before_its_repair_is_confirmed(world):
    record = world.serve("f", "", "a w n e z")
    world.cut("n", "e")
    world.mend("n", "e")
    assert record.state == "pending"  # the repair is still on its way, and will have to be undone
    world.settle()
    world.assert_served("f")


@pytest.mark.parametrize("algorithm", ONLINE)
def test_each_built_in_algorithm_decides_round_a_failure(algorithm):
    world = World(square(), algorithm=algorithm)
    world.add(request("before"))
    world.settle()
    world.kill_switch("n")
    world.add(request("during", 5001, chain=["nat", "firewall"]))
    world.settle()
    world.assert_served("before")
    world.assert_served("during")


def test_a_flow_whose_nf_runs_nowhere_any_more_is_told_what_it_died_of(world):
    record = world.serve("f", "nat@n", "a w n e z")
    world.report_extras = {"reason": "nat.toml, line 3: unknown key"}
    world.broken_types.add("nat")
    world.kill_instance("nat@n")
    world.wait(REVIEW_S + 1)
    assert record.state == "unserved" and "nat.toml, line 3" in record.reason


def test_an_instances_advice_is_told_once(world):
    world.serve("f", "nat@n", "a w n e z")
    world.report_extras = {"advice": ["set rewrites_source"]}
    world.wait(1)
    world.kill_instance("nat@n")
    world.wait(1)
    told = [(event.message, event.flows) for event in world.events("instance_advice")]
    assert told == [("nat@n on n: set rewrites_source", ("f",))]
