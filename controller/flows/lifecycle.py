"""The flows and their states. Every change of state keeps the ledger, the rules and the state file in step."""

from collections.abc import Iterable, Sequence
from itertools import islice, takewhile

from cluspr.errors import CapacityError
from controller.flows.ledger import Booking, Ledger
from controller.flows.nf_processes import NFProcesses
from controller.flows.rerouting import shortest_path
from controller.flows.rollout import Awaited, RefusedError, Rollout
from controller.messages import Setup
from controller.state.events import EventLog
from controller.state.records import FlowRecord, FlowState, Queueing
from controller.state.store import Store
from controller.steering.classifier import Claims

_COMPILED_PER_STEP = 100  # so that a large batch holds up neither echo replies nor a repair's standing rules
# Rejected and failed flows are listed for this long, and only the latest so many.
ENDED_KEPT_S, ENDED_KEPT = 3600, 10_000
REST_S = 30  # between a move that a switch refused and the next try


class Lifecycle:
    def __init__(
        self, setup: Setup, ledger: Ledger, processes: NFProcesses, rollout: Rollout, event_log: EventLog, store: Store
    ) -> None:
        self.flows: dict[str, FlowRecord] = {}
        self.claims = Claims(setup.rewriters)
        self.queued: dict[str, float] = {}  # flows for the engine, and when their slot ends
        self.ended: dict[str, float | None] = {}  # oldest first, with the time of the step that followed
        self.queueing: dict[str, Queueing] = {}  # of the strict flows whose waiting counts
        self._unmovable = setup.unmovable
        self._ledger, self._processes, self._rollout = ledger, processes, rollout
        self._event_log, self._store = event_log, store
        self._uncompiled: dict[str, None] = {}  # placed flows whose rules may not be those of their placement
        self._unsettled: dict[str, None] = {}  # placed flows to look at again
        self._waiting: dict[Awaited, set[str]] = {}
        self._leaving: dict[str, None] = {}  # flows that still hold instances which they have left
        self._turned_back: dict[str, str] = {}
        self._resting: dict[str, tuple[float, str]] = {}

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
            flow_id = record.flow.id
            self._enter(record)
            self._rollout.resume(record)
            if record.placement:
                self._ledger.enter({flow_id: Booking(record.flow, record.placement, record.left)})
                self._look_again(record)
                record.state, record.reason = "pending", "waiting for the switches to connect"
            elif record.state == "pending":
                self.enqueue(record, 0)
        self.follow_ledger()

    def add(self, record: FlowRecord) -> None:
        """It takes the place of any rejected or failed flow with its id."""
        if record.flow.id in self.flows:
            self._drop(self.flows[record.flow.id])
        self._enter(record)
        self._store.put(record)

    def remove(self, flow_ids: Iterable[str]) -> list[FlowRecord]:
        removed = [self.flows[flow_id] for flow_id in dict.fromkeys(flow_ids) if flow_id in self.flows]
        for record in removed:
            self._drop(record)
        self.follow_ledger()
        return removed

    def enqueue(self, record: FlowRecord, due: float) -> None:
        """For a flow that has never been active. It gives up any placement that it has."""
        self._unplace(record)
        self.queued[record.flow.id], record.home = due, None
        self._set_state(record, "pending", "waiting for the algorithm's decision")
        self._store.put(record)

    def place(self, record: FlowRecord) -> None:
        """Head for what the ledger has just booked for the flow."""
        network, (flow, placement, left) = self._ledger.network, self._ledger.booking(record.flow.id)
        if record.home is None:
            record.home = placement
            record.keeps_path = placement.path != shortest_path(network, flow, placement.instances)
        if not record.live or record.live.path(network) != (record.origin or placement).path:
            self._set_state(record, "pending", "waiting for its rules")
        if (placement, left) != (record.placement, record.left):
            record.measured_delay_ms = record.measured_delay_ms if placement == record.placement else None
            record.placement, record.left = placement, left
            self._store.put(record)
        self._look_again(record)

    def move(self, record: FlowRecord) -> None:
        """As `place`, for a flow whose present route works. That carries it until the new one is ready."""
        record.origin = record.placement
        self.place(record)

    def move_home(self, records: Sequence[FlowRecord]) -> None:
        """As `move`, by the choice of the algorithm or the user, which is then the one to return to."""
        for record in records:
            record.home = None
            self.move(record)
        self._event_log.tell_of_flows({"flows_moved": records})

    def turn_back(self, record: FlowRecord, reason: str, rest: bool = True) -> None:
        """Give up a move. If another flow has taken the room that it left, it stays booked on the new route."""
        origin, flow_id = record.origin, record.flow.id
        assert origin is not None
        self.forget_origin(record)
        self._event_log.tell("move_failed", f"{flow_id} could not move: {reason}", [flow_id])
        if rest:
            self._turned_back[flow_id] = reason
        try:
            self._ledger.enter({flow_id: Booking(record.flow, origin)})
        except CapacityError:
            return
        self.place(record)
        self._event_log.tell_of_flows({"flows_rerouted": [record]})

    def forget_origin(self, record: FlowRecord) -> None:
        record.origin = None
        self._store.put(record)
        self._look_again(record)

    def end(self, record: FlowRecord, state: FlowState, reason: str) -> None:
        """Roll a flow back. One that has been active is owed its service, so it is only `unserved`."""
        self._unplace(record)
        self._set_state(record, "unserved" if record.was_active else state, reason)
        if record.ended:
            self.claims.remove(record.flow, record.classifier)
            self.ended[record.flow.id] = None
        if record.state == "failed":
            self._event_log.tell("flow_failed", f"{record.flow.id} failed: {reason}", [record.flow.id])

    def is_settled(self, record: FlowRecord) -> bool:
        """Whether it is active, and nothing is left of its last move."""
        return record.state == "active" and not (record.origin or record.left or record.flow.id in self._uncompiled)

    def why_pinned(self, record: FlowRecord) -> str | None:
        if not self._unmovable.isdisjoint(record.flow.chain):
            name = next(name for name in record.flow.chain if name in self._unmovable)
            return f"it is pinned, as {name} cannot hand its state over"
        if instance := self._processes.unsaved_state.get(record.number):
            return f"it is pinned, as {instance.id} holds state of it that cannot be saved"
        return None

    def may_move(self, record: FlowRecord) -> bool:
        return self.is_settled(record) and not self.why_pinned(record)

    def immovable(self) -> frozenset[str]:
        """The placed flows that may not move. Each decision waits for this, so the usual flow costs no call."""
        some_pinned = self._unmovable or self._processes.unsaved_state
        return frozenset(
            flow_id
            for flow_id, record in self.flows.items()
            if (some_pinned or record.state != "active" or record.origin or record.left)
            and record.placement
            and not self.may_move(record)
        )

    def take_turned_back(self, now: float) -> bool:
        """Returns whether a move has failed since the last call."""
        failed, self._turned_back = self._turned_back, {}
        self._resting.update({flow_id: (now + REST_S, reason) for flow_id, reason in failed.items()})
        return bool(failed)

    def why_resting(self, record: FlowRecord, now: float) -> str | None:
        until, reason = self._resting.get(record.flow.id, (now, None))
        return reason if now < until else None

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
        """Bring each placed flow as far towards its placement as its switches and instances allow."""
        turn = set(islice(self._uncompiled, _COMPILED_PER_STEP))
        for flow_id in [each for each in self._unsettled if each in turn or each not in self._uncompiled]:
            record = self.flows[flow_id]
            del self._unsettled[flow_id]
            try:
                if flow_id in turn:
                    del self._uncompiled[flow_id]
                    self._rollout.follow(record)
                self._advance(record)
            except (CapacityError, RefusedError) as error:
                if record.origin:
                    self.turn_back(record, str(error))
                else:
                    self.end(record, "failed", str(error))
                    self._event_log.tell_of_flows({"flows_unserved": [record] if record.was_active else []})
                self.follow_ledger()

    def clean_up(self, now: float) -> bool:
        """Let go of what is not needed any more. Returns whether that has made room."""
        self._rollout.clean_up(now)
        self.ended.update(dict.fromkeys(list(takewhile(lambda name: not self.ended[name], reversed(self.ended))), now))
        for flow_id in list(takewhile(lambda name: now - (self.ended[name] or now) > ENDED_KEPT_S, self.ended)):
            self._drop(self.flows[flow_id])
        self.forget_ended(len(self.ended) - ENDED_KEPT)
        arrived = [record for record in map(self.flows.__getitem__, self._leaving) if not record.in_transit]
        for record in arrived:
            self._ledger.enter({record.flow.id: Booking(record.flow, self._ledger.placement(record.flow.id))})
            record.left = ()
            del self._leaving[record.flow.id]
            self._store.put(record)
        if arrived:
            self.follow_ledger()
        return bool(arrived)

    def forget_ended(self, count: int) -> list[int]:
        """Drop the oldest so many, and return their numbers."""
        oldest = [self.flows[flow_id] for flow_id in islice(self.ended, max(count, 0))]
        for record in oldest:
            self._drop(record)
        return [record.number for record in oldest]

    def _advance(self, record: FlowRecord) -> None:
        lacking = awaited = self._rollout.advance(record)
        if record.origin and awaited is None:
            record.origin = None
            self._store.put(record)
        elif record.origin:
            lacking = self._rollout.lacks(record)
        for each in {awaited, lacking}:
            if each is not None:
                self._waiting.setdefault(each, set()).add(record.flow.id)
        if lacking is None:
            self._set_state(record, "active", None)
        elif isinstance(lacking, str):
            self._set_state(record, "pending", f"waiting for switch {lacking}")
        else:
            process = self._processes.records.get(lacking)
            self._set_state(record, "pending", f"waiting for {process.instance.id if process else 'an NF'} to start")

    def _look_again(self, record: FlowRecord) -> None:
        self._uncompiled[record.flow.id] = self._unsettled[record.flow.id] = None
        if record.left:
            self._leaving[record.flow.id] = None

    def _enter(self, record: FlowRecord) -> None:
        self.flows[record.flow.id] = record
        if record.flow.strict and record.queueing:
            self.queueing[record.flow.id] = record.queueing
        if record.ended:
            self.ended[record.flow.id] = None
        else:
            self.claims.add(record.flow, record.classifier)

    def _drop(self, record: FlowRecord) -> None:
        self._unplace(record)
        del self.flows[record.flow.id]
        self.queueing.pop(record.flow.id, None)
        if record.ended:
            del self.ended[record.flow.id]
        else:
            self.claims.remove(record.flow, record.classifier)
        self._store.drop(record)

    def _unplace(self, record: FlowRecord) -> None:
        flow_id = record.flow.id
        if flow_id in self._ledger.routes:
            self._ledger.enter({flow_id: None})
        self._rollout.withdraw(record)
        record.placement = record.origin = record.measured_delay_ms = None
        record.left = ()
        for backlog in self.queued, self._uncompiled, self._unsettled, self._leaving, self._turned_back, self._resting:
            backlog.pop(flow_id, None)

    def _set_state(self, record: FlowRecord, state: FlowState, reason: str | None) -> None:
        # What a pending flow waits for changes often, and is found out again after a restart.
        if state != record.state or (reason != record.reason and state != "pending"):
            self._store.put(record)
        record.state, record.reason = state, reason
        record.was_active |= state == "active"
