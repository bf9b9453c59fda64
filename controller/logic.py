"""The logic's one entrance. Tell it what happened, then call `step` for the messages to send."""

import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial

from cluspr.errors import ClusprError
from controller.coordinator import Coordinator
from controller.messages import Decide, Decision, Message, Setup
from controller.network.tampering import foreign_news, restored_news
from controller.state.records import Bookkeeping, ConflictError, Saved
from controller.state.store import Store
from controller.steering.rules import Key, Rule

PROBE_INTERVAL_S = 1.0
_TICK_S = 0.25  # how closely timeouts are kept


class Controller:
    """Switches may connect before there is a network. They, and those that it does not have, are left untouched."""

    def __init__(
        self, store: Store, probe_interval_s: float = PROBE_INTERVAL_S, extra_rules: Sequence[Rule] = ()
    ) -> None:
        """Every switch holds `extra_rules` too, for other apps."""
        self.store = store
        self._coordinate = partial(Coordinator, store=store, probe_interval_s=probe_interval_s, extra_rules=extra_rules)
        saved = store.load()
        self._bookkeeping = saved.bookkeeping
        try:
            self.coordinator = self._coordinate(saved.setup, saved) if saved.setup else None
        except (ClusprError, KeyError) as error:
            raise store.damaged(error) from None
        self.ports_up: dict[int, set[int]] = {}
        self.disconnections = 0
        # Starting from the clock, a restarted controller never repeats a revision that a client has seen.
        self.revision = self.instances_revision = time.time_ns() // 1_000_000

    def check_network(self, setup: Setup, replacing: bool) -> None:
        if (
            not replacing
            and self.coordinator
            and self.coordinator.flows
            and not setup.has_network_of(self.coordinator.setup)
        ):
            raise ConflictError("replace: the controller has flows on another network; set it to true to forget them")

    def set_network(self, setup: Setup, replacing: bool, now: float) -> None:
        self.check_network(setup, replacing)
        if self.coordinator and not replacing and setup.has_network_of(self.coordinator.setup):
            if setup != self.coordinator.setup:
                self.coordinator.setup = setup
                self.store.put(setup)
            return
        earlier = self._bookkeeping
        bookkeeping = Bookkeeping(earlier.last_flow, earlier.last_instance, earlier.last_event)
        coordinator = self._coordinate(setup, Saved(setup, bookkeeping))
        self.store.clear()
        self.store.put(setup)
        self.store.put(bookkeeping)
        self.coordinator, self._bookkeeping = coordinator, bookkeeping
        coordinator.processes.changed = True
        for dpid, ports in self.ports_up.items():
            if node := self._node(dpid):
                coordinator.fabric.connect(node, ports, now)

    def switch_connected(self, dpid: int, ports_up: Collection[int], now: float) -> None:
        self.ports_up[dpid] = set(ports_up)
        self.revision += 1
        if self.coordinator and (node := self._node(dpid)):
            self.coordinator.fabric.connect(node, ports_up, now)

    def switch_disconnected(self, dpid: int, now: float) -> None:
        del self.ports_up[dpid]
        self.disconnections += 1
        self.revision += 1
        if self.coordinator and (node := self._node(dpid)):
            self.coordinator.fabric.disconnect(node)

    def port_changed(self, dpid: int, port: int, up: bool) -> None:
        ports = self.ports_up[dpid] = self.ports_up[dpid] | {port} if up else self.ports_up[dpid] - {port}
        if self.coordinator and (node := self._node(dpid)):
            self.coordinator.fabric.set_ports(node, ports)

    def table_read(self, dpid: int, rules: Iterable[Rule], is_monitored: bool, now: float) -> None:
        """If the switch `is_monitored`, `table_touched` will be called whenever someone else changes a rule."""
        if self.coordinator and (node := self._node(dpid)):
            switch = self.coordinator.fabric.switches[node]
            reconciled = switch.reconciled
            if foreign := switch.take_table(rules, is_monitored, now):
                self.coordinator.event_log.tell("foreign_rules", foreign_news(node, foreign))
            if node in self.coordinator.fabric.outage.nodes:
                switch.lost.clear()  # that it is back will be news enough
            self.coordinator.lifecycle.heard_from(node)
            if not switch.reconciled:
                self.coordinator.lifecycle.doubt_active()
            self.revision += not (reconciled and switch.reconciled)

    def table_touched(self, dpid: int) -> None:
        if self.coordinator and (node := self._node(dpid)):
            self.coordinator.fabric.switches[node].doubt()

    def table_updated(self, dpid: int, refused: Mapping[Key, str], now: float) -> None:
        if self.coordinator and (node := self._node(dpid)):
            switch = self.coordinator.fabric.switches[node]
            reconciled = switch.reconciled
            switch.take_confirmation(refused, now)
            self.coordinator.lifecycle.heard_from(node)
            self.revision += switch.reconciled != reconciled
            if restored := switch.take_restored():
                self.coordinator.event_log.tell("rules_restored", restored_news(node, restored))
            if refused:
                causes = ", ".join(sorted(set(refused.values())))
                message = f"switch {node} refused {len(refused)} changes to its rules ({causes})"
                self.coordinator.event_log.tell("rules_refused", message)

    def probe_returned(self, dpid: int, port: int, round_trip_s: float, now: float) -> bool:
        """Returns whether a step is called for. Most probes only confirm what is known."""
        if self.coordinator and (node := self._node(dpid)):
            return self.coordinator.fabric.take_probe(node, port, round_trip_s, now)
        return False

    def probes_sent(self, dpid: int, now: float) -> None:
        if self.coordinator and (node := self._node(dpid)):
            self.coordinator.fabric.prober.take_confirmation(node, now)

    def decided(self, question: Decide, decision: Decision, now: float) -> None:
        if self.coordinator:
            self.coordinator.take_decision(question, decision, now)

    def step(self, now: float) -> list[Message]:
        """The state is saved before the messages are returned, so no switch is ever ahead of the state file."""
        messages = self.coordinator.step(now) if self.coordinator else []
        self.revision += self.store.commit()
        if self.coordinator and self.coordinator.processes.take_news(now):
            self.instances_revision += 1
        return messages

    def wake_at(self, now: float) -> float:
        """When to step again if nothing happens."""
        return min(now + _TICK_S, self.coordinator.wake_at) if self.coordinator else now + _TICK_S

    def _node(self, dpid: int) -> str | None:
        return self.coordinator.fabric.wiring.node.get(dpid) if self.coordinator else None
