"""Keeps placed flows well placed: repairs them after failures, empties drained nodes, and moves those made late."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from cluspr.algorithms.common.admission import obstacle
from controller.flows import rerouting
from controller.flows.hosts import Hosts
from controller.flows.ledger import Ledger
from controller.flows.lifecycle import Lifecycle
from controller.flows.nf_processes import NFProcesses
from controller.flows.strict_bounds import LateError, StrictBounds
from controller.network.fabric import Fabric
from controller.state.events import EventLog, some_of
from controller.state.records import FlowRecord

REVIEW_S = 10
# A search for a route takes milliseconds. So many fit in a step, and each in vain puts off the next review this long.
_SEARCHES_PER_STEP, _PAUSE_PER_SEARCH_S = 20, 0.05
# A flow that stays late follows a link's new delay only to a route that takes at most this share of its own.
_WORTHWHILE = 0.8
_PAUSE_PER_PREDICTION_S = 1  # of every strict flow's wait


class Drain(NamedTuple):
    """How far a node has been emptied."""

    instances: list[str]
    moving: list[str]
    stuck: dict[str, str]  # why each flow cannot leave
    settled: bool  # nothing more will leave unless something changes


class Upkeep:
    def __init__(
        self,
        ledger: Ledger,
        lifecycle: Lifecycle,
        processes: NFProcesses,
        fabric: Fabric,
        hosts: Hosts,
        event_log: EventLog,
    ) -> None:
        self._ledger, self._lifecycle, self._processes = ledger, lifecycle, processes
        self._fabric, self._hosts, self._event_log = fabric, hosts, event_log
        self._bounds = StrictBounds(ledger, lifecycle.queueing)
        self._review_at = self._paused_until = 0.0
        self._to_move: deque[FlowRecord] = deque()  # what is left of the present review
        self._unready: list[FlowRecord] = []  # they should move as soon as they are settled
        self._stuck: dict[str, str] = {}
        self._news: defaultdict[str, list[FlowRecord]] = defaultdict(list)

    @property
    def has_backlog(self) -> bool:
        return bool(self._to_move)

    def review_now(self) -> None:
        self._review_at = 0

    def review_soon(self) -> None:
        """There may be room now. That can be said many times a second, so it waits for a pause."""
        self._review_at = min(self._review_at, self._paused_until)

    def review_waits(self) -> None:
        """Flows have come or moved, and strict ones may wait longer for it."""
        if self._bounds.queueing:
            self.review_soon()

    def repair(self, lost: Mapping[str, str]) -> None:
        """The network has changed, or these instances are given up, each for its reason."""
        for record in _strict_first(self._lifecycle.placed()):
            if record.origin:
                self._interrupt(record, lost)
            self._mend(record, lost)
        self._tell()
        self.review_now()

    def review(self, now: float) -> bool:
        """Serve the unserved and start moves, if it is time or there is a new reason. Returns whether it was."""
        lifecycle = self._lifecycle
        if self._hosts.lift_bars(now) | lifecycle.take_turned_back(now):
            self.review_now()
        if now >= self._review_at:
            self._start_review(now)
        elif not self._to_move:
            self._to_move.extend(filter(lifecycle.is_settled, self._unready))
            if not self._to_move:
                return False
            self._unready = [record for record in self._unready if not lifecycle.is_settled(record)]
        was_stuck = set(self._stuck)
        for _ in range(min(len(self._to_move), _SEARCHES_PER_STEP)):
            if self._should_move(record := self._to_move.popleft()):
                self._move(record, now)
        if stuck := [flow_id for flow_id in self._stuck if flow_id not in was_stuck]:
            self._event_log.tell("flows_stuck", f"cannot leave a drained node: {some_of(stuck)}", stuck)
        self._tell()
        return True

    def drain(self, node: str) -> Drain:
        processes = [each for each in self._processes.records.values() if each.instance.node == node]
        moving, stuck, needed = [], {}, set()
        for record in self._lifecycle.placed():
            assert record.placement is not None
            here = {each for each in record.placement.instances if each.node == node}
            if here and record.flow.id in self._stuck:
                stuck[record.flow.id] = self._stuck[record.flow.id]
                needed |= here
            elif here or any(each.node == node for each in record.left):
                moving.append(record.flow.id)
        settled = not moving and not self._to_move and all(each.instance in needed for each in processes)
        return Drain([each.instance.id for each in processes], moving, stuck, settled)

    def _start_review(self, now: float) -> None:
        self._review_at, self._paused_until, self._unready = now + REVIEW_S, now, []
        self._paused_until += _PAUSE_PER_PREDICTION_S if self._bounds.queueing else 0
        for flow_id in self._bounds.late():
            if not (record := self._lifecycle.flows[flow_id]).origin:
                self._mend(record, {}, is_late=True)
        for record in _strict_first(self._lifecycle.unserved()):
            if record.home:
                self._mend(record, {})
                self._paused_until += 0 if record.placement else _PAUSE_PER_SEARCH_S
            elif not obstacle(record.flow, self._ledger, self._fabric.outage.nodes):
                self._lifecycle.enqueue(record, now)
        # Large flows go first, while there is most room to choose from.
        wanting = sorted(filter(self._should_move, self._lifecycle.placed()), key=lambda each: -each.flow.rate_mbps)
        self._to_move = deque(wanting)
        on_drained = {record.flow.id for record in wanting if self._is_on_drained(record)}
        self._stuck = {flow_id: reason for flow_id, reason in self._stuck.items() if flow_id in on_drained}

    def _interrupt(self, record: FlowRecord, lost: Mapping[str, str]) -> None:
        """A move goes on if both its routes are as they were. If the old one is not, it becomes a repair."""
        origin, target, network = record.origin, record.placement, self._ledger.network
        assert origin is not None and target is not None and record.live is not None
        if any(each.id in lost for each in origin.instances) or record.live.path(network) != origin.path:
            self._lifecycle.forget_origin(record)
        elif not rerouting.stays(self._ledger, record, lost):
            causes = [
                f"{each.id} could not be started: {lost[each.id]}" for each in target.instances if each.id in lost
            ]
            self._lifecycle.turn_back(record, next(iter(causes), "the network changed"), rest=False)

    def _mend(self, record: FlowRecord, lost: Mapping[str, str], is_late: bool = False) -> None:
        flow, before, lifecycle = record.flow, record.placement, self._lifecycle
        down = self._fabric.outage.nodes
        with self._ledger.barring(self._hosts.barred(flow)):
            refusal = flow.src in down or rerouting.mend(self._ledger, self._bounds, record, lost, is_late)
        if not refusal:
            lifecycle.place(record)
        elif reason := obstacle(flow, self._ledger, down):
            lifecycle.end(record, "unserved", reason)
        elif isinstance(refusal, LateError):
            lifecycle.end(record, "rejected", str(refusal))
        else:
            reason = f"no instances and links with room for it are within reach ({refusal})"
            lifecycle.end(record, "failed", f"{cause}; {reason}" if (cause := self._hosts.why_barred(flow)) else reason)
        after = record.placement
        if before and not after and not record.ended:
            self._news["flows_unserved"].append(record)
        elif after and (not before or replace(before, delay_ms=after.delay_ms) != after):
            self._news["flows_rerouted" if before else "flows_restored"].append(record)
        if after and not flow.is_met_by(after.delay_ms) and (not before or flow.is_met_by(before.delay_ms)):
            self._news["flows_late"].append(record)

    def _is_on_drained(self, record: FlowRecord) -> bool:
        assert record.placement is not None
        return any(instance.node in self._hosts.drained for instance in record.placement.instances)

    def _should_move(self, record: FlowRecord) -> bool:
        placement = record.placement  # it may have been removed since it was listed
        return placement is not None and (placement.delay_ms > record.tolerated_ms or self._is_on_drained(record))

    def _move(self, record: FlowRecord, now: float) -> None:
        if not self._lifecycle.is_settled(record):
            self._unready.append(record)
            return
        flow, before, draining = record.flow, record.placement, self._is_on_drained(record)
        assert before is not None
        most_ms = math.inf if draining else record.tolerated_ms
        if self._fabric.outage.delays_ms:
            most_ms = max(most_ms, _WORTHWHILE * before.delay_ms)
        if not (reason := self._lifecycle.why_pinned(record) or self._lifecycle.why_resting(record, now)):
            with self._ledger.barring(self._hosts.barred(flow)):
                refusal = rerouting.relocate(self._ledger, self._bounds, record, self._hosts.drained, most_ms)
            reason = str(refusal) if refusal else None
            self._paused_until += _PAUSE_PER_SEARCH_S if reason else 0
        if not reason:
            self._stuck.pop(flow.id, None)
            self._lifecycle.move(record)
            self._news["flows_moved"].append(record)
            if flow.is_met_by(before.delay_ms) and not flow.is_met_by(self._ledger.routes[flow.id].delay_ms):
                self._news["flows_late"].append(record)
        elif draining:
            self._stuck[flow.id] = reason

    def _tell(self) -> None:
        self._lifecycle.follow_ledger()
        self._event_log.tell_of_flows(self._news)
        self._news.clear()


def _strict_first(records: list[FlowRecord]) -> list[FlowRecord]:
    """They have fewer routes to choose from, and no late one to fall back on."""
    return sorted(records, key=lambda record: not record.flow.strict)
