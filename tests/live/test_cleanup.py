"""However a run ends, it leaves nothing, and it touches nothing that is not its own."""

import os
import signal
import socket
import time
from contextlib import closing, suppress
from dataclasses import replace

import psutil
import pytest

from cluspr.errors import InputError
from cluspr.formats import load_measurements, load_plan, save
from cluspr.model import Flow
from emulation.debug.control_socket import asking
from emulation.network.openvswitch import OpenVSwitch
from emulation.system.containment import run_directory
from emulation.system.namespaces import NetworkNamespace
from scripts.rigs.observing import until
from tests.live.command import NAME, checked_results, finished, read_until, run_folders, started, still_running
from tests.live.support import NETWORK

pytestmark = pytest.mark.live


@pytest.fixture
def arguments(tmp_path):
    save(replace(NETWORK, flows=(Flow("f", "west", "east", ("nat", "ids"), 0.5),)), tmp_path / "small.json")
    return "--scenario", tmp_path / "small.json", "--out", tmp_path / "out"


def packets_at(instance):
    with suppress(InputError), asking(NAME, "counters", instance) as (answer, _):
        return answer["counters"].get("packets", 0)
    return 0  # it is not running yet


@pytest.mark.parametrize("moment", ["Starting the controller", "Building", "Waiting for the switches"])
def test_ctrl_c_leaves_nothing(arguments, tmp_path, moment):
    interfaces = socket.if_nameindex()
    with started(*arguments, "--duration=60") as run:
        read_until(run, moment)
        processes = psutil.Process(run.pid).children(recursive=True)
        folders = run_folders(processes)
        for _ in range(2):  # One key press may come as several signals.
            os.killpg(run.pid, signal.SIGINT)
        output, _ = run.communicate(timeout=120)
    assert run.returncode == 1 and "interrupted" in output and "Traceback" not in output, output
    assert processes and not still_running(processes)
    assert not any(path.exists() for path in (*folders, tmp_path / "out"))
    assert socket.if_nameindex() == interfaces


@pytest.mark.parametrize("arrival_s", [None, 0], ids=["at once", "replay"])
def test_ctrl_c_during_traffic_saves_partial_results(tmp_path, arrival_s):
    flow = Flow(
        "f", "west", "east", ("nat", "ids"), 0.5, arrival_s=arrival_s, duration_s=None if arrival_s is None else 60
    )
    save(replace(NETWORK, flows=(flow,)), tmp_path / "small.json")
    with started("--scenario", tmp_path / "small.json", "--out", tmp_path, "--duration=60", "--dilation=1") as run:
        read_until(run, "Sending" if arrival_s is None else "Replaying")
        processes = psutil.Process(run.pid).children(recursive=True)
        until(lambda: packets_at("ids-0") > 20)
        os.killpg(run.pid, signal.SIGINT)
        output, _ = run.communicate(timeout=120)
    assert run.returncode == 1 and "PARTIAL" in output and "Traceback" not in output, output
    measurements, (route,) = load_measurements(tmp_path / "measurements.json"), load_plan(tmp_path / "plan.json").flows
    (measured,) = measurements.flows
    assert measurements.partial and measured.sent > 10 and (measured.lost, measured.seen_by) == (0, route.instances)
    assert (tmp_path / "report.html").exists() and not still_running(processes)


def test_a_second_ctrl_c_ends_at_once_and_leaves_nothing(arguments, tmp_path):
    # A packet every 0.2 s, and the last would take 16 s to arrive.
    with started(*arguments, "--duration=60", "--dilation=1000", "--rate-scale=100") as run:
        read_until(run, "Sending")
        processes = psutil.Process(run.pid).children(recursive=True)
        folders = run_folders(processes)
        for _ in range(2):
            time.sleep(1)
            os.killpg(run.pid, signal.SIGINT)
        output, _ = run.communicate(timeout=120)
    assert run.returncode == 1 and "ended at once" in output and "Traceback" not in output, output
    assert folders and not still_running(processes) and not any(path.exists() for path in (*folders, tmp_path / "out"))


def test_after_sigkill_the_next_run_works_and_a_bystander_is_untouched(arguments, tmp_path):
    environment = dict(os.environ)
    with run_directory() as directory, closing(NetworkNamespace.create()) as namespace:
        bystander = OpenVSwitch(directory, namespace)
        with bystander.running({"vlan-limit": 1}):
            bystander.vsctl("add-br", "s1", "--", "set", "Bridge", "s1", "datapath_type=netdev")
            # The first run even inherits the variables that point at the bystander's database.
            with started(*arguments, "--duration=60") as run:
                read_until(run, "Sending")
                processes = psutil.Process(run.pid).children(recursive=True)
                assert {"ovs-vswitchd", "iperf"} <= {process.name() for process in processes}
                (folder,) = run_folders(processes)
                run.kill()
            until(lambda: not still_running(processes))
            finished(*arguments, "--duration=0.5", "--dilation=1", env=environment)
            checked_results(tmp_path / "out")
            assert not folder.exists()
            assert bystander.vsctl("list-br") == "s1\n"
