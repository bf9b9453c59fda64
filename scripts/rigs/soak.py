"""A seeded mix of flows that come and go and of faults, checked by the observer. scripts/soak.py runs it for long."""

import os
import random
import re
import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple, NoReturn

import dpkt
import psutil

from cluspr.client import UnreachableError
from cluspr.errors import InputError
from emulation import Testbed
from scripts.rigs.observer import TCP_PORTS, UDP_PORTS, Kind, Observer, Sighting
from scripts.rigs.observing import api, flows_by_id, process_ids, rule_ages_s, until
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
PROCESSES = "ovs-vswitchd", "controller.manager", "controller.engine", "fork_server"

Json = dict[str, Any]


class SoakError(AssertionError):
    pass


class Usage(NamedTuple):
    rules: set[tuple[str, int, str]]
    processes: int
    memory_mb: dict[str, float]


def takes(request: Json, kind: Kind, replies: bool = False) -> bool:
    """Whether a flow asked for this kind of packet, or for replies that look like it."""
    match, ends = request["match"], (kind.dst, kind.src) if replies else (kind.src, kind.dst)
    port_fits = "dst_port" not in match or (match["dst_port"] == kind.port and not replies)
    fits = (request["src"], request["dst"]) == ends and match["protocol"] in ("any", kind.protocol) and port_fits
    return fits and not (replies and kind.src == kind.dst)


def misdeeds(kind: Kind, sighting: Sighting, requests: Iterable[Json], types: dict[int, str]) -> Iterator[str]:
    """What must not happen even in the thick of it. `types` has each instance's, by its number."""
    chains = [
        request["chain"][:: -1 if replies else 1]
        for request in requests
        for replies in (False, True)
        if takes(request, kind, replies)
    ]
    for trip in sighting.trips.values():
        passed = [types.get(visit.instance) for visit in trip.visits]
        if trip.repeats:
            yield f"the {trip.role} of {kind} has looped or was duplicated: {passed}, {trip}"
        elif trip.reached and trip.role != "error":
            end, order = (kind.dst, passed) if trip.role == "question" else (kind.src, passed[::-1])
            if trip.reached != [end] or order not in chains:
                yield f"the {trip.role} of {kind} came through {passed}, and its flows ask for {chains}: {trip}"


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
        busy = sorted(each.node for each in self._net.instances) or _nf_nodes(self._net)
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
        places = {each["id"]: (each["node"], each["number"]) for each in self._client.instances()["instances"]}
        for kind, sighting in sightings.items():
            owner = next((views[name] for name, request in self._requests.items() if takes(request, kind)), None)
            if owner is None:
                if sighting.arrived and not any(takes(each, kind, replies=True) for each in self._requests.values()):
                    yield f"{kind} belongs to no flow, but arrives"
            elif owner["state"] == "active":
                planned = tuple(places.get(name) for name in owner["instances"])
                there, back = (
                    {tuple(visit[:2] for visit in trip.visits) for trip in sighting.delivered(role)}
                    for role in ("question", "answer")
                )
                if not sighting.answered or (there, back) != ({planned}, {planned[::-1]}):
                    yield f"{kind} of the active {owner['id']} should pass {planned}, but: {sighting}"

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


def _nf_nodes(net: Testbed) -> list[str]:
    return [node.id for node in net.scenario.nodes if node.cores]


def usage(net: Testbed) -> Usage:
    """What Open vSwitch and the kernel say is in use. The processes are those in the NF hosts' namespaces."""
    which = ["readlink", "/proc/self/ns/net"]
    nf_hosts = {net.nf_host(node).run(which, check=True).stdout.strip() for node in _nf_nodes(net)}
    processes, memory_mb = 0, {"testbed": psutil.Process().memory_info().rss / 2**20}
    for pid in psutil.pids():
        with suppress(OSError):
            processes += os.readlink(f"/proc/{pid}/ns/net") in nf_hosts
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            for name in PROCESSES:
                if name in " ".join(process.cmdline()):
                    memory_mb[name] = memory_mb.get(name, 0) + process.memory_info().rss / 2**20
    return Usage(set(rule_ages_s(net)), processes, memory_mb)


def await_rules_and_processes(net: Testbed, before: Usage) -> Usage:
    """Until they are as they were. Returns the usage then."""
    now = before

    def is_as_before() -> bool:
        nonlocal now
        return (now := usage(net))[:2] == before[:2]

    try:
        until(is_as_before)
    except TimeoutError:
        raise SoakError(
            f"{before.processes} processes became {now.processes}; rules differ: {now.rules ^ before.rules}"
        ) from None
    return now


def ping_through(
    net: Testbed, src: str, dst: str, begin: Callable[[], object], end: Callable[[], object], seconds: float
) -> int:
    """Ping during a fault of the control plane, and until all is in step again. Returns how many were sent.

    Raises SoakError if any is lost, an NF is replaced, or the controller takes anything for failed.
    """
    processes, events = process_ids(net), net.controller.events()
    sent, answered = 0, set()
    pinger = net[src].socket(socket.SOCK_RAW, socket.AF_INET, socket.IPPROTO_ICMP)

    def ping_for(duration_s: float, sending: bool = True) -> None:
        nonlocal sent
        ends_at = time.monotonic() + duration_s
        while time.monotonic() < ends_at:
            if sending:
                request = dpkt.icmp.ICMP(type=8, data=dpkt.icmp.ICMP.Echo(id=1, seq=sent))
                pinger.sendto(bytes(request), (net[dst].ip, 0))
                sent += 1
            time.sleep(0.02)
            with suppress(BlockingIOError):
                while True:
                    answered.add(dpkt.ip.IP(pinger.recv(2048, socket.MSG_DONTWAIT)).data.data.seq)

    with pinger, ThreadPoolExecutor(1) as pool:
        begin()
        try:
            ping_for(seconds)
        finally:
            ended = pool.submit(end)  # it may wait for the switches
        while not ended.done():
            ping_for(0.1)
        ended.result()
        until(lambda: ping_for(0.2) or api(net).health()["ready"])
        ping_for(min(seconds / 4, 10))
        with suppress(TimeoutError):
            until(lambda: ping_for(0.02, sending=False) or len(answered) == sent)
    news = net.controller.events()[len(events) :]
    if len(answered) != sent or news or process_ids(net) != processes:
        raise SoakError(f"{len(answered)} of {sent} answered; {processes} became {process_ids(net)}; {news}")
    return sent
