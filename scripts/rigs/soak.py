"""A seeded mix of flows that come and go and of faults, checked by the observer. scripts/soak.py runs it for long."""

import random
import re
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NoReturn

from cluspr.client import UnreachableError
from cluspr.errors import InputError
from emulation import Testbed
from scripts.rigs.observer import TCP_PORTS, UDP_PORTS, Kind, Observer, Sighting
from scripts.rigs.observing import api, flows_by_id, nf_nodes, process_ids
from scripts.rigs.promises import Json, SoakError, departures, misdeeds
from scripts.rigs.tampering import Tampering, pipelines

SETTLE_S, RESTORE_S = 40, 5
_RECONNECT_S = 10
NF_TYPES = "firewall", "nat", "ids", "dpi", "proxy"
MATCHES = [
    *({"protocol": protocol} for protocol in ("any", "icmp", "icmp", "udp", "tcp")),
    *({"protocol": "udp", "dst_port": port} for port in UDP_PORTS),
    *({"protocol": "tcp", "dst_port": port} for port in TCP_PORTS),
]
# Some take the probes too, some only the flows' packets, and the last takes hardly any.
FOREIGN_MATCHES = "table=0", "table=0,ip", "table=0,udp", "table=1", "table=2", "table=3,ip", "table=0,udp,tp_dst=9"


