from collections import Counter

import pytest

from cluspr.errors import ClusprError
from cluspr.measurements import LOSS_CAUSES, FlowMeasurement
from emulation.measure.fidelity import attribute, judge
from emulation.measure.iperf import Result, read_result

SENDER = "[  1] 0.0000-3.2593 sec  22.5 KBytes  56.7 Kbits/sec  16/0        6 pps\n[  1] Sent 18 datagrams\n"
RECEIVER = "[  1] 0.0000-3.2593 sec  22.5 KBytes  56.7 Kbits/sec   0.006 ms {} {} ms 5 pps 17/0(0) pkts 354\n"


@pytest.mark.parametrize(
    ("receiver", "expected"),
    [
        (RECEIVER.format("0/17 (0%)", "6.720/6.002/7.095/0.020"), Result(17, 0, 6.72)),
        (RECEIVER.format("2/17 (12%)", "6.500/6.002/7.095/0.020"), Result(17, 2, 6.5)),
        ("Server listening on UDP port 10001\n", Result(17, 17, None)),
    ],
)
def test_iperf_output_is_read(receiver, expected):
    assert read_result(SENDER, receiver) == expected


def test_our_closing_datagram_counts_as_lost_and_not_towards_the_delay():
    receiver = RECEIVER.format("7/17 (41%)", "9.000/0.002/10.095/3.020")
    assert read_result(SENDER, receiver, closed_by_us=True) == Result(17, 8, 10)


def test_a_sender_that_failed_is_an_error():
    with pytest.raises(ClusprError, match="bind failed"):
        read_result("bind failed: Address already in use", "")


def test_each_loss_gets_one_cause():
    losses = attribute(10, Counter(nf_verdict=4, link_queue=3))
    assert set(losses) == set(LOSS_CAUSES)
    assert +Counter(losses) == {"nf_verdict": 4, "link_queue": 3, "unexplained": 3}
    assert sum(attribute(2, Counter(nf_queue=1, link_down=50)).values()) == 2


@pytest.mark.parametrize(
    ("measured_ms", "drops", "lateness", "expected_packets", "reason"),
    [
        (11, {"nf_verdict": 100}, [1000], 1000, None),
        (11, {"emulator": 5}, [1000], 1000, "lost by the emulator"),
        (11, {}, [900, *[0] * 500, 100], 1000, "fell behind"),
        (11, {}, None, 2000, "sent only 50%"),
        (19, {}, None, 1000, "9.0 ms above plan"),
    ],
)
def test_saturation_of_any_kind_makes_a_run_untrustworthy(measured_ms, drops, lateness, expected_packets, reason):
    lost = sum(drops.values())
    flows = [FlowMeasurement("f", 10, measured_ms, 1000, lost, ())]
    fidelity = judge(flows, attribute(lost, Counter(drops)), lateness, expected_packets)
    assert fidelity.trustworthy == (reason is None)
    assert [reason in each for each in fidelity.reasons] == ([True] if reason else [])
