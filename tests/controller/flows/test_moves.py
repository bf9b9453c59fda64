"""Running flows move, for a drain, an algorithm or a bound, and are whole on one route or the other throughout."""

from dataclasses import replace

import pytest

import cluspr
from cluspr.formats import to_json
from cluspr.judging.check import check
from controller.flows import rerouting
from controller.flows.hosts import FIRST_BAR_S
from controller.flows.lifecycle import REST_S
from controller.flows.upkeep import REVIEW_S
from controller.state.records import ConflictError
from controller.steering.rules import Table
from tests.controller.networks import request, square
from tests.controller.restless import RESTLESS
from tests.controller.world import World

NORTH, SOUTH = tuple("awnez"), tuple("awsez")


def drain(world, node, drained=True):
    world.coordinator.set_drained(node, drained)
    world.step()


def hosts(world):
    return sorted(instance.node for instance in world.plane.processes.values())


def watch(world, record, events=1000):
    """Deliver messages one by one. At each, a new packet and its reply get through, and slow ones make a hop."""
    slow = []
    for _ in range(events):
        for packet in slow:
            world.plane.hop(packet)
        slow.append(world.packet(record))
        packet = world.send(record.flow.id)
        for each in packet, world.plane.carry(packet.answer()):
            assert (each.fate, len(each.seen_by)) == ("delivered", len(record.flow.chain))
        if world.mail:
            world.deliver(len(world.mail) - 1)
            world.step()
        else:
            world.run_instances()
            if not world.mail:
                break
        slow = [each for each in slow if each.fate != "delivered"]
    assert {world.plane.carry(packet).fate for packet in slow} <= {"delivered"}


def test_a_drain_empties_a_node_and_its_flows_stay_active(world):
    record = world.serve("f", "firewall@n nat@n", "a w n e z")
    drain(world, "n")
    assert (record.state, record.route.path, world.coordinator.upkeep.drain("n").moving) == ("active", NORTH, ["f"])
    watch(world, record)
    world.assert_served("f")
    assert (record.route.path, hosts(world)) == (SOUTH, list("nnss"))
    assert len(world.coordinator.ledger.instances) == 4, "those that it left hold their cores while they run"
    world.wait(1.5)
    assert (hosts(world), len(world.coordinator.ledger.instances)) == (list("ss"), 2)
    assert world.coordinator.upkeep.drain("n") == ([], [], {}, True)
    ((route,),) = [event.routes for event in world.events("flows_moved")]
    assert (route.id, route.instances, route.path, route.delay_ms) == ("f", record.placement.instances, SOUTH, 12)


@pytest.mark.parametrize("events", range(9))
def test_a_controller_that_dies_in_mid_move_loses_nothing(world, events):
    record = world.serve("f", "firewall@n nat@n", "a w n e z")
    drain(world, "n")
    watch(world, record, events)
    world.offline |= {"a", "z"}  # the ends are slow to reconnect, so the old rules and instances are still needed
    world.restart()
    record = world.coordinator.flows["f"]
    watch(world, record)
    world.wait(2)
    watch(world, record)
    for node in "az":
        world.reconnect(node)
    watch(world, record)
    world.wait(1.5)
    world.assert_served("f")
    assert (record.route.path, hosts(world)) == (SOUTH, list("ss"))


@pytest.mark.parametrize("fault", ["start", "inner rule", "gate"])
def test_a_move_that_fails_leaves_the_flow_where_it_was(world, fault):
    record = world.serve("f", "firewall@n nat@n", "a w n e z")
    processes, rules = dict(world.plane.processes), sum(map(len, world.tables().values()))
    held = world.tables()
    if fault == "start":
        world.broken_nodes.add("s")
    else:
        where = ("s", Table.STOPS) if fault == "inner rule" else ("a", Table.ENTRY)
        world.refuses = lambda node, rule: (node, rule.key[0]) == where and held[node].get(rule.key) != rule
    drain(world, "n")
    watch(world, record)
    world.wait(1.5)
    world.assert_served("f")
    assert (record.route.path, world.plane.processes) == (NORTH, processes)
    assert sum(map(len, world.tables().values())) == rules
    assert list(world.coordinator.upkeep.drain("n").stuck) == ["f"] and len(world.events("move_failed")) == 1
    world.broken_nodes.clear()
    world.refuses = lambda node, rule: False
    world.wait(max(FIRST_BAR_S, REST_S) + REVIEW_S + 2)
    assert hosts(world) == list("ss")


