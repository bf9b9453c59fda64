"""The controller's Prometheus metrics. They are read from its state at each scrape."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.api.routes import Api
from controller.coordinator import Coordinator


class Metrics(Collector):
    def __init__(self, api: Api) -> None:
        self._api = api
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self.requests = Histogram(
            "cluspr_request_seconds", "API requests, waits included.", ["route", "status"], registry=self.registry
        )

    def collect(self) -> Iterator[Metric]:
        health = self._api.get_health()
        switches = health.switches.model_dump()
        yield GaugeMetricFamily("cluspr_ready", "1 if every switch's rules are in step.", health.ready)
        yield CounterMetricFamily("cluspr_disconnections", "Lost switch connections.", switches.pop("disconnections"))
        yield _by("state", GaugeMetricFamily, "cluspr_switches", "Switches.", switches)
        yield _by("state", GaugeMetricFamily, "cluspr_flows", "Flows.", health.flows)
        yield _by("state", GaugeMetricFamily, "cluspr_instances", "NF instances.", health.instances)
        if (coordinator := self._api.service.logic.coordinator) is None:
            return
        fabric, ledger = coordinator.fabric, coordinator.ledger
        late = sum(not ledger.flows[name].is_met_by(route.delay_ms) for name, route in ledger.routes.items())
        down = len(fabric.intact.links) - len(fabric.network.links)
        rules = sum(len(switch.wanted) for switch in fabric.switches.values())
        loads = {name: ledger.load_mbps(name) for name in ledger.instances}
        yield GaugeMetricFamily("cluspr_flows_late", "Flows whose route misses their delay bound.", late)
        held_back = sum(record.flow.strict for record in coordinator.lifecycle.unserved())
        yield GaugeMetricFamily("cluspr_flows_strict_unserved", "Strict flows with no route in time.", held_back)
        yield GaugeMetricFamily("cluspr_links_down", "Links that are down, or end at a switch that is.", down)
        yield GaugeMetricFamily("cluspr_rules", "Rules that the switches should hold.", rules)
        yield _by("id", GaugeMetricFamily, "cluspr_instance_load_mbps", "Rate admitted to each instance.", loads)
        yield GaugeMetricFamily("cluspr_nodes_drained", "Nodes that take no NFs.", len(coordinator.hosts.drained))
        yield from _overloads(coordinator)
        yield from _usage(coordinator)
        yield _by(
            "kind", CounterMetricFamily, "cluspr_events", "Failures, repairs and moves.", coordinator.event_log.counts
        )


def _overloads(coordinator: Coordinator) -> Iterator[Metric]:
    offered = GaugeMetricFamily("cluspr_overload_mbps", "Rate offered to each overloaded instance.", labels=["id"])
    culprits = GaugeMetricFamily(
        "cluspr_overload_culprit_mbps", "Rate that a flow sends there, if over its booking.", labels=["id", "flow"]
    )
    for name, process in coordinator.processes.by_id.items():
        if overload := coordinator.overloads.by_number.get(process.number):
            offered.add_metric([name], overload.offered_mbps)
            for flow_id, mbps in overload.culprits.items():
                culprits.add_metric([name, flow_id], mbps)
    yield from (offered, culprits)


def _usage(coordinator: Coordinator) -> Iterator[Metric]:
    ledger, setup, labels = coordinator.ledger, coordinator.setup, ["node", "resource"]
    offered = GaugeMetricFamily("cluspr_node_resource", "What each NF node has of each resource.", labels=labels)
    held = GaugeMetricFamily("cluspr_node_resource_in_use", "What its instances hold of that.", labels=labels)
    for node in (each for each in setup.nodes if each.cores):
        in_use = ledger.in_use(node.id)
        for resource, amount in node.offers().items():
            offered.add_metric([node.id, resource], amount)
            held.add_metric([node.id, resource], in_use.get(resource, 0))
    yield from (offered, held)
    servers = {instance.node for instance in ledger.instances.values()}
    admitted_mbps = sum(flow.rate_mbps for flow in ledger.flows.values())
    yield GaugeMetricFamily("cluspr_nodes_in_use", "Nodes that run any instance.", len(servers))
    yield GaugeMetricFamily("cluspr_admitted_mbps", "Rate of the flows that have a route.", admitted_mbps)
    if setup.prices:
        yield GaugeMetricFamily("cluspr_cost_per_hour", "Cost of what is booked.", ledger.cost_per_hour(setup.prices))


def _by(label: str, kind: type[GaugeMetricFamily | CounterMetricFamily], name: str, text: str, values: dict) -> Metric:
    family = kind(name, text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
