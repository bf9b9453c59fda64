"""Each kind of traffic, and timed events, on real packets."""

import time
from dataclasses import replace

import dpkt
import pytest

from cluspr.formats import to_json
from cluspr.model import Flow
from cluspr.traffic import Event
from emulation import Testbed
from scripts.rigs.observing import api, until
from tests.emulation.measure.test_captures import ethernet, ip, udp
from tests.live.support import BUSY_MS, NETWORK, events, hand_plan, output

pytestmark = pytest.mark.live


def deploy(testbed, routes, path="west hub far east"):
    """`routes` maps a flow's id to its instances, its rate and its traffic."""
    flows = [
        Flow(name, "west", "east", tuple(each.split("@")[0] for each in chain.split()), rate_mbps, traffic=traffic)
        for name, (chain, rate_mbps, traffic) in routes.items()
    ]
    testbed.add_flows(flows, plan=hand_plan({name: (chain, path) for name, (chain, _, _) in routes.items()}))


@pytest.fixture
def link(testbed):
    """The last one on the way."""
    yield (link := testbed.link("far", "east"))
    link.restore()
    link.set(loss_percent=0)


def test_every_kind_of_traffic_is_measured_in_its_own_terms(testbed, tmp_path):
    with open(tmp_path / "it.pcap", "wb") as file:
        capture = dpkt.pcap.Writer(file)
        capture.writepkt(ethernet(udp(b"SPLIT-ACROSS-SEGMENTS" + bytes(900))), ts=1)
        capture.writepkt(ethernet(ip(dpkt.tcp.TCP(sport=4000, dport=22))), ts=2)
    routes = {
        "constant": ("firewall@hub nat@far", 1, None),
        "poisson": ("dpi@hub", 7, "poisson"),
        "tcp": ("firewall@far", 1, "tcp"),
        "http": ("proxy@hub nat@far", 2, "http"),
        "pcap": ("ids@hub nat@far", 0.2, str(tmp_path / "it.pcap")),
    }
    path = "west hub detour far east"
    # It names no ports, and so has room for iperf beside the built-in sender.
    wide = {"id": "constant", "src": "west", "dst": "east", "chain": ["firewall", "nat"], "rate_mbps": 1}
    wide["match"] = {"protocol": "udp", "dst_ip": testbed["east"].ip[:-1] + "9"}
    api(testbed).add_flows([wide], plan=to_json(hand_plan({"constant": (routes["constant"][0], path)})), wait_s=60)
    deploy(testbed, {name: route for name, route in routes.items() if name != "constant"}, path)
    measurements = testbed.measure(2, sender="builtin")
    constant, poisson, tcp, http, pcap = measurements.flows
    assert [" ".join(flow.seen_by) for flow in measurements.flows] == [chain for chain, _, _ in routes.values()]
    for flow, packets in (constant, 179), (poisson, 1250), (pcap, 98):
        assert flow.sent == pytest.approx(packets, rel=0.15) and flow.lost == 0
        assert 36 <= flow.spread.least_ms < 36 + BUSY_MS
    assert constant.iperf_delay_ms >= 36
    # At 70% load, a twentieth of the packets wait 4.5 ms or more. The burst allowance would let all through at once.
    assert poisson.spread.p95_ms - poisson.spread.least_ms > 2.5
    assert 4 < tcp.tcp.goodput_mbps < 10 and tcp.tcp.round_trip_ms >= 72
    assert http.tcp.requests > 10 and http.tcp.failed_requests == 0 and http.tcp.response_p50_ms > 144
    assert events(testbed, "alert")


def test_events_happen_on_time_show_in_the_timeline_and_are_undone():
    ends, dilation = ("far", "east"), 5
    planned = (
        Event(0.15, "set-link", ends, delay_ms=23),
        Event(0.35, "set-link", ends, loss_percent=50),
        Event(0.45, "kill-instance", instance="nat"),
        Event(0.45, "kill-instance", instance="nat-99"),
        Event(60, "cut-link", ends),
    )
    with Testbed(replace(NETWORK, events=planned), dilation=dilation) as net:
        deploy(net, {"watched": ("nat@hub", 8, None)})
        measurements = net.measure(0.5 * dilation)
        afterwards = [(link.delay_ms, link.loss_percent) for link in (net.link(*ends), net.link(*ends[::-1]))]
    line = measurements.timeline

    def during(series, start_s, stop_s):
        return series[round(start_s / line.step_s) : round(stop_s / line.step_s)]

    assert 16 <= min(filter(None, during(line.delay_ms, 0, 0.12))) < 16 + BUSY_MS / dilation
    assert 36 <= min(filter(None, during(line.delay_ms, 0.19, 0.32))) < 36 + BUSY_MS / dilation
    assert not any(during(line.loss_share, 0, 0.32)) and any(during(line.loss_share, 0.35, 0.42))
    assert [each.what for each in measurements.events][2:] == ["kill-instance nat@hub"]
    assert "nat-99) did not happen" in measurements.notes[0] and "ended before 1 of its events" in measurements.notes[1]
    assert measurements.losses["unexplained"] == 0 and afterwards == [(3, 0)] * 2


def test_a_lossy_link_is_not_taken_for_dead_and_each_loss_has_its_cause(testbed, link):
    deploy(testbed, {"watched": ("", 1, None)})
    with testbed.send(duration_s=2) as traffic:
        link.set(loss_percent=90)
        lossy = traffic.wait()
    assert lossy.losses["link_loss"] == lossy.flows[0].lost > 100 and not testbed.controller.events()


@pytest.mark.parametrize("silent", [False, True])
def test_each_loss_at_a_cut_has_its_cause(testbed, link, silent):
    deploy(testbed, {"watched": ("", 5, None)})
    with testbed.send() as traffic:
        time.sleep(0.2)
        link.cut(silent=silent)
        time.sleep(0.4)
    cut = traffic.measurements
    assert cut.losses["link_down"] + cut.losses["no_rule"] == cut.flows[0].lost > 10, cut.losses


def test_each_loss_has_its_cause_when_a_silent_cut_is_mended_and_the_route_returns(testbed, link):
    deploy(testbed, {"watched": ("", 2, None)})
    with testbed.send() as traffic:
        link.cut(silent=True)
        testbed.flow("watched").wait_until(lambda flow: flow.state == "unserved")
        time.sleep(0.5)
        link.restore()
        testbed.flow("watched").wait_until(lambda flow: flow.state == "active")
        time.sleep(1)
    mended = traffic.measurements
    shares = [share for share in mended.timeline.loss_share if share is not None]
    assert (max(shares), shares[-1]) == (1, 0)
    assert mended.losses["unexplained"] == 0, mended.losses


def test_a_cut_beside_the_path_is_blamed_for_none_of_the_packets_that_pass_it(testbed):
    """The receiving host throws every other packet away, a loss for which the network has no cause."""
    deploy(testbed, {"watched": ("nat@hub", 2, None)})
    rule = "chain c { type filter hook prerouting priority 0; iif eth0 numgen inc mod 2 == 1 drop; }"
    output(testbed["east"], ["nft", f"table ip halve {{ {rule}; }}"])
    try:
        with testbed.send() as traffic:
            testbed.link("hub", "spur").cut()
            until(testbed.controller.events)
            time.sleep(2)
    finally:
        testbed.link("hub", "spur").restore()
        output(testbed["east"], "nft delete table ip halve")
    measurements, probes_at_most = traffic.measurements, 10
    assert "The controller handled" in " ".join(measurements.notes)
    assert measurements.losses["link_down"] <= probes_at_most < measurements.losses["unexplained"] / 10
