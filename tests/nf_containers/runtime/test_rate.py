import pytest

from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import is_reply, udp

FRAME = udp(bytes(1400))
FRAME_BITS = len(FRAME) * 8


def offer(bench, frames, gap_s):
    arrivals = []
    for frame in frames:
        bench.advance_to(bench.now_s + gap_s)
        arrivals.append(bench.now_s)
        bench(frame)
    bench.advance_to(bench.now_s + 60)
    return arrivals


def test_overload_leaves_at_the_service_rate_in_order_and_the_queue_is_bounded():
    bench = Bench("firewall", rate_mbps=10)
    arrivals = offer(bench, [udp(n.to_bytes(1400)) for n in range(2000)], FRAME_BITS / 20e6)
    times, numbers = zip(*((time_s, int.from_bytes(frame[42:])) for time_s, frame in bench.sent), strict=True)
    assert 500 * FRAME_BITS / (times[-1] - times[-501]) == pytest.approx(10e6)
    assert list(numbers) == sorted(numbers)
    longest_wait_s = max(time_s - arrivals[n] for time_s, n in zip(times, numbers, strict=True))
    assert longest_wait_s == pytest.approx(131072 * 8 / 10e6, rel=0.02)
    (row,) = bench.instance.stats()["flows"]
    assert row["queue_drops"] == bench.counters["queue_drops"] == 2000 - len(times) > 0


@pytest.mark.parametrize("rate_mbps", [0.1, 10, 1000])
def test_full_load_from_forty_flows_that_send_together_adds_no_delay(rate_mbps):
    bench = Bench("firewall", rate_mbps=rate_mbps)
    frames = [udp(bytes(1400), flow=flow) for flow in range(1, 41)]
    for _ in range(25):
        assert bench(*frames) == frames
        bench.advance_to(bench.now_s + 40 * FRAME_BITS / (rate_mbps * 1e6))


def test_a_full_forward_queue_does_not_hold_replies_back():
    bench = Bench("firewall", rate_mbps=1)
    bench(*[FRAME] * 200)
    assert bench.counters["waiting"] > 0
    assert [is_reply(frame) for frame in bench(udp(reply=True))] == [True]


def test_delay_holds_each_packet_that_long_at_the_full_rate():
    bench = Bench("firewall", rate_mbps=10, delay_ms=500)
    arrivals = offer(bench, [FRAME] * 1000, FRAME_BITS / 10e6)
    assert [time_s for time_s, _ in bench.sent] == pytest.approx([time_s + 0.5 for time_s in arrivals], abs=1e-9)


def test_records_tell_flows_and_visits_apart():
    bench = Bench("firewall")
    bench(udp(), udp(), udp(reply=True), udp(flow=8, reply=True))
    bench.advance_to(101)
    bench(udp(position=2))
    assert [tuple(row.values()) for row in bench.instance.stats()["flows"]] == [
        (7, 0, 2, 1, 100_000_000_000, 0, 0),
        (7, 2, 1, 0, 101_000_000_000, 0, 0),
        (8, 0, 0, 1, None, 0, 1),
    ]


def test_records_are_bounded_and_totals_survive(monkeypatch):
    monkeypatch.setattr("nf_containers.runtime.records.MAX_RECORDS", 3)
    bench = Bench("proxy")
    bench(*(udp(flow=flow) for flow in range(1, 11)))
    assert [row["flow"] for row in bench.instance.stats()["flows"]] == [8, 9, 10]
    assert bench.counters["packets"] == 10
