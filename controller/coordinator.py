"""One network: what follows from each request, decision and failure."""

import math
from collections.abc import Iterable, Mapping, Sequence

from cluspr.model import Plan
from controller.flows.admission import Request, book_moves, book_plan, new_requests, terms_of
from controller.flows.arrivals import Arrivals
from controller.flows.further_hosts import FurtherHosts
from controller.flows.hosts import Hosts
from controller.flows.ledger import Ledger
from controller.flows.lifecycle import Lifecycle
from controller.flows.nf_processes import NFProcesses, Report
from controller.flows.overloads import Overloads
from controller.flows.rollout import Rollout
from controller.flows.upkeep import Upkeep
from controller.messages import Decide, Decision, Message, Setup
from controller.network.fabric import Fabric
from controller.state.events import EventLog
from controller.state.records import ConflictError, FlowRecord, FurtherHost, Saved, next_number
from controller.state.store import Store
from controller.steering.rules import MAX_NUMBER, Rule


class Coordinator:
    """Events only take note of what happened. `step` draws the consequences, so a burst of events costs one."""

    def __init__(
        self, setup: Setup, saved: Saved, store: Store, probe_interval_s: float, extra_rules: Sequence[Rule] = ()
    ) -> None:
        self.setup, self.bookkeeping, self._store = setup, saved.bookkeeping, store
        self.event_log = EventLog(store, self.bookkeeping, saved.events)
        self.fabric = Fabric(setup, probe_interval_s, self.bookkeeping.outage, self.bookkeeping.silent_links)
        self.fabric.install((node.id, rule) for node in setup.nodes for rule in extra_rules)
        self.processes = NFProcesses(store, self.bookkeeping, self.event_log, saved.instances)
        self.overloads = Overloads(self.processes, self.event_log)
        self.hosts = Hosts(store, self.bookkeeping, self.event_log)
        self.further_hosts = FurtherHosts(self.bookkeeping, self.event_log)
        self.rollout = Rollout(setup, self.fabric, self.processes, store)
        self.ledger = Ledger(self.fabric.intact, setup.nf_types)
        self.ledger.use(self.fabric.network, self.hosts.drained)
        self.lifecycle = Lifecycle(setup, self.ledger, self.processes, self.rollout, self.event_log, store)
        self.lifecycle.restore(saved.flows)
        self.upkeep = Upkeep(self.ledger, self.lifecycle, self.processes, self.fabric, self.hosts, self.event_log)
        self._arrivals = Arrivals(self.ledger, self.lifecycle, self.fabric, self.hosts, self.event_log)

    @property
    def flows(self) -> Mapping[str, FlowRecord]:
        return self.lifecycle.flows

    @property
    def wake_at(self) -> float:
        return (
            0
            if self.lifecycle.has_backlog or self.upkeep.has_backlog
            else min(self._arrivals.wake_at, self.fabric.prober.wake_at)
        )

    def add_flows(self, requests: Sequence[Request], plan: Plan | None, now: float) -> list[FlowRecord]:
        """Take all of them, or raise InputError and take none. A flow that is here already is left as it is."""
        lifecycle = self.lifecycle
        fresh = new_requests(requests, self.flows, lifecycle.claims)
        records = {flow.id: self.flows[flow.id] for flow, _ in requests if flow.id in self.flows}
        taken = {record.number for record in self.flows.values()}.union(self.rollout.leaving)
        lacking = len(taken) + len(fresh) - MAX_NUMBER
        if lacking > len(lifecycle.ended):
            raise ConflictError(f"flows: the controller holds at most {MAX_NUMBER}")
        rejections = book_plan(plan, [flow for flow, _ in fresh], self.ledger, self.fabric.outage.nodes) if plan else {}
        taken.difference_update(lifecycle.forget_ended(lacking))
        queueing, saves_servers = terms_of(plan, self.setup)
        for flow, classifier in fresh:
            self.bookkeeping.last_flow = next_number(self.bookkeeping.last_flow, taken, "flow")
            self.bookkeeping.plan_algorithm = plan.algorithm if plan else None
            self._store.put(self.bookkeeping)
            record = records[flow.id] = FlowRecord(flow, classifier, self.bookkeeping.last_flow, planned=bool(plan))
            record.queueing, record.saves_servers = queueing, saves_servers
            lifecycle.add(record)
            if not plan:
                lifecycle.enqueue(record, self._end_of_slot(now))
            elif flow.id in rejections:
                lifecycle.end(record, "rejected", rejections[flow.id])
            else:
                lifecycle.place(record)
        if plan:
            lifecycle.follow_ledger()
            self.upkeep.review_waits()
        return [records[flow.id] for flow, _ in requests]

    def move_flows(self, plan: Plan) -> list[FlowRecord]:
        """Give running flows the plan's routes: all of them, or raise InputError and move none."""
        self.lifecycle.move_home(book_moves(plan, self.lifecycle, self.ledger, self.fabric.outage.nodes))
        self.lifecycle.follow_ledger()
        self.upkeep.review_waits()
        return [self.flows[route.id] for route in plan.flows]

    def remove_flows(self, flow_ids: Iterable[str]) -> list[FlowRecord]:
        self.upkeep.review_soon()
        return self.lifecycle.remove(flow_ids)

    def set_further_hosts(self, hosts: Sequence[FurtherHost]) -> None:
        self.remove_flows(self.further_hosts.replace(hosts, self.flows.values()))

    def set_drained(self, node: str, drained: bool) -> None:
        self.hosts.set_drained(node, drained)
        self.ledger.use(self.fabric.network, self.hosts.drained)
        self.upkeep.review_now()

    def set_measurements(self, delays_ms: Mapping[str, float | None]) -> None:
        for flow_id in delays_ms.keys() & self.flows.keys():
            self.flows[flow_id].measured_delay_ms = delays_ms[flow_id]
            self._store.put(self.flows[flow_id])

    def take_reports(self, reports: Sequence[Report], now: float) -> None:
        changed, hopeless = self.processes.take_reports(reports, now)
        self.overloads.take_reports(reports, self.flows)
        self.processes.tell_advice(reports, self.flows)
        for each in changed:
            self.lifecycle.heard_from(each.number)
        if not all(each.ready for each in changed):
            self.lifecycle.doubt_active()
        if not hopeless:
            return
        lost = {process.instance.id: reason for process, reason in hopeless}
        for process, reason in hopeless:
            self.hosts.bar(process.instance, reason, now)
        for record in self.lifecycle.placed():
            assert record.placement is not None
            failed = next((each for each in record.placement.instances if each.id in lost), None)
            if failed and not record.was_active:
                self._arrivals.try_elsewhere(record, failed, lost[failed.id], self.processes.runs(failed.type), now)
        self.upkeep.repair(lost)
        for process, _ in hopeless:
            if process.number in self.processes.records:
                self.processes.stop(process)

    def take_decision(self, question: Decide, decision: Decision, now: float) -> None:
        self._arrivals.take_decision(question, decision, self.setup, now)
        self.upkeep.review_waits()

    def step(self, now: float) -> list[Message]:
        probes = self.fabric.probe(now, self.rollout.uses)
        self.fabric.assess(now)
        if self.fabric.outage != self.bookkeeping.outage:
            self._take_outage()
        self.lifecycle.advance()
        if self.upkeep.review(now):
            self.lifecycle.advance()
        if self.lifecycle.clean_up(now):
            self.upkeep.review_soon()
        return [*probes, *self.fabric.requests(now), *self._arrivals.ask(self.setup, now)]

    def _take_outage(self) -> None:
        bookkeeping, fabric = self.bookkeeping, self.fabric
        self.event_log.tell_of_outage(bookkeeping.outage, fabric.outage)
        bookkeeping.outage, bookkeeping.silent_links = fabric.outage, tuple(sorted(fabric.prober.silent))
        self._store.put(bookkeeping)
        self.ledger.use(fabric.network, self.hosts.drained)
        self.upkeep.repair({})

    def _end_of_slot(self, now: float) -> float:
        slot_s = self.setup.wall_slot_s
        return math.ceil(now / slot_s) * slot_s if slot_s > 1e-6 else now
