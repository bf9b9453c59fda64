"""One run's traffic: starts each flow's streams on the right sender, and gathers what they saw into Measurements."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network
from itertools import count
from operator import itemgetter
from typing import Any

from cluspr.clock import Clock
from cluspr.errors import ClusprError, InputError, unknown
from cluspr.measurements import Happening, Measurements
from cluspr.model import Flow
from cluspr.traffic import Event, traffic_kind
from emulation.emulator import Emulator
from emulation.measure.judging.fidelity import (
    Conditions,
    Ground,
    early_excess,
    grounds_for_distrust,
    typical_path_ms,
    verdict,
)
from emulation.measure.judging.meter import Meter, attribute
from emulation.measure.judging.tally import Sent, Tally
from emulation.measure.judging.witnesses import Witnesses
from emulation.measure.running.events import Schedule
from emulation.measure.senders.generator.captures import read_capture
from emulation.measure.senders.generator.process import Generator
from emulation.measure.senders.iperf import LONGEST_GAP_S, Iperf
from emulation.measure.senders.streams import (
    BURSTY_KINDS,
    FRAME_BYTES,
    Endpoint,
    Sender,
    StreamSpec,
    Unmeasured,
    frame_bytes,
)
from emulation.system.scheduling import processors_awake

SENDERS = ("auto", "iperf", "builtin")
MOST_IPERF_FLOWS = 100  # for `auto`
_SAMPLE_FLOWS = 10  # at once
_FIRST_LOOK_S, _MOMENT_S = 2, 0.01
_DEFAULT_RESPONSE_BYTES = 20_000
_PROTOCOLS = {"constant": "udp", "poisson": "udp", "tcp": "tcp", "http": "tcp", "pcap": "any"}


@dataclass(frozen=True, slots=True)
class Booking:
    """An active flow that is to send for `duration_s`. `decision` is the flow as the controller's API gave it."""

    flow: Flow
    decision: Mapping[str, Any]
    duration_s: float


def chosen_sender(sender: str, flows: int, replay: bool) -> str:
    """Which one sends constant UDP. Every other kind of traffic needs the built-in one."""
    if sender not in SENDERS:
        raise InputError(unknown("sender", sender, SENDERS))
    if sender == "auto":
        return "builtin" if replay or flows > MOST_IPERF_FLOWS else "iperf"
    return sender


