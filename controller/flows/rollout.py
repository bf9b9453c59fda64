"""Brings each flow's rules in line with its placement: the new route is made before the old one is broken.

Inner rules go in first. When they are confirmed and the NFs are ready, the gates turn to the new route.
The old inner rules go last, when no packet can need them any more. A new flow has no old route to lose,
so its gates go in with its inner rules: a packet that comes too early is dropped on its way instead of at the gate.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

from cluspr.errors import CapacityError
from controller.flows.nf_processes import NFProcesses
from controller.messages import Setup
from controller.network.fabric import Fabric
from controller.network.outage import Ends
from controller.state.records import FlowRecord
from controller.state.store import Store
from controller.steering.flow_rules import MAX_PATH, FlowRules, Itinerary, Placed, compile_rules, find_stops
from controller.steering.rules import GENERATIONS, Key
from controller.steering.standing import route_key

# A switch's cache may follow a removed rule for up to a second, and then the packet still has its way to go.
LINGER_S = 1.0


class RefusedError(Exception):
    """A switch would not take one of a flow's rules."""


# What a flow waits for: a switch by its node's id, or an instance by its number.
Awaited = str | int


@dataclass(slots=True)
class _Retiring:
    record: FlowRecord
    rules: FlowRules
    linger_s: float
    remove_at: float | None = None  # unset while a gate may still lead here
    removed: bool = False


