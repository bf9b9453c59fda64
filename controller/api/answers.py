"""What the API answers. The same models build each answer and describe it in the OpenAPI document."""

import math
from dataclasses import asdict
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer

from cluspr import model
from controller.coordinator import Coordinator
from controller.state.records import Event, FlowRecord, FlowState, FurtherHost, InstanceRecord, InstanceState
from controller.steering.classifier import Classifier


class Answer(BaseModel):
    model_config = ConfigDict(defer_build=True)


class Problem(Answer):
    error: str = Field(description="Starts with the field at fault, where there is one.")
    conflicts_with: str | None = Field(None, description="The id of the flow that is in the way.")


class Flow(Answer):
    id: str
    src: str
    dst: str
    src_host: str | None = Field(description="The service or guest at `src` that it starts at.")
    dst_host: str | None
    chain: tuple[str, ...]
    rate_mbps: float
    max_delay_ms: float | None
    strict: bool
    match: Classifier
    number: int = Field(description="Stands for the flow in tags, and in a NAT's public address.")
    state: FlowState
    reason: str | None = Field(description="Why it is not active.")
    instances: tuple[str, ...]
    priorities: tuple[int, ...] = Field(description="One for each instance, which serves the lowest first.")
    path: tuple[str, ...]
    delay_ms: float | None
    met: bool = Field(description="Whether it has a route within its bound, and waits in no overloaded queue.")
    moving: bool = Field(description="A new route is being made ready. The one shown carries it until then.")
    pinned: bool = Field(description="An NF cannot hand its state over, so it moves only if an instance is lost.")
    overloaded: list[str] = Field(description="Those of its instances that are offered more than they can serve.")
    offered_mbps: float | None = Field(description="What it sends, if that exceeds its rate and overloads an instance.")
    measured_delay_ms: float | None
    rules: int = Field(description="How many rules it takes, over all switches.")

    @classmethod
    def of(cls, record: FlowRecord, coordinator: Coordinator) -> "Flow":
        flow, placement, overloads = record.flow, record.route, coordinator.overloads.along(record)
        offered_mbps = max(
            (each.culprits[flow.id] for each in overloads.values() if flow.id in each.culprits), default=None
        )
        # Queues are fair, so only the culprits wait. Where there is none, the instance is too slow for everyone.
        queues = offered_mbps is not None or not all(each.culprits for each in overloads.values())
        src_host, dst_host = coordinator.further_hosts.ends_of(record)
        return cls(
            id=flow.id,
            src=flow.src,
            dst=flow.dst,
            src_host=src_host,
            dst_host=dst_host,
            chain=flow.chain,
            rate_mbps=flow.rate_mbps,
            max_delay_ms=flow.max_delay_ms if math.isfinite(flow.max_delay_ms) else None,
            strict=flow.strict,
            match=record.classifier,
            number=record.number,
            state=record.state,
            reason=record.reason,
            instances=tuple(instance.id for instance in placement.instances) if placement else (),
            priorities=(placement.priorities or (0,) * len(placement.instances)) if placement else (),
            path=placement.path if placement else (),
            delay_ms=placement.delay_ms if placement else None,
            met=placement is not None and flow.is_met_by(placement.delay_ms) and not queues,
            moving=record.origin is not None,
            pinned=coordinator.lifecycle.why_pinned(record) is not None,
            overloaded=list(overloads),
            offered_mbps=offered_mbps,
            measured_delay_ms=record.measured_delay_ms,
            rules=coordinator.rollout.rule_count(record),
        )


class Flows(Answer):
    flows: list[Flow]


class Removed(Answer):
    removed: list[str]
    unknown: list[str]


class Overload(Answer):
    offered_mbps: float
    culprits: dict[str, float] = Field(description="What each flow that exceeds its rate sends, by its id.")


class Instance(Answer):
    id: str
    type: str
    node: str
    number: int
    attempt: int = Field(description="One process should run for each number and attempt.")
    state: InstanceState
    rate_mbps: float
    delay_ms: float
    load_mbps: float
    cores: float = Field(description="What it holds at that load.")
    flows: dict[int, float] = Field(description="The rate that each flow has booked here, by the flow's number.")
    priorities: dict[int, dict[int, int]] = Field(
        description="Those above 0, by the flow's number and then by the position in its chain, from 0."
    )
    overload: Overload | None

    @classmethod
    def of(cls, record: InstanceRecord, coordinator: Coordinator) -> "Instance":
        instance, kind = record.instance, coordinator.ledger.nf_types[record.instance.type]
        overload = coordinator.overloads.by_number.get(record.number)
        load_mbps = 0 if record.draining else round(coordinator.ledger.load_mbps(instance.id), 9)
        return cls(
            id=instance.id,
            type=instance.type,
            node=instance.node,
            number=record.number,
            attempt=record.attempt,
            state=record.state,
            rate_mbps=kind.rate_mbps,
            delay_ms=kind.delay_ms,
            load_mbps=load_mbps,
            cores=round(kind.holds(load_mbps)["cores"], 9),
            flows=coordinator.processes.rates_mbps(record.number),
            priorities=coordinator.processes.priorities(record.number),
            overload=Overload(**overload._asdict()) if overload else None,
        )


class Instances(Answer):
    revision: int = Field(description="Changes when a process should start or stop, and soon after a booking does.")
    instances: list[Instance]


class Node(Answer):
    id: str
    role: model.Role
    cores: float
    memory_gb: float
    resources: dict[str, float]
    in_use: dict[str, float] = Field(description="What instances hold of `cores`, `memory_gb` and each need.")
    up: bool
    connected: bool = Field(description="A switch that has lost its connection counts as up for a few seconds.")
    drained: bool
    dpid: int
    host_ip: str


