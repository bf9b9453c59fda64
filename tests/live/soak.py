"""A seeded mix of flows that come and go and of faults, checked by the observer. scripts/soak.py runs it for long."""

import os
import random
import re
import socket
import time
from collections import Counter
from contextlib import ExitStack, suppress
from typing import NamedTuple

import dpkt
import psutil

from cluspr.errors import InputError
from tests.live.observer import TCP_PORTS, UDP_PORTS
from tests.live.observing import flows_by_id, process_ids, rule_ages_s, until

SETTLE_S = 40
NF_TYPES = "firewall", "nat", "ids", "dpi", "proxy"
MATCHES = [
    *({"protocol": protocol} for protocol in ("any", "icmp", "icmp", "udp", "tcp")),
    *({"protocol": "udp", "dst_port": port} for port in UDP_PORTS),
    *({"protocol": "tcp", "dst_port": port} for port in TCP_PORTS),
]


class SoakError(AssertionError):
    pass


class Usage(NamedTuple):
    rules: set
    processes: int
    memory_mb: dict


def takes(request, kind, replies=False):
    """Whether a flow asked for this kind of packet, or for replies that look like it."""
    match, ends = request["match"], (kind.dst, kind.src) if replies else (kind.src, kind.dst)
    port_fits = "dst_port" not in match or (match["dst_port"] == kind.port and not replies)
    return (request["src"], request["dst"]) == ends and match["protocol"] in ("any", kind.protocol) and port_fits


