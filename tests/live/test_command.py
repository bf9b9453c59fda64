"""The command, from its options to its files."""

import os
import socket
import subprocess
from dataclasses import replace

import pytest

from cluspr.client import Client
from cluspr.formats import load_measurements, load_plan, load_scenario, save
from cluspr.judging.check import check
from cluspr.model import Flow
from cluspr.traffic import Event
from tests.live.command import BIN, CHECKOUT, checked_results, finished, read_until, started
from tests.live.support import BUSY_MS, NETWORK

pytestmark = pytest.mark.live

ONCE = "--dilation=1"  # without one, a busy machine would have the run repeat itself in slow motion
FLOWS = (
    Flow("[bold]one", "west", "east", ("firewall", "nat"), 0.5, 50),
    Flow("$(two); é", "east", "west", ("ids", "dpi", "proxy"), 0.5, 50),
)


@pytest.fixture
def scenario_file(tmp_path):
    save(replace(NETWORK, flows=FLOWS), tmp_path / "small.json")
    return tmp_path / "small.json"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def test_the_main_job_runs_on_as1221_and_its_results_belong_to_the_caller(tmp_path):
    out = tmp_path / "new" / "results"
    caller = {"SUDO_UID": "65534", "SUDO_GID": "65534"}
    output = finished("--duration=2", ONCE, "--out", out, env=os.environ | caller)
    scenario, plan, measurements = checked_results(out)
    assert (len(scenario.nodes), len(plan.flows), plan.algorithm) == (104, 30, "icluspr")
    assert measurements["version"] == 1 and "measured minus planned delay" in output
    assert "<svg" in (out / "report.html").read_text()
    assert {path.stat().st_uid for path in (out.parent, *out.parent.rglob("*"))} == {65534}


def test_geant_runs_with_every_node_both_sending_and_hosting(tmp_path):
    finished("--scenario", CHECKOUT / "examples" / "geant.yaml", "--duration=1", ONCE, "--out", tmp_path)
    checked_results(tmp_path)


def test_a_replay_starts_and_stops_instances_under_traffic_and_records_a_repair(tmp_path):
    flows = (
        Flow("stays", "west", "east", ("firewall",), 0.5, arrival_s=0, duration_s=45),
        Flow("early", "west", "east", ("nat",), 0.5, arrival_s=2, duration_s=5),
        Flow("late", "east", "narrow", ("ids",), 0.5, arrival_s=25, duration_s=10),
        Flow("too big", "east", "west", ("ids",), 50, arrival_s=26, duration_s=10),
    )
    save(replace(NETWORK, flows=flows, events=(Event(35, "cut-link", ("hub", "far")),)), tmp_path / "online.json")
    finished("--scenario", tmp_path / "online.json", "--time-scale=0.1", "--rate-scale=1", ONCE, "--out", tmp_path)
    plan, measurements = load_plan(tmp_path / "plan.json"), load_measurements(tmp_path / "measurements.json")
    assert check(load_scenario(tmp_path / "scenario.json"), plan) == []
    lived, routes = {instance.type: instance for instance in plan.instances}, {each.id: each for each in plan.flows}
    assert lived["nat"].stop_s < lived["ids"].stop_s and lived["ids"].start_s >= 25
    assert [rejection.id for rejection in plan.rejected] == ["too big"]
    (repair,) = routes["stays"].moves
    assert repair.at_s >= 35 and "detour" in repair.path
    measured = {flow.id: flow for flow in measurements.flows}
    assert all(measured[name].seen_by == route.instances for name, route in routes.items())
    assert measured["early"].lost == 0 < measured["early"].sent and measured["early"].measured_delay_ms >= 16
    assert 16 < measured["stays"].planned_delay_ms < repair.delay_ms


