"""The real process, on each framework, against switches that speak OpenFlow."""

import os
import signal
import socket
import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

from cluspr.client import Client
from cluspr.errors import InputError
from cluspr.formats import to_json
from scripts.rigs.observing import until
from tests.controller.networks import request, square
from tests.controller.rig import MANAGER, PATIENCE_S, Rig, environment

FRAMEWORKS = [
    pytest.param("ryu", marks=pytest.mark.skipif(not find_spec("ryu"), reason="Ryu is not installed")),
    "os-ken",
]

STUCK_ALGORITHM = """
import os, pathlib

class Stuck:
    '''Holds the interpreter while a file exists, and crashes on a flow called "crash".'''
    slot_s = 0

    def decide(self, flows, allocation):
        here = pathlib.Path(__file__)
        if flows[0].id == "crash":
            os._exit(3)
        if flows[0].id == "slow":
            here.with_name("pid.part").write_text(str(os.getpid()))
            here.with_name("pid.part").rename(here.with_name("pid"))
            while here.with_name("pid").exists():
                pass
        for flow in flows:
            allocation.admit(flow, [allocation.open(name, "s").id for name in flow.chain])
"""


def wait_for_flow(rig, name, **expected):
    until(lambda: expected.items() <= rig.client.flow(name).items())


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_flows_survive_failures_and_a_restart(tmp_path, framework):
    with Rig(tmp_path, CLUSPR_FRAMEWORK=framework, CLUSPR_PROBE_S="0.1", CLUSPR_STATE_SYNC="0") as rig:
        health = rig.client.health()
        assert (health["framework"], health["openflow"]["host"], health["ready"]) == (framework, "127.0.0.1", False)
        rig.connect(square())
        empty = rig.tables()
        prefixes = {"protocol": "icmp", "src_ip": "10.0.1.0/24", "dst_ip": "0.0.0.0/0"}
        flows = [request("f", chain=["firewall", "nat"]), request("g", chain=[], match=prefixes)]
        added = rig.client.add_flows(flows, wait_s=PATIENCE_S)["flows"]
        assert [flow["state"] for flow in added] == ["active", "active"]
        assert sum(map(len, rig.tables().values())) - sum(map(len, empty.values())) == 14 + 6

        # Someone edits one rule and adds another while the controller is away. Only those two are touched.
        rig.kill()
        tables, changes = rig.tables(), sum(switch.changes for switch in rig.switches.values())
        table, priority, match = edited = next(place for place in tables["a"] if place not in empty["a"])
        rig.switches["a"].rules[edited] = b""
        rig.switches["z"].rules[table, priority + 1, match] = b""
        rig.restart()
        until(lambda: rig.client.health()["ready"])
        assert rig.client.flows()["flows"] == added
        assert rig.tables() == tables
        assert sum(switch.changes for switch in rig.switches.values()) == changes + 2
        assert {event["kind"] for event in rig.client.events()["events"]} == {"rules_restored", "foreign_rules"}

        for silent in False, True:
            rig.cut_link("n", "e", silent)
            wait_for_flow(rig, "g", state="active", path=["a", "w", "s", "e", "z"])
            rig.restore_link("n", "e")
            wait_for_flow(rig, "g", state="active", path=["a", "w", "n", "e", "z"])

        rig.switches["z"].refusing = True
        (refused,) = rig.client.add_flows([request("h", 5001, chain=["ids"])], wait_s=PATIENCE_S)["flows"]
        assert refused["state"] == "failed"
        assert "switch z refused" in refused["reason"] and "TABLE_FULL" in refused["reason"]

        rig.client.remove_flows(["f", "g"], wait_s=PATIENCE_S)
        assert rig.tables() == empty
        assert rig.client.instances()["instances"] == []

        rig.process.send_signal(signal.SIGTERM)
        rig.process.wait(PATIENCE_S)