class Link(Answer):
    a: str
    b: str
    delay_ms: float
    capacity_mbps: float
    shared: bool
    planned_delay_ms: float = Field(description="As `delay_ms`, until probes find that the link has lastingly changed.")
    up: bool

    @classmethod
    def of(cls, given: model.Link, working: model.Link | None) -> "Link":
        return cls(**asdict(given), planned_delay_ms=(working or given).delay_ms, up=working is not None)


class NFType(Answer):
    name: str
    cores: float
    memory_gb: float
    rate_mbps: float
    delay_ms: float
    cores_per_mbps: float
    needs: dict[str, float]
    rewrites_source: bool
    movable: bool


class Network(Answer):
    nodes: list[Node]
    links: list[Link]
    nf_types: list[NFType]
    algorithm: str
    options: dict[str, Any]
    slot_s: float
    dilation: float
    time_scale: float | None
    prices: model.Prices | None
    cost_per_hour: float | None = Field(description="Of what is booked now, at those prices.")

    @classmethod
    def of(cls, coordinator: Coordinator) -> "Network":
        setup, fabric = coordinator.setup, coordinator.fabric
        nodes = [
            Node(
                **asdict(node),
                in_use=coordinator.ledger.in_use(node.id),
                up=node.id not in fabric.outage.nodes,
                connected=fabric.switches[node.id].connected,
                drained=node.id in coordinator.hosts.drained,
                dpid=fabric.wiring.dpid[node.id],
                host_ip=fabric.wiring.host_ip(node.id),
            )
            for node in setup.nodes
        ]
        return cls(
            nodes=nodes,
            links=[Link.of(link, fabric.network.neighbours[link.a].get(link.b)) for link in setup.links],
            nf_types=[
                NFType(
                    **asdict(kind),
                    rewrites_source=kind.name in setup.rewriters,
                    movable=kind.name not in setup.unmovable,
                )
                for kind in setup.nf_types
            ],
            algorithm=setup.algorithm,
            options=setup.options,
            slot_s=setup.slot_s,
            dilation=setup.dilation,
            time_scale=setup.time_scale,
            prices=setup.prices,
            cost_per_hour=round(coordinator.ledger.cost_per_hour(setup.prices), 9) if setup.prices else None,
        )


class Hosts(Answer):
    hosts: list[FurtherHost]


class StuckFlow(Answer):
    id: str
    reason: str


class Drain(Answer):
    node: str
    drained: bool = Field(description="It takes no new NF work, and its flows are moved away.")
    instances: list[str] = Field(description="Those that still run there.")
    moving: list[str] = Field(description="The flows that are on their way out.")
    stuck: list[StuckFlow] = Field(description="The flows that cannot leave. They stay served, and are tried again.")

    @classmethod
    def of(cls, node: str, coordinator: Coordinator) -> "Drain":
        drain, drained = coordinator.upkeep.drain(node), node in coordinator.hosts.drained
        stuck = [StuckFlow(id=flow_id, reason=reason) for flow_id, reason in drain.stuck.items() if drained]
        moving = drain.moving if drained else []
        return cls(node=node, drained=drained, instances=drain.instances, moving=moving, stuck=stuck)


class Drains(Answer):
    drains: list[Drain]


class PlannedInstance(Answer):
    id: str
    type: str
    node: str


class PlannedRoute(Answer):
    id: str
    instances: tuple[str, ...]
    path: tuple[str, ...]
    delay_ms: float
    priorities: tuple[int, ...] = Field((), description="Left out if all are 0.")

    @model_serializer(mode="wrap")
    def _as_in_a_file(self, serialise: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        # An annotation of the result would replace the model's own schema.
        return {key: value for key, value in serialise(self).items() if value or key != "priorities"}


class PresentPlan(Answer):
    """As in `plan.json`. A flow that has no route just now is under `rejected`, with the reason."""

    version: int
    algorithm: str
    instances: list[PlannedInstance]
    flows: list[PlannedRoute]
    rejected: list[model.Rejection]

    @classmethod
    def of(cls, coordinator: Coordinator) -> "PresentPlan":
        instances, routes = coordinator.ledger.instances.values(), coordinator.ledger.routes
        return cls(
            version=3 if any(route.priorities for route in routes.values()) else 1,
            algorithm=coordinator.bookkeeping.plan_algorithm or coordinator.setup.algorithm,
            instances=[PlannedInstance.model_validate(each, from_attributes=True) for each in instances],
            flows=[
                PlannedRoute.model_validate(routes[name], from_attributes=True)
                for name in coordinator.flows
                if name in routes
            ],
            rejected=[
                model.Rejection(name, r.reason or r.state)
                for name, r in coordinator.flows.items()
                if name not in routes
            ],
        )


class Events(Answer):
    events: list[Event]


class Address(Answer):
    host: str
    port: int


class Switches(Answer):
    expected: int
    connected: int
    reconciled: int
    disconnections: int = Field(description="Since this controller started.")


class Health(Answer):
    ready: bool = Field(description="There is a network, and every switch's rules are in step.")
    version: str
    framework: str
    openflow: Address
    algorithm: str | None
    revision: int = Field(description="Changes whenever anything that the API shows does.")
    switches: Switches
    flows: dict[FlowState, int]
    instances: dict[InstanceState, int]
    testbed_silent_s: float | None = Field(description="How long ago the testbed last reported on its NF processes.")


class MapNode(Answer):
    id: str
    label: str
    x: float
    y: float


class Layout(Answer):
    nodes: list[MapNode]


class Done(Answer):
    pass
