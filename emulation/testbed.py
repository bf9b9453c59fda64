"""The testbed's Python interface. docs/scripting.md is its manual."""

import atexit
import math
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import fields, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Literal, Self

from cluspr import algorithms
from cluspr.errors import CapacityError, ClusprError, InputError, unknown
from cluspr.formats import load_scenario
from cluspr.formats.writing import StrPath
from cluspr.measurements import Measurements
from cluspr.model import Flow, Plan, Scenario
from cluspr.traffic import Action, Event
from cluspr.validation import validate
from emulation.debug.actions import perform
from emulation.debug.control_socket import ControlServer
from emulation.debug.prompt import Prompt
from emulation.emulator import Emulator, Settings, running_emulator
from emulation.handles import (
    Background,
    Controller,
    Guest,
    Host,
    LiveFlow,
    LiveInstance,
    LiveLink,
    NFHost,
    Service,
    Switch,
    attach_guest,
    instances_of,
    name_of,
)
from emulation.measure.running.all_at_once import deploy
from emulation.measure.running.pacing import Pacing
from emulation.measure.running.recording import Result
from emulation.measure.running.results import Results
from emulation.measure.running.runner import Runner
from emulation.measure.workload import require_flows, require_run
from emulation.nfs.programs import find_nf_configs, real_name, with_real_nfs
from emulation.system.prerequisites import require_root

Sender = Literal["auto", "iperf", "builtin"]


