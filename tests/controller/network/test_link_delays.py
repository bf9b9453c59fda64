"""Which round trips are a lasting change of a link's delay, and which are not."""

import random

import pytest

from cluspr.clock import Clock
from cluspr.model import Link
from controller.network.link_delays import LinkDelays, Sample
from tests.controller.networks import planned, square
from tests.controller.world import World

ENDS = "a", "b"


def reports(delay_ms_at, seconds, *, given_ms=5, noise_ms=2.0, dilation=1):
    """Probe a link as the controller does. Returns when, in the scenario's time, it was found to have which delay."""
    rng, found, now = random.Random(1), [], 0
    delays = LinkDelays([Link(*ENDS, given_ms, 100)], Clock(dilation), ())
    while now < seconds:
        overhead_s, noise_s = ((0.5 + rng.expovariate(1 / noise_ms)) / 1000 for _ in range(2))
        if delays.take(ENDS, Sample(now * dilation, 2 * delay_ms_at(now) * dilation / 1000 + noise_s, overhead_s)):
            found.append((now, delays.round_trip_s(ENDS) * 500 / dilation))
        now += 0.125 if delays.suspects else 1
    return found


@pytest.mark.parametrize("noise_ms", [0.1, 2, 20])
@pytest.mark.parametrize("given_ms", [0, 1, 40])
def test_an_hour_of_noise_is_no_change(given_ms, noise_ms):
    assert reports(lambda _: given_ms, 3600, given_ms=given_ms, noise_ms=noise_ms) == []


@pytest.mark.parametrize(
    "queue_ms_at",
    [
        pytest.param(lambda now: 50 * (10 < now < 14.5), id="full for a while"),
        pytest.param(lambda now: 50 * (now % 4 < 3.5), id="full again and again"),
        pytest.param(lambda now: max(0, 80 - 8 * abs(now - 15)) * (now < 15), id="filling for ten seconds"),
    ],
)
def test_a_passing_queue_is_no_change(queue_ms_at):
    assert reports(lambda now: 5 + queue_ms_at(now), 60) == []


@pytest.mark.parametrize(("given_ms", "dilation"), [(2, 1), (40, 1), (0.05, 100)])
@pytest.mark.parametrize("factor", [3, 0.2])
def test_a_lasting_change_is_followed_once_and_so_is_its_end(given_ms, dilation, factor):
    found = reports(lambda now: given_ms * (factor if 10 < now < 40 else 1), 70, given_ms=given_ms, dilation=dilation)
    (first_at, changed_ms), (second_at, restored_ms) = found
    assert 15 < first_at < 18 and changed_ms == pytest.approx(given_ms * factor, abs=0.3 / dilation)
    assert 45 <= second_at < 48 and restored_ms == pytest.approx(given_ms)


def test_standing_rules_follow_a_measured_delay_across_a_restart(tmp_path):
    world = World(square(), tmp_path / "state.db")
    flow, plan = planned("f", "", "a w n e z", max_delay_ms=13)
    world.add(flow, plan=plan)
    world.link_delays_ms[frozenset("ne")] = 20
    world.wait(8)
    assert world.coordinator.fabric.outage.delays_ms == {("n", "e", 20)}
    assert world.send("f").path == ["a", "w", "s", "e", "z"]
    changes = world.changes
    world.restart()
    world.wait(20)
    world.assert_served("f")
    assert world.changes == changes
    world.link_delays_ms[frozenset("ne")] = 2
    world.wait(17)  # no flow uses the link, so it is probed less often
    assert [event.message for event in world.events("link_delay_changed")] == [
        "the delay between n and e measures 20 ms",
        "the delay between n and e is back to the one that was given",
    ]
    world.store.close()
