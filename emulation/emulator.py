"""The parts of a running testbed: a controller, the network and the NF processes, brought up and down together."""

import os
import resource
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from cluspr.client import Client, UnreachableError
from cluspr.clock import Clock
from cluspr.errors import ClusprError
from cluspr.formats import to_json
from cluspr.model import Flow, Plan, Scenario
from emulation.controller_process import ControllerProcess
from emulation.network.datapaths.base import Datapath
from emulation.network.datapaths.choice import choose_datapath
from emulation.network.openflow_relay import OpenFlowRelay
from emulation.network.openvswitch import OpenVSwitch
from emulation.network.traffic_matches import TrafficMatches
from emulation.nfs.instances import Instances
from emulation.system.containment import janitor_watching, run_directory
from emulation.system.namespaces import WITHOUT_IPV6, NetworkNamespace
from emulation.system.prerequisites import require_packages
from nf_containers.runtime.catalogue import nf_traits

_PATIENCE_S = 300
_NOT_FOR_THE_CONTROLLER = "arrival_s", "duration_s", "traffic", "response_bytes"


@dataclass(frozen=True, slots=True)
class Settings:
    """Without `controller_url` the testbed starts a controller, on the given ports or, for 0, on any free ones."""

    datapath: str | type[Datapath] = "auto"
    rate_scale: float = 1.0
    dilation: float = 1.0
    algorithm: str = "icluspr"
    options: Mapping[str, Any] = field(default_factory=dict)
    controller_url: str | None = None
    api_port: int = 0
    openflow_port: int = 0
    controller_environment: dict[str, str] = field(default_factory=dict)
    nf_configs: Mapping[str, Path] = field(default_factory=dict)


@dataclass
class Emulator:
    """The controller plans with the scenario's own rates and delays. Links, NFs and traffic have them scaled."""

    scenario: Scenario
    directory: Path
    home: NetworkNamespace  # the machine's own network; what is started through it ends with the testbed
    client: Client
    controller: ControllerProcess | None
    datapath: Datapath
    instances: Instances
    relay: OpenFlowRelay
    matches: TrafficMatches

    def use_algorithm(self, algorithm: str, options: Mapping[str, Any]) -> None:
        """Start afresh: the controller forgets every flow."""
        _set_network(self.client, self.scenario, algorithm, options, self.datapath.dilation)
        self.instances.forget_all()
        self.wait_until_ready()

    def wait_until_ready(self) -> None:
        """Wait until the controller has every switch in step, but for those that were taken from it on purpose."""
        deadline = time.monotonic() + _PATIENCE_S
        while not (health := self.client.health())["ready"]:
            switches, away = health["switches"], len(self.datapath.disconnected)
            if away and switches["reconciled"] >= switches["expected"] - away:
                return
            self.check_alive()
            if time.monotonic() > deadline:
                raise ClusprError(f"only {switches['connected']} of {switches['expected']} switches connected")
            time.sleep(0.05)

    def check_alive(self) -> None:
        self.datapath.ovs.check_alive()
        if self.controller:
            self.controller.check_alive()

    def request(self, flow: Flow) -> dict[str, Any]:
        """The API's form of a flow, matching the packets that the testbed sends for it."""
        fields = {name: value for name, value in to_json(flow).items() if name not in _NOT_FOR_THE_CONTROLLER}
        return fields | {"match": self.matches.of(flow)}

    def add_flows(self, flows: Sequence[Flow], plan: Plan | None = None) -> dict[str, dict[str, Any]]:
        """Submit flows to be measured, and return what the controller made of each, once none is pending."""
        return self.submit([self.request(flow) for flow in flows], plan) if flows else {}

    def submit(self, requests: Sequence[Mapping[str, Any]], plan: Plan | None = None) -> dict[str, dict[str, Any]]:
        """The same for flows in the API's form, each with a match of its own."""
        deadline = time.monotonic() + _PATIENCE_S
        while True:  # a repeated request is harmless, and only goes on waiting
            answer = self.client.add_flows(requests, plan=to_json(plan) if plan else None, wait_s=30)["flows"]
            if not (pending := [flow["id"] for flow in answer if flow["state"] == "pending"]):
                return {flow["id"]: flow for flow in answer}
            self.check_alive()
            if time.monotonic() > deadline:
                raise ClusprError(f"{len(pending)} flows, such as {pending[0]}, are pending after {_PATIENCE_S} s")


