"""What a request may hold. These models check it, and describe it in the OpenAPI document."""

import math
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from ipaddress import IPv4Network
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from cluspr import model
from cluspr.errors import InputError, unknown
from cluspr.validation import flow_fault, unmet_need
from cluspr.wiring import MAX_SWITCHES, Wiring
from controller.flows.admission import Request
from controller.flows.nf_processes import Report
from controller.messages import Setup
from controller.state.records import FurtherHost
from controller.steering.classifier import Classifier
from controller.steering.flow_rules import MAX_CHAIN, MAX_PATH
from controller.steering.rules import MAX_NUMBER

MAX_BODY_BYTES = 16 * 2**20
MAX_BATCH = 10_000
MAX_WAIT_S = 300
_MAX_LINKS = 20_000
_MAX_NF_TYPES = _MAX_HOSTS = 1000


def _prefix(text: str) -> str:
    network = IPv4Network(text)
    return str(network.network_address if network.prefixlen == 32 else network)


def _scalar(value: Any) -> Any:
    if isinstance(value, dict | list) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError("an option is a finite number, a string, true, false or null")
    return value


def _named_resources(amounts: dict[str, float]) -> dict[str, float]:
    for name in amounts.keys() & model.resource_names(()):
        raise ValueError(f"it cannot hold {name}, which has a field of its own")
    return amounts


def _list(most: int, least: int = 0) -> Any:
    # Stopping at the first wrong item keeps a large wrong request cheap.
    return Field(min_length=least, max_length=most, fail_fast=True)


