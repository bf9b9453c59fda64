"""The instances that are offered more than they can serve, and the flows that cause it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from controller.flows.nf_processes import NFProcesses, Report
from controller.state.events import EventLog, some_of
from controller.state.records import FlowRecord


class Overload(NamedTuple):
    offered_mbps: float
    culprits: dict[str, float]  # what each flow that exceeds its rate offers, by its id


class Overloads:
    """It is what the testbed last said, so it is not stored."""

    def __init__(self, processes: NFProcesses, event_log: EventLog) -> None:
        self.by_number: dict[int, Overload] = {}
        self._processes, self._event_log = processes, event_log

    def along(self, record: FlowRecord) -> dict[str, Overload]:
        """The overloads of a flow's instances, by their ids."""
        instances = record.route.instances if record.route and self.by_number else ()
        processes = filter(None, (self._processes.by_id.get(instance.id) for instance in instances))
        return {each.instance.id: self.by_number[each.number] for each in processes if each.number in self.by_number}

    def take_reports(self, reports: Iterable[Report], flows: Mapping[str, FlowRecord]) -> None:
        processes, earlier, self.by_number = self._processes.records, self.by_number, {}
        overloaded = [each for each in reports if each.offered_mbps is not None and each.number in processes]
        by_number = {record.number: record.flow for record in flows.values()} if overloaded else {}
        for report in overloaded:
            culprits = {by_number[number]: mbps for number, mbps in report.culprits if number in by_number}
            overload = Overload(report.offered_mbps or 0, {flow.id: mbps for flow, mbps in culprits.items()})
            self.by_number[report.number] = overload
            if report.number not in earlier or overload.culprits.keys() - earlier[report.number].culprits.keys():
                instance = processes[report.number].instance
                causes = [f"{f.id} sends {mbps:.3g} and has booked {f.rate_mbps:g}" for f, mbps in culprits.items()]
                message = f"{instance.id} on {instance.node} is overloaded with {overload.offered_mbps:.3g} Mbit/s"
                message += f": {some_of(causes) or 'no flow exceeds its rate'}"
                self._event_log.tell("instance_overloaded", message, list(overload.culprits))
        for number in (earlier.keys() - self.by_number.keys()) & processes.keys():
            instance = processes[number].instance
            self._event_log.tell("instance_relieved", f"{instance.id} on {instance.node} keeps up again")