@pytest.mark.parametrize("has_monitor", [True, False])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_what_others_do_to_the_rules_is_undone(tmp_path, framework, has_monitor):
    with Rig(tmp_path, CLUSPR_FRAMEWORK=framework, CLUSPR_STATE_SYNC="0") as rig:
        rig.connect(square())
        switch, tables = rig.switches["n"], rig.tables()
        switch.stop()
        until(lambda: not rig.client.health()["ready"])
        switch.has_monitor = has_monitor
        switch.start(rig.openflow_port)
        until(lambda: rig.client.health()["ready"])
        # It matches on a field that no framework knows, and has an action of the same maker's that is cut short.
        match, actions = bytes.fromhex("0001000a 7fff0202 beef 000000000000"), bytes.fromhex("ffff0008 00002320")
        switch.tamper({(200, 7, match): bytes.fromhex("00040010 00000000") + actions})
        until(lambda: len(rig.client.events()["events"]) >= 2)
        foreign, restored = rig.client.events()["events"]
        assert (foreign["kind"], restored["kind"], rig.tables()) == ("foreign_rules", "rules_restored", tables)
        assert "switch n" in foreign["message"] and "table=200,priority=7," in foreign["message"]
        assert ("no flow monitor" in rig.log.read_text()) != has_monitor


def test_an_algorithm_of_ones_own_cannot_stall_or_crash_the_controller(tmp_path):
    (tmp_path / "stuck.py").write_text(STUCK_ALGORITHM)
    (tmp_path / "other.py").write_text("open(__file__ + '.ran', 'w')")
    pid_file = tmp_path / "pid"
    with Rig(tmp_path, CLUSPR_ALGORITHM=f"{tmp_path}/stuck.py:Stuck", CLUSPR_TOKEN="secret") as rig:
        with pytest.raises(InputError, match=r"^Authorization: "):
            Client(rig.url, "guess").flows()
        with pytest.raises(InputError, match=r"^algorithm: .*CLUSPR_ALGORITHM"):
            rig.client.set_network(to_json(square()), algorithm=f"{tmp_path}/other.py:Other")
        assert not (tmp_path / "other.py.ran").exists()
        rig.connect(square())

        (crashed,) = rig.client.add_flows([request("crash")], wait_s=PATIENCE_S)["flows"]
        assert crashed["state"] == "failed" and "process ended" in crashed["reason"]

        rig.client.add_flows([request("slow", 5001)])
        until(pid_file.exists)
        assert all(switch.echo(PATIENCE_S) for switch in rig.switches.values())
        assert rig.client.flow("slow")["state"] == "pending"

        # The flow was acknowledged, so it outlives a SIGKILL. The engine's process does not.
        engine = Path("/proc", pid_file.read_text(), "cmdline")
        rig.kill()
        until(lambda: not _read(engine))
        (tmp_path / "stuck.py").write_text(STUCK_ALGORITHM.replace('"slow"', '"no longer slow"'))
        rig.restart()
        wait_for_flow(rig, "slow", state="active", path=["a", "w", "s", "e", "z"])


def _read(path):
    try:
        return path.read_bytes()
    except OSError:
        return b""


@pytest.mark.parametrize(("api", "advice"), [(True, "CLUSPR_LISTEN"), (False, "--ofp-tcp-listen-port")])
def test_a_taken_port_gets_advice(api, advice):
    # Eventlet's own listeners set SO_REUSEPORT, and would share this port without a word.
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as taken:
        port = taken.getsockname()[1]
        done = subprocess.run(
            [*MANAGER, "--ofp-tcp-listen-port", str(0 if api else port)],
            env=environment(CLUSPR_LISTEN=f"127.0.0.1:{port if api else 0}", CLUSPR_STATE=":memory:"),
            cwd=os.sep,  # where controller/app.py is no file
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
        )
    assert done.returncode == 1
    assert f"127.0.0.1:{port}" in done.stderr and advice in done.stderr and "Traceback" not in done.stderr
