"""The flows and their states. Every change of state keeps the ledger, the rules and the state file in step."""

from collections.abc import Iterable
from itertools import islice

from cluspr.errors import CapacityError
from controller.flows.ledger import Booking, Ledger
from controller.flows.nf_processes import NFProcesses
from controller.flows.repair import shortest_path
from controller.flows.rollout import Awaited, RefusedError, Rollout
from controller.state.events import EventLog
from controller.state.records import FlowRecord, FlowState
from controller.state.store import Store
from controller.steering.classifier import Claims

_COMPILED_PER_STEP = 100  # so that a large batch holds up neither echo replies nor a repair's standing rules


class Lifecycle:
    def __init__(
        self, ledger: Ledger, processes: NFProcesses, rollout: Rollout, event_log: EventLog, store: Store
    ) -> None:
        self.flows: dict[str, FlowRecord] = {}
        self.claims = Claims()
        self.queued: dict[str, float] = {}  # flows for the engine, and when their slot ends
        self._ledger, self._processes, self._rollout = ledger, processes, rollout
        self._event_log, self._store = event_log, store
        self._uncompiled: dict[str, None] = {}  # placed flows whose rules may not be those of their placement
        self._unsettled: dict[str, None] = {}  # placed flows to look at again
        self._waiting: dict[Awaited, set[str]] = {}

    @property
    def has_backlog(self) -> bool:
        return bool(self._uncompiled)

    def placed(self) -> list[FlowRecord]:
        return [record for record in self.flows.values() if record.placement]

    def unserved(self) -> list[FlowRecord]:
        return [record for record in self.flows.values() if record.state == "unserved"]

    def restore(self, records: Iterable[FlowRecord]) -> None:
        """Take up saved flows. None counts as active until its switches have been read again."""
        for record in records:
            self._enter(record)
            self._rollout.resume(record)
            if placement := record.placement:
                self._ledger.enter({record.flow.id: Booking(record.flow, placement)})
                self._uncompiled[record.flow.id] = self._unsettled[record.flow.id] = None
                record.state, record.reason = "pending", "waiting for the switches to connect"
            elif record.state == "pending":
                self.enqueue(record, 0)
        self.follow_ledger()

    def add(self, record: FlowRecord) -> None:
        """It takes the place of any rejected or failed flow with its id."""
        if ended := self.flows.pop(record.flow.id, None):
            self._store.drop(ended)
        self._enter(record)
        self._store.put(record)

    def remove(self, flow_ids: Iterable[str]) -> list[FlowRecord]:
        removed = [self.flows.pop(flow_id) for flow_id in dict.fromkeys(flow_ids) if flow_id in self.flows]
        for record in removed:
            self._unplace(record)
            if not record.ended:
                self.claims.remove(record.flow, record.classifier)
            self._store.drop(record)
        self.follow_ledger()
        return removed

    def enqueue(self, record: FlowRecord, due: float) -> None:
        self.queued[record.flow.id] = due
        self._set_state(record, "pending", "waiting for the algorithm's decision")

    def place(self, record: FlowRecord) -> None:
        """Head for what the ledger has just booked for the flow."""
        flow, network, placement = record.flow, self._ledger.network, self._ledger.placement(record.flow.id)
        if record.home is None:
            record.home, record.pinned = placement, placement.path != shortest_path(network, flow, placement.instances)
        if placement != record.placement or not record.live or record.live.path(network) != placement.path:
            self._set_state(record, "pending", "waiting for its rules")
        if placement != record.placement:
            record.placement, record.measured_delay_ms = placement, None
            self._store.put(record)
        self._uncompiled[flow.id] = self._unsettled[flow.id] = None

    def end(self, record: FlowRecord, state: FlowState, reason: str) -> None:
        """Roll a flow back. One that has been active is owed its service, so it is only `unserved`."""
        self._unplace(record)
        if record.was_active:
            state = "unserved"
        else:
            self.claims.remove(record.flow, record.classifier)
        if state == "failed":
            self._event_log.tell(
                "flow_failed", f"{record.flow.id} failed and is rolled back: {reason}", [record.flow.id]
            )
        self._set_state(record, state, reason)

    def follow_ledger(self) -> None:
        """Start and stop NF processes to match it."""
        self._processes.follow(self._ledger.instances)
        for stopped in [
            each for each in self._waiting if isinstance(each, int) and each not in self._processes.records
        ]:
            del self._waiting[stopped]

    def heard_from(self, source: Awaited) -> None:
        """A switch has confirmed something, or an instance is ready."""
        for flow_id in sorted(self._waiting.pop(source, ())):
            if flow_id in self._ledger.routes:
                self._unsettled[flow_id] = None

    def doubt_active(self) -> None:
        """Something that active flows may rely on has gone."""
        self._unsettled.update({name: None for name, record in self.flows.items() if record.state == "active"})

    def advance(self) -> None:
        """Move each placed flow as far towards active as its switches and instances allow."""
        turn = set(islice(self._uncompiled, _COMPILED_PER_STEP))
        for flow_id in [each for each in self._unsettled if each in turn or each not in self._uncompiled]:
            record = self.flows[flow_id]
            try:
                if flow_id in turn:
                    del self._uncompiled[flow_id]
                    self._rollout.follow(record)
                awaited = self._rollout.advance(record)
            except (CapacityError, RefusedError) as error:
                self.end(record, "failed", str(error))
                self.follow_ledger()
                if record.was_active:
                    self._event_log.tell_of_flows("flows_unserved", [flow_id])
                continue
            del self._unsettled[flow_id]
            if awaited is None:
                self._set_state(record, "active", None)
            else:
                self._waiting.setdefault(awaited, set()).add(flow_id)
                self._set_state(record, "pending", f"waiting for {self._describe(awaited)}")

    def _describe(self, awaited: Awaited) -> str:
        if isinstance(awaited, str):
            return f"switch {awaited}"
        return f"{self._processes.records[awaited].instance.id} to start"

    def _enter(self, record: FlowRecord) -> None:
        self.flows[record.flow.id] = record
        if not record.ended:
            self.claims.add(record.flow, record.classifier)

    def _unplace(self, record: FlowRecord) -> None:
        flow_id = record.flow.id
        if flow_id in self._ledger.routes:
            self._ledger.enter({flow_id: None})
        self._rollout.withdraw(record)
        record.placement = record.measured_delay_ms = None
        for backlog in self.queued, self._uncompiled, self._unsettled:
            backlog.pop(flow_id, None)

    def _set_state(self, record: FlowRecord, state: FlowState, reason: str | None) -> None:
        # What a pending flow waits for changes often, and is found out again after a restart.
        if state != record.state or (reason != record.reason and state != "pending"):
            self._store.put(record)
        record.state, record.reason = state, reason
        record.was_active |= state == "active"