class Soak:
    """Each round changes some flows and causes some faults. Then all must settle, with some of the faults in force."""

    def __init__(self, emulator, observer, seed, *, longest_fault_s, say=lambda _: None):
        self._emulator, self._client, self._datapath = emulator, emulator.client, emulator.datapath
        self._observer, self._rng, self._longest_fault_s, self._say = (
            observer,
            random.Random(seed),
            longest_fault_s,
            say,
        )
        self._pairs = list(dict.fromkeys(kind[:2] for kind in observer.kinds))
        self.faults = [
            *(self.cut_link, self.cut_link_silently, self.kill_switch, self.kill_nf, self.drain, self.slow_link),
            *(self.kill_controller, self.freeze_controller, self.lose_channels, self.lose_one_channel),
        ]
        self.counts, self.settle_s = Counter(), []
        self.events, self._last_event = Counter(), 0  # the controller's, by kind
        self._deck, self._history = [], []
        self._requests = {}  # by id: the flows that have been added and not removed
        self._recent = []  # those, and the ones removed since all was last settled
        self._lasting = []  # how to undo each fault that outlasts its round
        self._types = {}  # of the instances, by number

    def round(self):
        for _ in range(3):
            self.add_flow() if len(self._requests) < self._rng.randint(3, 9) else self.remove_flow()
            self._glance()
        while self._lasting and (len(self._lasting) > 1 or self._rng.random() < 0.5):
            self._undo(*self._lasting.pop(0))
        faults = [self._draw() for _ in range(2)]
        self.add_flow()  # the faults strike while its rules are on their way
        with ExitStack() as self._passing:
            for fault in sorted(set(faults), key=self.faults.index):  # a drain needs the controller, so is before those
                fault()
                self.counts[fault.__name__] += 1
            ends_at = time.monotonic() + self._longest_fault_s * self._rng.random() ** 2
            self._glance()
            while time.monotonic() < ends_at:
                self._glance()
        self.settle()

    def spare(self, fault):
        self.faults.remove(fault)
        self._deck = []

    def heal(self):
        while self._lasting:
            self._undo(*self._lasting.pop())
        self.settle()

    def finish(self):
        self.heal()
        self._client.remove_flows(list(self._requests), wait_s=SETTLE_S)
        self._requests.clear()
        self.settle()

    def add_flow(self):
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
                self.remove_flow(re.search(r"overlaps flow '(\w+)'", str(error))[1])
        self._requests[name] = request
        self._recent.append(request)
        self.counts["add_flow"] += 1
        self._note(f"add {request}")

    def remove_flow(self, name=None):
        name = name or self._rng.choice(list(self._requests))
        self._client.remove_flows([name])
        del self._requests[name]
        self.counts["remove_flow"] += 1
        self._note(f"remove {name}")

    def cut_link(self, silent=False):
        link = self._rng.choice(self._emulator.scenario.links)
        self._note(f"cut {link.a}-{link.b}{' silently' * silent}")
        self._datapath.cut_link(link.a, link.b, silent=silent)
        self._lasting.append((self._datapath.restore_link, link.a, link.b))

    def cut_link_silently(self):
        self.cut_link(silent=True)

    def kill_switch(self):
        node = self._rng.choice(list(self._datapath.switches))
        self._note(f"kill switch {node}")
        self._datapath.kill_switch(node)
        self._lasting.append((self._datapath.restore_switch, node))

    def slow_link(self):
        def restore_delay(a, b):
            self._datapath.set_link(a, b, delay_ms=link.delay_ms)

        link = self._rng.choice(self._emulator.scenario.links)
        self._note(f"triple the delay of {link.a}-{link.b}")
        self._datapath.set_link(link.a, link.b, delay_ms=3 * link.delay_ms)
        self._lasting.append((restore_delay, link.a, link.b))

    def drain(self):
        busy = sorted(each.instance.node for each in self._emulator.instances.running()) or list(
            self._datapath.nf_hosts
        )
        node = busy[int(self._rng.random() * len(busy))]
        self._note(f"drain {node}")
        self._client.drain(node)
        self._lasting.append((self._client.undrain, node))

    def kill_nf(self):
        which = self._rng.random()
        if running := sorted(self._emulator.instances.running(), key=lambda each: each.number):
            victim = running[int(which * len(running))]
            self._note(f"kill {victim.instance.id}")
            victim.nf.process.kill()

    def kill_controller(self):
        self._note("kill the controller")
        self._emulator.controller.kill()
        self._passing.callback(self._undo, self._emulator.controller.start)

    def freeze_controller(self):
        self._note("freeze the controller")
        self._emulator.controller.freeze()
        self._passing.callback(self._undo, self._emulator.controller.thaw)

    def lose_channels(self):
        silent = self._rng.random() < 0.5
        self._note(f"lose every control channel{' silently' * silent}")
        self._emulator.relay.interrupt(silent=silent)
        self._passing.callback(self._undo, self._emulator.relay.resume)

    def lose_one_channel(self):
        def reconnect(node):
            if node not in self._datapath.dead_switches:
                self._datapath.restore_switch(node)

        node = self._rng.choice(list(self._datapath.switches))
        self._note(f"lose the control channel of {node}")
        self._datapath.disconnect_switch(node)
        self._passing.callback(self._undo, reconnect, node)

    def settle(self):
        started = time.monotonic()
        while True:
            self._emulator.check_alive()
            looked_at, views = time.monotonic(), flows_by_id(self._emulator)
            sightings = self._glance(0.5)
            problems = list(self._problems(views, sightings))
            if not problems and flows_by_id(self._emulator) == views:
                break
            if looked_at - started > SETTLE_S:
                self._fail(f"not settled after {SETTLE_S} s: " + "; ".join(problems))
        self.settle_s.append(looked_at - started)
        self.counts["delivered as planned"] += sum(each.answered for each in sightings.values())
        self.counts["kept out"] += sum(not each.arrived for each in sightings.values())
        for event in self._client.events(after=self._last_event)["events"]:
            self._last_event = event["number"]
            self.events[event["kind"]] += 1
        self._note(f"settled in {looked_at - started:.1f} s: {dict(Counter(v['state'] for v in views.values()))}")
        for name in [name for name, view in views.items() if view["state"] == "rejected"]:
            self.remove_flow(name)
        self._recent = list(self._requests.values())

    def _problems(self, views, sightings):
        if views.keys() != self._requests.keys():
            self._fail(f"the controller has the flows {sorted(views)}, not {sorted(self._requests)}")
        for name, view in views.items():
            waits = view["state"] in ("unserved", "rejected") and (self._lasting or "room" in view["reason"])
            if view["moving"] or (view["state"] != "active" and not waits):
                yield f"{name} is {'moving' if view['moving'] else view['state']} ({view['reason']})"
        places = {each.instance.id: (each.instance.node, each.number) for each in self._emulator.instances.running()}
        for kind, sighting in sightings.items():
            owner = next((views[name] for name, request in self._requests.items() if takes(request, kind)), None)
            if owner is None:
                if sighting.arrived and not self._may_be_a_reply(kind, self._requests.values()):
                    yield f"{kind} belongs to no flow, but arrives"
            elif owner["state"] == "active":
                planned = [places.get(name) for name in owner["instances"]]
                if not sighting.answered or sighting.visits != planned + planned[::-1]:
                    yield f"{kind} of the active {owner['id']} should pass {planned}, but: {sighting}"

    def _glance(self, patience_s=0.15):
        """Even in the thick of it, what arrives has passed the whole chain of a flow that asked for it."""
        self._learn_types()
        sightings = self._observer.look(patience_s)
        self._learn_types()
        for kind, sighting in sightings.items():
            self.counts["packets sent"] += 1
            if sighting.arrived and not self._may_be_a_reply(kind, self._recent):
                passed = [self._types.get(number) for _, number in sighting.visits]
                chains = [request["chain"] for request in self._recent if takes(request, kind)]
                if not any(passed == (chain + chain[::-1])[: max(len(chain), len(passed))] for chain in chains):
                    self._fail(f"{kind} arrived through {passed}, and its flows ask for {chains}")
        return sightings

    def _may_be_a_reply(self, kind, requests):
        return kind.src != kind.dst and any(takes(request, kind, replies=True) for request in requests)

    def _learn_types(self):
        self._types |= {each.number: each.instance.type for each in self._emulator.instances.running()}

    def _draw(self):
        """From a shuffled deck, so that a short run has every kind of fault too."""
        self._deck = self._deck or self._rng.sample(self.faults, len(self.faults))
        return self._deck.pop()

    def _undo(self, how, *arguments):
        self._note(" ".join([how.__name__, *arguments]))
        how(*arguments)

    def _note(self, line):
        self._history.append(f"{time.strftime('%T')} {line}")
        self._say(self._history[-1])

    def _fail(self, problem):
        log = self._emulator.controller.log.read_text().splitlines()
        raise SoakError("\n".join([problem, "Last steps:", *self._history[-25:], "The controller said:", *log[-25:]]))


