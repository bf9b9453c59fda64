"""Puts waiting flows to the engine, one question at a time, and books its decisions."""

import math

from cluspr.algorithms.common.admission import obstacle
from cluspr.errors import CapacityError, InputError
from controller.flows.ledger import Booking, Ledger
from controller.flows.lifecycle import Lifecycle
from controller.messages import Decide, Decision, Setup
from controller.network.fabric import Fabric
from controller.state.events import EventLog


class Arrivals:
    def __init__(self, ledger: Ledger, lifecycle: Lifecycle, fabric: Fabric, event_log: EventLog) -> None:
        self._ledger, self._lifecycle, self._fabric, self._event_log = ledger, lifecycle, fabric, event_log
        self._question: Decide | None = None
        self._engine_setup: Setup | None = None  # unset while the engine has no copy of the ledger

    @property
    def wake_at(self) -> float:
        return math.inf if self._question else min(self._lifecycle.queued.values(), default=math.inf)

    def ask(self, setup: Setup, now: float) -> list[Decide]:
        if self.wake_at > now:
            return []
        ledger, lifecycle, flows = self._ledger, self._lifecycle, []
        for flow_id in [flow_id for flow_id, due in lifecycle.queued.items() if due <= now]:
            del lifecycle.queued[flow_id]
            record = lifecycle.flows[flow_id]
            if reason := obstacle(record.flow, ledger, self._fabric.outage.nodes):
                lifecycle.end(record, "rejected", reason)
            else:
                flows.append(record.flow)
        if not flows:
            return []
        afresh, self._engine_setup = setup is not self._engine_setup, setup
        if afresh:
            ledger.changed = dict.fromkeys(ledger.flows)
        self._question = Decide(setup if afresh else None, self._fabric.outage, ledger.take_changes(), tuple(flows))
        return [self._question]

    def take_decision(self, question: Decide, decision: Decision, setup: Setup, now: float) -> None:
        if question is not self._question:
            return
        ledger, lifecycle, self._question = self._ledger, self._lifecycle, None
        overtaken = decision.has_no_copy or setup is not self._engine_setup or question.outage != self._fabric.outage
        room_may_be_taken = bool(ledger.changed)
        ledger.changed.update(dict.fromkeys(decision.placements))  # whatever is made of them here, the copy must hear
        if error := decision.error and f"{setup.algorithm} failed: {decision.error}":
            self._event_log.tell("engine_failed", error)
        if error or decision.has_no_copy:
            self._engine_setup = None  # the algorithm may be left in any state, so it starts anew
        for flow in question.flows:
            record = lifecycle.flows.get(flow.id)
            if record is None or record.flow is not flow:
                continue  # removed while the engine was at work
            if error:
                lifecycle.end(record, "failed", error)
            elif overtaken:
                lifecycle.enqueue(record, now)
            elif flow.id in decision.rejections:
                lifecycle.end(record, "rejected", decision.rejections[flow.id])
            else:
                try:
                    ledger.enter({flow.id: Booking(flow, decision.placements[flow.id])})
                    lifecycle.place(record)
                except (CapacityError, InputError) as refusal:
                    if room_may_be_taken:
                        lifecycle.enqueue(record, now)
                    else:
                        lifecycle.end(record, "rejected", str(refusal))
        lifecycle.follow_ledger()
