"""The testbed's Python interface. docs/scripting.md is its manual."""

import atexit
import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Literal, Self

from cluspr import algorithms
from cluspr.errors import CapacityError, ClusprError, InputError, unknown
from cluspr.formats import load_scenario, plan_from_json
from cluspr.measurements import Measurements
from cluspr.model import Flow, Plan, Scenario
from cluspr.traffic import traffic_faults
from emulation.debug.actions import perform
from emulation.debug.control_socket import ControlServer
from emulation.debug.prompt import Prompt
from emulation.emulator import Emulator, Settings, running_emulator
from emulation.handles import Controller, Host, LiveFlow, LiveInstance, LiveLink, Switch, instances_of, node_of
from emulation.measure.all_at_once import deploy, measure
from emulation.measure.changed_links import with_links_as_set
from emulation.measure.results import Results
from emulation.nfs.programs import find_nf_configs, require_nfs
from emulation.system.prerequisites import require_root

StrPath = str | os.PathLike[str]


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
        dilation: float = 1,
        rate_scale: float = 1,
        nf_config: StrPath | None = None,
        datapath: Literal["auto", "userspace", "kernel"] = "auto",
        controller_url: str | None = None,
        api_port: int = 0,
        name: str | None = None,
        progress: Callable[[str], None] = lambda _: None,
    ) -> None:
        """The options are those of `cluspr-testbed`, and its subcommands reach a testbed that has a `name`.

        `algorithm` is an online one. `progress` is called with a line for each step.
        """
        self.scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        for option, value in ("dilation", dilation), ("rate_scale", rate_scale):
            if not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"{option} must be a number above zero, not {value!r}")
        if datapath not in (datapaths := ("auto", "userspace", "kernel")):
            raise InputError(unknown("datapath", str(datapath), datapaths))
        if not algorithms.is_online(algorithm):
            raise InputError(f"{algorithm} is offline. Make its plan with cluspr.plan, and give that to add_flows.")
        algorithms.check_options(algorithm, dict(options or {}))
        self._settings = Settings(
            datapath=datapath,
            rate_scale=rate_scale,
            dilation=dilation,
            algorithm=algorithm,
            options=dict(options or {}),
            controller_url=controller_url,
            api_port=api_port,
            controller_environment={} if algorithm in algorithms.ONLINE else {"CLUSPR_ALGORITHM": algorithm},
            nf_configs=find_nf_configs(None if nf_config is None else Path(nf_config), progress),
        )
        self._name, self._progress = name, progress
        self._stack = ExitStack()
        self._emulator: Emulator | None = None
        self._added: dict[str, Flow] = {}
        self._measured: tuple[Scenario, Plan, Measurements] | None = None

    def start(self) -> Self:
        """Returns when every switch is connected. A testbed that is never stopped ends with the process."""
        if self._emulator:
            return self
        require_root()
        with ExitStack() as stack:
            control = None if self._name is None else stack.enter_context(closing(ControlServer(self._name)))
            emulator = stack.enter_context(running_emulator(self.scenario, self._settings, self._progress))
            if control:
                control.perform = partial(perform, emulator)
                stack.callback(setattr, control, "perform", None)
            self._stack, self._emulator, self._added, self._measured = stack.pop_all(), emulator, {}, None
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
    def hosts(self) -> list[Host]:
        return [self.host(node.id) for node in self.scenario.nodes]

    def host(self, node: str) -> Host:
        datapath = self._running().datapath
        node = datapath.known(node)
        return Host(self._running, node, datapath.wiring.host_ip(node))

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

    @property
    def controller(self) -> Controller:
        return Controller(self._running, self._running().client.url)

    @property
    def flows(self) -> list[LiveFlow]:
        return [self._live_flow(view) for view in self._running().client.flows()["flows"]]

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
        src_port: int | None = None,
        dst_port: int | None = None,
        traffic: StrPath | None = None,
        response_bytes: int | None = None,
        id: str | None = None,
    ) -> LiveFlow:
        """Steer packets from `src` to `dst`, and their replies, through the NFs in `chain`. Waits until it is active.

        It takes all packets between the two hosts, unless `protocol` and ports narrow that. `traffic` is what
        `measure` sends; given alone, the flow takes only that. Raises CapacityError if there is no room for it.
        """
        emulator = self._running()
        if isinstance(chain, str):
            raise InputError(f"chain is a list of NF types, such as {chain.split(',')!r}")
        taken = {each.id for each in self.flows}
        if id in taken:
            raise InputError(f"there is a flow named {id!r} already")
        taken |= {each.id for each in self.scenario.flows} | self._added.keys()
        flow = Flow(
            id or next(name for number in count() if (name := f"f{number}") not in taken),
            emulator.datapath.known(node_of(src)),
            emulator.datapath.known(node_of(dst)),
            tuple(chain),
            rate_mbps,
            max_delay_ms,
            traffic=None if traffic is None else os.fspath(traffic),
            response_bytes=response_bytes,
        )
        self._check([flow])
        request = emulator.request(flow)
        given = {"protocol": protocol, "src_port": src_port, "dst_port": dst_port}
        if (match := {key: value for key, value in given.items() if value is not None}) or traffic is None:
            request["match"] = match
        view = emulator.submit([request])[flow.id]
        emulator.datapath.await_cache()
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
        batch = {flow.id: flow for flow in (self.scenario.flows if flows is None else flows)}
        self._check(batch.values())
        try:
            deploy(self._running(), list(batch.values()), plan)
            self._running().datapath.await_cache()
        finally:
            added = [flow for flow in self.flows if flow.id in batch]
            self._added |= {flow.id: batch[flow.id] for flow in added}
        return added

    def plan(self) -> Plan:
        """The instances and routes that are in force."""
        return plan_from_json(self._running().client.plan())

    def measure(
        self, duration_s: float = 10, *, sender: Literal["auto", "iperf", "builtin"] = "auto", seed: int = 0
    ) -> Measurements:
        """Send each active flow's traffic at its rate, all at once, while the scenario's events happen."""
        emulator = self._running()
        flows = [self._as_added(view) for view in emulator.client.flows()["flows"]]
        if not flows:
            raise InputError("there is no flow to measure. Call add_flow or add_flows first.")
        scenario, plan = with_links_as_set(
            replace(self.scenario, flows=tuple(flows)), self.plan(), emulator.datapath.shapes
        )
        with emulator.home.entered():
            measurements = measure(
                emulator, flows, duration_s, self._progress, sender=sender, events=self.scenario.events, seed=seed
            )
        self._measured = scenario, plan, measurements
        return measurements

    def save(self, directory: StrPath) -> Path:
        """Write the last `measure` as the command does: plan, measurements, scenario, logs and report.

        Returns the report's path.
        """
        logs = self._running().instances.log_directory
        if self._measured is None:
            raise InputError("there is nothing to save yet. Call measure first.")
        scenario, plan, measurements = self._measured
        results = Results(Path(directory), scenario)
        results.add(plan, measurements, logs, own_folder=False)
        return results.write_report()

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

    def _check(self, flows: Collection[Flow]) -> None:
        """What the controller cannot know: the kind of traffic, and whether each NF's program could start."""
        nodes = {node.id for node in self.scenario.nodes}
        for flow in flows:
            for node in {flow.src, flow.dst} - nodes:
                raise InputError(f"flow {flow.id}: {unknown('node', node, nodes)}")
            for fault in traffic_faults(flow.traffic, flow.response_bytes):
                raise InputError(f"flow {flow.id}: {fault}")
        require_nfs({name for flow in flows for name in flow.chain}, self._settings.nf_configs)

    def _live_flow(self, view: Mapping[str, Any]) -> LiveFlow:
        return LiveFlow(self._running, view["id"], view["src"], view["dst"], tuple(view["chain"]))

    def _as_added(self, view: Mapping[str, Any]) -> Flow:
        """A flow may also have come through the controller's API. Here all are present at once."""
        bound_ms = math.inf if view["max_delay_ms"] is None else view["max_delay_ms"]
        flow = Flow(view["id"], view["src"], view["dst"], tuple(view["chain"]), view["rate_mbps"], bound_ms)
        added = self._added.get(flow.id, flow)
        return replace(flow, traffic=added.traffic, response_bytes=added.response_bytes)


@contextmanager
def for_the_command(
    scenario: Scenario, settings: Settings, name: str, progress: Callable[[str], None]
) -> Iterator[Emulator]:
    """A `Testbed` with the settings that the command has worked out. It yields the inner parts, for replays."""
    testbed = Testbed(scenario, name=name, progress=progress)
    testbed._settings = settings
    with testbed:
        yield testbed._running()
