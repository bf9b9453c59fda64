"""Puts waiting flows to the engine, one question at a time, and books its decisions."""

import math
from collections.abc import Mapping

from cluspr.algorithms.common.admission import obstacle
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError
from cluspr.model import Instance
from controller.flows.hosts import Hosts
from controller.flows.ledger import Booking, Ledger, Placement
from controller.flows.lifecycle import Lifecycle
from controller.messages import Decide, Decision, Setup
from controller.network.fabric import Fabric
from controller.state.events import EventLog
from controller.state.records import FlowRecord

# An NF type that runs nowhere, and has failed on so many nodes, is itself at fault.
NODES_TRIED = 3


class Arrivals:
    def __init__(self, ledger: Ledger, lifecycle: Lifecycle, fabric: Fabric, hosts: Hosts, event_log: EventLog) -> None:
        self._ledger, self._lifecycle, self._fabric = ledger, lifecycle, fabric
        self._hosts, self._event_log = hosts, event_log
        self._at_best = Allocation(fabric.intact, ledger.nf_types.values())  # nothing is down, and nothing is taken
        self._question: Decide | None = None
        self._engine_setup: Setup | None = None  # unset while the engine has no copy of the ledger

    @property
    def wake_at(self) -> float:
        return math.inf if self._question else min(self._lifecycle.queued.values(), default=math.inf)

    def ask(self, setup: Setup, now: float) -> list[Decide]:
        """Flows that must keep off other nodes than the first does wait for the next question."""
        if self.wake_at > now:
            return []
        ledger, lifecycle = self._ledger, self._lifecycle
        due = [lifecycle.flows[flow_id] for flow_id, due_at in lifecycle.queued.items() if due_at <= now]
        barred, flows = self._barred(due[0]), []
        for record in due:
            if self._barred(record) == barred:
                del lifecycle.queued[record.flow.id]
                flows += [record.flow] if self._has_a_chance(record, barred, now) else []
        if not flows:
            return []
        afresh, self._engine_setup = setup is not self._engine_setup, setup
        if afresh:
            ledger.changed = dict.fromkeys(ledger.flows)
        changes, outage, pinned = ledger.take_changes(), self._fabric.outage, lifecycle.immovable()
        self._question = Decide(setup if afresh else None, outage, changes, tuple(flows), barred, pinned)
        return [self._question]

    def take_decision(self, question: Decide, decision: Decision, setup: Setup, now: float) -> None:
        if question is not self._question:
            return
        ledger, lifecycle, self._question = self._ledger, self._lifecycle, None
        overtaken = decision.has_no_copy or setup is not self._engine_setup or question.outage != self._fabric.outage
        # The copy has booked all of this. Whatever is made of it here, the next question says so.
        touched, ledger.changed = ledger.changed, ledger.changed | dict.fromkeys([*decision.admitted, *decision.moved])
        if error := decision.error and f"{setup.algorithm} failed: {decision.error}":
            self._event_log.tell("engine_failed", error)
        if error or decision.has_no_copy:
            self._engine_setup = None  # the algorithm may be left in any state, so it starts anew
        if not overtaken:
            self._move({name: placement for name, placement in decision.moved.items() if name not in touched})
        for flow in question.flows:
            record = lifecycle.flows.get(flow.id)
            if record is None or record.flow is not flow:
                continue  # removed while the engine was at work
            if error:
                lifecycle.end(record, "failed", error)
            elif overtaken or self._barred(record) != question.barred:
                lifecycle.enqueue(record, now)
            elif flow.id in decision.rejections:
                self._refuse(record, decision.rejections[flow.id], now)
            else:
                try:
                    ledger.enter({flow.id: Booking(flow, decision.admitted[flow.id])})
                    lifecycle.place(record)
                except (CapacityError, InputError) as refusal:
                    if touched or decision.moved:  # its room was taken meanwhile, or never made
                        lifecycle.enqueue(record, now)
                    else:
                        self._refuse(record, str(refusal), now)
        lifecycle.follow_ledger()

    def try_elsewhere(
        self, record: FlowRecord, instance: Instance, cause: str, runs_elsewhere: bool, now: float
    ) -> None:
        """One of a new flow's instances did not start."""
        record.failed_on[instance.node] = reason = f"{instance.id} could not be started: {cause}"
        if record.planned or (len(record.failed_on) >= NODES_TRIED and not runs_elsewhere):
            self._lifecycle.end(record, "failed", reason)
        else:
            self._lifecycle.enqueue(record, now)

    def _barred(self, record: FlowRecord) -> frozenset[str]:
        return (self._hosts.drained if record.insists else self._hosts.barred(record.flow)).union(record.failed_on)

    def _has_a_chance(self, record: FlowRecord, barred: frozenset[str], now: float) -> bool:
        """If it has none, the flow is told why. One that only a failure or a drain keeps out waits for its end."""
        flow = record.flow
        if reason := obstacle(flow, self._ledger, self._fabric.outage.nodes):
            lasting = obstacle(flow, self._at_best)
            self._lifecycle.end(record, "rejected" if lasting else "unserved", lasting or reason)
        elif barred != self._hosts.drained:
            with self._ledger.barring(barred):
                reason = obstacle(flow, self._ledger)
            if reason:
                self._refuse(record, reason, now)
        return reason is None

    def _refuse(self, record: FlowRecord, reason: str, now: float) -> None:
        if self._barred(record) != self._hosts.drained.union(record.failed_on):
            record.insists = True  # a node where others' NFs have failed is better than none
            self._lifecycle.enqueue(record, now)
        elif record.failed_on:
            self._lifecycle.end(record, "failed", list(record.failed_on.values())[-1])
        else:
            self._lifecycle.end(record, "rejected", reason)

    def _move(self, placements: Mapping[str, Placement]) -> None:
        """All or none, since each move may count on the room that another makes."""
        lifecycle, bookings = self._lifecycle, {}
        for record in [lifecycle.flows[flow_id] for flow_id in placements]:
            assert record.placement is not None
            booking = Booking.of_move(record.flow, record.placement, placements[record.flow.id])
            new_nodes = {each.node for each in booking.placement.instances if each not in record.placement.instances}
            if lifecycle.may_move(record) and new_nodes.isdisjoint(self._hosts.barred(record.flow)):
                bookings[record.flow.id] = booking
        try:
            self._ledger.enter(bookings)
        except (CapacityError, InputError):
            return
        lifecycle.move_home([lifecycle.flows[flow_id] for flow_id in bookings])