@pytest.mark.parametrize(("framework", "controller_first"), [("ryu", True), ("os-ken", False)])
def test_two_terminals_in_either_order_on_either_framework(scenario_file, tmp_path, framework, controller_first):
    address = f"127.0.0.1:{free_port()}"
    environment = {"CLUSPR_LISTEN": address, "CLUSPR_STATE": str(tmp_path / "state.db"), "CLUSPR_FRAMEWORK": framework}
    controllers = []

    def start_controller():
        command = [BIN / "ryu-manager", "controller/app.py", "--ofp-tcp-listen-port", "0"]
        options = {"cwd": CHECKOUT, "env": os.environ | environment, "stdout": subprocess.PIPE, "text": True}
        controllers.append(subprocess.Popen(command, stderr=subprocess.STDOUT, **options))
        read_until(controllers[0], "API on")

    try:
        if controller_first:
            start_controller()
        arguments = "--scenario", scenario_file, "--controller", address, "--duration=0.5", ONCE, "--out", tmp_path
        with started(*arguments) as run:
            if not controller_first:
                read_until(run, "Waiting for a controller")
                start_controller()
            output, _ = run.communicate(timeout=300)
        assert run.returncode == 0, output
        checked_results(tmp_path)
        assert Client(address).health()["framework"] == framework
        assert Client(address).flows()["flows"] == []
    finally:
        for controller in controllers:
            controller.kill()
            controller.communicate()


class TestARunThatIsHeld:
    @pytest.fixture(scope="class")
    @staticmethod
    def held(tmp_path_factory):
        """The process at its prompt, what it has printed, and its folder."""
        out = tmp_path_factory.mktemp("held")
        save(replace(NETWORK, flows=FLOWS), out / "small.json")
        arguments = "--algorithm=cluspr", "--algorithm=icluspr-plus", "--rate-scale=0.5", "--dilation=4", "--duration=2"
        with started(
            "--scenario", out / "small.json", *arguments, "--hold", "--out", out, stdin=subprocess.PIPE
        ) as run:
            yield run, read_until(run, "Ctrl-D"), out

    def test_two_algorithms_are_measured_on_one_workload(self, held):
        _, output, out = held
        assert "Traceback" not in output, output
        assert all(flow.id in output for flow in FLOWS)
        for folder, algorithm in (".", "cluspr"), ("cluspr", "cluspr"), ("icluspr-plus", "icluspr-plus"):
            _, plan, measurements = checked_results(out / folder)
            assert (plan.algorithm, measurements["rate_scale"], measurements["dilation"]) == (algorithm, 0.5, 4)
            for flow in measurements["flows"]:
                assert 10 <= flow["sent"] <= 16  # 5.6 a second at an eighth of the rate
                error_ms = flow["spread"]["least_ms"] - flow["planned_delay_ms"]
                assert 0 <= error_ms < BUSY_MS / 4  # in the scenario's time
        assert "icluspr-plus" in (out / "report.html").read_text()

    def test_it_gives_a_prompt_and_serves_the_debugging_commands(self, held, scenario_file, tmp_path):
        run, _, out = held
        _, plan, _ = checked_results(out / "icluspr-plus")
        assert "10.0.2.1" in finished("hosts")
        assert "10.0.2.1/32" in finished("exec", "east", "ip", "-brief", "address")
        assert finished("exec", "h1", "--", "echo", "$(two); é") == "$(two); é\n"
        assert "did you mean 'east'" in finished("exec", "eastt", "true", status=2)
        assert finished("trace", FLOWS[1].id).endswith("delivered to west\n")
        assert '"packets"' in finished("counters", plan.instances[0].id)
        assert "frames in" in finished("capture", "hub", "far", "--duration=0.1", "--out", tmp_path / "link.pcap")
        assert "no link joins" in finished("cut-link", "west", "east", status=2)
        finished("cut-link", "east", "far")
        assert "DROPPED" in finished("trace", FLOWS[1].id)
        assert "is running already" in finished("--scenario", scenario_file, "--out", tmp_path, status=1)
        output, _ = run.communicate("h2 ip route\nlinks\ncut-link nowhere far\nhelp drain\nexit\n", timeout=120)
        assert run.returncode == 0 and "default via" in output and "Traceback" not in output, output
        assert "unknown node 'nowhere'" in output and "move every flow" in output
        assert "no testbed named" in finished("hosts", status=1)
