"""The nodes that should get no new NF work: those being drained, and those where an NF type would not run."""

from cluspr.model import Flow, Instance
from controller.state.events import EventLog
from controller.state.records import Bar, Bookkeeping
from controller.state.store import Store

FIRST_BAR_S = 30
LONGEST_BAR_S = 3600


class Hosts:
    """A bar is on one type at one node, so that a faulty NF does not take every host from the sound ones."""

    def __init__(self, store: Store, bookkeeping: Bookkeeping, event_log: EventLog) -> None:
        self._store, self._bookkeeping, self._event_log = store, bookkeeping, event_log
        self._since: dict[tuple[str, str], float] = {}  # a bar from before a restart starts again

    @property
    def drained(self) -> frozenset[str]:
        return self._bookkeeping.drained

    def barred(self, flow: Flow) -> frozenset[str]:
        """The nodes that this flow should keep off, drained ones included."""
        bars = self._bookkeeping.bars
        return self.drained.union(bar.node for bar in bars if bar.in_force and bar.nf_type in flow.chain)

    def why_barred(self, flow: Flow) -> str | None:
        """The failure of one of its NF types that keeps the flow off some node."""
        bars = self._bookkeeping.bars
        return next((bar.cause for bar in reversed(bars) if bar.in_force and bar.nf_type in flow.chain), None)

    def set_drained(self, node: str, drained: bool) -> None:
        if drained != (node in self.drained):
            self._bookkeeping.drained ^= {node}
            kind, news = ("node_drained", "is being emptied") if drained else ("node_undrained", "takes NFs again")
            self._event_log.tell(kind, f"{node} {news}")

    def bar(self, instance: Instance, cause: str, now: float) -> None:
        """The instance could not be kept running. Each bar in a row lasts twice as long as the one before."""
        node, nf_type, bars = instance.node, instance.type, self._bookkeeping.bars
        bar = next((bar for bar in bars if (bar.node, bar.nf_type) == (node, nf_type)), None)
        if bar is None:
            bars.append(bar := Bar(node, nf_type, FIRST_BAR_S))
        elif bar.in_force:
            return
        else:
            bar.duration_s, bar.in_force = min(2 * bar.duration_s, LONGEST_BAR_S), True
        bar.cause, self._since[node, nf_type] = f"{instance.id} failed on {node}: {cause}", now
        self._event_log.tell("node_barred", f"{nf_type} does not run on {node}: avoided for {bar.duration_s:g} s")

    def lift_bars(self, now: float) -> bool:
        """Returns whether one has ended. It is forgotten once the node has gone as long as the longest without one."""
        lifted = False
        for bar in list(self._bookkeeping.bars):
            over_for_s = now - self._since.setdefault((bar.node, bar.nf_type), now) - bar.duration_s
            if over_for_s >= 0 and bar.in_force:
                bar.in_force, lifted = False, True
                self._store.put(self._bookkeeping)
            elif over_for_s >= LONGEST_BAR_S:
                self._bookkeeping.bars.remove(bar)
                del self._since[bar.node, bar.nf_type]
                self._store.put(self._bookkeeping)
        return lifted
