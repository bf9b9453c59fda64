import math

import pytest

from cluspr.clock import Clock
from emulation.measure.judging.tally import Sent, Tally
from emulation.measure.senders.streams import Packets, Report, Transfer, frame_bytes

TENFOLD = Clock(dilation=10)


def packets(delays_s, **more):
    """One of 1,250 bytes every 10 ms, which is 1 Mbit/s."""
    return Packets([1000.001 + n / 100 for n in range(len(delays_s))], delays_s, [1250] * len(delays_s), **more)


def tallied(kind, *observations, plans=((0, 5),), **times):
    tally = Tally(TENFOLD, 1000, 10)
    tally.add(Sent("f", kind, 10, list(plans), list(observations), began=1000), **times)
    return tally


def test_figures_are_in_the_scenarios_time():
    tally = tallied("constant", packets([0.05, 0.07] * 250 + [math.nan] * 100 + [0.06] * 400))
    (flow,), line = tally.flows, tally.timeline(10)
    assert (flow.measured_delay_ms, flow.sent, flow.lost) == (6, 1000, 100)
    assert (flow.spread.least_ms, flow.spread.p50_ms, flow.spread.p99_ms) == (5, 6, 7)
    assert flow.spread.jitter_ms == pytest.approx(999 / 899, abs=1e-4)
    assert (line.step_s, len(line.delay_ms)) == (0.01, 100)
    assert (line.delay_ms[20], line.planned_delay_ms[20], line.loss_share[20], line.throughput_mbps[20]) == (
        6,
        5,
        0,
        10,
    )
    assert (line.delay_ms[55], line.loss_share[55], line.throughput_mbps[55]) == (None, 1, 0)


def test_a_flow_that_moves_is_measured_against_the_route_that_each_packet_had():
    (flow,) = tallied("constant", packets([0.05] * 250 + [0.25] * 750), plans=[(0, 5), (1002.5, 25)]).flows
    assert flow.planned_delay_ms == flow.measured_delay_ms == 20


def test_only_packets_before_the_first_event_are_calm():
    tally = tallied(
        "constant",
        packets([math.nan] + [0.05] * 499 + [math.nan] * 10 + [0.3] * 490),
        first_event_at=1005,
        kills_at=[900, 1005],
    )
    assert tally.calm_flows[0].measured_delay_ms == 5 < tally.flows[0].measured_delay_ms
    assert tally.lost_to_kills == 10


def test_iperf_gives_its_own_mean_and_beside_the_built_in_sender_it_is_the_check():
    by_iperf = packets([0.05] * 10, by_iperf=Report(11, 0, 52))
    assert tallied("constant", by_iperf).flows[0].measured_delay_ms == 5.2
    (flow,) = tallied("constant", by_iperf, packets([0.051] * 10)).flows
    assert (flow.measured_delay_ms, flow.iperf_delay_ms, flow.sent) == (5.1, 5.2, 21)


def test_goodput_and_response_times():
    bulk = tallied("tcp", Transfer([1002, 1006, 1011], [1e6, 1e6, 1e6], retransmissions=3, round_trip_s=0.2))
    assert (bulk.flows[0].tcp.goodput_mbps, bulk.flows[0].tcp.round_trip_ms) == (20, 20)
    http = tallied("http", Transfer([1002], [1e6], [1001, 1002, 1003], [0.4, math.nan, 0.6])).flows[0].tcp
    assert (http.goodput_mbps, http.requests, http.failed_requests, http.response_p50_ms) == (8, 3, 1, 50)


def test_dilation_keeps_frames_whole_unless_too_few_would_be_sent():
    assert frame_bytes(0.5 / 100, Clock(100), duration_s=20) == frame_bytes(0.5, Clock(), 20) == 1400
    assert frame_bytes(0.5 / 100, Clock(100), duration_s=4) == 500
