"""One network: what follows from each request, decision and failure."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError
from cluspr.model import Flow, Instance, Plan, Route
from controller.flows import repair
from controller.flows.admission import Request, book_plan, new_requests
from controller.flows.lifecycle import Lifecycle, Outcomes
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
        self.allocation = Allocation(self.fabric.intact, setup.nf_types)
        self.lifecycle = Lifecycle(self.allocation, self.processes, self.rollout, self.event_log, store)
        self.lifecycle.restore(saved.flows)
        self.allocation.network = self.fabric.network  # only now, as a barred node may hold saved instances
        self._deciding: Decide | None = None
        self._retry_at = 0.0

    @property
    def flows(self) -> Mapping[str, FlowRecord]:
        return self.lifecycle.flows

    @property
    def wake_at(self) -> float:
        slot_end = math.inf if self._deciding else min(self.lifecycle.queued.values(), default=math.inf)
        return 0 if self.lifecycle.has_backlog else min(slot_end, self.fabric.prober.wake_at)

    def add_flows(self, requests: Sequence[Request], plan: Plan | None, now: float) -> None:
        """Take all of them, or raise InputError and take none. A flow that is here already is left as it is."""
        fresh = new_requests(requests, self.flows, self.lifecycle.claims)
        taken = {record.number for record in self.flows.values()}.union(self.rollout.leaving)
        if len(taken) + len(fresh) > MAX_NUMBER:
            raise ConflictError(f"flows: the controller holds at most {MAX_NUMBER}, rejected ones included")
        flows, slot_s = [flow for flow, _ in fresh], self.setup.slot_s
        planned = book_plan(plan, flows, self.allocation, self.fabric.outage.nodes) if plan else {}
        for flow, classifier in fresh:
            self.bookkeeping.last_flow = next_number(self.bookkeeping.last_flow, taken, "flow")
            self.bookkeeping.plan_algorithm = plan.algorithm if plan else None
            self._store.put(self.bookkeeping)
            self.lifecycle.add(record := FlowRecord(flow, classifier, self.bookkeeping.last_flow))
            if not plan:
                self.lifecycle.enqueue(record, math.ceil(now / slot_s) * slot_s if slot_s > 1e-6 else now)
        self.lifecycle.settle(planned)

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
        if question is not self._deciding:
            return
        self._deciding = None
        if decision.error:
            self.event_log.tell("engine_failed", decision.error)
        outcomes: Outcomes = {}
        unchanged = self._ledger() == (question.instances, question.placed)
        for flow in question.flows:
            record = self.flows.get(flow.id)
            if record is None or record.flow is not flow:
                continue  # removed while the engine was at work
            if decision.error:
                self.lifecycle.end(record, "failed", decision.error)
            elif question.outage != self.fabric.outage or question.setup != self.setup:
                self.lifecycle.enqueue(record, now)
            elif (route := decision.routes.get(flow.id)) is None:
                outcomes[flow.id] = decision.rejections[flow.id]
            else:
                instances = [decision.instances[name] for name in route.instances]
                try:
                    outcomes[flow.id] = repair.book(self.allocation, flow, instances, route.path)
                except (CapacityError, InputError) as error:
                    if unchanged:
                        outcomes[flow.id] = str(error)
                    else:  # its room was taken meanwhile
                        self.lifecycle.enqueue(record, now)
        self.lifecycle.settle(outcomes)

    def step(self, now: float) -> list[Message]:
        probes = self.fabric.probe(now, self.rollout.uses)
        self.fabric.assess(now)
        if self.fabric.outage != self.bookkeeping.outage:
            self._repair(now)
        elif now >= self._retry_at:
            self._revisit(self.lifecycle.unserved(), now)
        self.lifecycle.advance()
        self.rollout.clean_up(now)
        return [*probes, *self.fabric.requests(now), *self._ask_engine(now)]

    def _ledger(self) -> tuple[dict[str, Instance], dict[str, tuple[Flow, Route]]]:
        routes = self.allocation.routes
        return dict(self.allocation.instances), {name: (f, routes[name]) for name, f in self.allocation.flows.items()}

    def _ask_engine(self, now: float) -> list[Decide]:
        if self._deciding:
            return []
        flows: list[Flow] = []
        for flow_id in [flow_id for flow_id, due in self.lifecycle.queued.items() if due <= now]:
            del self.lifecycle.queued[flow_id]
            record = self.flows[flow_id]
            if reason := repair.obstacle(self.allocation, record.flow, self.fabric.outage.nodes):
                self.lifecycle.end(record, "rejected", reason)
            else:
                flows.append(record.flow)
        if flows:
            self._deciding = Decide(self.setup, self.fabric.outage, *self._ledger(), tuple(flows))
        return [self._deciding] if self._deciding else []

    def _repair(self, now: float, lost: Collection[str] = ()) -> None:
        self.event_log.tell_of_outage(self.bookkeeping.outage, self.fabric.outage)
        self.bookkeeping.outage, self.bookkeeping.silent_links = (
            self.fabric.outage,
            tuple(sorted(self.fabric.prober.silent)),
        )
        self._store.put(self.bookkeeping)
        self.allocation.network = self.fabric.network
        self._revisit(self.lifecycle.placed() + self.lifecycle.unserved(), now, lost)

    def _revisit(self, records: Sequence[FlowRecord], now: float, lost: Collection[str] = ()) -> None:
        """Give each flow the best place that there is now, and say what became of them."""
        self._retry_at = now + RETRY_UNSERVED_S
        outcomes: Outcomes = {}
        news: dict[str, list[str]] = {kind: [] for kind in FLOW_NEWS}
        for record in records:
            flow, before = record.flow, record.placement
            reason = repair.obstacle(self.allocation, flow, self.fabric.outage.nodes)
            if after := None if reason else repair.reconsider(self.allocation, record, lost):
                outcomes[flow.id] = after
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
        self.lifecycle.settle(outcomes)
        for kind, flow_ids in news.items():
            self.event_log.tell_of_flows(kind, flow_ids)
