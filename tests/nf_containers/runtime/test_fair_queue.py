import random
import statistics
from collections import defaultdict

import pytest

from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import udp

FRAME_BITS = 1400 * 8


def steady(flow, rate_mbps, duration_s, start_s=0.0):
    gap_s = FRAME_BITS / (rate_mbps * 1e6)
    return [(start_s + n * gap_s, flow) for n in range(round(duration_s / gap_s))]


def serve(bench, arrivals):
    """For each flow, the time that each of its frames waited, for those that left."""
    start_s, arrivals = bench.now_s, sorted(arrivals)
    heads = {flow: udp(bytes(1358), flow=flow)[:-4] for flow in {flow for _, flow in arrivals}}
    for index, (time_s, flow) in enumerate(arrivals):
        bench.advance_to(start_s + time_s)
        bench(heads[flow] + index.to_bytes(4))
    bench.advance_to(bench.now_s + 60)
    waits = defaultdict(list)
    for left_s, frame in bench.sent:
        time_s, flow = arrivals[int.from_bytes(frame[-4:])]
        waits[flow].append(left_s - start_s - time_s)
    bench.sent.clear()
    return waits


@pytest.mark.parametrize("rate_mbps", [0.1, 1, 10])
@pytest.mark.parametrize("shares", [[0.05, 0.05], [0.5, 0.5], [0.1, 0.9], [0.2] + [0.02] * 40])
def test_a_flood_neither_delays_nor_drops_flows_within_their_rates(rate_mbps, shares):
    bench, duration_s = Bench("firewall", rate_mbps=rate_mbps), 10 / rate_mbps
    booked = {flow: share * rate_mbps for flow, share in enumerate(shares)}
    bench.instance.book(booked)
    modest = {flow: steady(flow, booked[flow], duration_s / 2, duration_s / 2) for flow in booked if flow}
    flood = steady(0, max(20 * booked[0], 2 * rate_mbps), duration_s)
    waits = serve(bench, flood + [arrival for arrivals in modest.values() for arrival in arrivals])
    assert len(waits[0]) < len(flood)
    for flow, arrivals in modest.items():
        assert len(waits[flow]) == len(arrivals)
        assert max(waits[flow]) < 0.001


def test_flows_that_all_want_more_share_the_whole_rate_as_they_booked():
    bench = Bench("firewall", rate_mbps=10)
    bench.instance.book({1: 0.5, 2: 1.0, 3: 2.5, 4: 6.0})  # The last sends nothing.
    waits = serve(bench, [arrival for flow in (1, 2, 3) for arrival in steady(flow, 10, 6, flow * 1e-4)])
    rates_mbps = [len(waits[flow]) * FRAME_BITS / 6e6 for flow in (1, 2, 3)]
    assert rates_mbps == pytest.approx([1.25, 2.5, 6.25], rel=0.04, abs=0.1)


def test_a_flow_that_is_not_booked_yet_gets_an_ordinary_share():
    bench = Bench("firewall", rate_mbps=10)
    bench.instance.book({1: 2.0})
    waits = serve(bench, steady(1, 15, 4) + steady(2, 15, 4, 1e-4))
    assert len(waits[1]) == pytest.approx(len(waits[2]), rel=0.03)


def test_every_drop_is_charged_to_the_flow_that_lost_the_frame():
    bench, dice = Bench("firewall", "queue_bytes = 5000\nburst_bytes = 0", rate_mbps=1), random.Random(1)
    bench.instance.book({flow: flow / 30 for flow in range(1, 8)})
    waits = serve(bench, [(dice.random(), dice.randint(1, 8)) for _ in range(500)])
    rows = bench.instance.stats()["flows"]
    assert [row["forward"] - row["queue_drops"] for row in rows] == [len(waits[flow]) for flow in range(1, 9)]
    assert sum(row["queue_drops"] for row in rows) == bench.counters["queue_drops"] > 0 == bench.counters["waiting"]


@pytest.mark.parametrize("load", [0.5, 0.8])
def test_without_bursts_poisson_traffic_waits_as_queueing_theory_says(load):
    dice, service_s, time_s, arrivals = random.Random(3), FRAME_BITS / 10e6, 0.0, []
    for _ in range(20_000):
        time_s += dice.expovariate(load / service_s)
        arrivals.append((time_s, dice.randint(1, 5)))
    bench = Bench("firewall", rate_mbps=10)

    def mean_wait_s():
        return statistics.fmean(wait for waits in serve(bench, arrivals).values() for wait in waits)

    assert mean_wait_s() < service_s / 100
    bench.instance.allow_bursts(False)
    assert mean_wait_s() == pytest.approx(load / (2 * (1 - load)) * service_s, rel=0.1)


def test_an_overload_is_reported_with_its_culprit_until_it_is_over():
    bench = Bench("firewall", rate_mbps=10)
    bench.instance.book({1: 1.0, 2: 4.0})

    def second(first_mbps):
        start_s = bench.now_s
        for time_s, flow in sorted(steady(1, first_mbps, 1) + steady(2, 4, 1)):
            bench.advance_to(start_s + time_s)
            bench(frames[flow])
        bench.advance_to(start_s + 1)
        return bench.instance.troubles(bench.now_s).get("overload")

    frames = {flow: udp(bytes(1358), flow=flow) for flow in (1, 2)}
    assert [second(5), second(20)] == [None, None]
    assert second(20) == {
        "offered_mbps": pytest.approx(24, rel=0.01),
        "culprits": [{"flow": 1, "offered_mbps": pytest.approx(20, rel=0.01)}],
    }
    assert [second(1) for _ in range(3)][-1] is None