Name = Annotated[str, Field(min_length=1, max_length=500)]
Text = Annotated[str, Field(max_length=5000)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
Amounts = Annotated[dict[Name, Amount], Field(max_length=100), AfterValidator(_named_resources)]
Rate = Annotated[float, Field(gt=0, le=1e12)]
DelayMs = Annotated[float, Field(ge=0, le=1e6)]
Priority = Annotated[int, Field(ge=0, lt=2**63)]
Port = Annotated[int, Field(ge=1, le=65535)]
Prefix = Annotated[str, Field(max_length=31, examples=["10.0.1.1", "10.0.1.0/24"]), AfterValidator(_prefix)]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class Node(Body):
    id: Name
    role: model.Role
    cores: Amount = 0
    memory_gb: Amount = 0
    resources: Amounts = Field({}, description="What it has of each named resource.", examples=[{"gpu": 2}])


class Link(Body):
    a: Name
    b: Name
    delay_ms: DelayMs
    capacity_mbps: Amount
    shared: bool = Field(False, description="Whether the capacity is for both directions together.")


class NFType(Body):
    name: Name
    cores: Amount = 1
    memory_gb: Amount = 2
    rate_mbps: Rate = 10
    delay_ms: DelayMs = 0
    cores_per_mbps: Amount = Field(0, description="What an instance holds beyond `cores`, for each booked Mbit/s.")
    needs: Amounts = Field({}, description="The named resources that each instance holds.", examples=[{"gpu": 1}])
    rewrites_source: bool | None = Field(None, description="As a NAT does. By default true only for the name `nat`.")
    movable: bool = Field(True, description="False pins each flow to its instance of this type.")

    def nf_type(self) -> model.NFType:
        return model.NFType(**self.model_dump(exclude={"rewrites_source", "movable"}))


class Prices(Body):
    """What an hour costs."""

    core_price: Amount = Field(0, description="Of a core in use.")
    hop_price: Amount = Field(0, description="Of one Mbit/s over one link.")
    server_price: Amount = Field(0, description="Of a node that runs any instance. Repairs then prefer those that do.")


class NetworkRequest(Body):
    version: Literal[1, 2, 3] = 1
    nodes: Annotated[list[Node], _list(MAX_SWITCHES, 1)]
    links: Annotated[list[Link], _list(_MAX_LINKS)]
    nf_types: Annotated[list[NFType], _list(_MAX_NF_TYPES)] | None = Field(None, description="By default the paper's.")
    prices: Prices | None = None
    algorithm: Name | None = Field(None, description="icluspr, icluspr-plus, or the controller's CLUSPR_ALGORITHM.")
    options: dict[Name, Annotated[Any, AfterValidator(_scalar)]] = Field({}, max_length=100)
    dilation: float = Field(1, ge=1e-3, le=1e6, description="How many real seconds pass for one of the scenario's.")
    time_scale: float | None = Field(
        None, gt=0, le=1e6, description="In a replay, it takes the dilation's place for slots and other times."
    )
    replace: bool = Field(False, description="Forget every flow.")

    def setup(self, default_algorithm: str) -> Setup:
        known = _distinct("nodes", "id", (node.id for node in self.nodes))
        for index, link in enumerate(self.links):
            for end, node in ("a", link.a), ("b", link.b):
                if node not in known:
                    raise InputError(f"links[{index}].{end}: {unknown('node', node, known)}")
            if link.a == link.b:
                raise InputError(f"links[{index}].b: the link joins {link.a!r} to itself")
        _distinct("links", "b", (tuple(sorted((link.a, link.b))) for link in self.links))
        _distinct("nf_types", "name", (kind.name for kind in self.nf_types or ()))
        kinds = self.nf_types or []
        rewrites = {"nat": True} | {
            each.name: each.rewrites_source for each in kinds if each.rewrites_source is not None
        }
        setup = Setup(
            tuple(model.Node(**dict(node)) for node in self.nodes),
            tuple(model.Link(**dict(link)) for link in self.links),
            model.PAPER_NF_TYPES if self.nf_types is None else tuple(kind.nf_type() for kind in kinds),
            self.algorithm or default_algorithm,
            self.options,
            rewriters=frozenset(name for name, does in rewrites.items() if does),
            unmovable=frozenset(kind.name for kind in kinds if not kind.movable),
            dilation=self.dilation,
            time_scale=self.time_scale,
            prices=model.Prices(**dict(self.prices)) if self.prices else None,
        )
        if unmet := unmet_need(setup.nf_types, setup.nodes):
            raise InputError(f"nf_types: {unmet}")
        return setup


class Host(Body):
    name: Name
    node: Name
    ip: Name = Field(description="One of the node's /24, from .3 to .54.")


class Hosts(Body):
    hosts: Annotated[list[Host], _list(_MAX_HOSTS)]

    def further_hosts(self, wiring: Wiring) -> list[FurtherHost]:
        _distinct("hosts", "name", (host.name for host in self.hosts))
        _distinct("hosts", "ip", (host.ip for host in self.hosts))
        for index, host in enumerate(self.hosts):
            if host.name in wiring.dpid:
                raise InputError(f"hosts[{index}].name: {host.name!r} is a node's")
            if host.node not in wiring.dpid:
                raise InputError(f"hosts[{index}].node: {unknown('node', host.node, wiring.dpid)}")
            if host.ip not in (ips := wiring.further_ips(host.node)):
                raise InputError(f"hosts[{index}].ip: at {host.node} it must be from {ips[0]} to {ips[-1]}")
        return [FurtherHost(**dict(host)) for host in self.hosts]


class Match(Body):
    """Which packets belong to the flow. Replies to them do too."""

    protocol: Literal["udp", "tcp", "icmp", "any"] = "any"
    src_ip: Prefix | None = Field(default=None, description="By default the source node's host.")
    dst_ip: Prefix | None = Field(
        default=None,
        description="By default the destination node's host, and for a flow to itself the address after that.",
    )
    src_port: Port | None = None
    dst_port: Port | None = None


class FlowRequest(Body):
    id: Name
    src: Name = Field(description="A node, or a service or a guest, which stands for its node and its address.")
    dst: Name = Field(description="As `src`.")
    chain: Annotated[list[Name], _list(MAX_CHAIN)]
    rate_mbps: Rate
    max_delay_ms: Amount | None = None
    strict: bool = Field(False, description="It is never served late: it is rejected, or `unserved` while it would be.")
    arrival_s: Amount | None = Field(None, description="Ignored: a flow arrives when it is submitted.")
    duration_s: Amount | None = Field(None, description="Ignored: a flow stays until it is removed.")
    traffic: Text | None = Field(None, description="Ignored: it says what the testbed sends.")
    response_bytes: Amount | None = Field(None, description="Ignored, as `traffic` is.")
    match: Match | None = None

    def request(
        self, where: str, wiring: Wiring, nf_types: Collection[str], hosts: Mapping[str, FurtherHost] | None = None
    ) -> Request:
        hosts = hosts or {}
        bound_ms = math.inf if self.max_delay_ms is None else self.max_delay_ms
        flow = model.Flow(self.id, self.src, self.dst, tuple(self.chain), self.rate_mbps, bound_ms, strict=self.strict)
        if fault := flow_fault(flow, ChainMap[str, Any](wiring.dpid, dict(hosts)), nf_types, MAX_CHAIN):
            raise InputError(f"{where}{fault}")
        source, destination = hosts.get(self.src), hosts.get(self.dst)
        if source and source == destination:
            raise InputError(f"{where}dst: what {source.name} sends to itself never leaves it")
        flow = replace(flow, src=source.node if source else flow.src, dst=destination.node if destination else flow.dst)
        match = self.match or Match()
        if (match.src_port or match.dst_port) and match.protocol not in ("udp", "tcp"):
            raise InputError(f"{where}match.protocol: it must be udp or tcp when a port is given")
        src_ip = match.src_ip or (source.ip if source else wiring.host_ip(flow.src))
        dst_ip = match.dst_ip or (destination.ip if destination else wiring.destination_ip(self.src, self.dst))
        if src_ip == dst_ip == wiring.host_ip(flow.src):
            raise InputError(
                f"{where}match.dst_ip: what the host sends to {src_ip} never leaves it; "
                f"it reaches itself through the network at {wiring.destination_ip(flow.src, flow.src)}"
            )
        return (
            flow,
            Classifier(match.protocol, src_ip, dst_ip, match.src_port, match.dst_port),
        )


class PlanInstance(Body):
    id: Name
    type: Name
    node: Name
    start_s: float | None = None
    stop_s: float | None = None


class PlanRoute(Body):
    id: Name
    instances: Annotated[list[Name], _list(MAX_CHAIN)]
    path: Annotated[list[Name], _list(MAX_PATH)] = Field([], description="By default the shortest.")
    delay_ms: float = Field(0, description="The controller works this out for itself.")
    start_s: float | None = None
    priorities: Annotated[list[Priority], _list(MAX_CHAIN)] | None = Field(
        None, description="One for each instance, which serves the lowest first. By default all 0."
    )

    def route(self) -> model.Route:
        priorities = tuple(self.priorities or ())
        # All 0 is stored as none, but a wrong count must still be found out.
        stated = priorities if any(priorities) or len(priorities) != len(self.instances) else ()
        return model.Route(self.id, tuple(self.instances), tuple(self.path), 0, priorities=stated)


class PlanRejection(Body):
    id: Name
    reason: Text


class Plan(Body):
    """As in `plan.json`. Other programs add their own keys to that, so unknown ones are passed over here."""

    model_config = ConfigDict(extra="ignore")

    version: Literal[1, 2, 3] = 1
    algorithm: Name = "manual"
    instances: Annotated[list[PlanInstance], _list(MAX_NUMBER)] = []
    flows: Annotated[list[PlanRoute], _list(MAX_NUMBER)]
    rejected: Annotated[list[PlanRejection], _list(MAX_NUMBER)] = []
    details: Any = Field(None, description="Repairs follow its `queueing` and `server_price`, if it has those.")

    def plan(self, field: str = "plan.") -> model.Plan:
        _distinct(f"{field}instances", "id", (instance.id for instance in self.instances))
        _distinct(f"{field}flows", "id", (route.id for route in self.flows))
        return model.Plan(
            self.algorithm,
            tuple(model.Instance(each.id, each.type, each.node) for each in self.instances),
            tuple(each.route() for each in self.flows),
            tuple(model.Rejection(each.id, each.reason) for each in self.rejected),
            self.details if isinstance(self.details, dict) else {},
        )


class FlowBatch(Body):
    flows: Annotated[list[FlowRequest], _list(MAX_BATCH)]
    plan: Plan | None = Field(None, description="Instances and paths to use in place of the algorithm's.")


class Removals(Body):
    ids: Annotated[list[Name], _list(MAX_NUMBER)]


class Culprit(Body):
    flow: int = Field(description="Its number.")
    offered_mbps: Amount


class Overload(Body):
    """Rates are in the scenario's units."""

    offered_mbps: Amount
    culprits: Annotated[list[Culprit], _list(MAX_NUMBER)] = Field([], description="Flows that exceed their rates.")


class InstanceReport(Body):
    number: int
    attempt: int
    state: Literal["ready", "failed"]
    reason: Text | None = None
    overload: Overload | None = Field(None, description="Given for as long as it is offered more than it can serve.")
    unmovable_flows: Annotated[list[int], _list(MAX_NUMBER)] = Field([], description="Their state cannot be saved.")
    advice: Annotated[list[Text], _list(20)] = Field([], description="For the user. Each text becomes one event.")

    def report(self) -> Report:
        offered_mbps, culprits = (self.overload.offered_mbps, self.overload.culprits) if self.overload else (None, [])
        offers = [(each.flow, each.offered_mbps) for each in culprits]
        ready = self.state == "ready"
        return Report(
            self.number, self.attempt, ready, self.reason, offered_mbps, offers, self.unmovable_flows, self.advice
        )


class InstanceReports(Body):
    instances: Annotated[list[InstanceReport], _list(MAX_NUMBER)]


class Measurement(Body):
    id: Name
    measured_delay_ms: float | None


class Measurements(Body):
    flows: Annotated[list[Measurement], _list(MAX_NUMBER)]


class Query(Body):
    model_config = ConfigDict(strict=False)


class Wait(Query):
    wait_s: float = Field(0, ge=0, le=MAX_WAIT_S, description="How long the answer may wait for the outcome.")


class After(Query):
    after: int = Field(0, description="Only events with a higher number.")


class Poll(Wait):
    after: int | None = Field(None, description="Wait while the revision is this one.")


Model = TypeVar("Model", bound=Body)


def parse(kind: type[Model], document: Any) -> Model:
    """Raises InputError with the first wrong field."""
    try:
        return kind.model_validate(document)
    except ValidationError as failure:
        errors = failure.errors(include_url=False, include_input=False)
        # A misspelt key also leaves one missing, and the misspelling says more.
        error = next((each for each in errors if each["type"] == "extra_forbidden"), errors[0])
        field = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:100]}" for part in error["loc"])
        problem = {"extra_forbidden": "unknown field", "model_type": "must be a JSON object"}.get(error["type"])
        problem = problem or error["msg"].removeprefix("Value error, ")
        raise InputError(f"{field.removeprefix('.') or 'body'}: {problem[0].lower()}{problem[1:]}") from None


def _distinct(where: str, field: str, values: Iterable[Any]) -> dict[Any, int]:
    first: dict[Any, int] = {}
    for index, value in enumerate(values):
        if first.setdefault(value, index) != index:
            raise InputError(f"{where}[{index}].{field}: {value!r} is listed twice")
    return first
