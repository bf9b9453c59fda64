"""The soak, and that its checks catch what they are for and nothing else."""

import re
import time

import pytest

from cluspr.formats import to_json
from cluspr.model import Instance, Plan, Route
from cluspr.wiring import HOST_PORT, NF_PORT, Wiring
from emulation import Testbed
from scripts.rigs.leaks import await_rules_and_processes, usage
from scripts.rigs.observer import UDP_PORTS, Kind, Observer
from scripts.rigs.observing import api, until
from scripts.rigs.outages import ping_through
from scripts.rigs.promises import misdeeds
from scripts.rigs.soak import Soak
from scripts.rigs.tampering import Tampering, pipelines
from scripts.soak import NETWORK

pytestmark = pytest.mark.live

PORT = Wiring(NETWORK.nodes, NETWORK.links).port
CHAIN = {"firewall": "w", "ids": "w", "nat": "n"}
REQUEST = {"id": "f", "src": "a", "dst": "z", "chain": list(CHAIN), "rate_mbps": 1, "match": {"protocol": "any"}}
DATAGRAM, SEGMENT = Kind("a", "z", "udp", UDP_PORTS[0]), Kind("a", "z", "tcp", 8001)
PUSHED = "tcp,tcp_flags=+psh"


@pytest.fixture(scope="module")
def running():
    with Testbed(NETWORK) as net:
        yield net


@pytest.fixture
def net(running):
    running.use_algorithm("icluspr")
    yield running
    log = running.controller.log()
    assert "Traceback" not in log and "ERROR" not in log, log


class Watched:
    """One flow along a, w, n, e, z, whose controller is frozen so that it undoes nothing."""

    def __init__(self, net, observer):
        self._net, self.observer = net, observer
        instances = tuple(Instance(name, name, node) for name, node in CHAIN.items())
        plan = Plan("by hand", instances, (Route("f", tuple(CHAIN), tuple("awnez"), 6),))
        api(net).add_flows([REQUEST], plan=to_json(plan), wait_s=60)
        self._types = {each["number"]: each["type"] for each in api(net).instances()["instances"]}
        until(lambda: all(each.answered for each in observer.look(1).values()))
        net.controller.freeze()

    def add_rule(self, node, rule):
        self._net.switch(node).ofctl("add-flow", f"cookie=7,priority=99,{rule}")

    def follow(self, kind, patience_s, is_enough):
        """The first Sighting that, with its late packets, is what a test has waited for."""

        def attempt():
            sighting = self.observer.look(patience_s)[kind]
            time.sleep(0.5)
            self.observer.look(0.01)
            return is_enough(sighting) and sighting

        return until(attempt, timeout_s=30)

    def passed(self, sighting):
        return [(trip.role, [self._types[each.instance] for each in trip.visits]) for trip in sighting.trips.values()]

    def misdeeds(self, kind, sighting):
        return " ".join(misdeeds(kind, sighting, [REQUEST], self._types))


@pytest.fixture
def watched(net):
    with Observer(net, [("a", "z")]) as observer:
        yield Watched(net, observer)
    for link in NETWORK.links:
        net.link(link.a, link.b).set(delay_ms=link.delay_ms)
    for node in NETWORK.nodes:
        net.switch(node.id).ofctl("del-flows", "cookie=7/-1")
    net.controller.restore()


def test_the_icmp_error_that_quotes_a_late_answer_is_not_taken_for_the_datagram(net, watched):
    net.link("e", "z").set(delay_ms=60)
    sighting = watched.follow(DATAGRAM, 0.02, lambda sighting: sighting.delivered("error"))
    assert watched.passed(sighting) == [("question", [*CHAIN]), ("answer", [*CHAIN][::-1]), ("error", [*CHAIN])]
    assert not sighting.answered and not watched.misdeeds(DATAGRAM, sighting)


def test_an_answer_that_really_enters_the_chain_again_is_caught(net, watched):
    """It is seen where that ICMP error would be, and is lost before the NAT."""
    gate = next(rule for rule in net.switch("a").rules() if "priority=40," in rule)
    tag = re.search(r"set_field:\S+?->eth_dst", gate)[0]
    watched.add_rule("a", f"table=3,udp,metadata={HOST_PORT},actions=output:{HOST_PORT},{tag},IN_PORT")
    watched.add_rule("n", f"udp,in_port={PORT['n']['w']},nw_dst={net['a'].ip},actions=drop")
    again = ("answer", ["nat", "ids", "firewall", "firewall", "ids"])
    sighting = watched.follow(DATAGRAM, 1, lambda sighting: again in watched.passed(sighting))
    assert "the answer of" in watched.misdeeds(DATAGRAM, sighting)