@pytest.mark.parametrize("dies", "ns")
def test_a_switch_dies_in_mid_move(world, dies):
    record = world.serve("f", "nat@n", "a w n e z")
    drain(world, "n")
    world.kill_switch(dies)
    world.wait(1.5)
    world.assert_served("f")
    assert record.route.path == (SOUTH if dies == "n" else NORTH)


def test_a_drain_names_what_does_not_fit_and_finishes_when_there_is_room(world):
    world.serve("hog", "nat@s ids@s dpi@s proxy@s", "a w s e z", port=5001)
    big = world.serve("big", "firewall@n ids@n dpi@n", "a w n e z", rate_mbps=10)
    small = world.serve("small", "nat@n", "a w n e z", port=5002)
    drain(world, "n")
    world.wait(1.5)
    progress = world.coordinator.upkeep.drain("n")
    assert (progress.instances, list(progress.stuck), progress.settled) == (
        ["firewall@n", "ids@n", "dpi@n"],
        ["big"],
        True,
    )
    assert (big.route.path, small.route.path) == (NORTH, SOUTH)
    assert [event.flows for event in world.events("flows_stuck")] == [("big",)]
    world.assert_served("big")
    world.remove("hog")
    world.wait(1.5)
    assert "n" not in hosts(world)


@pytest.mark.parametrize("by", ["type", "state"])
def test_a_pinned_flow_moves_for_nothing_but_a_failure(by):
    world = World(square(), algorithm=RESTLESS, unmovable=frozenset({"ids"} if by == "type" else ()))
    record = world.serve("f", "ids@n", "a w n e z")
    world.report_extras = {"unmovable_flows": [record.number] if by == "state" else []}
    world.settle()
    world.add(request("g", 5001, chain=[]))
    world.settle()
    drain(world, "n")
    world.wait(2)
    assert not world.events("flows_moved") and "pinned" in world.coordinator.upkeep.drain("n").stuck["f"]
    world.kill_switch("n")
    world.settle()
    world.assert_served("f")


def test_a_drained_node_takes_nothing_new_also_after_a_restart(world):
    world.serve("full", "ids@n dpi@n proxy@n nat@n", "a w n e z")
    world.serve("other", "ids@s dpi@s proxy@s", "a w s e z", port=5001, rate_mbps=10)
    drain(world, "n")
    world.restart()
    world.add(request("g", 5002, chain=["nat"]))
    world.settle()
    assert world.coordinator.flows["g"].route.path == SOUTH
    with pytest.raises(ConflictError, match="drained"):
        world.serve("h", "nat@n", "a w n e z", port=5003)


def test_a_flow_that_a_drain_made_late_returns_when_it_is_undone(world):
    tight = world.serve("tight", "nat@n", "a w n e z", max_delay_ms=6)
    loose = world.serve("loose", "ids@n", "a w n e z", port=5001)
    drain(world, "n")
    world.wait(1.5)
    assert [event.flows for event in world.events("flows_late")] == [("tight",)]
    drain(world, "n", False)
    watch(world, tight)
    assert (tight.route.path, loose.route.path) == (NORTH, SOUTH)


def test_an_algorithm_moves_flows_and_its_copy_of_the_ledger_keeps_up():
    world = World(square(), algorithm=RESTLESS)
    record = world.serve("f", "firewall@n nat@n", "a w n e z")
    seen = {record.route.instances}
    for port in range(5001, 5009):
        world.add(request(f"g{port}", port, chain=[]))
        watch(world, record)
        world.wait(1.5)
        world.assert_served("f")
        seen.add(record.route.instances)
    assert (len(seen), len(world.plane.processes)) == (9, 2)


def test_a_decision_to_move_a_flow_that_has_left_meanwhile():
    world = World(square(), algorithm=RESTLESS)
    world.serve("f", "nat@n", "a w n e z")
    world.add(request("g", 5001))
    world.remove("f")
    world.wait(1.5)
    world.add(request("h", 5002, chain=["ids", "dpi", "nat", "proxy"]))
    world.wait(1.5)
    assert world.states() == {"g": "active", "h": "active"} and len(world.plane.processes) == 5


