"""New flows that meet a broken host or a failure, and those that end."""

from dataclasses import replace
from itertools import pairwise

import pytest

from cluspr.model import Link, Node
from controller import coordinator
from controller.flows import lifecycle
from controller.flows.arrivals import NODES_TRIED
from controller.flows.hosts import FIRST_BAR_S
from controller.state.records import ConflictError
from tests.controller.networks import request, square
from tests.controller.world import World


def nodes(world, flow_id):
    return [instance.node for instance in world.coordinator.flows[flow_id].route.instances]


def test_new_flows_avoid_a_node_where_nfs_do_not_start(world):
    world.broken_nodes.add("n")
    for port in range(5000, 5003):
        world.add(request(f"f{port}", port, rate_mbps=10, max_delay_ms=6))
        world.settle()
        world.assert_served(f"f{port}")
    assert len(world.events("instance_failed")) == 1


def test_a_faulty_type_fails_its_flow_soon_and_takes_no_host_from_others():
    spokes = [f"h{index}" for index in range(8)]
    network = square()
    world = World(
        replace(
            network,
            nodes=(*network.nodes, *(Node(name, "core", 2, 4) for name in spokes)),
            links=(*network.links, *(Link("w", name, 9, 100) for name in spokes)),
        )
    )
    world.broken_types.add("ids")
    world.add(request("bad", chain=["ids"], max_delay_ms=6))
    world.settle()
    assert world.states() == {"bad": "failed"} and "could not be started" in world.coordinator.flows["bad"].reason
    assert len(world.events("instance_failed")) == NODES_TRIED
    world.add(request("good", 5001, max_delay_ms=6))
    world.settle()
    assert nodes(world, "good") == ["n"]


def test_a_mended_nf_can_be_tried_at_once(world):
    world.broken_types.add("firewall")
    world.add(request("f"))
    world.settle()
    world.broken_types.clear()
    world.add(request("g", 5001))
    world.settle()
    assert world.states() == {"f": "failed", "g": "active"}


def test_a_flow_tries_a_broken_node_ever_more_rarely_and_keeps_what_works():
    world = World(square(), probe_interval_s=0)
    world.serve("f", "nat@n", "a w n e z", max_delay_ms=6)
    world.broken_nodes.add("n")
    world.kill_instance("nat@n")
    world.settle()
    processes, tries = dict(world.plane.processes), [world.now]
    while len(tries) < 4:
        failures = len(world.events("move_failed"))
        world.now += 1
        world.settle()
        world.assert_served("f")
        tries += [world.now] * (len(world.events("move_failed")) - failures)
    assert [round(b - a) for a, b in pairwise(tries)] == [FIRST_BAR_S, 2 * FIRST_BAR_S, 4 * FIRST_BAR_S]
    assert world.plane.processes == processes
    world.broken_nodes.clear()
    world.now += 8 * FIRST_BAR_S
    world.wait(0.5)
    assert nodes(world, "f") == ["n"]


@pytest.mark.parametrize(("down", "reason"), [("z", "switch z is down"), ("e", "no working path leads from a to z")])
def test_a_flow_that_is_added_during_a_failure_waits_for_its_end(world, down, reason):
    world.kill_switch(down)
    world.add(request("f"), request("too fast", 5001, rate_mbps=11))
    world.settle()
    assert world.states() == {"f": "unserved", "too fast": "rejected"}
    assert world.coordinator.flows["f"].reason == reason and "11 Mbit/s" in world.coordinator.flows["too fast"].reason
    world.restart()
    world.reconnect(down)
    world.settle()
    world.assert_served("f")


def test_rejected_flows_are_forgotten_and_keep_no_flow_out(world, monkeypatch):
    monkeypatch.setattr(lifecycle, "ENDED_KEPT", 3)
    monkeypatch.setattr(coordinator, "MAX_NUMBER", 4)
    for port in range(5000, 5004):
        world.add(request(f"r{port}", port, rate_mbps=11))
    world.settle()
    assert list(world.states()) == ["r5001", "r5002", "r5003"]
    world.add(*(request(f"f{port}", port) for port in range(6000, 6003)))
    world.settle()
    assert list(world.states()) == ["r5003", "f6000", "f6001", "f6002"]
    with pytest.raises(ConflictError, match="at most 4"):
        world.add(request("g", 7000), request("h", 7001))
    world.now += lifecycle.ENDED_KEPT_S + 1
    world.step()
    world.restart()
    assert list(world.states()) == ["f6000", "f6001", "f6002"]


def test_replies_are_steered_by_what_an_nf_declares_and_not_by_its_name():
    world = World(square(), rewriters=frozenset({"proxy"}))
    gates = {}
    for port, name in enumerate(("proxy", "nat"), start=5000):
        world.add(request(name, port, chain=[name]))
        world.settle()
        public = f"100.64.0.{world.coordinator.flows[name].number}"
        gates[name] = any(("ipv4_dst", public) in match for _, _, match in world.tables()["z"])
    assert gates == {"proxy": True, "nat": False}