@pytest.mark.parametrize("kind, match", [(DATAGRAM, "udp"), (SEGMENT, PUSHED)], ids=["udp", "tcp"])
@pytest.mark.parametrize(
    "node, rule",
    [
        ("a", f"table=3,metadata={PORT['a']['w']},actions=output:{PORT['a']['w']},output:{PORT['a']['w']}"),
        ("z", f"table=3,metadata={HOST_PORT},actions=output:{HOST_PORT},output:{HOST_PORT}"),
        ("w", f"in_port={NF_PORT},actions=dec_ttl,IN_PORT"),
    ],
    ids=["doubled before the chain", "doubled after it", "in a loop"],
)
def test_a_packet_that_is_duplicated_or_loops_is_caught(watched, kind, match, node, rule):
    watched.add_rule(node, f"{match},{rule}")
    complaint = f"the question of {kind} has looped or was duplicated"
    assert watched.follow(kind, 0.3, lambda sighting: complaint in watched.misdeeds(kind, sighting))


def test_a_packet_that_skips_an_nf_is_caught_even_if_it_comes_late(net, watched):
    net.link("e", "z").set(delay_ms=150)
    watched.add_rule("n", f"udp,in_port={PORT['n']['w']},actions=output:{PORT['n']['e']}")
    watched.add_rule("e", f"udp,in_port={PORT['e']['n']},actions=output:{PORT['e']['z']}")
    watched.add_rule("z", f"udp,in_port={PORT['z']['e']},actions=output:{HOST_PORT}")
    complaint = "came through ['firewall', 'ids'],"
    assert watched.follow(DATAGRAM, 0.01, lambda sighting: complaint in watched.misdeeds(DATAGRAM, sighting))


def test_a_segment_that_tcp_sends_again_is_no_duplicate(watched):
    watched.add_rule("z", f"{PUSHED},actions=drop")
    sighting = watched.follow(SEGMENT, 1, lambda sighting: len(sighting.trips) > 1 and not sighting.arrived)
    assert watched.passed(sighting)[:2] == [("question", [*CHAIN])] * 2
    assert not watched.misdeeds(SEGMENT, sighting)


def test_an_observer_that_is_held_up_between_two_hosts_sees_the_visits_in_order(net, watched):
    class SlowTaps(dict):
        def items(self):
            for tap, place in super().items():
                yield tap, place
                time.sleep(0.4 if place == ("w", True) else 0)

    net.link("a", "w").set(delay_ms=150)
    watched.observer._taps = SlowTaps(watched.observer._taps)
    sighting = watched.follow(DATAGRAM, 0.01, lambda sighting: sighting.arrived)
    assert watched.passed(sighting)[0] == ("question", [*CHAIN])


@pytest.mark.parametrize("match", [None, "table=1"], ids=["emptied", "foreign rule"])
def test_tables_that_are_mended_late_are_caught(net, match):
    pipeline, earlier = pipelines(net)["w"], len(net.controller.events())
    net.controller.freeze()
    tampering = Tampering(net, "w", match, within_s=0.2)
    until(lambda: tampering.is_over([]))
    assert len(list(tampering.remains(pipeline, []))) == 2
    net.controller.restore()
    until(lambda: not list(tampering.remains(pipeline, net.controller.events()[earlier:])))
    event, tables = tampering.failings(net.controller.events()[earlier:], ())
    assert "came after" in event and "still differed" in tables


def test_a_link_that_is_declared_down_at_a_changed_switch_needs_a_fault_of_its_own(net):
    def news():
        return net.controller.events()[earlier:]

    earlier = len(net.controller.events())
    tampering = Tampering(net, "w", None, within_s=60)
    until(lambda: tampering.is_over(news()))
    net.link("w", "n").cut()
    try:
        until(lambda: any(event["kind"] == "link_down" for event in news()))
    finally:
        net.link("w", "n").restore()
    (failing,) = tampering.failings(news(), ())
    assert "between w and n is down" in failing
    assert not list(tampering.failings(news(), [frozenset("wn")]))


def test_a_controller_that_is_cut_off_and_frozen_costs_no_packet_and_no_nf(net):
    def begin():
        for node in NETWORK.nodes:
            net.switch(node.id).disconnect()
        time.sleep(0.1)
        net.controller.freeze()

    def end():
        net.controller.restore()
        time.sleep(0.3)  # it wakes to find that no switch has been there for seconds
        for node in NETWORK.nodes:
            net.switch(node.id).restore()

    net.add_flow("a", "z", ["firewall", "nat"], protocol="icmp")
    assert ping_through(net, "a", "z", begin, end, 3) > 30


def test_a_short_soak(net):
    before = usage(net)
    with Observer(net, [("a", "z"), ("z", "a"), ("b", "b")]) as observer:
        soak = Soak(net, observer, seed=1, longest_fault_s=0.3, restore_s=30)
        while not all(soak.counts[fault.__name__] for fault in soak.faults):
            soak.round()
        soak.finish()
    await_rules_and_processes(net, before)
    assert soak.counts["delivered as planned"] > 10 < soak.counts["kept out"]
