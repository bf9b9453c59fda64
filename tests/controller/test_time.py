"""Which clock each timer follows, in slow motion and in a replay."""

import pytest

from tests.controller.networks import request, square
from tests.controller.world import World

REPLAY = {"dilation": 50, "time_scale": 0.06}


def serving(**clock):
    world = World(square(), **clock)
    world.probes_travel = True
    world.serve("f", "", "a w n e z")
    return world


@pytest.mark.parametrize(
    ("setup", "wall_slot_s"),
    [
        ({"slot_s": 40, "options": {"slot_s": 40}} | REPLAY, 2.4),
        ({"slot_s": 40} | REPLAY, 2.4),  # a user's algorithm has it as an attribute
        ({"slot_s": 4, "options": {"slot_s": 4}, "dilation": 5}, 20),
        ({"slot_s": 0.1, "dilation": 50}, 0.1),
        ({"slot_s": 0.1} | REPLAY, 0.1),
    ],
)
def test_a_chosen_slot_is_a_time_of_the_scenario_and_the_default_is_not(setup, wall_slot_s):
    world = World(square(), **setup)
    world.wait(1200 + wall_slot_s / 10 - world.now)  # a slot of each length has just begun
    world.add(request())
    world.wait(0.8 * wall_slot_s)
    assert world.states() == {"f": "pending"}
    world.wait(0.2 * wall_slot_s)
    world.assert_served("f")


def test_a_replay_notices_a_silent_cut_and_its_end_in_seconds():
    world = serving(**REPLAY)
    world.wait(3)
    world.cut("n", "e", silent=True)
    world.wait(4)
    assert world.send("f").path == ["a", "w", "s", "e", "z"]
    world.mend("n", "e")
    world.wait(2)
    assert world.send("f").path == ["a", "w", "n", "e", "z"]


@pytest.mark.parametrize("dilation", [50, 2000])
def test_a_replay_waits_for_the_dilated_round_trip(dilation):
    world = serving(dilation=dilation, time_scale=0.001)
    world.wait(120)
    assert not world.coordinator.event_log.events


def test_a_replay_follows_a_longer_link_in_seconds_and_never_takes_it_for_dead():
    world = serving(**REPLAY)
    world.link_delays_ms[frozenset("ne")] = 20
    world.wait(10)
    assert world.coordinator.fabric.outage.delays_ms == {("n", "e", 20)} and not world.events("link_down")


def test_a_quick_replay_bears_as_long_a_hiccup_as_any_run():
    world = serving(time_scale=0.001)
    for _ in range(10):
        world.link_delays_ms[frozenset("ne")] = 200
        world.wait(3)
        world.link_delays_ms[frozenset("ne")] = 2
        world.wait(2)
    assert not world.coordinator.event_log.events


def test_the_clock_outlives_a_restart(tmp_path):
    world = World(square(), tmp_path / "state.db", **REPLAY)
    world.restart()
    assert world.coordinator.setup.clock.wall_time_s(100) == 6
    assert world.coordinator.setup.clock.wall_delay(1) == 50
    world.store.close()
