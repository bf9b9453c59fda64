"""The real controller on loopback, with stand-in switches and NFs. It needs no root.

with Rig(tmp_path) as rig:          # or Rig(tmp_path, CLUSPR_TOKEN="secret")
    rig.connect(scenario)           # sets the network, and returns when the controller is ready
    rig.client.add_flows([...], wait_s=30)
    rig.cut_link("a", "b")          # also restore_link, kill_switch, restore_switch, kill_instance, restart
    rig.url
"""

import os
import re
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

from cluspr.client import Client
from cluspr.errors import ClusprError
from cluspr.formats import to_json
from cluspr.wiring import HOST_PORT, NF_PORT, Wiring
from scripts.rigs.observing import until
from tests.controller.wire_switch import WireSwitch

PATIENCE_S = 120
MANAGER = [sys.executable, "-m", "controller.manager", "controller/app.py"]


def environment(**variables):
    return {name: value for name, value in os.environ.items() if not name.startswith("CLUSPR_")} | variables


class Rig:
    def __init__(self, directory, *arguments, **variables):
        self.log, self.switches, self.process = directory / "controller.log", {}, None
        self.api_port = self.openflow_port = 0
        self.errors_expected, self._arguments = False, arguments
        self._variables = {"CLUSPR_STATE": str(directory / "state.db"), **variables}
        self._killed, self._closing = set(), threading.Event()
        self._overloads = {}
        self._agent = threading.Thread(target=self._run_instances, daemon=True)

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.kill()
            raise
        self._agent.start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self.kill()
        self._agent.join()
        for switch in self.switches.values():
            switch.stop()
        assert self.errors_expected or "Traceback" not in self.log.read_text(), self.log.read_text()

    def connect(self, scenario, **settings):
        for switch in self.switches.values():
            switch.stop()
        self.client.set_network(to_json(scenario), replace=True, **settings)
        self.wiring = Wiring(scenario.nodes, scenario.links)
        self.switches = {
            node: WireSwitch(dpid, [HOST_PORT, NF_PORT, *self.wiring.port[node].values()])
            for node, dpid in self.wiring.dpid.items()
        }
        for link in scenario.links:
            self.set_delay(link.a, link.b, link.delay_ms)
        for switch in self.switches.values():
            switch.start(self.openflow_port)
        until(lambda: self.client.health()["ready"])

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        self.kill()
        self._start()

    def tables(self):
        return {node: dict(switch.rules) for node, switch in self.switches.items()}

    def set_delay(self, a, b, delay_ms):
        for here, there in (a, b), (b, a):
            self.switches[here].delays_ms[self.wiring.port[here][there]] = delay_ms

    def cut_link(self, a, b, silent=False):
        for here, there in (a, b), (b, a):
            if silent:
                self.switches[here].silent_ports.add(self.wiring.port[here][there])
            else:
                self.switches[here].set_port(self.wiring.port[here][there], False)

    def restore_link(self, a, b):
        for here, there in (a, b), (b, a):
            switch, port = self.switches[here], self.wiring.port[here][there]
            switch.silent_ports.discard(port)
            if not switch.ports[port]:
                switch.set_port(port, True)

    def kill_switch(self, node):
        self.switches[node].stop()
        self.switches[node].rules.clear()
        for neighbour in self.wiring.port[node]:
            self.cut_link(node, neighbour)

    def restore_switch(self, node):
        for neighbour in self.wiring.port[node]:
            self.restore_link(node, neighbour)
        self.switches[node].start(self.openflow_port)

    def kill_instance(self, instance_id):
        listed = self.client.instances()["instances"]
        self._killed |= {(each["number"], each["attempt"]) for each in listed if each["id"] == instance_id}

    @contextmanager
    def overload(self, instance_id, offered_mbps):
        """`offered_mbps` is by the number of each flow that exceeds its rate."""
        culprits = [{"flow": number, "offered_mbps": mbps} for number, mbps in offered_mbps.items()]
        self._overloads[instance_id] = {"offered_mbps": sum(offered_mbps.values()), "culprits": culprits}
        try:
            yield
        finally:
            del self._overloads[instance_id]

    def _start(self):
        variables = environment(CLUSPR_LISTEN=f"127.0.0.1:{self.api_port}", **self._variables)
        with self.log.open("ab") as log:
            earlier = log.tell()
            command = [*MANAGER, *self._arguments, "--ofp-tcp-listen-port", str(self.openflow_port)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=variables)

        def announced():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(rb"API on (http://[\d.]+:(\d+))\n", self.log.read_bytes()[earlier:])

        found = until(announced)
        self.url, self.api_port = found[1].decode(), int(found[2])
        self.client = Client(self.url, self._variables.get("CLUSPR_TOKEN"), timeout_s=PATIENCE_S)
        self.openflow_port = self.client.health()["openflow"]["port"]

    def _run_instances(self):
        """Every instance that is asked for is ready at once, until it is killed."""
        revision = reported = None
        while not self._closing.is_set():
            with suppress(ClusprError):
                wanted = self.client.instances(after=revision, wait_s=0.3)
                revision, reports = wanted["revision"], []
                for each in wanted["instances"]:
                    state = "failed" if (each["number"], each["attempt"]) in self._killed else "ready"
                    reports.append({"number": each["number"], "attempt": each["attempt"], "state": state})
                    reports[-1]["overload"] = self._overloads.get(each["id"])
                if reports and (revision, reports) != reported:
                    self.client.report_instances(reports)
                    reported = revision, reports
                continue
            self._closing.wait(0.05)
