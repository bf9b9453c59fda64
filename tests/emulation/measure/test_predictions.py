from dataclasses import replace

import pytest

from cluspr.formats import load_measurements, save
from cluspr.measurements import FlowMeasurement, Measurements
from cluspr.model import Flow, Instance, Link, Node, Plan, Route, Scenario
from emulation.cli.terminal import Terminal
from emulation.measure.judging.predictions import with_predictions

SERVICE_MS = 1.12
SCENARIO = Scenario(
    (Node("a", "access"), Node("m", "core", 1, 2), Node("z", "access")),
    (Link("a", "m", 4, 1e6), Link("m", "z", 6, 1e6)),
    flows=tuple(Flow(name, "a", "z", ("nat",), 4, 12) for name in "fg"),
)
PLAN = Plan(
    "by hand",
    (Instance("nat-0", "nat", "m"),),
    tuple(Route(name, ("nat-0",), ("a", "m", "z"), 10, priorities=(rank,)) for rank, name in enumerate("fg")),
)
FULL = {"f": 1400, "g": 1400}
# By Cobham's formula, for two priorities that each take 0.4 of the instance.
WAITS_MS = [0.4 * SERVICE_MS / 0.6, 0.4 * SERVICE_MS / (0.6 * 0.2)]


def run(kinds=("poisson", "poisson"), **conditions):
    flows = tuple(
        FlowMeasurement(name, 10, 11, 100, 0, ("nat-0",), kind) for name, kind in zip("fg", kinds, strict=False)
    )
    return replace(Measurements("userspace", 1, flows, duration_s=1e4), **conditions)


def waits_ms(measurements, frame_bytes=FULL, scenario=SCENARIO, plan=PLAN):
    flows = with_predictions(scenario, plan, measurements, frame_bytes).flows
    return [flow.predicted_delay_ms and flow.predicted_delay_ms - 10 for flow in flows]


@pytest.mark.parametrize(
    ("conditions", "frame_bytes", "factor"),
    [({}, FULL, 1), ({"dilation": 10}, FULL, 1), ({"rate_scale": 0.25}, FULL, 4), ({}, {"f": 1400, "g": 280}, 0.6)],
)
def test_waits_follow_the_rate_scale_and_the_frames_sent_but_not_the_dilation(conditions, frame_bytes, factor):
    assert waits_ms(run(**conditions), frame_bytes) == pytest.approx([factor * each for each in WAITS_MS], rel=0.001)


def test_only_what_was_sent_forward_loads_an_instance():
    alone_ms = pytest.approx(0.2 * SERVICE_MS / 0.6, rel=0.001)
    assert waits_ms(run(["poisson"]), {"f": 1400}) == [alone_ms]
    assert waits_ms(run(["poisson", "http"]), {"f": 1400}) == [alone_ms, None]


def test_even_traffic_gets_no_prediction():
    assert waits_ms(run(["constant", "constant"])) == [None, None]


def test_in_a_replay_a_flow_waits_for_those_that_run_with_it():
    times = {"f": (0, 100), "g": (50, 0.01)}
    flows = tuple(replace(flow, arrival_s=times[flow.id][0], duration_s=times[flow.id][1]) for flow in SCENARIO.flows)
    plan = replace(PLAN, flows=tuple(replace(route, start_s=times[route.id][0]) for route in PLAN.flows))
    lasting_ms, brief_ms = waits_ms(run(time_scale=100), FULL, replace(SCENARIO, flows=flows), plan)
    assert (lasting_ms, brief_ms) == pytest.approx((0.2 * SERVICE_MS / 0.6, WAITS_MS[1]), rel=0.05)


def test_notes_say_where_the_prediction_does_not_apply():
    assert with_predictions(SCENARIO, PLAN, run(), FULL).notes == ()
    other, short = with_predictions(SCENARIO, PLAN, run(["poisson", "pcap"], duration_s=1, dilation=20), FULL).notes
    assert "pcap" in other and "0.05 s" in short and "nat-0" in short


def test_predictions_are_saved_and_printed(tmp_path, capsys):
    save(with_predictions(SCENARIO, PLAN, run(), FULL), tmp_path / "measurements.json")
    Terminal().results(SCENARIO, PLAN, load_measurements(tmp_path / "measurements.json"))
    printed = " ".join(capsys.readouterr().out.split())
    assert "planned ms predicted ms measured ms" in printed and "g 10.0 13.7 11.0" in printed
    assert "as predicted with queues: 1 on average" in printed
    assert "measured minus predicted delay: median -1.24 ms; half of the flows are within 1.49 ms" in printed
