"""Services and guests: hosts with a name and an address of their own, behind a node's host port.

Their flows are steered as any other, by address. The controller keeps their names, and ends their flows with them.
"""

from collections.abc import Iterable, Sequence

from controller.state.events import EventLog
from controller.state.records import Bookkeeping, FlowRecord, FurtherHost


class FurtherHosts:
    def __init__(self, bookkeeping: Bookkeeping, event_log: EventLog) -> None:
        self._bookkeeping, self._event_log = bookkeeping, event_log
        self._index()

    def ends_of(self, record: FlowRecord) -> tuple[str | None, str | None]:
        """The names of those at which the flow starts and ends."""
        flow, classifier = record.flow, record.classifier
        return self._names.get((flow.src, classifier.src_ip)), self._names.get((flow.dst, classifier.dst_ip))

    def replace(self, hosts: Sequence[FurtherHost], flows: Iterable[FlowRecord]) -> list[str]:
        """Returns the ids of the flows that have lost an end."""
        before, flows = self._bookkeeping.further_hosts, list(flows)
        orphans: list[str] = []
        for host in (each for each in before if each not in hosts):
            orphans += (own := [record.flow.id for record in flows if host.name in self.ends_of(record)])
            self._event_log.tell("host_left", f"{host.name} has left {host.node}{', with its flows' * bool(own)}", own)
        for host in (each for each in hosts if each not in before):
            self._event_log.tell("host_joined", f"{host.name} has joined {host.node} as {host.ip}")
        self._bookkeeping.further_hosts = tuple(hosts)  # saved with the events
        self._index()
        return orphans

    def _index(self) -> None:
        self.by_name = {host.name: host for host in self._bookkeeping.further_hosts}
        self._names = {(host.node, host.ip): host.name for host in self.by_name.values()}
