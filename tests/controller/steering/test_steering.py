"""Where packets end up, for routes that are easy to get wrong."""

from dataclasses import replace
from ipaddress import IPv4Network
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cluspr.errors import InputError
from cluspr.model import Flow, Link
from cluspr.wiring import HOST_PORT
from controller.state.records import ConflictError
from controller.steering.classifier import Claims, Classifier
from controller.steering.rules import tag
from tests.controller.networks import planned, request, square
from tests.controller.tables import Packet
from tests.controller.world import World


def rule_count(world):
    return sum(map(len, world.tables().values()))


@pytest.fixture
def world():
    network = square()
    return World(replace(network, links=(*network.links, Link("n", "s", 20, 100))))


@pytest.mark.parametrize(
    ("instances", "path", "waypoints"),
    [
        pytest.param("", "a w n e z", 0, id="empty chain"),
        pytest.param("", "a", 0, id="source is destination"),
        pytest.param("ids@n", "a w n w a", 0, id="there and back"),
        pytest.param("ids@n nat@n ids@n", "a w n e z", 0, id="one instance twice"),
        pytest.param("nat@n ids@n", "n", 0, id="all on one node"),
        pytest.param("ids@s nat@n proxy@s", "a w s w n w s e z", 0, id="links crossed twice"),
        pytest.param("nat@n nat@s ids@s", "a w n w s e z", 0, id="two NATs"),
        pytest.param("", "a w s e z", 1, id="the long way"),
        pytest.param("ids@n", "a w n spur n e z", 1, id="U-turn where no NF is"),
        pytest.param("ids@n ids@s", "a w n s e z", 0, id="a link that no shortest path uses"),
        pytest.param("", "a w n s n s e z", 4, id="that link three times"),
    ],
)
def test_a_route_is_followed_with_rules_by_its_chain(world, instances, path, waypoints):
    before = rule_count(world)
    flow, plan = planned("f", instances, path)
    world.add(flow, plan=plan)
    world.settle()
    world.assert_served("f")
    assert world.send("f").path == path.split()
    assert rule_count(world) - before == 6 + 4 * len(instances.split()) + 2 * waypoints


def test_two_flows_through_one_nat_get_their_own_replies(world):
    for name, port, instances, path in ("f", 1, "nat@n ids@n", "a w n e z"), ("g", 2, "nat@n ids@s", "spur n w s e z"):
        flow, plan = planned(name, instances, path, match={"protocol": "tcp", "src_port": port, "dst_port": 80})
        world.add(flow, plan=plan)
    world.settle()
    world.assert_served("f")
    world.assert_served("g")
    assert world.send("g").fields["ipv4_src"] == "100.64.0.2"


def test_an_nfs_own_answer_returns_through_the_nfs_before_it(world):
    flow, plan = planned("f", "nat@s proxy@n ids@n", "a w s w n e z")
    world.add(flow, plan=plan)
    world.settle()
    world.plane.answering.add("proxy@n")
    packet = world.send("f")
    assert (packet.fate, packet.node, packet.fields["ipv4_dst"]) == ("delivered", "a", world.wiring.host_ip("a"))
    assert [instance.id for instance, _ in packet.seen_by] == ["nat@s", "proxy@n", "nat@s"]


def test_a_host_gets_nothing_through_but_its_flows(world):
    world.add(request())
    world.settle()
    stray, tagged = (world.packet(world.coordinator.flows["f"]) for _ in range(2))
    stray.fields["udp_dst"] += 1
    tagged.fields = {"in_port": HOST_PORT, "eth_dst": tag(world.wiring.dpid["z"], flow=1, stop=2)}
    for packet in stray, tagged:
        assert (world.plane.carry(packet).fate, packet.path) == ("no rule", ["a"])


def deliver_all_but_to(world, node):
    slow = world.wiring.dpid[node]
    while others := [index for index, message in enumerate(world.mail) if message.dpid != slow]:
        world.deliver(others[0])
        world.run_instances()
        world.step()


@pytest.mark.parametrize("slow", ["a", "s", "n", "z"])
def test_a_new_flow_is_pending_and_delivers_nothing_until_its_last_switch_confirms(world, slow):
    flow, plan = planned("f", "ids@s nat@n", "a w s w n e z")
    world.add(flow, plan=plan)
    deliver_all_but_to(world, slow)
    record, packet = world.coordinator.flows["f"], world.send("f")
    assert (record.state, record.reason) == ("pending", f"waiting for switch {slow}")
    assert (packet.fate, packet.node) == ("no rule", slow)
    world.settle()
    world.assert_served("f")


def test_a_new_flow_on_running_instances_takes_one_round_of_messages(world):
    for name, port in ("first", 1), ("second", 2):
        world.settle()
        flow, plan = planned(name, "ids@s nat@n", "a w s w n e z", port)
        world.add(flow, plan=plan)
    for _ in range(len(world.mail)):
        world.deliver()
    world.step()
    world.assert_served("second")


