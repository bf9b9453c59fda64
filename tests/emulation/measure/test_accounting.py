from collections import Counter
from dataclasses import replace

import pytest

from cluspr.clock import Clock
from cluspr.errors import ClusprError
from cluspr.measurements import LOSS_CAUSES, DelaySpread, FlowMeasurement
from emulation.measure.judging.fidelity import Conditions, ProcessorUse, early_excess, grounds_for_distrust, verdict
from emulation.measure.judging.meter import attribute
from emulation.measure.senders.iperf import Report, read_result

SENDER = "[  1] 0.0000-3.2593 sec  22.5 KBytes  56.7 Kbits/sec  16/0        6 pps\n[  1] Sent 18 datagrams\n"
RECEIVER = "[  1] 0.0000-3.2593 sec  22.5 KBytes  56.7 Kbits/sec   0.006 ms {} {} ms 5 pps 17/0(0) pkts 354\n"


@pytest.mark.parametrize(
    ("receiver", "expected"),
    [
        (RECEIVER.format("0/17 (0%)", "7.000/6.000/23.000/0.020"), Report(17, 0, 6)),
        (RECEIVER.format("2/17 (12%)", "6.500/6.002/6.500/0.020"), Report(17, 2, 6.5)),
        (RECEIVER.format("16/17 (94%)", "9.000/9.000/9.000/0.000"), Report(17, 16, 9)),
        ("Server listening on UDP port 10001\n", Report(17, 17, None)),
    ],
)
def test_iperf_output_is_read_without_its_slow_first_datagram(receiver, expected):
    assert read_result(SENDER, receiver) == expected


def test_a_later_datagram_that_was_the_slowest_stays_in_the_mean():
    receiver = RECEIVER.format("0/17 (0%)", "7.000/6.000/22.000/0.020")
    assert read_result(SENDER, receiver, watched_ms=[7, *[6] * 15, 22]).delay_ms == 7


def test_a_first_datagram_that_iperf_2_2_counts_as_instant_does_not_lower_the_mean():
    receiver = RECEIVER.format("0/17 (0%)", "16.000/17.000/17.000/0.020")
    assert read_result(SENDER, receiver, watched_ms=[17] * 17).delay_ms == 17


def test_our_closing_datagram_counts_as_lost_and_not_towards_the_delay():
    receiver = RECEIVER.format("7/17 (41%)", "9.000/0.002/10.000/3.020")
    assert read_result(SENDER, receiver, closed_by_us=True) == Report(17, 8, 10)


def test_a_sender_that_failed_is_an_error():
    with pytest.raises(ClusprError, match="bind failed"):
        read_result("bind failed: Address already in use", "")


def judge(flows, losses, lateness, expected_packets, **conditions):
    given = Conditions(**conditions)
    grounds = list(grounds_for_distrust(flows, losses, lateness, expected_packets, given))
    return verdict(grounds, lateness, None, given.clock)


def test_each_loss_gets_one_cause():
    losses = attribute(10, Counter(nf_verdict=4, link_queue=3))
    assert set(losses) == set(LOSS_CAUSES)
    assert +Counter(losses) == {"nf_verdict": 4, "link_queue": 3, "unexplained": 3}
    assert sum(attribute(2, Counter(nf_queue=1, link_down=50)).values()) == 2
    assert +Counter(attribute(10, Counter(no_rule=1, killed=6))) == {
        "no_rule": 1,
        "killed": 6,
        "unexplained": 3,
    }


@pytest.mark.parametrize(
    ("measured_ms", "drops", "lateness", "expected_packets", "reason"),
    [
        (10.5, {"nf_verdict": 100}, [1000], 1000, None),
        (10.5, {"emulator": 5}, [1000], 1000, "lost by the emulator"),
        (10.5, {}, [900, *[0] * 500, 100], 1000, "fell behind"),
        (10.5, {}, None, 2000, "sent only 50%"),
        (19, {}, None, 1000, "9.0 ms above plan"),
    ],
)
def test_saturation_of_any_kind_makes_a_run_untrustworthy(measured_ms, drops, lateness, expected_packets, reason):
    lost = sum(drops.values())
    flows = [FlowMeasurement("f", 10, measured_ms, 1000, lost, ())]
    fidelity = judge(flows, attribute(lost, Counter(drops)), lateness, expected_packets)
    assert fidelity.trustworthy == (reason is None)
    assert [reason in each for each in fidelity.reasons] == ([True] if reason else [])


def reasons(flow, lateness=None, **conditions):
    return " ".join(judge([flow], attribute(0, Counter()), lateness, 1000, **conditions).reasons)


def test_a_run_is_judged_against_its_own_delays():
    assert "too short to measure" in reasons(FlowMeasurement("f", 0.2, 1.4, 1000, 0, ()))
    assert not reasons(FlowMeasurement("f", 0.2, 0.212, 1000, 0, ()))
    assert not reasons(FlowMeasurement("f", 50, 51.2, 1000, 0, ()))


def test_lateness_counts_in_the_scenarios_time():
    flow, lateness = FlowMeasurement("f", 10, 10.1, 1000, 0, ()), [900, *[0] * 500, 100]
    assert reasons(flow, lateness) and not reasons(flow, lateness, clock=Clock(100))


def test_real_queues_and_events_are_not_blamed_on_the_emulator():
    queued = FlowMeasurement("f", 10, 30, 1000, 0, (), "poisson", DelaySpread(10.3, 25, 60, 70, 2, 0))
    assert reasons(queued) and not reasons(queued, queues_are_real=True)
    assert "sent late" in reasons(queued, queues_are_real=True, late_sends=50)
    assert "fastest packet" in reasons(replace(queued, planned_delay_ms=8), queues_are_real=True)
    assert not reasons(queued, calm_flows=[replace(queued, measured_delay_ms=10.3)])
    assert "slows TCP" in reasons(queued, queues_are_real=True, tcp_packets=9000, own_drops=50)


def test_senders_that_disagree_make_a_run_untrustworthy():
    flow = FlowMeasurement("f", 10, 10.3, 1000, 0, (), iperf_delay_ms=10.4)
    assert not reasons(flow) and "disagree" in reasons(replace(flow, iperf_delay_ms=12))


def test_the_senders_own_limits_and_failures_make_a_run_untrustworthy():
    flow = FlowMeasurement("f", 10, 10.3, 1000, 0, ())
    assert "7 HTTP requests were never sent" in reasons(flow, unsent_requests=7)
    assert "g's: it broke" in reasons(flow, unmeasured={"g": "it broke"})


def test_a_run_is_given_up_early_only_if_it_cannot_end_trustworthy():
    def excess(late_frames, share_done):
        return early_excess([1000 - late_frames, *[0] * 998, late_frames], None, Clock(), 50, share_done)

    assert excess(30, 0.1) == excess(15, 0.5) == 0
    assert excess(60, 0.1) == excess(30, 0.5) == 5  # 10 ms late, where 2 are allowed
    quiet, robbed = (early_excess(None, ProcessorUse(0.5, 600, share), Clock(), 50, 0.2) for share in (0.01, 0.3))
    assert quiet == 0 and robbed > 1