@contextmanager
def running_emulator(
    scenario: Scenario, settings: Settings, announce: Callable[[str], None] = lambda _: None
) -> Iterator[Emulator]:
    """Bring up the scenario's network, with no flows yet. Needs root."""
    require_packages()
    files, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(files, min(most_files, 65536)), most_files))
    kind = choose_datapath(settings.datapath) if isinstance(settings.datapath, str) else settings.datapath
    with ExitStack() as stack:
        directory = stack.enter_context(run_directory())
        home = stack.enter_context(janitor_watching(directory))
        with home.entered():
            controller = None
            if settings.controller_url is None:
                announce("Starting the controller")
                ports = settings.api_port, settings.openflow_port
                controller = ControllerProcess(home, directory, *ports, settings.controller_environment)
                stack.callback(controller.kill)
                controller.start()
            client = Client(
                controller.url if controller else str(settings.controller_url), os.environ.get("CLUSPR_TOKEN")
            )
            openflow_port = _await_controller(client, announce)["openflow"]["port"]
            if controller:
                controller.openflow_port = openflow_port
            _set_network(client, scenario, settings.algorithm, settings.options, settings.dilation)

            announce(f"Building {len(scenario.nodes)} switches and {len(scenario.links)} links ({kind.name} datapath)")
            namespace = stack.enter_context(closing(NetworkNamespace.create()))
            namespace.configure(WITHOUT_IPV6)
            namespace.run(["ip", "link", "set", "lo", "up"])
            ovs, address = OpenVSwitch(directory, namespace), (str(urlsplit(client.url).hostname), openflow_port)
            relay = stack.enter_context(closing(OpenFlowRelay(namespace, address, len(scenario.nodes), ovs.wake)))
            datapath = kind(scenario, Clock(settings.dilation, settings.rate_scale), ovs, namespace)
            relay.interrupt(silent=True)  # or the controller would probe links that carry nothing yet
            stack.enter_context(datapath.running(relay.port))
            relay.resume()
            instances = Instances(
                client, datapath.nf_hosts, settings.rate_scale, settings.nf_configs, directory, settings.dilation
            )
            stack.enter_context(instances.following_controller())
        emulator = Emulator(
            scenario, directory, home, client, controller, datapath, instances, relay, TrafficMatches(datapath.wiring)
        )
        announce("Waiting for the switches to connect")
        emulator.wait_until_ready()
        if controller is None:
            stack.callback(_withdraw_flows, client)
        yield emulator


def _set_network(
    client: Client, scenario: Scenario, algorithm: str, options: Mapping[str, Any], dilation: float
) -> None:
    network = to_json(scenario)
    for nf_type in network["nf_types"]:
        # A scenario may list a type that no file defines. If a flow needs it, its instance says what is wrong.
        with suppress(ValueError):
            nf_type |= nf_traits(nf_type["name"])
    client.set_network(network, algorithm=algorithm, options=options, replace=True, dilation=dilation)


def _await_controller(client: Client, announce: Callable[[str], None]) -> dict[str, Any]:
    with suppress(UnreachableError):
        return client.health()
    announce(f"Waiting for a controller at {client.url}: start `ryu-manager controller/app.py`")
    deadline = time.monotonic() + _PATIENCE_S
    while time.monotonic() < deadline:
        time.sleep(0.2)
        with suppress(UnreachableError):
            return client.health()
    return client.health()


def _withdraw_flows(client: Client) -> None:
    """A controller that outlives the network should not go on trying to serve flows on it."""
    with suppress(ClusprError):
        client.remove_flows([flow["id"] for flow in client.flows()["flows"]])
