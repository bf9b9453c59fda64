"""Each kind of traffic, and timed events, on real packets."""

import socket
from subprocess import PIPE, Popen

import dpkt
import pytest

from cluspr.model import Flow
from cluspr.traffic import Event
from emulation.measure.all_at_once import deploy, measure
from emulation.measure.fidelity import Meter
from emulation.measure.senders.sockets import BUFFER_BYTES, force_buffers_of
from tests.emulation.measure.test_captures import ethernet, ip, udp
from tests.live.support import events, hand_plan

pytestmark = pytest.mark.live

PATH = "west hub far east"


def deployed(testbed, routes, sender="auto"):
    """`routes` maps a flow's id to its instances, its rate and its traffic."""
    flows = [
        Flow(name, "west", "east", tuple(each.split("@")[0] for each in chain.split()), rate_mbps, traffic=traffic)
        for name, (chain, rate_mbps, traffic) in routes.items()
    ]
    deploy(testbed, flows, hand_plan({name: (chain, PATH) for name, (chain, _, _) in routes.items()}), sender)
    return flows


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
    measurements = measure(testbed, deployed(testbed, routes, "builtin"), 2, sender="builtin")
    constant, poisson, tcp, http, pcap = measurements.flows
    assert [" ".join(flow.seen_by) for flow in measurements.flows] == [chain for chain, _, _ in routes.values()]
    for flow, packets in (constant, 179), (poisson, 1250), (pcap, 98):
        assert flow.sent == pytest.approx(packets, rel=0.15) and flow.lost == 0
        assert 16 <= flow.spread.least_ms < 19
    assert constant.iperf_delay_ms >= 16
    # At 70% load, a twentieth of the packets wait 4.5 ms or more. The burst allowance would let all through at once.
    assert poisson.spread.p95_ms - poisson.spread.least_ms > 2.5
    assert 4 < tcp.tcp.goodput_mbps < 10 and tcp.tcp.round_trip_ms >= 32
    assert http.tcp.requests > 10 and http.tcp.failed_requests == 0 and http.tcp.response_p50_ms > 64
    assert events(testbed, "alert")


def test_events_happen_on_time_show_in_the_timeline_and_are_undone(testbed):
    flows = deployed(testbed, {"watched": ("nat@hub", 2, None)})
    shapes, link = dict(testbed.datapath.shapes), ("far", "east")
    planned = [
        Event(0.6, "set-link", link, delay_ms=43),
        Event(1.4, "set-link", link, loss_percent=50),
        Event(1.9, "kill-instance", instance="nat"),
        Event(1.9, "kill-instance", instance="nat-99"),
        Event(60, "cut-link", link),
    ]
    measurements = measure(testbed, flows, 2, events=planned)
    line = measurements.timeline

    def during(series, start_s, stop_s):
        return series[round(start_s / line.step_s) : round(stop_s / line.step_s)]

    assert min(filter(None, during(line.delay_ms, 0, 0.5))) < 20
    assert 56 <= min(filter(None, during(line.delay_ms, 0.9, 1.3))) < 60
    assert not any(during(line.loss_share, 0, 1.3)) and any(during(line.loss_share, 1.4, 1.9))
    assert [each.what for each in measurements.events][2:] == ["kill-instance nat@hub"]
    assert "nat-99) did not happen" in measurements.notes[0] and "ended before 1 of its events" in measurements.notes[1]
    assert measurements.losses["unexplained"] == 0 and testbed.datapath.shapes == shapes


def test_a_lossy_link_is_not_taken_for_dead_and_each_loss_has_its_cause(testbed):
    flows, link = deployed(testbed, {"watched": ("", 1, None)}), ("far", "east")
    lossy = measure(testbed, flows, 2, events=[Event(0.1, "set-link", link, loss_percent=90)])
    assert lossy.losses["link_loss"] == lossy.flows[0].lost > 100 and not testbed.client.events()["events"]
    testbed.datapath.cut_link(*link, silent=True)
    try:
        cut = measure(testbed, flows, 0.6)
    finally:
        testbed.datapath.restore_link(*link)
    assert cut.losses["link_down"] + cut.losses["no_rule"] == cut.flows[0].lost > 10, cut.losses


def test_each_loss_at_a_cut_that_takes_the_ports_down_has_its_cause(testbed):
    flows = deployed(testbed, {"watched": ("", 5, None)})
    cut = measure(testbed, flows, 0.6, events=[Event(0.2, "cut-link", ("far", "east"))])
    assert cut.losses["link_down"] + cut.losses["no_rule"] == cut.flows[0].lost > 10, cut.losses


def test_each_loss_has_its_cause_when_a_silent_cut_is_mended_and_the_route_returns(testbed):
    flows, link = deployed(testbed, {"watched": ("", 2, None)}), ("far", "east")
    planned = [Event(0.1, "cut-link", link, silent=True), Event(4, "restore-link", link)]
    mended = measure(testbed, flows, 6, events=planned)
    assert (max(mended.timeline.loss_share[:50]), mended.timeline.loss_share[-5]) == (1, 0)
    assert mended.losses["unexplained"] == 0, mended.losses


def test_a_cut_beside_the_path_is_blamed_for_none_of_the_packets_that_pass_it(testbed):
    flows, meter = deployed(testbed, {"watched": ("nat@hub", 2, None)}), Meter(testbed)
    (flow,) = measure(testbed, flows, 1, events=[Event(0.1, "cut-link", ("hub", "spur"))]).flows
    probes_at_most = 10
    assert meter.failure_notes() and flow.lost == 0 and meter.drops()["link_down"] <= probes_at_most < flow.sent / 10


def test_another_programs_socket_gets_room_beyond_the_machines_limit():
    with socket.socket(type=socket.SOCK_DGRAM) as theirs, Popen(["cat"], stdin=PIPE, pass_fds=[theirs.fileno()]) as cat:
        force_buffers_of(cat.pid)
        assert theirs.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) >= BUFFER_BYTES