def test_a_moving_flow_keeps_its_old_route_until_all_of_the_new_is_confirmed(world):
    flow, plan = planned("f", "nat@n", "a w n e z", max_delay_ms=6)
    world.add(flow, plan=plan)
    world.settle()
    world.kill_switch("n")
    world.wait(2)
    world.reconnect("n")
    while world.coordinator.flows["f"].placement.instances[0].node == "s":
        world.deliver()
        world.step()
    deliver_all_but_to(world, "z")
    packet = world.send("f")
    assert (packet.fate, [instance.node for instance, _ in packet.seen_by]) == ("delivered", ["s"])
    world.settle()
    world.assert_served("f")


def test_a_flow_waits_for_its_nfs(world):
    world.add(request())
    while world.mail:
        world.deliver()
        world.step()
    assert (world.coordinator.flows["f"].reason, world.send("f").path) == ("waiting for firewall-0 to start", ["a"])


def udp(**fields):
    return {"protocol": "udp", **fields}


@pytest.mark.parametrize(
    ("first", "second", "ends", "overlap"),
    [
        ({}, udp(dst_port=53), "az", True),
        (udp(src_port=1), udp(dst_port=2), "az", True),
        (udp(src_ip="10.0.1.0/24"), udp(src_ip="10.0.1.7"), "az", True),
        (udp(dst_ip="0.0.0.0/0"), udp(), "as", True),
        ({}, {}, "za", True),
        (udp(), udp(dst_port=53), "za", True),
        (udp(src_port=1, dst_port=2), udp(src_port=2, dst_port=1), "za", True),
        (udp(), {"protocol": "tcp"}, "az", False),
        (udp(dst_port=1), udp(dst_port=2), "az", False),
        (udp(src_ip="10.0.1.0/25"), udp(src_ip="10.0.1.128/25"), "az", False),
        ({}, {}, "as", False),
        (udp(dst_port=53), udp(dst_port=53), "za", False),
    ],
)
def test_classifiers_may_not_overlap(world, first, second, ends, overlap):
    flows = request("first", match=first), request("second", src=ends[0], dst=ends[1], match=second)
    world.add(flows[0])
    if overlap:
        with pytest.raises(ConflictError, match="overlaps flow 'first'"):
            world.add(flows[1])
        world.remove("first")
    world.add(flows[1])
    world.settle()
    for name in world.coordinator.flows:
        world.assert_served(name)


def test_a_flow_to_its_own_node_leaves_the_host(world):
    world.add(request(dst="a"))
    assert world.coordinator.flows["f"].classifier.dst_ip == "10.0.1.2"
    with pytest.raises(InputError, match=r"never leaves it; it reaches itself through the network at 10\.0\.1\.2"):
        world.add(request("g", dst="a", match={"dst_ip": "10.0.1.1"}))


def test_replies_follow_what_an_nf_declares_and_not_its_name():
    claims, flow = Claims(rewriters={"mynat"}), Flow("f", "a", "z", ("mynat",), 1)
    back, everything = Flow("g", "z", "a", ("mynat",), 1), Classifier("any", "10.0.1.1", "10.0.2.1")
    claims.add(flow, everything)
    assert claims.rival(back, everything.replies()) is None
    claims.add(replace(flow, id="named", chain=("nat",)), everything)
    assert claims.rival(back, everything.replies()) == "named"


def test_a_prefix_takes_all_its_addresses(world):
    world.add(request(match={"src_ip": "10.0.1.0/25"}))
    world.settle()
    sent = [Packet.from_host("a", "icmp", f"10.0.1.{last}", "10.0.2.1", 0, 0) for last in (127, 128)]
    assert [world.plane.carry(packet).fate for packet in sent] == ["delivered", "no rule"]


PORTS, ADDRESSES = st.sampled_from([None, 1, 2]), st.sampled_from(["10.0.0.1", "10.0.0.2", "10.0.0.0/31"])
CLASSIFIERS = st.builds(Classifier, st.just("udp"), ADDRESSES, ADDRESSES, PORTS, PORTS)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(CLASSIFIERS, CLASSIFIERS, st.booleans())
def test_the_index_finds_the_overlaps_that_trying_every_packet_does(first, second, opposite):
    def packets(each):
        ports = [[port] if port else [1, 2, 3] for port in (each.src_port, each.dst_port)]
        return set(product(IPv4Network(each.src_ip), IPv4Network(each.dst_ip), *ports))

    def clash(asking, answering):
        by_chance = asking.dst_port and not answering.src_port
        return not by_chance and packets(asking) & packets(answering.replies())

    claims = Claims(rewriters=())
    claims.add(Flow("first", "a", "z", (), 1), first)
    rival = claims.rival(Flow("second", *("za" if opposite else "az"), (), 1), second)
    expected = (clash(first, second) or clash(second, first)) if opposite else packets(first) & packets(second)
    assert rival == ("first" if expected else None)
