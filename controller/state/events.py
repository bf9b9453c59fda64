"""The recent failures, repairs and moves, for people to read."""

import logging
import time
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence

from controller.network.outage import Outage
from controller.state.records import Bookkeeping, Event, FlowRecord, NewRoute
from controller.state.store import Store

_FLOW_NEWS = {
    "flows_moved": "moving",
    "flows_rerouted": "re-routed",
    "flows_restored": "served again",
    "flows_late": "now over the delay bound",
    "flows_unserved": "cannot be served",
}
_ROUTE_NEWS = "flows_moved", "flows_rerouted", "flows_restored"
_KEPT = 1000
_NAMED = 5

_log = logging.getLogger("controller")


def some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


class EventLog:
    def __init__(self, store: Store, bookkeeping: Bookkeeping, earlier: Sequence[Event] = ()) -> None:
        self.events = deque(earlier)
        self.counts: Counter[str] = Counter()
        self._store, self._bookkeeping = store, bookkeeping

    def tell(self, kind: str, message: str, flows: Sequence[str] = (), routes: Iterable[NewRoute] = ()) -> None:
        self._bookkeeping.last_event += 1
        self.events.append(Event(self._bookkeeping.last_event, time.time(), kind, message, tuple(flows), tuple(routes)))
        self.counts[kind] += 1
        self._store.put(self.events[-1])
        self._store.put(self._bookkeeping)
        if len(self.events) > _KEPT:
            self._store.drop(self.events.popleft())
        _log.info("%s", message if message.isprintable() else ascii(message))

    def tell_of_flows(self, news: Mapping[str, Sequence[FlowRecord]]) -> None:
        """One event for each kind of news that some flow has."""
        for kind, words in _FLOW_NEWS.items():
            if flows := [record.flow.id for record in news.get(kind, ())]:
                placed = [(r.flow.id, r.placement) for r in news[kind] if r.placement and kind in _ROUTE_NEWS]
                routes = (NewRoute(name, to.instances, to.path, to.delay_ms, to.priorities) for name, to in placed)
                strict = next((r for r in news[kind] if r.flow.strict and kind == "flows_unserved"), None)
                why = f" ({f'{strict.flow.id}: ' * (len(flows) > 1)}{strict.reason})" if strict else ""
                self.tell(kind, f"{words}: {some_of(flows)}{why}", flows, routes)

    def tell_of_outage(self, before: Outage, after: Outage) -> None:
        for node in sorted(after.nodes - before.nodes):
            self.tell("switch_down", f"switch {node} is down")
        for node in sorted(before.nodes - after.nodes):
            self.tell("switch_up", f"switch {node} is back")
        for a, b in sorted(after.links - before.links):
            self.tell("link_down", f"the link between {a} and {b} is down")
        for a, b in sorted(before.links - after.links):
            self.tell("link_up", f"the link between {a} and {b} is back")
        was_ms, now_ms = ({(a, b): delay_ms for a, b, delay_ms in each.delays_ms} for each in (before, after))
        for a, b in sorted({ends for ends, _ in was_ms.items() ^ now_ms.items()}):
            delay = f"measures {now_ms[a, b]:g} ms" if (a, b) in now_ms else "is back to the one that was given"
            self.tell("link_delay_changed", f"the delay between {a} and {b} {delay}")