class Rollout:
    def __init__(self, setup: Setup, fabric: Fabric, processes: NFProcesses, store: Store) -> None:
        self._fabric, self._processes, self._store = fabric, processes, store
        self._rewriters, self._clock = setup.rewriters, setup.clock
        self._live: dict[int, FlowRules] = {}
        self._staged: dict[int, FlowRules] = {}
        self._retiring: dict[int, list[_Retiring]] = {}
        self._transits: dict[int, list[tuple[str, Key]]] = {}
        self._links: dict[int, list[Ends]] = {}
        self._link_users: Counter[Ends] = Counter()

    @property
    def leaving(self) -> Iterable[int]:
        """The numbers of flows whose former rules are still in some switch."""
        return self._retiring.keys()

    def uses(self, ends: Ends) -> bool:
        return ends in self._link_users or ends[::-1] in self._link_users

    def rule_count(self, record: FlowRecord) -> int:
        rules = self._staged.get(record.number) or self._live.get(record.number)
        return len(rules.gates) + len(rules.inner) if rules else 0

    def resume(self, record: FlowRecord) -> None:
        """After a restart, want again exactly what the switches were given."""
        if record.live is not None:
            rules = self._live[record.number] = self._stage(record, record.live)
            self._fabric.install(rules.gates)
        for itinerary in record.retiring:
            self._retire(record, self._stage(record, itinerary), was_live=True)
        if record.live and record.route:
            for itinerary in *record.retiring, record.live:
                self._processes.prioritise(itinerary.instances, record, record.route.priorities)

    def follow(self, record: FlowRecord) -> None:
        """Aim at the flow's placement. If the standing rules already take it there, none of its own change."""
        assert record.placement is not None
        path, network = record.placement.path, self._fabric.network
        if len(path) > MAX_PATH:
            raise CapacityError(f"its path has {len(path)} nodes, and tags allow {MAX_PATH}")
        instances = [(each.node, self._processes.by_id[each.id].number) for each in record.placement.instances]

        def serves(rules: FlowRules) -> bool:
            same_instances = rules.itinerary.instances == [number for _, number in instances]
            return same_instances and rules.itinerary.path(network) == path

        staged, live = self._staged.get(record.number), self._live.get(record.number)
        if staged and not serves(staged):
            self._unstage(record)
            staged = None
        if (target := staged or (live if live and serves(live) else None)) is None:
            if not (target := self._revive(record, serves)):
                itinerary = Itinerary(self._next_generation(record), find_stops(path, instances, network))
                target = self._stage(record, itinerary)
            self._staged[record.number] = target
        self._processes.prioritise(target.itinerary.instances, record, record.placement.priorities)
        transits = list(target.itinerary.transits(network))
        self._transits[record.number] = [(node, route_key(self._fabric.wiring.dpid[stop])) for node, stop in transits]
        links = list(pairwise(path))
        for node, stop in transits:  # replies may break a tie between equal paths the other way
            links.append((node, network.path(node, stop)[1]))
        self._set_links(record.number, links)

    def withdraw(self, record: FlowRecord) -> None:
        self._unstage(record)
        if live := self._live.pop(record.number, None):
            self._fabric.uninstall(live.gates)
            self._retire(record, live, was_live=True)
        record.live, record.retiring = None, ()
        self._transits.pop(record.number, None)
        self._set_links(record.number, [])

    def advance(self, record: FlowRecord) -> Awaited | None:
        """Take the next step if it is safe. Returns what the flow is waiting for, or None if it is served."""
        rules = self._staged.get(record.number) or self._live[record.number]
        if (inner := self._unconfirmed(rules.inner)) and not self._may_open_early(record, rules):
            return inner
        for number in rules.itinerary.instances:
            if not self._processes.is_ready(number):
                return number
        for node, place in self._transits[record.number]:
            switch = self._fabric.switches[node]
            if not (switch.has_pipeline and switch.confirmed(place)):
                return node
        if self._staged.pop(record.number, None):
            if former := self._live.get(record.number):
                self._retire(record, former, was_live=True)
            self._live[record.number], record.live = rules, rules.itinerary
            record.retiring = tuple(each for each in record.retiring if each != rules.itinerary)
            self._fabric.install(rules.gates)
            self._store.put(record)
        return inner or self._unconfirmed(rules.gates)

    def lacks(self, record: FlowRecord) -> Awaited | None:
        """What keeps a moving flow from being served meanwhile. While its gates turn, either route will do."""
        rules, turning = self._live[record.number], record.number not in self._staged and record.state == "active"
        unready = (number for number in rules.itinerary.instances if not self._processes.is_ready(number))
        return self._unconfirmed(rules.inner if turning else rules.inner + rules.gates) or next(unready, None)

    def clean_up(self, now: float) -> None:
        for number, itineraries in list(self._retiring.items()):
            itineraries[:] = [retiring for retiring in itineraries if not self._is_gone(retiring, now)]
            if not itineraries:
                del self._retiring[number]

    def _may_open_early(self, record: FlowRecord, rules: FlowRules) -> bool:
        """A switch that is not reconciled may hold anything under the flow's tag."""
        is_new = record.live is None and not record.was_active
        return is_new and all(self._fabric.switches[node].reconciled for node, _ in rules.inner)

    def _is_gone(self, retiring: _Retiring, now: float) -> bool:
        record, itinerary, gates = retiring.record, retiring.rules.itinerary, retiring.rules.gates
        switches, down = self._fabric.switches, self._fabric.outage.nodes
        if retiring.remove_at is None:
            # After a restart, a switch that has not been read yet may still lead the flow here.
            turned = itinerary not in record.retiring or all(switches[node].known or node in down for node, _ in gates)
            if retiring.linger_s and (not turned or self._outstanding(gates)):
                return False
            retiring.remove_at = now + retiring.linger_s
        if now < retiring.remove_at:
            return False
        if not retiring.removed:
            retiring.removed = True
            self._fabric.uninstall(retiring.rules.inner)
            self._processes.release(itinerary.instances, record)
            if itinerary in record.retiring:
                record.retiring = tuple(each for each in record.retiring if each != itinerary)
                self._store.put(record)
        return not self._outstanding(retiring.rules.inner)

    def _outstanding(self, rules: Iterable[Placed]) -> bool:
        """Whether a working switch has yet to confirm. Others are reconciled when they return."""
        switches, down = self._fabric.switches, self._fabric.outage.nodes
        return any(
            not switches[node].confirmed(rule.key) and switches[node].known and node not in down for node, rule in rules
        )

    def _unconfirmed(self, rules: Iterable[Placed]) -> str | None:
        for node, rule in rules:
            switch = self._fabric.switches[node]
            if not (switch.has_pipeline and switch.confirmed(rule.key)):
                if rule.key in switch.refused:
                    raise RefusedError(f"switch {node} refused one of its rules ({switch.refused[rule.key]})")
                return node
        return None

    def _stage(self, record: FlowRecord, itinerary: Itinerary) -> FlowRules:
        rewritten = not self._rewriters.isdisjoint(record.flow.chain)
        rules = compile_rules(itinerary, record.number, record.classifier, rewritten, self._fabric.wiring)
        self._fabric.install(rules.inner)
        self._processes.hold(itinerary.instances, record)
        return rules

    def _unstage(self, record: FlowRecord) -> None:
        if staged := self._staged.pop(record.number, None):
            self._retire(record, staged, was_live=staged.itinerary in record.retiring)

    def _retire(self, record: FlowRecord, rules: FlowRules, was_live: bool) -> None:
        delay_ms = max((each.delay_ms for each in (record.home, record.origin, record.placement) if each), default=0)
        linger_s = LINGER_S + self._clock.wall_delay(2 * delay_ms / 1000) if was_live else 0
        self._retiring.setdefault(record.number, []).append(_Retiring(record, rules, linger_s))
        if was_live and rules.itinerary not in record.retiring:
            record.retiring += (rules.itinerary,)

    def _revive(self, record: FlowRecord, serves: Callable[[FlowRules], bool]) -> FlowRules | None:
        """Former rules that a gate may still lead to. Turning back to them asks nothing of a switch that refused."""
        for each in (itineraries := self._retiring.get(record.number, [])):
            if each.remove_at is None and each.rules.itinerary in record.retiring and serves(each.rules):
                itineraries.remove(each)
                return each.rules
        return None

    def _next_generation(self, record: FlowRecord) -> int:
        taken = {retiring.rules.itinerary.generation for retiring in self._retiring.get(record.number, ())}
        taken.update([record.live.generation] if record.live else [])
        for step in range(GENERATIONS):
            if (generation := (record.generation + step) % GENERATIONS) not in taken:
                record.generation = (generation + 1) % GENERATIONS
                self._store.put(record)
                return generation
        raise CapacityError(f"it has moved so often that all its {GENERATIONS} tags are in use")

    def _set_links(self, number: int, links: list[Ends]) -> None:
        for link in self._links.pop(number, ()):
            self._link_users[link] -= 1
            if not self._link_users[link]:
                del self._link_users[link]
        if links:
            self._links[number] = links
            self._link_users.update(links)
