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
from cluspr.errors import ClusprError, InputError
from cluspr.formats import to_json
from cluspr.model import Flow, Plan, Scenario
from emulation.controller_process import ControllerProcess
from emulation.measure.iperf import Endpoint, Stream
from emulation.network.datapaths.base import Datapath
from emulation.network.datapaths.choice import choose_datapath
from emulation.network.hosts import hairpin_ip
from emulation.network.openflow_relay import OpenFlowRelay
from emulation.network.openvswitch import OpenVSwitch
from emulation.nfs.instances import Instances
from emulation.system.containment import run_directory
from emulation.system.namespaces import WITHOUT_IPV6, NetworkNamespace
from emulation.system.prerequisites import require_packages

MAX_FLOWS = 25_000  # each has its own pair of UDP ports
_FIRST_RECEIVER_PORT, _FIRST_SENDER_PORT = 10_000, 10_000 + MAX_FLOWS
_PATIENCE_S = 300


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
    client: Client
    controller: ControllerProcess | None
    datapath: Datapath
    instances: Instances
    relay: OpenFlowRelay
    _ports: dict[str, int] = field(default_factory=dict)

    def use_algorithm(self, algorithm: str, options: Mapping[str, Any]) -> None:
        """Start afresh: the controller forgets every flow."""
        _set_network(self.client, self.scenario, algorithm, options, self.datapath.dilation)
        self.instances.forget_all()
        self.wait_until_ready()

    def wait_until_ready(self) -> None:
        """Wait until the controller has every switch in step."""
        deadline = time.monotonic() + _PATIENCE_S
        while not (health := self.client.health())["ready"]:
            self.check_alive()
            if time.monotonic() > deadline:
                switches = health["switches"]
                raise ClusprError(f"only {switches['connected']} of {switches['expected']} switches connected")
            time.sleep(0.1)

    def check_alive(self) -> None:
        self.datapath.ovs.check_alive()
        if self.controller:
            self.controller.check_alive()

    def request(self, flow: Flow) -> dict[str, Any]:
        """The API's form of a flow, matching the packets of `stream(flow)`."""
        source, destination = self._endpoints(flow)
        match = {"protocol": "udp", "src_ip": source.ip, "dst_ip": destination.ip}
        fields = {name: value for name, value in to_json(flow).items() if name not in ("arrival_s", "duration_s")}
        return fields | {"match": match | {"src_port": source.port, "dst_port": destination.port}}

    def add_flows(self, flows: Sequence[Flow], plan: Plan | None = None) -> dict[str, dict[str, Any]]:
        """Submit flows for iperf, and return what the controller made of each, once none is pending."""
        if not flows:
            return {}
        requests = [self.request(flow) for flow in flows]
        deadline = time.monotonic() + _PATIENCE_S
        while True:  # a repeated request is harmless, and only goes on waiting
            answer = self.client.add_flows(requests, plan=to_json(plan) if plan else None, wait_s=30)["flows"]
            if not (pending := [flow["id"] for flow in answer if flow["state"] == "pending"]):
                return {flow["id"]: flow for flow in answer}
            self.check_alive()
            if time.monotonic() > deadline:
                raise ClusprError(f"{len(pending)} flows, such as {pending[0]}, are pending after {_PATIENCE_S} s")

    def stream(self, flow: Flow) -> Stream:
        return Stream(*self._endpoints(flow), flow.rate_mbps * self.datapath.rate_factor, self.directory)

    def _endpoints(self, flow: Flow) -> tuple[Endpoint, Endpoint]:
        offset = self._ports.setdefault(flow.id, len(self._ports))
        if offset >= MAX_FLOWS:
            raise InputError(f"the testbed measures at most {MAX_FLOWS} flows")
        hosts, address = self.datapath.hosts, self.datapath.wiring.host_ip
        destination_ip = address(flow.dst) if flow.dst != flow.src else hairpin_ip(address(flow.dst))
        return (
            Endpoint(hosts[flow.src].namespace, address(flow.src), _FIRST_SENDER_PORT + offset),
            Endpoint(hosts[flow.dst].namespace, destination_ip, _FIRST_RECEIVER_PORT + offset),
        )


@contextmanager
def running_emulator(
    scenario: Scenario, settings: Settings, announce: Callable[[str], None] = lambda _: None
) -> Iterator[Emulator]:
    """Bring up the scenario's network, with no flows yet. Needs root."""
    require_packages()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))
    kind = choose_datapath(settings.datapath) if isinstance(settings.datapath, str) else settings.datapath
    with ExitStack() as stack:
        directory = stack.enter_context(run_directory())
        controller, url = None, settings.controller_url
        if url is None:
            announce("Starting the controller")
            controller = ControllerProcess(
                directory, settings.api_port, settings.openflow_port, settings.controller_environment
            )
            stack.callback(controller.kill)
            controller.start()
            url = controller.url
        client = Client(url, os.environ.get("CLUSPR_TOKEN"))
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
        datapath = kind(scenario, settings.rate_scale, settings.dilation, ovs, namespace)
        stack.enter_context(datapath.running(relay.port))
        instances = Instances(client, datapath.nf_hosts, datapath.rate_factor, settings.nf_configs, directory)
        stack.enter_context(instances.following_controller())
        emulator = Emulator(scenario, directory, client, controller, datapath, instances, relay)
        announce("Waiting for the switches to connect")
        emulator.wait_until_ready()
        if controller is None:
            stack.callback(_withdraw_flows, client)
        yield emulator


def _set_network(
    client: Client, scenario: Scenario, algorithm: str, options: Mapping[str, Any], dilation: float
) -> None:
    client.set_network(to_json(scenario), algorithm=algorithm, options=options, replace=True, dilation=dilation)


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
