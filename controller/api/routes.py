"""What each route of the API does. A handler's annotations say what it takes and answers."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any, TypeVar, get_args

from cluspr.errors import InputError, unknown
from controller.api import answers, requests
from controller.coordinator import Coordinator
from controller.service import Service
from controller.state.records import ConflictError, FlowRecord, FlowState, InstanceState

Handler = TypeVar("Handler", bound=Callable[..., Any])


class NotFoundError(InputError):
    """The request names a flow or a node that the controller does not have."""


@dataclass(frozen=True, slots=True)
class Route:
    method: str
    path: str
    handler: Callable[..., Any]


def _route(method: str, path: str) -> Callable[[Handler], Handler]:
    def mark(handler: Handler) -> Handler:
        handler.route = Route(method, f"/v1/{path}", handler)  # type: ignore[attr-defined]
        return handler

    return mark


@dataclass
class Api:
    """`offload` runs slow work away from the event loop."""

    service: Service
    framework: str
    openflow: tuple[str, int]
    default_algorithm: str
    offload: Callable[..., Any]

    def __post_init__(self) -> None:
        self._version = version("cluspr")
        self._layout: tuple[Coordinator, answers.Layout] | None = None

    @classmethod
    def routes(cls) -> list[Route]:
        return [member.route for member in vars(cls).values() if hasattr(member, "route")]

    @property
    def _coordinator(self) -> Coordinator:
        if (coordinator := self.service.logic.coordinator) is None:
            raise ConflictError("the controller has no network yet: start the testbed, or PUT /v1/network")
        return coordinator

    @_route("GET", "health")
    def get_health(self) -> answers.Health:
        """Whether the controller is ready, and how much it holds."""
        logic = self.service.logic
        coordinator = logic.coordinator
        switches = list(coordinator.fabric.switches.values()) if coordinator else []
        flows = Counter(record.state for record in coordinator.flows.values()) if coordinator else Counter()
        instances = (
            Counter(record.state for record in coordinator.processes.records.values()) if coordinator else Counter()
        )
        reported_at = coordinator.processes.reported_at if coordinator else None
        return answers.Health(
            ready=coordinator is not None and coordinator.fabric.ready,
            version=self._version,
            framework=self.framework,
            openflow=answers.Address(host=self.openflow[0], port=self.openflow[1]),
            algorithm=coordinator.setup.algorithm if coordinator else None,
            revision=logic.revision,
            switches=answers.Switches(
                expected=len(switches),
                connected=sum(switch.connected for switch in switches) if coordinator else len(logic.ports_up),
                reconciled=sum(switch.reconciled for switch in switches),
                disconnections=logic.disconnections,
            ),
            flows={state: flows[state] for state in get_args(FlowState)},
            instances={state: instances[state] for state in get_args(InstanceState)},
            testbed_silent_s=None if reported_at is None else round(time.monotonic() - reported_at, 3),
        )

    @_route("PUT", "network")
    def put_network(self, body: requests.NetworkRequest) -> answers.Network:
        """Set the network and the algorithm. Flows stay, unless `replace` is set, which another network needs."""
        setup = body.setup(self.default_algorithm)
        self.service.logic.check_network(setup, body.replace)
        setup = replace(setup, slot_s=self.service.engine.check(setup))
        self.service.logic.set_network(setup, body.replace, time.monotonic())
        self.service.acknowledge()
        return self.get_network()

    @_route("GET", "network")
    def get_network(self) -> answers.Network:
        """The nodes and links, and which of them are up."""
        return answers.Network.of(self._coordinator)

    @_route("GET", "layout")
    def get_layout(self) -> answers.Layout:
        """Where to draw each node."""
        from cluspr.reports.layout import map_nodes

        coordinator = self._coordinator
        if self._layout is None or self._layout[0] is not coordinator:
            self._layout = (
                coordinator,
                answers.Layout(nodes=self.offload(map_nodes, coordinator.setup.nodes, coordinator.setup.links)),
            )
        return self._layout[1]

    @_route("PUT", "hosts")
    def put_hosts(self, body: requests.Hosts) -> answers.Hosts:
        """The whole list of services and guests, whose names flows may use. One that is left out loses its flows."""
        self._coordinator.set_further_hosts(body.further_hosts(self._coordinator.fabric.wiring))
        self.service.acknowledge()
        return self.list_hosts()

    @_route("GET", "hosts")
    def list_hosts(self) -> answers.Hosts:
        """The services and guests."""
        return answers.Hosts(hosts=list(self._coordinator.further_hosts.by_name.values()))

    @_route("POST", "flows")
    def add_flows(self, body: requests.FlowBatch | requests.FlowRequest, query: requests.Wait) -> answers.Flows:
        """Add one flow or a batch, all or none, and wait until none is pending. Repeating this changes nothing."""
        coordinator = self._coordinator
        known = coordinator.fabric.wiring, coordinator.ledger.nf_types, coordinator.further_hosts.by_name
        if isinstance(body, requests.FlowRequest):
            wanted, plan = [body.request("", *known)], None
        else:
            wanted = [flow.request(f"flows[{index}].", *known) for index, flow in enumerate(body.flows)]
            plan = body.plan.plan() if body.plan else None
        records = coordinator.add_flows(wanted, plan, time.monotonic())
        self.service.acknowledge()

        def listed(record: FlowRecord) -> bool:
            return self.service.logic.coordinator is coordinator and (
                record.ended or coordinator.flows.get(record.flow.id) is record
            )

        self.service.wait_for(
            lambda: not any(each.state == "pending" and listed(each) for each in records), query.wait_s
        )
        return answers.Flows(flows=[answers.Flow.of(record, coordinator) for record in records if listed(record)])

    @_route("GET", "flows")
    def list_flows(self) -> answers.Flows:
        """Every flow, in the order of arrival."""
        coordinator = self.service.logic.coordinator
        return answers.Flows(
            flows=[answers.Flow.of(record, coordinator) for record in coordinator.flows.values()] if coordinator else []
        )

    @_route("GET", "flows/{flow_id}")
    def get_flow(self, flow_id: str) -> answers.Flow:
        """One flow."""
        coordinator = self._coordinator
        if flow_id not in coordinator.flows:
            raise NotFoundError(unknown("flow", flow_id[:500], list(coordinator.flows)[:1000]))
        return answers.Flow.of(coordinator.flows[flow_id], coordinator)

    @_route("DELETE", "flows/{flow_id}")
    def remove_flow(self, flow_id: str, query: requests.Wait) -> answers.Removed:
        """Remove one flow, and wait until its rules are gone. An unknown id is no error, so this can be repeated."""
        return self._remove([flow_id], query.wait_s)

    @_route("POST", "removals")
    def remove_flows(self, body: requests.Removals, query: requests.Wait) -> answers.Removed:
        """Remove several flows, and wait until their rules are gone."""
        return self._remove(body.ids, query.wait_s)

    @_route("POST", "moves")
    def move_flows(self, body: requests.Plan, query: requests.Wait) -> answers.Flows:
        """Give running flows this plan's instances, paths and priorities, all or none, and wait until they have."""
        coordinator = self._coordinator
        records = coordinator.move_flows(body.plan(""))
        self.service.acknowledge()
        self.service.wait_for(
            lambda: self.service.logic.coordinator is not coordinator or not any(each.origin for each in records),
            query.wait_s,
        )
        return answers.Flows(flows=[answers.Flow.of(record, coordinator) for record in records])

    @_route("GET", "drains")
    def list_drains(self) -> answers.Drains:
        """The drained nodes, and how far each has been emptied."""
        coordinator = self._coordinator
        return answers.Drains(
            drains=[answers.Drain.of(node, coordinator) for node in sorted(coordinator.hosts.drained)]
        )

    @_route("PUT", "drains/{node}")
    def drain(self, node: str, query: requests.Wait) -> answers.Drain:
        """Move every flow off a node's instances, and wait until all that can leave have left."""
        return self._set_drained(node, True, query.wait_s)

    @_route("DELETE", "drains/{node}")
    def undrain(self, node: str) -> answers.Drain:
        """Let a drained node host NFs again."""
        return self._set_drained(node, False, 0)

    @_route("GET", "plan")
    def get_plan(self) -> answers.PresentPlan:
        """The present instances and routes, as a plan."""
        return answers.PresentPlan.of(self._coordinator)

    @_route("GET", "instances")
    def list_instances(self, query: requests.Poll) -> answers.Instances:
        """The NF processes that should run. The testbed polls this."""
        logic = self.service.logic
        self.service.wait_for(lambda: logic.instances_revision != query.after, query.wait_s)
        coordinator = logic.coordinator
        listed = (
            [answers.Instance.of(record, coordinator) for record in coordinator.processes.records.values()]
            if coordinator
            else []
        )
        return answers.Instances(revision=logic.instances_revision, instances=listed)

    @_route("PUT", "instances/status")
    def report_instances(self, body: requests.InstanceReports) -> answers.Done:
        """The testbed's whole list of processes that are ready or have failed."""
        self._coordinator.take_reports([each.report() for each in body.instances], time.monotonic())
        self.service.step()
        return answers.Done()

    @_route("PUT", "measurements")
    def report_measurements(self, body: requests.Measurements) -> answers.Done:
        """Attach measured delays to flows. Unknown ids are passed over."""
        self._coordinator.set_measurements({each.id: each.measured_delay_ms for each in body.flows})
        self.service.step()
        return answers.Done()

    @_route("GET", "events")
    def list_events(self, query: requests.After) -> answers.Events:
        """The last thousand failures, repairs and moves."""
        coordinator = self.service.logic.coordinator
        return answers.Events(
            events=[each for each in coordinator.event_log.events if each.number > query.after] if coordinator else []
        )

    def _set_drained(self, node: str, drained: bool, wait_s: float) -> answers.Drain:
        coordinator = self._coordinator
        if node not in coordinator.fabric.wiring.dpid:
            raise NotFoundError(unknown("node", node[:500], coordinator.fabric.wiring.dpid))
        coordinator.set_drained(node, drained)
        self.service.acknowledge()

        def over() -> bool:
            undone = self.service.logic.coordinator is not coordinator or node not in coordinator.hosts.drained
            return undone or coordinator.upkeep.drain(node).settled

        self.service.wait_for(over, wait_s)
        return answers.Drain.of(node, coordinator)

    def _remove(self, flow_ids: Sequence[str], wait_s: float) -> answers.Removed:
        coordinator = self.service.logic.coordinator
        removed = (
            {record.flow.id: record.number for record in coordinator.remove_flows(flow_ids)} if coordinator else {}
        )
        self.service.acknowledge()
        if coordinator:
            numbers = set(removed.values())
            self.service.wait_for(
                lambda: (
                    self.service.logic.coordinator is not coordinator or numbers.isdisjoint(coordinator.rollout.leaving)
                ),
                wait_s,
            )
        return answers.Removed(removed=list(removed), unknown=[name for name in flow_ids if name not in removed])