def test_a_flow_that_a_cut_makes_late_moves_if_that_mends_it(world):
    mended = world.serve("mended", "nat@n", "a w n e z", max_delay_ms=12)
    hopeless = world.serve("hopeless", "ids@n", "a w n e z", port=5001, max_delay_ms=10)
    world.cut("n", "e")
    world.wait(1)
    assert (mended.route.path, hopeless.route.delay_ms) == (SOUTH, 16)
    world.assert_served("mended")


def test_planned_delays_follow_a_slower_link_and_only_late_flows_move(world):
    bounds_ms = {"mended": 12, "helped": 7, "content": 20}
    for port, (name, bound_ms) in enumerate(bounds_ms.items(), start=5000):
        world.serve(name, "nat@n", "a w n e z", port=port, max_delay_ms=bound_ms)
    chosen = world.serve("chosen", "", "a w n spur n e z", port=5003, max_delay_ms=12)
    world.link_delays_ms[frozenset("ne")] = 20
    world.wait(10)
    assert {name: round(world.coordinator.flows[name].route.delay_ms) for name in bounds_ms} == {
        "mended": 12,
        "helped": 12,
        "content": 16,
    }
    assert [event.flows for event in world.events("flows_moved")] == [("mended", "helped")]
    assert chosen.route.path == SOUTH
    for name in world.states():
        world.assert_served(name)


def test_many_flows_leave_in_turns_and_stuck_ones_are_not_searched_for_at_every_departure(world, monkeypatch):
    world.serve("hog", "nat@s ids@s dpi@s proxy@s firewall@s", "a w s e z", port=4000, rate_mbps=10)
    for port in range(5000, 5100):
        world.serve(f"f{port}", "nat@n" if port % 2 else "ids@n", "a w n e z", port=port, rate_mbps=0.1)
    drain(world, "n")
    assert not world.coordinator.upkeep.drain("n").settled
    world.wait(2)
    progress = world.coordinator.upkeep.drain("n")
    assert (len(progress.stuck), progress.moving, progress.settled) == (50, [], True)
    searches, relocate = [], rerouting.relocate
    monkeypatch.setattr(rerouting, "relocate", lambda *arguments: searches.append(1) or relocate(*arguments))
    for flow_id in list(progress.stuck)[:20]:
        world.remove(flow_id)
        world.wait(0.05)
    assert len(searches) <= 50


def test_a_failed_move_whose_room_is_taken_keeps_its_packets_flowing_until_it_has_another():
    world = World(square(), algorithm=RESTLESS)
    record = world.serve("f", "nat@n", "a w n e z", rate_mbps=10)
    world.add(request("g", 5001, chain=["nat"], rate_mbps=10))
    world.deliver()
    assert [each.id for each in world.coordinator.flows["g"].placement.instances] == ["nat@n"]
    world.broken_nodes.add("n")
    watch(world, record)
    world.wait(1.5)
    assert (world.states(), record.route.path) == ({"f": "active", "g": "active"}, SOUTH)


def test_icluspr_plus_spends_its_budget_of_moves_and_every_booking_fits():
    network = cluspr.load_network("as1221")
    flows = cluspr.generate(network, flows=60, chain_length=(2, 2), seed=1).flows
    world = World(network, probe_interval_s=0, algorithm="icluspr-plus", options={"moves": 1})
    for port, flow in enumerate(flows, start=5000):
        world.add(request(flow.id, port) | {key: to_json(flow)[key] for key in ("src", "dst", "chain", "max_delay_ms")})
        world.remove(*list(world.states())[:-30])
        world.wait(0.5)
        ledger = world.coordinator.ledger
        booked = cluspr.Plan("", tuple(ledger.instances.values()), tuple(ledger.routes.values()))
        assert check(replace(network, flows=tuple(ledger.flows.values())), booked) == []
    assert 0 < sum(len(event.flows) for event in world.events("flows_moved")) <= len(flows)
    for name in world.states():
        world.assert_served(name)
