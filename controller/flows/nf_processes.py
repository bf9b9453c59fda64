"""The NF processes that should run, and what the testbed says of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cluspr.model import Instance
from controller.state.events import EventLog
from controller.state.records import Bookkeeping, FlowRecord, InstanceRecord, next_number
from controller.state.store import Store

START_TIMEOUT_S = 120
# An instance that dies more often than this in a row, each time this soon after its start, is given up.
RESTARTS = 3
QUICK_DEATH_S = 5
_RATES_NEWS_S = 0.5  # booked rates change with every flow, and each piece of news costs the testbed the whole list


class Report(NamedTuple):
    number: int
    attempt: int
    ready: bool
    reason: str | None = None
    offered_mbps: float | None = None  # only while it is overloaded
    culprits: Sequence[tuple[int, float]] = ()  # the numbers of the flows that exceed their rates, and what they offer
    unmovable_flows: Sequence[int] = ()
    advice: Sequence[str] = ()  # for the user, on how its program is set up


@dataclass(slots=True)
class _Use:
    """What one flow's rules lead to one instance. A position counts the stages of its chain."""

    rate_mbps: float
    positions: list[list[int]] = field(default_factory=list)  # those of each itinerary
    priorities: dict[int, int] = field(default_factory=dict)  # by position


class NFProcesses:
    """An instance that the ledger has closed drains: it runs on for as long as some rule leads to it."""

    def __init__(
        self, store: Store, bookkeeping: Bookkeeping, event_log: EventLog, saved: Iterable[InstanceRecord]
    ) -> None:
        self.records = {record.number: record for record in saved}
        self.by_id = {record.instance.id: record for record in self.records.values() if not record.draining}
        self.changed = False  # the list of processes, since `take_news`
        self.reported_at: float | None = None
        self._store, self._bookkeeping, self._event_log = store, bookkeeping, event_log
        self.unsaved_state: dict[int, Instance] = {}  # by a flow's number, an instance that it cannot leave
        self._holds: dict[int, dict[int, _Use]] = {}  # by an instance's number and a flow's
        self._advised: dict[int, set[str]] = {}
        self._rates_changed = False
        self._rates_due: float | None = None
        self._since: dict[int, float] = {}  # when each became ready, or else when the testbed first passed it over

    def is_ready(self, number: int) -> bool:
        return number in self.records and self.records[number].ready

    def runs(self, nf_type: str) -> bool:
        return any(record.ready and record.instance.type == nf_type for record in self.records.values())

    def rates_mbps(self, number: int) -> dict[int, float]:
        """What each flow that some rule leads to this instance has booked there, by the flow's number."""
        return {flow: use.rate_mbps * max(map(len, use.positions)) for flow, use in self._holds.get(number, {}).items()}

    def priorities(self, number: int) -> dict[int, dict[int, int]]:
        """Those above 0 of the same flows, by the flow's number and the position in its chain."""
        return {flow: use.priorities for flow, use in self._holds.get(number, {}).items() if use.priorities}

    def take_news(self, now: float) -> bool:
        """Returns whether the testbed should read the list again."""
        if self._rates_changed and self._rates_due is None:
            self._rates_due = now + _RATES_NEWS_S
        if news := self.changed or (self._rates_due is not None and now >= self._rates_due):
            self.changed, self._rates_changed, self._rates_due = False, False, None
        return news

    def hold(self, numbers: Sequence[int], user: FlowRecord) -> None:
        self._rates_changed = True
        for number, positions in _positions(numbers).items():
            use = self._holds.setdefault(number, {}).setdefault(user.number, _Use(user.flow.rate_mbps))
            use.positions.append(positions)

    def prioritise(self, numbers: Sequence[int], user: FlowRecord, priorities: Sequence[int]) -> None:
        """The flow holds these instances. Those of its other itineraries keep the priorities that they have."""
        for position, number in enumerate(numbers):
            present, priority = self._holds[number][user.number].priorities, priorities[position] if priorities else 0
            self._rates_changed |= present.pop(position, 0) != priority
            if priority:
                present[position] = priority

    def release(self, numbers: Sequence[int], user: FlowRecord) -> None:
        self._rates_changed = True
        for number, positions in _positions(numbers).items():
            users = self._holds[number]
            use = users[user.number]
            use.positions.remove(positions)
            for position in set(positions).difference(*use.positions):
                use.priorities.pop(position, None)
            if not use.positions:
                del users[user.number]
            if not users:
                del self._holds[number]
                if number in self.records and self.records[number].draining:
                    self.stop(self.records[number])

    def follow(self, instances: Mapping[str, Instance]) -> None:
        """Start what the ledger has opened, and drain what it has closed."""
        for record in list(self.records.values()):
            if not record.draining and instances.get(record.instance.id) != record.instance:
                record.draining = True
                del self.by_id[record.instance.id]
                self._store.put(record)
            if record.draining and record.number not in self._holds:
                self.stop(record)
        for instance in instances.values():
            if instance.id not in self.by_id:
                number = self._bookkeeping.last_instance = next_number(
                    self._bookkeeping.last_instance, self.records, "instance"
                )
                self.records[number] = self.by_id[instance.id] = InstanceRecord(instance, number)
                self._store.put(self.records[number])
                self._store.put(self._bookkeeping)
                self.changed = True

    def stop(self, record: InstanceRecord) -> None:
        del self.records[record.number]
        if not record.draining:
            del self.by_id[record.instance.id]
        self._since.pop(record.number, None)
        self._advised.pop(record.number, None)
        self._store.drop(record)
        self.changed = True

    def take_reports(
        self, reports: Iterable[Report], now: float
    ) -> tuple[list[InstanceRecord], list[tuple[InstanceRecord, str]]]:
        """Returns the instances whose readiness has changed, and those that cannot be kept running, with the cause."""
        self.reported_at = now
        said = {(report.number, report.attempt): report for report in reports}
        changed, hopeless, self.unsaved_state = [], [], {}
        for record in list(self.records.values()):
            report = said.get((record.number, record.attempt))
            ready = report is not None and report.ready
            self.unsaved_state.update(dict.fromkeys(report.unmovable_flows if report else (), record.instance))
            lived_s = now - self._since.get(record.number, -QUICK_DEATH_S) if record.ready else 0
            if ready != record.ready:
                self._set_ready(record, ready, now)
                changed.append(record)
            if report is None and now - self._since.setdefault(record.number, now) > START_TIMEOUT_S:
                report = Report(record.number, record.attempt, False, f"it did not start in {START_TIMEOUT_S} s")
            if report is not None and not ready:
                reason = report.reason or "its process ended"
                if record.draining:
                    self.stop(record)
                elif not self._restart(record, reason, lived_s, now):
                    hopeless.append((record, reason))
        return changed, hopeless

    def tell_advice(self, reports: Iterable[Report], flows: Mapping[str, FlowRecord]) -> None:
        """Each report repeats all of an instance's advice, and each piece is told once."""
        for report in (each for each in reports if each.advice and each.number in self.records):
            instance, told = self.records[report.number].instance, self._advised.setdefault(report.number, set())
            for text in (each for each in report.advice if each not in told):
                told.add(text)
                users = [name for name, record in flows.items() if record.number in self._holds.get(report.number, ())]
                self._event_log.tell("instance_advice", f"{instance.id} on {instance.node}: {text}", users)

    def _set_ready(self, record: InstanceRecord, ready: bool, now: float) -> None:
        if ready and record.was_ready:
            self._event_log.tell("instance_restarted", f"{record.instance.id} on {record.instance.node} runs again")
        record.ready, record.was_ready = ready, True
        self._since[record.number] = now
        self._store.put(record)

    def _restart(self, record: InstanceRecord, reason: str, lived_s: float, now: float) -> bool:
        record.quick_deaths = record.quick_deaths + 1 if lived_s < QUICK_DEATH_S else 0
        again = record.was_ready and record.quick_deaths <= RESTARTS
        what = f"{record.instance.id} on {record.instance.node} failed ({reason})"
        self._event_log.tell("instance_failed", f"{what} and is {'being restarted' if again else 'given up'}")
        if again:
            record.attempt += 1
            self._since[record.number] = now
            self._store.put(record)
            self.changed = True
        return again


def _positions(numbers: Sequence[int]) -> dict[int, list[int]]:
    positions: dict[int, list[int]] = {}
    for position, number in enumerate(numbers):
        positions.setdefault(number, []).append(position)
    return positions
