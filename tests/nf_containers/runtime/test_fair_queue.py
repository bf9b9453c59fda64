import heapq
import random
import socket
import statistics
from collections import defaultdict, deque
from types import SimpleNamespace

import pytest

from nf_containers.runtime import port
from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import tcp, udp

FRAME_BITS = 1400 * 8


def steady(flow, rate_mbps, duration_s, start_s=0.0):
    gap_s = FRAME_BITS / (rate_mbps * 1e6)
    return [(start_s + n * gap_s, flow) for n in range(round(duration_s / gap_s))]


def poisson(flow, rate_mbps, duration_s, seed=0):
    dice, time_s, arrivals = random.Random(f"{flow} {seed}"), 0.0, []
    while (time_s := time_s + dice.expovariate(rate_mbps * 1e6 / FRAME_BITS)) < duration_s:
        arrivals.append((time_s, flow))
    return arrivals


def frame_of(flow):
    """A flow is its number, or its number and a position."""
    number, position = flow if isinstance(flow, tuple) else (flow, 0)
    return udp(bytes(1358), flow=number, position=position)


def single_server(arrivals, priorities, rate_mbps):
    """What `serve` should give: the lowest priority first, and equal ones as they came."""
    coming, waiting, free_s, waits = deque(sorted(arrivals)), [], 0.0, defaultdict(list)
    while coming or waiting:
        free_s = free_s if waiting else max(free_s, coming[0][0])
        while coming and coming[0][0] <= free_s:
            heapq.heappush(waiting, (priorities[coming[0][1]], *coming.popleft()))
        _, time_s, flow = heapq.heappop(waiting)
        waits[flow].append(free_s - time_s)
        free_s += FRAME_BITS / (rate_mbps * 1e6)
    return waits


def without_bursts(rates_mbps, priorities, config="", rate_mbps=10):
    bench = Bench("firewall", config, rate_mbps=rate_mbps)
    bench.instance.book(rates_mbps, {flow: {0: priority} for flow, priority in priorities.items()})
    bench.instance.allow_bursts(False)
    return bench


def serve(bench, arrivals):
    """For each flow, the time that each of its frames waited, for those that left. No flow's may change order."""
    start_s, arrivals = bench.now_s, sorted(arrivals)
    heads = {flow: frame_of(flow)[:-4] for flow in {flow for _, flow in arrivals}}
    for index, (time_s, flow) in enumerate(arrivals):
        bench.advance_to(start_s + time_s)
        bench(heads[flow] + index.to_bytes(4))
    bench.advance_to(bench.now_s + 60)
    waits, latest_s = defaultdict(list), {}
    for left_s, frame in bench.sent:
        time_s, flow = arrivals[int.from_bytes(frame[-4:])]
        assert time_s >= latest_s.get(flow, 0)
        latest_s[flow] = time_s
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


@pytest.mark.parametrize("scale", [1, 0.01])
@pytest.mark.parametrize("shares", [[0.45, 0.45], [0.85, 0.05], [0.046] * 20])
def test_poisson_flows_at_their_rates_are_served_exactly_by_priority_and_arrival(shares, scale):
    booked = {flow: 10 * scale * share for flow, share in enumerate(shares)}
    priorities = {flow: flow % 3 for flow in booked}
    arrivals = [each for flow in booked for each in poisson(flow, booked[flow], 10 / scale)]
    waits = serve(without_bursts(booked, priorities, rate_mbps=10 * scale), arrivals)
    for flow, expected in single_server(arrivals, priorities, 10 * scale).items():
        assert waits[flow] == pytest.approx(expected, abs=1e-6)


def test_each_visit_of_a_chain_has_its_own_priority():
    bench = without_bursts({1: 6.0, 2: 3.0}, {})
    bench.instance.book({1: 6.0, 2: 3.0}, {1: {2: 2}, 2: {0: 1}})
    first = poisson((1, 0), 3, 10)
    arrivals = first + [(time_s + 0.003, (1, 2)) for time_s, _ in first] + poisson((2, 0), 3, 10)
    waits = serve(bench, arrivals)
    for visit, expected in single_server(arrivals, {(1, 0): 0, (2, 0): 1, (1, 2): 2}, 10).items():
        assert waits[visit] == pytest.approx(expected, abs=1e-6)


def test_a_late_wake_up_neither_wastes_the_server_nor_changes_the_order():
    bench = without_bursts({1: 4.0, 2: 4.0}, {1: 1})
    bench(frame_of(1), frame_of(1), frame_of(1))
    bench.now_s += 0.01
    assert bench(frame_of(2)) == [frame_of(1), frame_of(1), frame_of(2)]


def test_a_busy_instance_wakes_once_a_turn_and_serves_what_came_meanwhile_by_priority(monkeypatch):
    bench = without_bursts(dict.fromkeys(range(4), 2.0), {flow: flow for flow in range(4)})
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)
    later = [[frame_of(1)], [], []]

    def sleep(wait_s):
        bench.now_s += wait_s + 1e-9
        for frame in later.pop(0):
            ours.send(frame)

    monkeypatch.setattr(port, "time", SimpleNamespace(monotonic=lambda: bench.now_s, sleep=sleep))
    with ours, theirs:
        theirs.setblocking(False)
        for flow in 0, 3, 2:
            ours.send(frame_of(flow))
        with pytest.raises(BlockingIOError):
            port.pump(theirs, bench.instance)
    assert bench.sent == [
        (pytest.approx(100 + turn * FRAME_BITS / 10e6, abs=1e-6), frame_of(turn)) for turn in range(4)
    ]


