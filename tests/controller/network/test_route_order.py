"""Whatever fails, and whichever switches answer, no packet for any switch can circle."""

import random
from dataclasses import replace
from itertools import pairwise

import pytest

from cluspr.model import Link, Node, Scenario
from controller.steering.rules import Table, tag
from tests.controller.networks import planned, square
from tests.controller.tables import Packet
from tests.controller.world import World


def assert_no_loop(world):
    for start in world.wiring.dpid:
        for target, dpid in world.wiring.dpid.items():
            packet = world.plane.carry(Packet(start, {"in_port": 99, "eth_dst": tag(dpid, flow=999)}, [start]))
            assert packet.fate != "loop", f"a packet for {target} circles: {packet.path[:12]}"


def ring_with_chords(rng):
    names = "abcdefg"
    pairs = set(pairwise(names)) | {("a", "g")}
    pairs |= {tuple(sorted(rng.sample(names, 2))) for _ in range(2)}
    links = (Link(a, b, rng.choice([1, 2, 5]), 100) for a, b in sorted(pairs))
    return Scenario(tuple(Node(name, "access") for name in names), tuple(links))


@pytest.mark.parametrize("seed", [*range(7), 90])
def test_no_order_of_failures_refusals_and_answers_makes_a_loop(seed, tmp_path):
    rng = random.Random(seed)
    world = World(scenario := ring_with_chords(rng), tmp_path / "state.db", probe_interval_s=0)
    intact, nodes, stubborn = world.tables(), list(world.wiring.dpid), set()
    world.refuses = lambda node, rule: node in stubborn and rng.random() < 0.7
    for _ in range(25):
        link, node = rng.choice(scenario.links), rng.choice(nodes)
        action, *arguments = rng.choice(
            [
                *[(world.cut, link.a, link.b), (world.mend, link.a, link.b), (world.reconnect, node)] * 2,
                *[(world.kill_switch, node), (world.disconnect, node), (world.restart,)],
                (stubborn.symmetric_difference_update, {node}),
            ]
        )
        action(*arguments)
        for _ in range(rng.choice([1, 4, 30])):
            world.step()
            if world.mail:
                world.deliver(rng.randrange(len(world.mail)))
                assert_no_loop(world)
    stubborn.clear()
    for link in scenario.links:
        world.mend(link.a, link.b)
    for node in nodes:
        world.reconnect(node)
    world.wait(6)
    assert world.coordinator.fabric.ready and world.tables() == intact
    world.store.close()


def test_a_switch_that_refuses_its_new_route_is_sent_nothing_until_it_takes_it():
    world = World(square())
    flow, plan = planned("f", "", "spur n e z")
    world.add(flow, plan=plan)
    world.settle()
    # After the cut n's way to z is through w, whose own way is still through n.
    world.refuses = lambda node, rule: node == "w" and rule.key[0] == Table.ROUTE
    world.cut("n", "e")
    world.wait(20)
    assert_no_loop(world)
    assert world.states() == {"f": "pending"}
    world.refuses = lambda node, rule: False
    world.wait(6)
    world.assert_served("f")


def test_a_detour_is_kept_while_the_way_back_needs_a_switch_that_is_out_of_touch():
    world = World(square())
    flow, plan = planned("f", "", "a w n e z")
    world.add(flow, plan=plan)
    world.cut("n", "e")
    world.settle()
    world.mend("n", "e")
    world.disconnect("n")
    world.wait(20)
    assert world.send("f").fate == "delivered"


def test_switches_that_hold_another_networks_routes_are_put_right():
    rng = random.Random(1)
    world = World(scenario := ring_with_chords(rng))
    for _ in range(10):
        links = tuple(replace(link, delay_ms=rng.choice([1, 4, 9])) for link in scenario.links)
        world.logic.set_network(replace(world.coordinator.setup, links=links), True, world.now)
        world.step()
        while world.mail:
            world.deliver(rng.randrange(len(world.mail)))
            assert_no_loop(world)
            world.step()
        assert world.tables() == World(replace(scenario, links=links)).tables()
