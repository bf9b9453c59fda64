"""The parts of a running testbed: a controller, the network and the NF processes, brought up and down together."""

import os
import resource
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from cluspr.client import Client, UnreachableError
from cluspr.clock import Clock
from cluspr.errors import ClusprError, InputError
from cluspr.formats import plan_from_json, to_json
from cluspr.model import Flow, Plan, Scenario
from cluspr.traffic import Event
from emulation.controller_process import ControllerProcess
from emulation.faults import Faults
from emulation.network.datapaths.base import Datapath
from emulation.network.datapaths.choice import choose_datapath
from emulation.network.further_hosts import FurtherHosts
from emulation.network.openflow_relay import OpenFlowRelay
from emulation.network.openvswitch import OpenVSwitch
from emulation.network.traffic_matches import TrafficMatches
from emulation.nfs.instances import Instances
from emulation.nfs.middleboxes import Middleboxes
from emulation.nfs.services import Services
from emulation.system.containment import janitor_watching, run_directory
from emulation.system.namespaces import WITHOUT_IPV6, NetworkNamespace
from emulation.system.prerequisites import require_packages
from nf_containers.runtime.catalogue import nf_traits

Answer = TypeVar("Answer")

_PATIENCE_S, _RETRYING_S = 300, 10
_NOT_FOR_THE_CONTROLLER = "arrival_s", "duration_s", "traffic", "response_bytes"


@dataclass(frozen=True, slots=True)
class Settings:
    """Without `controller_url` the testbed starts a controller, on the given ports or, for 0, on any free ones."""

    datapath: str = "auto"
    clock: Clock = field(default_factory=Clock)
    algorithm: str = "icluspr"
    options: Mapping[str, Any] = field(default_factory=dict)
    controller_url: str | None = None
    api_port: int = 0
    openflow_port: int = 0
    nf_configs: dict[str, Path] = field(default_factory=dict)
    nf_config_folder: Path | None = None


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
    faults: Faults
    matches: TrafficMatches
    further_hosts: FurtherHosts
    middleboxes: Middleboxes
    # What the controller was last set up with, and its revision then. While both hold, it has nothing to forget.
    _fresh: tuple[object, ...] = ()

    @property
    def clock(self) -> Clock:
        return self.datapath.clock

    def namespace_of(self, name: str) -> NetworkNamespace:
        """Of a service or a guest, or else of a node's host."""
        if (further := self.further_hosts.by_name.get(name)) is None:
            return self.datapath.host(name).namespace
        if further.namespace is None:
            raise InputError(f"{name} is another machine, so nothing can be run on it from here")
        return further.namespace

    def start_afresh(self, algorithm: str, options: Mapping[str, Any], clock: Clock) -> None:
        """The controller forgets every flow. Links and switches stay as they were set."""
        if self.faults.controller_is_away:
            self.faults.apply(Event(0, "restore-controller"))
        if self.controller:
            self.controller.launch_for(algorithm)
            self.controller.await_listening()
        if self._fresh == self._state(algorithm, options, clock):
            return
        # The links must never be slower than the controller expects, or it would take them for dead.
        if clock.dilation < self.clock.dilation:
            self.datapath.set_clock(clock)
        self.insist(partial(_set_network, self.client, self.scenario, algorithm, options, clock))
        if clock != self.clock:
            self.datapath.set_clock(clock)
        self.instances.forget_all(clock)
        self.insist(self.further_hosts.resume)
        self.wait_until_ready()

    def note_fresh(self, algorithm: str, options: Mapping[str, Any]) -> None:
        """For a controller that is ready, and has had no flow."""
        self._fresh = self._state(algorithm, options, self.clock)

    def _state(self, algorithm: str, options: Mapping[str, Any], clock: Clock) -> tuple[object, ...]:
        return algorithm, dict(options), clock, self.insist(self.client.health)["revision"]

    def apply(self, event: Event) -> None:
        """For a caller who can wait until a restored controller is in step."""
        self.faults.apply(event)
        if event.action == "restore-controller":
            self.wait_until_ready()

    def insist(self, call: Callable[[], Answer], given_up: threading.Event | None = None) -> Answer:
        """Repeat a call to the controller that fails, for some seconds.

        A caller that can give up also waits for a controller that is down on purpose.
        """
        deadline = None
        while True:
            try:
                return call()
            except InputError:
                raise
            except ClusprError:
                self.check_alive()
                is_down, now = self.faults.controller_is_down, time.monotonic()
                deadline = None if is_down else deadline or now + _RETRYING_S
                if (is_down and not given_up) or now > (deadline or now) or (given_up and given_up.is_set()):
                    raise
                time.sleep(0.2)

    def attempt(self, call: Callable[[], object]) -> None:
        """Make a call to the controller that we can do without, unless it is down on purpose."""
        if not self.faults.controller_is_down:
            with suppress(ClusprError):
                call()

    def flows(self) -> list[dict[str, Any]]:
        return list(self.insist(self.client.flows)["flows"])

    def plan(self) -> Plan:
        return plan_from_json(self.insist(self.client.plan))

    def wait_until_ready(self) -> None:
        """Wait until the controller has every switch in step, but for those that were taken from it on purpose."""
        deadline = time.monotonic() + _PATIENCE_S
        while not (health := self.insist(self.client.health))["ready"]:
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

    def add_flows(
        self, flows: Sequence[Flow], plan: Plan | None = None, given_up: threading.Event | None = None
    ) -> dict[str, dict[str, Any]]:
        """Submit flows to be measured, and return what the controller made of each, once none is pending."""
        return self.submit([self.request(flow) for flow in flows], plan, given_up) if flows else {}

    def submit(
        self, requests: Sequence[Mapping[str, Any]], plan: Plan | None = None, given_up: threading.Event | None = None
    ) -> dict[str, dict[str, Any]]:
        """The same for flows in the API's form. A caller that can give up decides alone how long is too long."""
        deadline, stated = time.monotonic() + _PATIENCE_S, to_json(plan) if plan else None
        ask = partial(self.client.add_flows, requests, plan=stated, wait_s=2 if given_up else 30)
        while True:  # a repeated request is harmless, and only goes on waiting
            answer = self.insist(ask, given_up)["flows"]
            pending = [flow["id"] for flow in answer if flow["state"] == "pending"]
            if not pending or (given_up and given_up.is_set()):
                return {flow["id"]: flow for flow in answer}
            self.check_alive()
            if time.monotonic() > deadline and not given_up:
                raise ClusprError(f"{len(pending)} flows, such as {pending[0]}, are pending after {_PATIENCE_S} s")