def test_an_instance_that_gets_replies_wakes_for_each_frame():
    bench = without_bursts({7: 2.0}, {})
    bench(udp(), udp())
    assert bench.instance.is_busy_for_all(bench.now_s)
    bench(udp(reply=True))
    assert not bench.instance.is_busy_for_all(bench.now_s)


@pytest.mark.parametrize("flood_mbps", [4, 6, 30])
def test_a_flood_with_the_best_priority_costs_poisson_neighbours_no_more_than_its_booking_would(flood_mbps):
    booked, priorities = {0: 3.0, 1: 3.0, 2: 3.0}, {0: 0, 1: 1, 2: 2}
    modest = poisson(1, 3, 10) + poisson(2, 3, 10)
    waits = serve(without_bursts(booked, priorities), modest + poisson(0, flood_mbps, 10))
    promised = single_server(modest + poisson(0, 3, 10), priorities, 10)
    for flow in 1, 2:
        assert len(waits[flow]) == len(promised[flow])
        assert statistics.fmean(waits[flow]) < statistics.fmean(promised[flow])
    assert len(waits[0]) * FRAME_BITS / 10e6 > 3.7


@pytest.mark.parametrize("excess", [1.02, 1.1, 1.5])
def test_on_a_full_instance_a_slight_excess_does_not_delay_steady_neighbours(excess):
    bench = Bench("firewall", rate_mbps=10)
    bench.instance.book({1: 5.0, 2: 5.0}, {2: {0: 1}})
    waits = serve(bench, steady(1, 5 * excess, 8) + (modest := steady(2, 5, 8, 1e-4)))
    assert len(waits[2]) == len(modest)
    assert max(waits[2]) < 0.001 < waits[1][-1]


def test_a_flow_has_its_priority_again_after_its_flood():
    bench = without_bursts({1: 3.0, 2: 6.0}, {2: 1})
    waits = serve(bench, steady(1, 20, 1) + steady(1, 2.9, 5, 1) + poisson(2, 6, 6))
    assert max(waits[1][-500:]) <= FRAME_BITS / 10e6


def test_a_full_queue_drops_the_worst_priority_first():
    bench = without_bursts(dict.fromkeys(range(8), 1.0), {flow: 8 - flow for flow in range(8)}, "queue_bytes = 5000")
    assert sorted(serve(bench, [(flow * 1e-5, flow) for flow in range(8)])) == [0, 5, 6, 7]


def blamed(bench, arrivals, frames, check_every_s):
    """The culprits at each check that finds an overload."""
    start_s, checks, found = bench.now_s, 1, []
    for time_s, flow in sorted(arrivals):
        if time_s > checks * check_every_s:
            checks += 1
            if overload := bench.instance.troubles(start_s + time_s).get("overload"):
                found.append([culprit["flow"] for culprit in overload["culprits"]])
        bench.advance_to(start_s + time_s)
        bench(frames[flow])
    return found


@pytest.mark.parametrize(("first_mbps", "culprits"), [(0.5, []), (1.0, [0])])
def test_among_poisson_flows_only_one_that_exceeds_its_mean_rate_is_blamed(first_mbps, culprits):
    booked = dict.fromkeys(range(20), 0.5)
    bench = without_bursts(booked, {}, "queue_bytes = 3000")
    arrivals = [each for flow in booked for each in poisson(flow, 0.5 if flow else first_mbps, 5)]
    found = blamed(bench, arrivals, {flow: frame_of(flow) for flow in booked}, 0.1)  # a second at dilation 10
    assert found[-1] == culprits
    assert {flow for each in found for flow in each} == set(culprits)


def test_responses_that_come_at_random_are_not_blamed_for_their_size():
    booked = dict.fromkeys(range(20), 0.5)
    starts = [each for flow in booked for each in poisson(flow, 0.5 / 15, 5)]
    arrivals = [(time_s + n * 1e-5, flow) for time_s, flow in starts for n in range(15)]
    frames = {flow: tcp(bytes(1346), flow=flow) for flow in booked}
    found = blamed(without_bursts(booked, {}, "queue_bytes = 3000"), arrivals, frames, 0.5)
    assert found == [[]] * 8


def test_a_flow_is_cleared_when_its_flood_ends_though_the_overload_goes_on():
    arrivals = steady(1, 20, 3) + steady(1, 1, 2, 3) + steady(2, 12, 5) + steady(3, 2, 5)
    found = blamed(without_bursts({1: 1.0, 2: 4.0}, {}), arrivals, {flow: frame_of(flow) for flow in (1, 2, 3)}, 0.5)
    assert found[:5] == [[1, 2]] * 5  # The third has no known rate yet.
    assert found[5:] == [[2]] * 3
