"""The recent failures and repairs, for people to read."""

import logging
import time
from collections import Counter, deque
from collections.abc import Sequence

from controller.network.outage import Outage
from controller.state.records import Bookkeeping, Event
from controller.state.store import Store

FLOW_NEWS = {
    "flows_rerouted": "re-routed",
    "flows_restored": "served again",
    "flows_late": "now over the delay bound",
    "flows_unserved": "cannot be served",
}
_KEPT = 1000
_NAMED = 5

_log = logging.getLogger("controller")


class EventLog:
    def __init__(self, store: Store, bookkeeping: Bookkeeping, earlier: Sequence[Event] = ()) -> None:
        self.events = deque(earlier)
        self.counts: Counter[str] = Counter()
        self._store, self._bookkeeping = store, bookkeeping

    def tell(self, kind: str, message: str, flows: Sequence[str] = ()) -> None:
        self._bookkeeping.last_event += 1
        self.events.append(Event(self._bookkeeping.last_event, time.time(), kind, message, tuple(flows)))
        self.counts[kind] += 1
        self._store.put(self.events[-1])
        self._store.put(self._bookkeeping)
        if len(self.events) > _KEPT:
            self._store.drop(self.events.popleft())
        _log.info("%s", message if message.isprintable() else ascii(message))

    def tell_of_flows(self, kind: str, flows: Sequence[str]) -> None:
        if flows:
            more = f" and {len(flows) - _NAMED} more" if len(flows) > _NAMED else ""
            self.tell(kind, f"{FLOW_NEWS[kind]}: {', '.join(flows[:_NAMED])}{more}", flows)

    def tell_of_outage(self, before: Outage, after: Outage) -> None:
        for node in sorted(after.nodes - before.nodes):
            self.tell("switch_down", f"switch {node} is down")
        for node in sorted(before.nodes - after.nodes):
            self.tell("switch_up", f"switch {node} is back")
        for a, b in sorted(after.links - before.links):
            self.tell("link_down", f"the link between {a} and {b} is down")
        for a, b in sorted(before.links - after.links):
            self.tell("link_up", f"the link between {a} and {b} is back")
