"""Runs the testbed as a user does, and looks for what it leaves."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from cluspr.formats import load_plan, load_scenario
from cluspr.judging.check import check

CHECKOUT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
NAME = f"test-{os.getpid()}"


@contextmanager
def started(*arguments, **options):
    """The run has its own process group, like a shell's job."""
    command = [BIN / "cluspr-testbed", f"--name={NAME}", "--api-port=0", "--openflow-port=0", *map(str, arguments)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, **streams | options, text=True, process_group=0) as run:
        try:
            yield run
        finally:
            run.kill()


def finished(*arguments, status=0, **options):
    with started(*arguments, **options) as run:
        output, _ = run.communicate(timeout=600)
    assert run.returncode == status and "Traceback" not in output, output
    return output


def read_until(run, text):
    seen = ""
    while text not in seen:
        line = run.stdout.readline()
        assert line, f"it ended before printing {text!r}:\n{seen}"
        seen += line
    return seen


def still_running(processes):
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


def run_folders(processes):
    folders = set()
    for process in processes:
        with suppress(psutil.Error):
            folders.add(process.environ().get("CLUSPR_STATE"))
    return [Path(state).parent for state in folders - {None}]


def checked_results(folder):
    """The plan is valid, and each of its flows was measured, and seen by its own instances in order."""
    scenario, plan = load_scenario(folder / "scenario.json"), load_plan(folder / "plan.json")
    measurements = json.loads((folder / "measurements.json").read_text())
    assert check(scenario, plan) == []
    measured = {flow["id"]: flow for flow in measurements["flows"]}
    assert plan.flows and measured.keys() == {route.id for route in plan.flows}
    for route in plan.flows:
        assert measured[route.id]["seen_by"] == list(route.instances)
        assert measured[route.id]["measured_delay_ms"] >= measured[route.id]["planned_delay_ms"] == route.delay_ms
    return scenario, plan, measurements