class Testbed:
    """A scenario's network with a controller, real packets and real NFs. It has no flows until you add them.

    Use it in a `with` block, or call `start` and `stop`. It needs root. Bad input raises InputError, and any other
    failure ClusprError. A node is its id, or a short name such as h7.
    """

    __test__ = False  # pytest would take it for a test class

    def __init__(
        self,
        scenario: Scenario | StrPath,
        *,
        algorithm: str = "icluspr",
        options: Mapping[str, Any] | None = None,
        dilation: float | Literal["auto"] = 1,
        rate_scale: float | None = None,
        time_scale: float | None = None,
        nf_config: StrPath | None = None,
        real_nfs: bool = False,
        datapath: Literal["auto", "userspace", "kernel"] = "auto",
        controller_url: str | None = None,
        api_port: int = 0,
        openflow_port: int = 0,
        name: str | None = None,
        progress: Callable[[str], None] = lambda _: None,
        status: Callable[[str], None] = lambda _: None,
    ) -> None:
        """The options are those of `cluspr-testbed`, and its subcommands reach a testbed that has a `name`.

        `algorithm` is an online one. `progress` gets a line for each step, and `status` many during a replay.
        """
        scenario = load_scenario(scenario) if isinstance(scenario, str | os.PathLike) else scenario
        validate(scenario)
        self.scenario = with_real_nfs(scenario) if real_nfs else scenario
        self._pacing = Pacing(self.scenario, dilation, rate_scale, time_scale)
        if datapath not in (datapaths := ("auto", "userspace", "kernel")):
            raise InputError(unknown("datapath", str(datapath), datapaths))
        self._settings = Settings(
            datapath=datapath,
            clock=replace(self._pacing.first().clock, time_scale=None),
            algorithm=algorithm,
            options=_online_options(algorithm, options),
            controller_url=controller_url,
            api_port=api_port,
            openflow_port=openflow_port,
            nf_configs=find_nf_configs(
                None if nf_config is None else Path(nf_config), lambda note: progress(f"Note: {note}")
            ),
            nf_config_folder=None if nf_config is None else Path(nf_config).resolve(),
        )
        self._name, self._progress, self._status, self._real_nfs = name, progress, status, real_nfs
        self._stack = ExitStack()
        self._emulator: Emulator | None = None
        self._added: dict[str, Flow] = {}
        self._results = Results()

    def start(self) -> Self:
        """Returns when every switch is connected. A testbed that is never stopped ends with the process."""
        if self._emulator:
            return self
        require_root()
        began = time.monotonic()
        with ExitStack() as stack:
            control = None if self._name is None else stack.enter_context(closing(ControlServer(self._name)))
            emulator = stack.enter_context(running_emulator(self.scenario, self._settings, self._progress))
            if control:
                control.perform = partial(perform, emulator)
                stack.callback(setattr, control, "perform", None)
            for note in emulator.datapath.notes:
                self._progress(f"Note: {note}")
            self._added, self._results = {}, Results()
            self._runner = Runner(emulator, self._pacing, self._results, self._progress, self._status, began)
            stack.callback(self._runner.stop_all)
            self._stack, self._emulator = stack.pop_all(), emulator
        atexit.register(self._stop_at_exit, os.getpid())
        return self

    def stop(self) -> None:
        """End everything that it started, the hosts' programs too."""
        self._emulator = None
        atexit.unregister(self._stop_at_exit)
        self._stack.close()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def dilation(self) -> float:
        """The one in force. With "auto", a `run` may change it."""
        return (self._emulator or self._settings).clock.dilation

    @property
    def hosts(self) -> list[Host]:
        return [self.host(node.id) for node in self.scenario.nodes]

    def host(self, node: str) -> Host:
        datapath = self._running().datapath
        node = datapath.known(node)
        return Host(self._running, node, datapath.wiring.host_ip(node))

    def __getitem__(self, node: str) -> Host:
        return self.host(node)

    __iter__ = None  # or Python would try net[0], net[1] and so on

    def nf_host(self, node: str) -> Host:
        """Where the node's instances run, for tcpdump and the like."""
        datapath = self._running().datapath
        if (node := datapath.known(node)) not in datapath.nf_hosts:
            raise InputError(f"{node} has no cores for NFs, and so no NF host")
        return NFHost(self._running, node, "")

    def switch(self, node: str) -> Switch:
        return Switch(self._running, self._running().datapath.known(node))

    @property
    def links(self) -> list[LiveLink]:
        return [self.link(link.a, link.b) for link in self.scenario.links]

    def link(self, a: str, b: str) -> LiveLink:
        return LiveLink(self._running, *self._running().datapath.link_between(a, b))

    @property
    def instances(self) -> list[LiveInstance]:
        return list(instances_of(self._running).values())

    def instance(self, instance_id: str) -> LiveInstance:
        if instance_id not in (known := instances_of(self._running)):
            raise InputError(unknown("instance", instance_id, known))
        return known[instance_id]

    def reload(self, name: str) -> list[str]:
        """Put the changed files of an NF type, an instance or a service in force. Connections survive.

        Returns the ids of those that reloaded. A bad file raises InputError, and the old settings stay.
        """
        return self._running().middleboxes.reload(name)

    def add_service(
        self, name: str, node: str, program: StrPath, command: Sequence[str] = (), *, memory_gb: float = 0
    ) -> Service:
        """Run a program at a node, with an address of its own, for flows to start and end at. Waits until it is ready.

        `program` is a manifest or an image. For an image, `command` replaces its own.
        """
        if isinstance(command, str):
            raise InputError(f"command is a list of words, such as {command.split()!r}")
        self._running().middleboxes.services.add(name, node, os.fspath(program), list(map(str, command)), memory_gb)
        return self.service(name)

    @property
    def services(self) -> list[Service]:
        return list(map(self.service, self._running().middleboxes.services.by_name.copy()))

    def service(self, name: str) -> Service:
        host = self._running().middleboxes.services.find(name).host
        return Service(self._running, host.node, host.ip, name)

    def attach(
        self,
        node: str,
        *,
        netns: str | None = None,
        pid: int | None = None,
        interface: str | None = None,
        name: str | None = None,
    ) -> Guest:
        """Join a network namespace of yours, a process's, or the machine behind a spare interface, to a node.

        Flows can start and end at it. It is left as it was, however the testbed ends.
        """
        return attach_guest(self._running, node, netns, pid, interface, name)

    @property
    def log_directory(self) -> Path:
        """Where the instances write their logs while the testbed runs."""
        return self._running().instances.log_directory

    @property
    def controller(self) -> Controller:
        return Controller(self._running, self._running().client.url)

    @property
    def flows(self) -> list[LiveFlow]:
        return [self._live_flow(view) for view in self._running().flows()]

    def flow(self, flow_id: str) -> LiveFlow:
        return self._live_flow(self._running().client.flow(flow_id))

    def add_flow(
        self,
        src: Host | str,
        dst: Host | str,
        chain: Sequence[str] = (),
        *,
        rate_mbps: float = 1,
        max_delay_ms: float = math.inf,
        protocol: Literal["any", "udp", "tcp", "icmp"] | None = None,
        src_ip: str | None = None,
        dst_ip: str | None = None,
        src_port: int | None = None,
        dst_port: int | None = None,
        traffic: StrPath | None = None,
        response_bytes: int | None = None,
        strict: bool = False,
        id: str | None = None,
    ) -> LiveFlow:
        """Steer packets from `src` to `dst`, and their replies, through the NFs in `chain`. Waits until it is active.

        It takes all packets between the two hosts, unless `protocol`, addresses or prefixes, and ports narrow that.
        `traffic` is what `measure` sends; given alone, the flow takes only that.
        Raises CapacityError if there is no room for it or, if it is `strict`, none within `max_delay_ms`.
        """
        emulator = self._running()
        if isinstance(chain, str):
            raise InputError(f"chain is a list of NF types, such as {chain.split(',')!r}")
        taken = {each.id for each in self.flows}
        if id in taken:
            raise InputError(f"there is a flow named {id!r} already")
        taken |= {each.id for each in self.scenario.flows} | self._added.keys()
        ends, further = {"src": name_of(src), "dst": name_of(dst)}, emulator.further_hosts.by_name
        nodes = [further[name].node if name in further else emulator.datapath.known(name) for name in ends.values()]
        flow = Flow(
            id or next(name for number in count() if (name := f"f{number}") not in taken),
            nodes[0],
            nodes[1],
            tuple(chain),
            rate_mbps,
            max_delay_ms,
            traffic=None if traffic is None else os.fspath(traffic),
            response_bytes=response_bytes,
            strict=strict,
        )
        (flow,) = self._runnable([flow])
        named = {end: name for end, name in ends.items() if name in further}
        if named and traffic is not None:
            raise InputError("`traffic` is sent between nodes' own hosts, not to or from a service or a guest")
        request = emulator.request(flow) | named
        given = {"protocol": protocol, "src_ip": src_ip, "dst_ip": dst_ip, "src_port": src_port, "dst_port": dst_port}
        if (match := {key: value for key, value in given.items() if value is not None}) or traffic is None:
            request["match"] = match
        view = emulator.submit([request])[flow.id]
        if view["state"] != "active":
            emulator.client.remove_flows([flow.id])
            failure = CapacityError if view["state"] == "rejected" else ClusprError
            raise failure(f"flow {flow.id} is {view['state']}: {view['reason']}")
        self._added[flow.id] = flow
        return self._live_flow(view)

    def add_flows(self, flows: Iterable[Flow] | None = None, *, plan: Plan | None = None) -> list[LiveFlow]:
        """Add flows for `measure` in one batch: by default the scenario's. Each takes only its own traffic.

        With a `plan`, they go as it says, and those that it rejects are left out. Without one, a flow that finds no
        room is returned in the state `rejected`.
        """
        batch = {flow.id: flow for flow in self._runnable(self.scenario.flows if flows is None else flows)}
        try:
            deploy(self._running(), list(batch.values()), plan)
        finally:
            added = [flow for flow in self.flows if flow.id in batch]
            self._added |= {flow.id: batch[flow.id] for flow in added}
        return added

    def plan(self) -> Plan:
        """The instances and routes that are in force."""
        return self._running().plan()

    def use_algorithm(self, algorithm: str, options: Mapping[str, Any] | None = None) -> None:
        """Start afresh with this online algorithm: no flows, instances or NF logs. Links stay as you set them."""
        self._running()
        self._settings = replace(self._settings, algorithm=algorithm, options=_online_options(algorithm, options))
        self._runner.start_afresh(algorithm, self._settings.options)
        self._added = {}

    def measure(self, duration_s: float = 10, *, sender: Sender = "auto", seed: int = 0) -> Measurements:
        """Send each active flow's traffic at its rate, all at once, while the scenario's events happen.

        If Ctrl-C or a failure ends it, `results` and `save` still have what was measured, marked as partial.
        """
        scenario = self._as_it_stands()
        return self._runner.measure(scenario, duration_s, sender, seed)

    def send(
        self,
        flows: Iterable[LiveFlow | str] | None = None,
        duration_s: float = 600,
        *,
        sender: Sender = "auto",
        seed: int = 0,
    ) -> Background:
        """Start these flows' traffic, by default every active one's, and return while it runs. No event happens."""
        scenario = self._as_it_stands()
        known = {flow.id for flow in scenario.flows}
        given = [flows] if isinstance(flows, str | LiveFlow) else flows
        ids = known if given is None else {each if isinstance(each, str) else each.id for each in given}
        for name in ids - known:
            raise InputError(unknown("flow", name, known))
        for view in self._running().flows() if given is not None else ():
            if view["id"] in ids and view["state"] != "active":
                raise ClusprError(f"flow {view['id']} is {view['state']}, and so cannot send")
        return Background(self._runner, self._runner.send(scenario, ids, duration_s, sender, seed))

    def run(
        self,
        algorithm: str | None = None,
        options: Mapping[str, Any] | None = None,
        duration_s: float | None = None,
        *,
        sender: Sender = "auto",
        seed: int = 0,
    ) -> Measurements:
        """What the command does: start afresh, place the scenario's flows, and measure them or replay them.

        The algorithm is online or offline, and by default the testbed's. With `dilation="auto"`, a run that the machine
        disturbed is repeated in slow motion. `results` and `save` have every run, to compare them.
        """
        self._running()
        self.check_run(algorithm, options, sender=sender)
        self._added = {flow.id: flow for flow in self.scenario.flows}
        return self._runner.run(*self._or_own(algorithm, options), duration_s, sender, seed)

    def check_run(
        self, algorithm: str | None = None, options: Mapping[str, Any] | None = None, *, sender: Sender = "auto"
    ) -> None:
        """Raise what `run` would for bad input. The testbed need not have started."""
        require_run(self.scenario, *self._or_own(algorithm, options), sender, self._settings.nf_configs)

    @property
    def results(self) -> list[Result]:
        """What `save` writes: the last measurement or, if that was a `run`, every run."""
        return self._results.latest

    def save(self, directory: StrPath) -> Path:
        """Write `results` as the command does, also after the testbed has stopped. Returns the report's path."""
        if not self.results:
            raise InputError("there is nothing to save yet. Call measure or run first.")
        return self._results.write(Path(directory))

    def apply(self, action: Action, **settings: Any) -> None:
        """Cause an event now, in a scenario's words: `apply("cut-link", link=("a", "b"), silent=True)`."""
        names = [field.name for field in fields(Event)[2:]]
        for name in settings.keys() - names:
            raise InputError(unknown("setting of an event", name, names))
        if self._real_nfs and settings.get("instance"):
            settings["instance"] = real_name(settings["instance"])
        self._running().apply(Event(0, action, **settings))

    def drain(self, node: str, timeout_s: float = 60) -> list[LiveFlow]:
        """Move every flow off the node's NFs, and keep new ones away. Returns the flows that have not left."""
        self.apply("drain", node=node)
        emulator = self._running()
        answer = emulator.client.drain(emulator.datapath.known(node), wait_s=timeout_s)
        return [self.flow(name) for name in (*(each["id"] for each in answer["stuck"]), *answer["moving"])]

    def undrain(self, node: str) -> None:
        self.apply("undrain", node=node)

    def check(self) -> None:
        """Raise ClusprError if Open vSwitch or the controller has died by itself."""
        self._running().check_alive()

    def cli(self) -> None:
        """Mininet's prompt, until Ctrl-D."""
        Prompt(self._running())

    def _running(self) -> Emulator:
        if self._emulator is None:
            raise ClusprError("the testbed is not running. Use it inside its `with` block, or call start().")
        return self._emulator

    def _stop_at_exit(self, owner: int) -> None:
        if os.getpid() == owner:  # and not a forked child
            self.stop()

    def _or_own(self, algorithm: str | None, options: Mapping[str, Any] | None) -> tuple[str, Mapping[str, Any]]:
        if algorithm is None:
            return self._settings.algorithm, {**self._settings.options, **(options or {})}
        return algorithm, dict(options or {})

    def _runnable(self, flows: Iterable[Flow]) -> list[Flow]:
        flows = [replace(flow, chain=tuple(map(real_name, flow.chain))) if self._real_nfs else flow for flow in flows]
        require_flows(flows, self.scenario, self._settings.nf_configs)
        return flows

    def _as_it_stands(self) -> Scenario:
        """Our senders run on the nodes' own hosts, so the flows of services and guests are left out."""
        views = (view for view in self._running().flows() if not (view["src_host"] or view["dst_host"]))
        if not (flows := tuple(map(self._as_added, views))):
            raise InputError("there is no flow between two nodes to measure. Call add_flow or add_flows first.")
        return replace(self.scenario, flows=flows)

    def _live_flow(self, view: Mapping[str, Any]) -> LiveFlow:
        return LiveFlow(self._running, view["id"], view["src"], view["dst"], tuple(view["chain"]))

    def _as_added(self, view: Mapping[str, Any]) -> Flow:
        """A flow may also have come through the controller's API. Here all are present at once."""
        bound_ms = math.inf if view["max_delay_ms"] is None else view["max_delay_ms"]
        flow = Flow(view["id"], view["src"], view["dst"], tuple(view["chain"]), view["rate_mbps"], bound_ms)
        added = self._added.get(flow.id, flow)
        strict = view["strict"]
        return replace(flow, traffic=added.traffic, response_bytes=added.response_bytes, strict=strict)


def _online_options(algorithm: str, options: Mapping[str, Any] | None) -> dict[str, Any]:
    if not algorithms.is_online(algorithm):
        raise InputError(f"{algorithm} is offline. Give it to run, or give its plan from cluspr.plan to add_flows.")
    algorithms.check_options(algorithm, dict(options or {}))
    return dict(options or {})