@contextmanager
def running_emulator(
    scenario: Scenario, settings: Settings, announce: Callable[[str], None] = lambda _: None
) -> Iterator[Emulator]:
    """Bring up the scenario's network, with no flows yet. Needs root."""
    require_packages()
    files, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(files, min(most_files, 65536)), most_files))
    kind = choose_datapath(settings.datapath)
    with ExitStack() as stack:
        directory = stack.enter_context(run_directory())
        home = stack.enter_context(janitor_watching(directory))
        with home.entered():
            controller = None
            if settings.controller_url is None:
                announce("Starting the controller")
                controller = ControllerProcess(home, directory, settings.api_port, settings.openflow_port)
                stack.callback(controller.kill)
                controller.launch_for(settings.algorithm)  # it loads while the network is built

            announce(f"Building {len(scenario.nodes)} switches and {len(scenario.links)} links ({kind.name} datapath)")
            namespace = stack.enter_context(closing(NetworkNamespace.create()))
            namespace.configure(WITHOUT_IPV6)
            namespace.run(["ip", "link", "set", "lo", "up"])
            ovs = OpenVSwitch(directory, namespace)
            relay = OpenFlowRelay(namespace, len(scenario.nodes), ovs.wake, ovs.await_cache)
            stack.callback(relay.close)
            datapath = kind(scenario, settings.clock, ovs, namespace)
            stack.enter_context(datapath.running(relay.port))

            if controller:
                controller.await_listening()
            client = Client(
                controller.url if controller else str(settings.controller_url), os.environ.get("CLUSPR_TOKEN")
            )
            openflow_port = _await_controller(client, announce)["openflow"]["port"]
            address = str(urlsplit(client.url).hostname), openflow_port
            if controller:
                controller.openflow_port = openflow_port
                relay.lead_to(address)  # at once, as a switch that gets no answer hangs up and pauses for a second
            _set_network(client, scenario, settings.algorithm, settings.options, settings.clock)
            relay.lead_to(address)  # another's controller may have had the flows of another network until now
            instances = Instances(client, datapath.nf_hosts, settings.clock, settings.nf_configs, directory)
            stack.enter_context(instances.following_controller())
        further_hosts = stack.enter_context(closing(FurtherHosts(datapath, client)))
        services = stack.enter_context(closing(Services(further_hosts, home, datapath.hosts_file, directory)))
        configs = settings.nf_configs, settings.nf_config_folder
        middleboxes = Middleboxes(scenario, instances, services, *configs, datapath.hosts_file, directory)
        faults = Faults(datapath, instances, client, controller, relay)
        datapath.on_config = faults.apply
        matches = TrafficMatches(datapath.wiring)
        emulator = Emulator(
            scenario,
            directory,
            home,
            client,
            controller,
            datapath,
            instances,
            faults,
            matches,
            further_hosts,
            middleboxes,
        )
        announce("Waiting for the switches to connect")
        emulator.wait_until_ready()
        emulator.note_fresh(settings.algorithm, settings.options)
        if controller is None:
            stack.callback(_withdraw_flows, client)
        yield emulator


def _set_network(client: Client, scenario: Scenario, algorithm: str, options: Mapping[str, Any], clock: Clock) -> None:
    network = to_json(scenario)
    for nf_type in network["nf_types"]:
        # A scenario may list a type that no file defines. If a flow needs it, its instance says what is wrong.
        with suppress(ValueError):
            nf_type |= nf_traits(nf_type["name"])
    client.set_network(
        network,
        algorithm=algorithm,
        options=options,
        replace=True,
        dilation=clock.dilation,
        time_scale=clock.time_scale,
    )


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