def reserve_sample(emulator: Emulator, flows: Sequence[Flow], most: int = _SAMPLE_FLOWS) -> None:
    """Before they are submitted, give a few flows matches with room for iperf beside the built-in sender."""
    constant = [flow for flow in flows if traffic_kind(flow.traffic) == "constant" and flow.src != flow.dst]
    for flow in constant[:: max(10, -(-len(constant) // most))]:
        emulator.matches.widen(flow)


class Traffic(ExitStack):
    """`flows` are all that may be started. `failure` is the first that cost it some of what it should measure."""

    def __init__(
        self, emulator: Emulator, flows: Sequence[Flow], sender: str, events: Sequence[Event], seed: int, clock: Clock
    ) -> None:
        super().__init__()
        self.clock, self.schedule = clock, Schedule(emulator, events, clock)
        self.failure: ClusprError | None = None
        self.began, self.has_sent, self._is_over = math.inf, False, False
        self.grounds: list[Ground] = []  # for distrust, once it has been measured
        self._emulator, self.flows, self._sender, self._seed = emulator, flows, sender, seed
        self._kinds = {traffic_kind(flow.traffic) for flow in flows}
        self._captures = sorted({flow.traffic or "" for flow in flows if traffic_kind(flow.traffic) == "pcap"})
        self._senders: dict[str, Sender] = {}
        self._numbers = count()
        self._decisions: dict[str, Mapping[str, Any]] = {}
        self._prepared: dict[str, list[StreamSpec]] = defaultdict(list)
        self._notices_s: dict[str, float] = {}
        self._owners: dict[int, tuple[str, str]] = {}  # each stream's flow and sender
        self._sending: dict[str, Sent] = {}
        self._sampled: set[str] = set()
        self._too_slow_for_iperf: list[str] = []
        self._notes: list[str] = []

    def open(self) -> None:
        """Start the senders' processes, and counting."""
        emulator = self._emulator
        for path in self._captures:
            capture = read_capture(path)
            if capture.skipped:
                self._notes.append(f"{capture.skipped} frames of {path} are not IPv4, and were left out.")
            if capture.shortened:
                self._notes.append(f"{capture.shortened} gaps of {path} far outlast all the rest, and were shortened.")
        if self._kinds & {"poisson", "pcap"} or (self._sender == "builtin" and "constant" in self._kinds):
            self._started("packets")
        if self._kinds & {"tcp", "http"}:
            self._started("connections")
        if self._kinds & BURSTY_KINDS:
            self.enter_context(emulator.instances.without_bursts())
        self.callback(self.schedule.undo)
        self._journal = self.enter_context(emulator.faults.journal())
        self.meter, self._witnesses = Meter(emulator), Witnesses(emulator.instances)

    def prepare(self, bookings: Sequence[Booking]) -> tuple[list[str], float]:
        """Returns the flows that can send, and the earliest time at which they can `start`."""
        ready = []
        self.finished()  # or a sender that has just died would be asked
        for booking in bookings:
            flow, decision = booking.flow, booking.decision
            if not (streams := self._streams(booking)):
                self._notes.append(f"{flow.id} is not measured: its match leaves out the traffic that it would send.")
                continue
            ready.append(flow.id)
            self._decisions[flow.id] = decision
            plans = [(0.0, decision["delay_ms"])]
            self._sending[flow.id] = Sent(flow.id, traffic_kind(flow.traffic), booking.duration_s, plans)
            for sender, stream in streams:
                self._prepared[sender].append(stream)
                self._owners[stream.number] = flow.id, sender
        for name, prepared in self._prepared.items():
            self._notices_s[name] = self._started(name).prepare(prepared)
        return ready, time.time() + max((self._notices_s[name] for name in self._prepared), default=0)

    def begin(self, at: float, span_s: float) -> None:
        """Events and the timeline count from `at`, and the run should take about `span_s`."""
        self._tally, self._span_s, self.began = Tally(self.clock, at, span_s), span_s, at
        self.schedule.start(at)
        self.enter_context(processors_awake())

    def start(self, at: float | None = None) -> float:
        """Start all that have been prepared, by default each as soon as its sender can. Returns the earliest start."""
        starts = []
        for name in sorted(self._prepared, reverse=True):  # iperf last, as it is slow to start
            streams, began = self._prepared.pop(name), at or time.time() + self._notices_s[name]
            self._senders[name].start(streams, began)
            starts.append(began)
            for stream in streams:
                self._sending[self._owners[stream.number][0]].began = began
        return min(starts, default=time.time())

    def reroute(self, flow_id: str, at: float, delay_ms: float) -> None:
        if sent := self._sending.get(flow_id):
            sent.plans.append((at, delay_ms))

    @property
    def sending(self) -> Collection[str]:
        return self._sending.keys()

    def finished(self) -> None:
        """Sum up the flows whose last packet has come, or never will. Call it often."""
        for name, sender in list(self._senders.items()):
            try:
                observations = sender.finished()
            except ClusprError as error:
                self.failure = self.failure or error
                self._replace(name)
                observations = {each: Unmeasured(str(error)) for each, (_, by) in self._owners.items() if by == name}
            for number, observation in observations.items():
                sent = self._sending[self._owners.pop(number)[0]]
                sent.observations.append(observation)
                if len(sent.observations) == 1 + (sent.flow_id in self._sampled):
                    first_event_at = min((at for at, _ in self._journal), default=math.inf)
                    kills_at = [at for at, event in self._journal if event.action in ("kill-instance", "kill-switch")]
                    self._tally.add(self._sending.pop(sent.flow_id), first_event_at, kills_at)
                    self._sampled.discard(sent.flow_id)

    def stop(self, *, early: bool) -> None:
        """No more is sent, and no more events happen. Packets may still be on their way."""
        now, self._is_over = time.time(), True
        self.meter.stop_cpu_clock()
        self._notes += self.schedule.stop()
        self._sending = {name: sent for name, sent in self._sending.items() if sent.began}
        self._owners = {number: owner for number, owner in self._owners.items() if owner[0] in self._sending}
        self.has_sent = self.began < now and any([self._tally.flows, *(s.began < now for s in self._sending.values())])
        if not early:
            return
        for sender in self._senders.values():
            sender.stop()
        for sent in self._sending.values():
            sent.duration_s = max(_MOMENT_S, min(sent.duration_s, now - sent.began))
        if self.began < now:
            self._span_s = round(max(_MOMENT_S, now - self.began), 2)
            if not self._tally.flows:  # so its steps can still be fitted to the shorter run
                self._tally = Tally(self.clock, self.began, self._span_s)

    def lasted(self, span_s: float) -> None:
        """For a run whose length was only an estimate when it began."""
        self._span_s = span_s

    def planned_ms(self) -> list[float]:
        return [decision["delay_ms"] for decision in list(self._decisions.values())]

    def frame_bytes(self) -> Mapping[str, float]:
        return self._tally.frame_bytes

    def excess_so_far(self) -> float:
        """While it runs: 0 until the machine is too disturbed for the run to end trustworthy, and then by how much."""
        if self._is_over or (elapsed_s := time.time() - self.began) < _FIRST_LOOK_S:
            return 0
        use, path_ms = self.meter.processor_use(), typical_path_ms(self.planned_ms())
        return early_excess(self.meter.lateness(), use, self.clock, path_ms, elapsed_s / self._span_s)

    def measurements(self) -> Measurements:
        emulator, tally, meter, clock = self._emulator, self._tally, self.meter, self.clock
        seen_by, measured = self._witnesses.seen_by(), {flow.id: flow for flow in tally.flows}
        flows = [
            replace(measured[name], seen_by=seen_by.get(decision["number"], ()))
            for name, decision in self._decisions.items()
            if name in measured
        ]
        lost, drops, notes = sum(flow.lost for flow in flows), Counter[str](), meter.hear_controller()
        try:
            drops = meter.drops() if lost or tally.tcp_bytes else drops
            emulator.check_alive()
        except ClusprError as error:
            self.failure = self.failure or error
        losses = attribute(lost, drops + Counter(killed=tally.lost_to_kills))
        conditions = Conditions(
            clock=clock,
            calm_flows=tally.calm_flows,
            queues_are_real=self._kinds != {"constant"},
            late_sends=tally.late_sends,
            tcp_packets=tally.tcp_bytes // FRAME_BYTES,
            own_drops=drops["emulator"],
            unsent_requests=tally.unsent_requests,
            unmeasured=tally.unmeasured,
        )
        expected_packets, lateness = sum(flow.sent for flow in flows) + tally.unsent, meter.lateness()
        self.grounds = list(grounds_for_distrust(flows, losses, lateness, expected_packets, conditions))
        if slow := self._too_slow_for_iperf:
            named = ", ".join(slow[:5]) + (f" and {len(slow) - 5} more flows" if slow[5:] else "")
            notes.append(f"The built-in sender measured {named}, whose packets are too far apart for iperf.")
        return Measurements(
            emulator.datapath.name,
            clock.rate_scale,
            tuple(flows),
            duration_s=self._span_s,
            time_scale=clock.time_scale,
            fidelity=verdict(self.grounds, lateness, meter.processor_use(), clock),
            losses=losses,
            notes=(*emulator.datapath.notes, *self._notes, *notes),
            dilation=clock.dilation,
            sender=self._sender if "constant" in self._kinds else "builtin",
            timeline=tally.timeline(self._span_s),
            events=tuple(
                Happening(round(clock.scenario_time_s(max(0, at - self.began)), 4), str(event))
                for at, event in sorted(self._journal, key=itemgetter(0))
            ),
        )

    def _started(self, name: str) -> Sender:
        if name not in self._senders:
            emulator = self._emulator
            sender = Iperf(emulator.directory) if name == "iperf" else Generator(emulator, name, self._captures)
            self._senders[name] = sender
            self.callback(sender.close)
        return self._senders[name]

    def _replace(self, name: str) -> None:
        """A dead sender's successor loads now, or else a replay would stand still for that when the next flow comes.

        One that died before it had any work gets none, as that might go on for ever.
        """
        del self._senders[name]
        had_work = self._notices_s.pop(name, None) is not None
        if had_work and not self._is_over and len(self._decisions) < len(self.flows):
            self._started(name)

    def _streams(self, booking: Booking) -> list[tuple[str, StreamSpec]]:
        """Each with its sender's name. There are none if the flow's match cannot carry its kind of traffic."""
        flow, match, kind = booking.flow, booking.decision["match"], traffic_kind(booking.flow.traffic)
        src_port, dst_port = self._emulator.matches.ports(flow)
        source = self._endpoint(flow.src, match["src_ip"], match["src_port"] or src_port * (_PROTOCOLS[kind] == "udp"))
        destination = self._endpoint(flow.dst, match["dst_ip"], match["dst_port"] or dst_port)
        fits = match["protocol"] in ("any", _PROTOCOLS[kind]) and not (kind == "http" and match["src_port"])
        if not (fits and source and destination):
            return []
        if not (rate_mbps := self.clock.wall_mbps(flow.rate_mbps)) > 0:
            return []

        def suits_iperf(rate_mbps: float) -> bool:
            gap_s = frame_bytes(rate_mbps, self.clock, booking.duration_s) * 8e-6 / rate_mbps
            return gap_s <= min(LONGEST_GAP_S, booking.duration_s)

        has_room = not (match["src_port"] or match["dst_port"]) and len(self._sampled) < _SAMPLE_FLOWS
        sampled = (kind, self._sender) == ("constant", "builtin") and has_room and suits_iperf(rate_mbps / 2)
        rate_mbps /= 2 if sampled else 1
        size_bytes = frame_bytes(rate_mbps, self.clock, booking.duration_s)
        if kind == "http":
            size_bytes = flow.response_bytes or _DEFAULT_RESPONSE_BYTES
        path_delay_s = self.clock.wall_delay(booking.decision["delay_ms"] / 1000)
        stream = StreamSpec(
            *(next(self._numbers), kind, source, destination, rate_mbps, size_bytes, booking.duration_s, path_delay_s),
            seed=f"{self._seed} {flow.id}",
            capture=flow.traffic or "" if kind == "pcap" else "",
        )
        if kind == "pcap":
            self._keep_silent(destination)
        if sampled:
            self._sampled.add(flow.id)
            # The flow's two ports are still free the other way round.
            here, there = replace(source, port=dst_port), replace(destination, port=src_port)
            beside = replace(stream, number=next(self._numbers), source=here, destination=there)
            return [("packets", stream), ("iperf", beside)]
        if _PROTOCOLS[kind] == "tcp":
            return [("connections", stream)]
        if (kind, self._sender) == ("constant", "iperf"):
            if suits_iperf(rate_mbps):
                return [("iperf", stream)]
            self._too_slow_for_iperf.append(flow.id)
        return [("packets", stream)]

    def _endpoint(self, node: str, prefix: str, port: int) -> Endpoint | None:
        """At the first of the host's addresses that the prefix covers."""
        datapath, covered = self._emulator.datapath, IPv4Network(prefix)
        first = IPv4Address(datapath.wiring.host_ip(node))
        if (address := max(first, covered.network_address)) in covered and address < first + 254:
            return Endpoint(datapath.hosts[node].namespace, str(address), port)
        return None

    def _keep_silent(self, destination: Endpoint) -> None:
        """Or the host would answer a capture's packets with resets, which close their connections in the NFs."""
        rule = ["priority", "1", "iif", "eth0", "to", destination.ip, "blackhole"]
        destination.namespace.run(["ip", "rule", "add", *rule])
        self.callback(destination.namespace.run, ["ip", "rule", "delete", *rule])
