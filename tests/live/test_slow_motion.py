"""Dilation together with replays, events, TCP and HTTP, and as the cure for a disturbed machine."""

import os
import signal
import threading
import time
from dataclasses import replace

import psutil
import pytest

from cluspr import Event, Flow, check_plan, load_scenario
from cluspr.formats import load_measurements
from emulation import Testbed
from tests.live.command import CHECKOUT, finished
from tests.live.support import NETWORK

pytestmark = pytest.mark.live


def online(*events, late_s=1000):
    flows = [
        Flow(f"f{n}", "west", "east", ("nat",), 2, arrival_s=at, duration_s=200) for n, at in enumerate((5, 45, late_s))
    ]
    return replace(NETWORK, flows=tuple(flows), events=events)


def test_a_replays_slots_follow_its_time_scale_and_it_ends_on_time():
    with Testbed(online(), dilation=50, time_scale=0.02) as net:
        measurements = net.run(options={"slot_s": 40}, duration_s=4)
        admitted = net.results[0].plan
        # No slot of this one ends in time.
        net.run(options={"slot_s": 1e12}, duration_s=1)
        assert net.flows == []
    assert [route.id for route in admitted.flows] == ["f0", "f1"] and measurements.duration_s == 4
    assert all(flow.lost == 0 and 16 <= flow.measured_delay_ms < 20 for flow in measurements.flows)
    assert [check_plan(each.scenario, each.plan) for each in net.results] == [[], []]
    assert "had set it up" in {each.id: each.reason for each in net.results[1].plan.rejected}["f0"]


def test_a_dilated_replay_outlives_its_controller_and_notices_a_silent_cut():
    events = Event(40, "kill-controller"), Event(50, "restore-controller")
    scenario = online(*events, Event(160, "cut-link", ("hub", "far"), silent=True), late_s=60)
    with Testbed(scenario, dilation=10, time_scale=0.05) as net:
        measurements = net.run(duration_s=14)
    plan = net.results[0].plan
    assert len(measurements.events) == len(plan.flows) == 3 and not measurements.partial
    assert check_plan(scenario, plan) == [] and all(
        "detour" in (route, *route.moves)[-1].path for route in plan.flows[1:]
    )


def test_events_tcp_and_http_keep_the_scenarios_units_under_dilation():
    flows = (
        Flow("udp", "west", "east", ("nat",), 1),
        Flow("tcp", "west", "narrow", (), 1, traffic="tcp"),
        Flow("http", "east", "west", ("firewall",), 1, traffic="http", response_bytes=5000),
    )
    scenario = replace(NETWORK, flows=flows, events=(Event(1, "set-link", ("far", "east"), delay_ms=23),))
    with Testbed(scenario, dilation=4) as net:
        measurements = net.run(duration_s=6)
    udp, tcp, http = measurements.flows
    assert 1 <= measurements.events[0].at_s < 1.2
    assert 16 <= udp.spread.least_ms < 24 and udp.spread.p95_ms >= 36
    assert 0.55 < tcp.tcp.goodput_mbps < 2.1  # The link has 2 Mbit/s, and 0.5 on the wall clock.
    assert http.tcp.failed_requests == 0 and 4 * 16 <= http.tcp.response_p50_ms < 8 * 16


def test_the_example_of_events_runs_as_it_is(tmp_path):
    example = CHECKOUT / "examples" / "events.yaml"
    finished("--scenario", example, "--dilation=1", "--out", tmp_path)
    measurements = load_measurements(tmp_path / "measurements.json")
    assert [each.what.split()[0] for each in measurements.events] == [e.action for e in load_scenario(example).events]
    voice, sensors, backup, web = measurements.flows
    assert [name.split("-")[0] for name in voice.seen_by] == ["firewall", "nat"]
    assert 0 < voice.lost < voice.sent / 2 and sensors.spread and backup.tcp.goodput_mbps and web.tcp.requests
    assert "but planned through" not in (tmp_path / "report.html").read_text()


def test_a_disturbed_run_is_measured_again_in_slow_motion():
    scenario = replace(NETWORK, flows=(Flow("f", "west", "east", ("nat",), 4),))
    lines, over = [], threading.Event()

    def stall(process):
        """For 12 ms in 30, as a busy host would, until the testbed has noticed."""
        while not over.wait(0.018) and not any("slow motion" in line for line in lines):
            process.send_signal(signal.SIGSTOP)
            time.sleep(0.012)
            process.send_signal(signal.SIGCONT)

    with Testbed(scenario, dilation="auto", rate_scale=1, progress=lines.append) as net:
        (switch,) = (each for each in psutil.Process(os.getpid()).children() if each.name() == "ovs-vswitchd")
        (thread := threading.Thread(target=stall, args=[switch])).start()
        try:
            measurements = net.run(duration_s=3)
        finally:
            over.set()
            thread.join()
        assert measurements.dilation == net.dilation >= 4
    assert any("measured again in slow motion" in note for note in measurements.notes)
    assert [each.measurements for each in net.results] == [measurements] and not measurements.partial
    assert 16 <= measurements.flows[0].spread.least_ms < 24
