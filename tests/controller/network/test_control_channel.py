"""A switch that is out of touch is dead only if something else says so."""

import pytest

from controller.network.fabric import FIRST_CONNECT_GRACE_S
from tests.controller.networks import planned, square
from tests.controller.world import World


@pytest.fixture
def world(tmp_path):
    made = World(square(), tmp_path / "state.db")
    flow, plan = planned("f", "nat@n", "a w n e z")
    made.add(flow, plan=plan)
    made.settle()
    yield made
    made.store.close()


def path(world):
    return " ".join(world.coordinator.flows["f"].placement.path)


def kinds(world):
    return [event.kind for event in world.coordinator.event_log.events]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("lost", ["n", "a", "w n e", "a w n e z s spur"])
def test_a_lost_control_channel_changes_nothing(world, lost, restart):
    changes, processes = world.changes, dict(world.plane.processes)
    for node in lost.split():
        world.disconnect(node)
    if restart:
        world.restart()
    world.wait(60)
    assert world.send("f").fate == "delivered"
    for node in lost.split():
        world.reconnect(node)
    world.wait(2)
    world.assert_served("f")
    assert (world.changes, world.plane.processes, kinds(world)) == (changes, processes, [])


def test_a_frozen_controller_changes_nothing(world):
    changes = world.changes
    world.now += 1
    world.step()  # a round of probes is on its way as it freezes
    world.now += 60
    for node in world.wiring.dpid:
        world.disconnect(node)
    world.wait(8)
    for node in world.wiring.dpid:
        world.reconnect(node)
    world.wait(8)
    assert (world.changes, kinds(world)) == (changes, [])


def test_one_cut_link_does_not_condemn_a_switch_whose_other_neighbours_are_out_of_touch(world):
    for node in "w", "n", "e":
        world.disconnect(node)
    world.cut("n", "spur")
    world.wait(10)
    assert (kinds(world), path(world)) == (["link_down"], "a w n e z")


def test_probes_find_a_switch_that_is_out_of_touch_and_has_lost_its_rules(world):
    world.disconnect("n")
    world.wait(10)
    world.plane.tables["n"].clear()
    world.wait(2)
    assert (world.coordinator.fabric.outage.nodes, path(world)) == ({"n"}, "a w s e z")
    world.reconnect("n")
    world.wait(2)
    assert not world.coordinator.fabric.outage.nodes and not world.coordinator.fabric.outage.links


def test_probes_find_a_switch_that_hangs_with_its_connection_open(world):
    world.plane.tables["n"].clear()
    for _ in range(100):
        world.now += 0.05
        world.mail = [each for each in world.mail if each.dpid != world.wiring.dpid["n"]]
        while world.mail:
            world.deliver()
        world.run_instances()
    assert world.send("f").path == ["a", "w", "s", "e", "z"]


@pytest.mark.parametrize("probe_interval_s", [0, 1])
def test_a_switch_that_never_connects_is_routed_round(tmp_path, probe_interval_s):
    world = World(square(), tmp_path / "state.db", probe_interval_s)
    for table in world.plane.tables.values():
        table.clear()
    world.offline.add("n")
    world.restart()
    world.add(planned("f", "", "a z")[0])
    world.wait(FIRST_CONNECT_GRACE_S + 3)
    world.assert_served("f")
    assert path(world) == "a w s e z"
    world.store.close()