def usage(emulator):
    """What Open vSwitch and the kernel say is in use. The processes are those in the NF hosts' namespaces."""
    nf_hosts = {os.fstat(host.namespace.descriptor).st_ino for host in emulator.datapath.nf_hosts.values()}
    processes, memory_mb = 0, Counter(testbed=psutil.Process().memory_info().rss / 2**20)
    for pid in psutil.pids():
        with suppress(OSError):
            processes += os.stat(f"/proc/{pid}/ns/net").st_ino in nf_hosts
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            for name in "ovs-vswitchd", "controller.manager", "controller.engine", "fork_server":
                if name in " ".join(process.cmdline()):
                    memory_mb[name] += process.memory_info().rss / 2**20
    return Usage(set(rule_ages_s(emulator)), processes, memory_mb)


def await_rules_and_processes(emulator, before):
    """Until they are as they were. Returns the usage then."""
    with suppress(TimeoutError):
        until(lambda: usage(emulator)[:2] == before[:2])
    if (now := usage(emulator))[:2] != before[:2]:
        raise SoakError(
            f"{before.processes} processes became {now.processes}; rules differ: {now.rules ^ before.rules}"
        )
    return now


def ping_through(emulator, src, dst, begin, end, seconds):
    """Ping during a fault of the control plane, and until all is in step again. Returns how many were sent.

    Raises SoakError if any is lost, an NF is replaced, or the controller takes anything for failed.
    """
    processes, events = process_ids(emulator), emulator.client.events()["events"]
    sent, answered = 0, set()
    with emulator.datapath.hosts[src].namespace.entered():
        pinger = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)

    def ping_for(duration_s, sending=True):
        nonlocal sent
        ends_at = time.monotonic() + duration_s
        while time.monotonic() < ends_at:
            if sending:
                request = dpkt.icmp.ICMP(type=8, data=dpkt.icmp.ICMP.Echo(id=1, seq=sent))
                pinger.sendto(bytes(request), (emulator.datapath.wiring.host_ip(dst), 0))
                sent += 1
            time.sleep(0.02)
            with suppress(BlockingIOError):
                while True:
                    answered.add(dpkt.ip.IP(pinger.recv(2048, socket.MSG_DONTWAIT)).data.data.seq)

    with pinger:
        begin()
        try:
            ping_for(seconds)
        finally:
            end()
        until(lambda: ping_for(0.2) or emulator.client.health()["ready"])
        ping_for(min(seconds / 4, 10))
        with suppress(TimeoutError):
            until(lambda: ping_for(0.02, sending=False) or len(answered) == sent)
    news = emulator.client.events()["events"][len(events) :]
    if len(answered) != sent or news or process_ids(emulator) != processes:
        raise SoakError(f"{len(answered)} of {sent} answered; {processes} became {process_ids(emulator)}; {news}")
    return sent
