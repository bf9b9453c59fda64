"""One network: what follows from each request, decision and failure."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from cluspr.algorithms.common.admission import obstacle
from cluspr.model import Plan
from controller.flows import repair
from controller.flows.admission import Request, book_plan, new_requests
from controller.flows.arrivals import Arrivals
from controller.flows.ledger import Ledger
from controller.flows.lifecycle import Lifecycle
from controller.flows.nf_processes import NFProcesses, Report
from controller.flows.rollout import Rollout
from controller.messages import Decide, Decision, Message, Setup
from controller.network.fabric import Fabric
from controller.state.events import FLOW_NEWS, EventLog
from controller.state.records import ConflictError, FlowRecord, Saved, next_number
from controller.state.store import Store
from controller.steering.rules import MAX_NUMBER

RETRY_UNSERVED_S = 10


class Coordinator:
    """Events only take note of what happened. `step` draws the consequences, so a burst of events costs one."""

    def __init__(self, setup: Setup, saved: Saved, store: Store, probe_interval_s: float) -> None:
        self.setup, self.bookkeeping, self._store = setup, saved.bookkeeping, store
        self.event_log = EventLog(store, self.bookkeeping, saved.events)
        self.fabric = Fabric(setup, probe_interval_s, self.bookkeeping.outage, self.bookkeeping.silent_links)
        self.processes = NFProcesses(store, self.bookkeeping, self.event_log, saved.instances)
        self.rollout = Rollout(self.fabric, self.processes, store)
        self.ledger = Ledger(self.fabric.intact, setup.nf_types)
        self.ledger.use(self.fabric.network)
        self.lifecycle = Lifecycle(self.ledger, self.processes, self.rollout, self.event_log, store)
        self.lifecycle.restore(saved.flows)
        self._arrivals = Arrivals(self.ledger, self.lifecycle, self.fabric, self.event_log)
        self._retry_at = 0.0

    @property
    def flows(self) -> Mapping[str, FlowRecord]:
        return self.lifecycle.flows

    @property
    def wake_at(self) -> float:
        return 0 if self.lifecycle.has_backlog else min(self._arrivals.wake_at, self.fabric.prober.wake_at)

    def add_flows(self, requests: Sequence[Request], plan: Plan | None, now: float) -> None:
        """Take all of them, or raise InputError and take none. A flow that is here already is left as it is."""
        fresh = new_requests(requests, self.flows, self.lifecycle.claims)
        taken = {record.number for record in self.flows.values()}.union(self.rollout.leaving)
        if len(taken) + len(fresh) > MAX_NUMBER:
            raise ConflictError(f"flows: the controller holds at most {MAX_NUMBER}, rejected ones included")
        flows, slot_s = [flow for flow, _ in fresh], self.setup.slot_s
        rejections = book_plan(plan, flows, self.ledger, self.fabric.outage.nodes) if plan else {}
        for flow, classifier in fresh:
            self.bookkeeping.last_flow = next_number(self.bookkeeping.last_flow, taken, "flow")
            self.bookkeeping.plan_algorithm = plan.algorithm if plan else None
            self._store.put(self.bookkeeping)
            self.lifecycle.add(record := FlowRecord(flow, classifier, self.bookkeeping.last_flow))
            if not plan:
                self.lifecycle.enqueue(record, math.ceil(now / slot_s) * slot_s if slot_s > 1e-6 else now)
            elif flow.id in rejections:
                self.lifecycle.end(record, "rejected", rejections[flow.id])
            else:
                self.lifecycle.place(record)
        self.lifecycle.follow_ledger()

    def remove_flows(self, flow_ids: Iterable[str]) -> list[FlowRecord]:
        self._retry_at = 0  # there may be room now
        return self.lifecycle.remove(flow_ids)

    def set_measurements(self, delays_ms: Mapping[str, float | None]) -> None:
        for flow_id in delays_ms.keys() & self.flows.keys():
            self.flows[flow_id].measured_delay_ms = delays_ms[flow_id]
            self._store.put(self.flows[flow_id])

    def take_reports(self, reports: Iterable[Report], now: float) -> None:
        changed, hopeless = self.processes.take_reports(reports, now)
        for each in changed:
            self.lifecycle.heard_from(each.number)
        if not all(each.ready for each in changed):
            self.lifecycle.doubt_active()
        if not hopeless:
            return
        lost = {record.instance.id: reason for record, reason in hopeless}
        for record in self.lifecycle.placed():
            assert record.placement is not None
            for instance in record.placement.instances:
                if instance.id in lost and record.was_active:
                    self.fabric.bar(instance.node, now)
                elif instance.id in lost and not record.ended:
                    self.lifecycle.end(record, "failed", f"{instance.id} could not be started: {lost[instance.id]}")
        for stopped, _ in hopeless:
            self.processes.stop(stopped)
        self.fabric.assess(now)
        self._repair(now, lost)

    def take_decision(self, question: Decide, decision: Decision, now: float) -> None:
        self._arrivals.take_decision(question, decision, self.setup, now)

    def step(self, now: float) -> list[Message]:
        probes = self.fabric.probe(now, self.rollout.uses)
        self.fabric.assess(now)
        if self.fabric.outage != self.bookkeeping.outage:
            self._repair(now)
        elif now >= self._retry_at:
            self._revisit(self.lifecycle.unserved(), now)
        self.lifecycle.advance()
        self.rollout.clean_up(now)
        return [*probes, *self.fabric.requests(now), *self._arrivals.ask(self.setup, now)]

    def _repair(self, now: float, lost: Collection[str] = ()) -> None:
        self.event_log.tell_of_outage(self.bookkeeping.outage, self.fabric.outage)
        self.bookkeeping.outage, self.bookkeeping.silent_links = (
            self.fabric.outage,
            tuple(sorted(self.fabric.prober.silent)),
        )
        self._store.put(self.bookkeeping)
        self.ledger.use(self.fabric.network)
        self._revisit(self.lifecycle.placed() + self.lifecycle.unserved(), now, lost)

    def _revisit(self, records: Sequence[FlowRecord], now: float, lost: Collection[str] = ()) -> None:
        """Give each flow the best place that there is now, and say what became of them."""
        self._retry_at = now + RETRY_UNSERVED_S
        news: dict[str, list[str]] = {kind: [] for kind in FLOW_NEWS}
        for record in records:
            flow, before = record.flow, record.placement
            reason = obstacle(flow, self.ledger, self.fabric.outage.nodes)
            if after := None if reason else repair.reconsider(self.ledger, record, lost):
                self.lifecycle.place(record)
            else:
                self.lifecycle.end(
                    record, "failed", reason or "no instances and links with room for it are within reach"
                )
            if after != before and not record.ended:
                kind = "flows_unserved" if not after else "flows_rerouted" if before else "flows_restored"
                news[kind].append(flow.id)
                was_late = before is not None and not flow.is_met_by(before.delay_ms)
                if after and not flow.is_met_by(after.delay_ms) and not was_late:
                    news["flows_late"].append(flow.id)
        self.lifecycle.follow_ledger()
        for kind, flow_ids in news.items():
            self.event_log.tell_of_flows(kind, flow_ids)