class Soak:
    """Each round changes some flows and causes some faults. Then all must settle, with some of the faults in force.

    The testbed must have no flows yet. `restore_s` is how long the controller may take over a switch's changed tables.
    """

    def __init__(
        self,
        net: Testbed,
        observer: Observer,
        seed: int,
        *,
        longest_fault_s: float,
        restore_s: float = RESTORE_S,
        say: Callable[[str], object] = lambda _: None,
    ) -> None:
        self._net, self._client, self._observer, self._rng = net, api(net), observer, random.Random(seed)
        self._longest_fault_s, self._restore_s, self._say = longest_fault_s, restore_s, say
        self._nodes = [node.id for node in net.scenario.nodes]
        self._pairs = list(dict.fromkeys(kind[:2] for kind in observer.kinds))
        self._pipelines = pipelines(net)
        # A round's faults strike in this order: a drain needs the controller, and tampering must know if it is there.
        self.faults: list[Callable[[], None]] = [
            *(self.cut_link, self.cut_link_silently, self.kill_switch, self.kill_nf, self.drain, self.slow_link),
            *(self.kill_controller, self.freeze_controller, self.lose_channels, self.lose_one_channel),
            *(self.empty_tables, self.add_foreign_rule),
        ]
        self.counts: Counter[str] = Counter()
        self.events: Counter[str] = Counter()  # the controller's, by kind
        self.settle_s: list[float] = []
        self.told_after_s: list[float] = []  # of changed tables, by a controller that could reach them
        self._last_event = max((event["number"] for event in net.controller.events()), default=0)
        self._deck: list[Callable[[], None]] = []
        self._history: deque[str] = deque(maxlen=25)
        self._requests: dict[str, Json] = {}  # by id: the flows that have been added and not removed
        self._recent: list[Json] = []  # those, and the ones removed since all was last settled
        self._types: dict[int, str] = {}  # of the instances, by number
        self._unjudged: list[tuple[list[Json], dict[Kind, Sighting]]] = []  # looks, each with the recent flows then
        self._lasting: list[Callable[[], None]] = []  # how to undo each fault that outlasts its round
        self._passing = ExitStack()  # undoes the others
        self._controller_faults: set[str] = set()
        self._dead: set[str] = set()
        self._disconnected: set[str] = set()
        self._cut: set[frozenset[str]] = set()
        self._faulty_links: set[frozenset[str]] = set()  # at some time since all was last settled
        self._tamperings: list[Tampering] = []  # since then

    def round(self) -> None:
        for _ in range(3):
            self.add_flow() if len(self._requests) < self._rng.randint(3, 9) else self.remove_flow()
            self._glance()
        while self._lasting and (len(self._lasting) > 1 or self._rng.random() < 0.5):
            self._lasting.pop(0)()
        faults = [self._draw() for _ in range(2)]
        self.add_flow()  # the faults strike while its rules are on their way
        with self._passing:
            for fault in sorted(set(faults), key=self.faults.index):
                fault()
                self.counts[fault.__name__] += 1
            ends_at = time.monotonic() + self._longest_fault_s * self._rng.random() ** 2
            self._glance()
            while time.monotonic() < ends_at:
                self._glance()
        self.settle()

    def spare(self, fault: Callable[[], None]) -> None:
        self.faults.remove(fault)
        self._deck = []

    def finish(self) -> None:
        """Undo every fault, and remove every flow."""
        while self._lasting:
            self._lasting.pop()()
        self.add_flow()  # a restarted engine has loaded its algorithm only when it has placed a flow
        self.settle()
        self._client.remove_flows(list(self._requests), wait_s=SETTLE_S)
        self._requests.clear()
        self.settle()

    def add_flow(self) -> None:
        """Any flow that takes some of the same packets makes way for it."""
        (src, dst), match = self._rng.choice(self._pairs), self._rng.choice(MATCHES)
        chain, name = self._rng.choices(NF_TYPES, k=self._rng.randint(0, 3)), f"f{self.counts['add_flow']}"
        request = {"id": name, "src": src, "dst": dst, "chain": chain, "match": match}
        request |= {"rate_mbps": self._rng.choice([1, 3]), "max_delay_ms": self._rng.choice([None, 8, 30])}
        while True:
            try:
                self._client.add_flows([request])
                break
            except InputError as error:
                if not (rival := re.search(r"overlaps flow '(\w+)'", str(error))):
                    raise
                self.remove_flow(rival[1])
        self._requests[name] = request
        self._recent.append(request)
        self.counts["add_flow"] += 1
        self._note(f"add {request}")

    def remove_flow(self, name: str | None = None) -> None:
        name = name or self._rng.choice(list(self._requests))
        self._client.remove_flows([name])
        del self._requests[name]
        self.counts["remove_flow"] += 1
        self._note(f"remove {name}")

    def cut_link(self, silent: bool = False) -> None:
        def restore() -> None:
            self._apply("restore-link", link=ends)
            self._cut.discard(frozenset(ends))

        link = self._rng.choice(self._net.scenario.links)
        self._apply("cut-link", link=(ends := (link.a, link.b)), silent=silent)
        self._cut.add(frozenset(ends))
        self._faulty_links |= self._broken_links()
        self._lasting.append(restore)

    def cut_link_silently(self) -> None:
        self.cut_link(silent=True)

    def kill_switch(self) -> None:
        def restore() -> None:
            self._apply("restore-switch", node=node)
            self._dead.discard(node)

        self._apply("kill-switch", node=(node := self._rng.choice(self._nodes)))
        self._dead.add(node)
        self._faulty_links |= self._broken_links()
        self._lasting.append(restore)

    def slow_link(self) -> None:
        link = self._rng.choice(self._net.scenario.links)
        self._apply("set-link", link=(link.a, link.b), delay_ms=3 * link.delay_ms)
        self._lasting.append(partial(self._apply, "set-link", link=(link.a, link.b), delay_ms=link.delay_ms))

    def drain(self) -> None:
        busy = sorted(each.node for each in self._net.instances) or nf_nodes(self._net)
        self._apply("drain", node=(node := busy[int(self._rng.random() * len(busy))]))
        self._lasting.append(partial(self._apply, "undrain", node=node))

    def kill_nf(self) -> None:
        which = self._rng.random()
        if running := sorted(process_ids(self._net)):
            with suppress(InputError):  # its last flow may just have left it
                self._apply("kill-instance", instance=running[int(which * len(running))])

    def kill_controller(self) -> None:
        self._fail_controller("kill-controller")

    def freeze_controller(self) -> None:
        self._fail_controller("freeze-controller")

    def lose_channels(self) -> None:
        self._fail_controller("disconnect-controller", silent=self._rng.random() < 0.5)

    def lose_one_channel(self) -> None:
        def reconnect() -> None:
            self._disconnected.discard(node)
            if node not in self._dead:
                self._apply("restore-switch", node=node)

        self._apply("disconnect-switch", node=(node := self._rng.choice(self._nodes)))
        self._disconnected.add(node)
        self._passing.callback(reconnect)

    def empty_tables(self) -> None:
        self._tamper(None)

    def add_foreign_rule(self) -> None:
        self._tamper(self._rng.choice(FOREIGN_MATCHES))

    def _fail_controller(self, action: str, **fields: Any) -> None:
        def restore() -> None:
            self._controller_faults.clear()
            with ThreadPoolExecutor(1) as pool:  # it waits for the switches, and that time needs watching most
                restored = pool.submit(self._apply, "restore-controller")
                while not restored.done():
                    self._glance()
                restored.result()

        self._learn_types()
        if not self._controller_faults:
            self._passing.callback(restore)
        self._controller_faults.add(action)
        self._apply(action, **fields)

    def _tamper(self, match: str | None) -> None:
        node = self._rng.choice([node for node in self._nodes if node not in self._dead])
        in_reach = not self._controller_faults and node not in self._disconnected
        # A switch that has just been restored may not have connected yet, or may wait for one that is out of touch.
        deadline = time.monotonic() + _RECONNECT_S
        while in_reach and not self._is_in_step():
            self._glance()
            in_reach = time.monotonic() < deadline
        self._note(f"del-flows at {node}" if match is None else f"add a rule at {node} that drops {match}")
        within_s, another_is_away = self._restore_s if in_reach else None, bool(self._disconnected - self._dead)
        self._tamperings.append(tampering := Tampering(self._net, node, match, within_s, another_is_away))
        while in_reach and not tampering.is_over(self._news()):
            self._glance()

    def settle(self) -> None:
        started = time.monotonic()
        while True:
            self._net.check()
            looked_at, in_step, views = time.monotonic(), self._is_in_step(), flows_by_id(self._net)
            sightings = self._glance(0.5)
            problems = [*self._problems(views, sightings), *([] if in_step else ["the switches are not in step"])]
            news = self._news()
            problems += [line for each in self._tamperings for line in each.remains(self._pipelines[each.node], news)]
            if not problems and flows_by_id(self._net) == views:
                break
            if looked_at - started > SETTLE_S:
                self._fail(f"not settled after {SETTLE_S} s: " + ("; ".join(problems) or "the flows keep changing"))
        for tampering in self._tamperings:
            for failing in tampering.failings(news, self._faulty_links):
                self._fail(failing)
        self.told_after_s += [each.told_after_s for each in self._tamperings if each.told_after_s is not None]
        self.settle_s.append(looked_at - started)
        self.counts["delivered as planned"] += sum(each.answered for each in sightings.values())
        self.counts["kept out"] += sum(not each.arrived for each in sightings.values())
        for event in news:
            self._last_event = event["number"]
            self.events[event["kind"]] += 1
        self._note(f"settled in {looked_at - started:.1f} s: {dict(Counter(v['state'] for v in views.values()))}")
        for name in [name for name, view in views.items() if view["state"] == "rejected"]:
            self.remove_flow(name)
        self._recent, self._faulty_links, self._tamperings = list(self._requests.values()), self._broken_links(), []

    def _problems(self, views: dict[str, Json], sightings: dict[Kind, Sighting]) -> Iterator[str]:
        if views.keys() != self._requests.keys():
            self._fail(f"the controller has the flows {sorted(views)}, not {sorted(self._requests)}")
        for name, view in views.items():
            waits = view["state"] in ("unserved", "rejected") and (self._lasting or "room" in view["reason"])
            if view["moving"] or (view["state"] != "active" and not waits):
                yield f"{name} is {'moving' if view['moving'] else view['state']} ({view['reason']})"
        yield from departures(sightings, self._requests, views, self._client.instances()["instances"])

    def _glance(self, patience_s: float = 0.15) -> dict[Kind, Sighting]:
        """A look is judged again after the next, which adds its late packets. That waits for an absent controller."""
        self._learn_types()
        sightings = self._observer.look(patience_s)
        self.counts["packets sent"] += len(sightings)
        self._unjudged.append((self._recent, sightings))
        if self._learn_types():
            for recent, look in self._unjudged:
                for kind, sighting in look.items():
                    for misdeed in misdeeds(kind, sighting, recent + self._recent, self._types):
                        self._fail(misdeed)
            del self._unjudged[:-1]
        return sightings

    def _learn_types(self) -> bool:
        """Returns whether the controller was there to ask."""
        if "freeze-controller" not in self._controller_faults:
            with suppress(UnreachableError):
                self._types |= {each["number"]: each["type"] for each in self._client.instances()["instances"]}
                return True
        return False

    def _is_in_step(self) -> bool:
        """Whether the controller has brought in step just the switches that it can reach."""
        reachable = set(self._nodes) - self._dead - self._disconnected
        connected = {node["id"] for node in self._client.network()["nodes"] if node["connected"]}
        return connected == reachable and self._client.health()["switches"]["reconciled"] == len(reachable)

    def _broken_links(self) -> set[frozenset[str]]:
        links = {frozenset((link.a, link.b)) for link in self._net.scenario.links}
        return self._cut | {ends for ends in links if ends & self._dead}

    def _news(self) -> list[Json]:
        """The controller's events since all was last settled."""
        return self._client.events(after=self._last_event)["events"]

    def _draw(self) -> Callable[[], None]:
        """From a shuffled deck, so that a short run has every kind of fault too."""
        self._deck = self._deck or self._rng.sample(self.faults, len(self.faults))
        return self._deck.pop()

    def _apply(self, action: str, **fields: Any) -> None:
        self._note(" ".join([action, *(f"{name}={value}" for name, value in fields.items())]))
        self._net.apply(action, **fields)

    def _note(self, line: str) -> None:
        self._history.append(line := f"{time.strftime('%T')} {line}")
        self._say(line)

    def _fail(self, problem: str) -> NoReturn:
        log = self._net.controller.log().splitlines()
        raise SoakError("\n".join([problem, "Last steps:", *self._history, "The controller said:", *log[-25:]]))
