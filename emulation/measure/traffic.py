"""One run's traffic: starts each flow's streams on the right sender, and gathers what they saw into Measurements."""

import time
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network
from itertools import count
from typing import Any

from cluspr.errors import InputError, unknown
from cluspr.measurements import Measurements
from cluspr.model import Flow
from cluspr.traffic import Event, traffic_kind
from emulation.emulator import Emulator
from emulation.measure.events import Schedule
from emulation.measure.fidelity import Conditions, Meter, attribute, judge, witnesses
from emulation.measure.generator.captures import read_capture
from emulation.measure.generator.process import Generator
from emulation.measure.iperf import Iperf
from emulation.measure.streams import BURSTY_KINDS, FRAME_BYTES, Endpoint, Sender, StreamSpec, frame_bytes
from emulation.measure.tally import Clock, Sent, Tally
from emulation.system.scheduling import processors_awake

SENDERS = ("auto", "iperf", "builtin")
MOST_IPERF_FLOWS = 100  # for `auto`
_SAMPLE_FLOWS = 10  # at once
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
    """`flows` are all that may be started. One second of the scenario takes `pace`."""

    def __init__(
        self, emulator: Emulator, flows: Sequence[Flow], sender: str, events: Sequence[Event], seed: int, pace: float
    ) -> None:
        super().__init__()
        self._emulator, self._flows, self._sender, self._seed = emulator, flows, sender, seed
        self._kinds = {traffic_kind(flow.traffic) for flow in flows}
        self._clock = Clock(emulator.datapath.dilation, emulator.datapath.rate_factor, pace)
        self._schedule = Schedule(emulator, events, pace)
        self._senders: dict[str, Sender] = {}
        self._numbers = count()
        self._flow_numbers: dict[str, int] = {}
        self._prepared: dict[str, list[StreamSpec]] = defaultdict(list)
        self._notices_s: dict[str, float] = {}
        self._owners: dict[int, str] = {}
        self._sending: dict[str, Sent] = {}
        self._sampled: set[str] = set()
        self._notes: list[str] = []

    def open(self) -> None:
        """Start the senders' processes, and counting."""
        emulator, captures = self._emulator, []
        for path in sorted({flow.traffic or "" for flow in self._flows if traffic_kind(flow.traffic) == "pcap"}):
            captures.append(path)
            if skipped := read_capture(path).skipped:
                self._notes.append(f"{skipped} frames of {path} are not IPv4, and were left out.")
        self._add_sender("iperf", Iperf(emulator.directory))
        if self._kinds & {"poisson", "pcap"} or (self._sender == "builtin" and "constant" in self._kinds):
            self._add_sender("packets", Generator(emulator, "packets", captures))
        if self._kinds & {"tcp", "http"}:
            self._add_sender("connections", Generator(emulator, "connections"))
        if self._kinds & BURSTY_KINDS:
            emulator.instances.allow_bursts(False)
            self.callback(emulator.instances.allow_bursts, True)
        self.callback(self._schedule.undo)
        self.meter = Meter(emulator)

    def prepare(self, bookings: Sequence[Booking]) -> tuple[list[str], float]:
        """Returns the flows that can send, and the earliest time at which they can `start`."""
        ready = []
        for booking in bookings:
            flow, decision = booking.flow, booking.decision
            if not (streams := self._streams(booking)):
                self._notes.append(f"{flow.id} is not measured: its match leaves out the traffic that it would send.")
                continue
            ready.append(flow.id)
            self._flow_numbers[flow.id] = decision["number"]
            plans = [(0.0, decision["delay_ms"])]
            self._sending[flow.id] = Sent(flow.id, traffic_kind(flow.traffic), booking.duration_s, plans)
            for sender, stream in streams:
                self._prepared[sender].append(stream)
                self._owners[stream.number] = flow.id
        for name, prepared in self._prepared.items():
            self._notices_s[name] = self._senders[name].prepare(prepared)
        return ready, time.time() + max((self._notices_s[name] for name in self._prepared), default=0)

    def begin(self, at: float, span_s: float) -> None:
        """Events and the timeline count from `at`, and the run should take about `span_s`."""
        self._tally = Tally(self._clock, at, span_s)
        self._schedule.start(at)
        self.enter_context(processors_awake())

    def start(self, at: float | None = None) -> float:
        """Start all that have been prepared, by default each as soon as its sender can. Returns the earliest start."""
        starts = []
        for name in sorted(self._prepared, reverse=True):  # iperf last, as it is slow to start
            streams, began = self._prepared.pop(name), at or time.time() + self._notices_s[name]
            self._senders[name].start(streams, began)
            starts.append(began)
            for stream in streams:
                self._sending[self._owners[stream.number]].began = began
        return min(starts, default=time.time())

    def reroute(self, flow_id: str, at: float, delay_ms: float) -> None:
        if sent := self._sending.get(flow_id):
            sent.plans.append((at, delay_ms))

    @property
    def sending(self) -> Collection[str]:
        return self._sending.keys()

    def finished(self) -> list[str]:
        """The flows whose last packet has come, or never will, since the last call. Call it often."""
        finished = []
        for sender in self._senders.values():
            for number, observation in sender.finished().items():
                sent = self._sending[self._owners.pop(number)]
                sent.observations.append(observation)
                if len(sent.observations) == 1 + (sent.flow_id in self._sampled):
                    self._tally.add(self._sending.pop(sent.flow_id), self._schedule.first_at, self._schedule.kills_at)
                    self._sampled.discard(sent.flow_id)
                    finished.append(sent.flow_id)
        return finished

    def stop_events(self) -> None:
        self._notes += [note for note in self._schedule.stop() if note not in self._notes]

    def measurements(self, duration_s: float) -> Measurements:
        emulator, tally, meter = self._emulator, self._tally, self.meter
        self.stop_events()
        emulator.check_alive()
        seen_by, places = (
            witnesses(emulator.instances.with_stats()),
            {name: n for n, name in enumerate(self._flow_numbers)},
        )
        flows = [replace(flow, seen_by=seen_by.get(self._flow_numbers[flow.id], ())) for flow in tally.flows]
        flows.sort(key=lambda flow: places[flow.id])
        lost = sum(flow.lost for flow in flows)
        drops = meter.drops() if lost or tally.tcp_bytes else Counter()
        losses = attribute(lost, drops + Counter(killed=tally.lost_to_kills))
        conditions = Conditions(
            dilation=self._clock.dilation,
            calm_flows=tally.calm_flows,
            queues_are_real=self._kinds != {"constant"},
            late_sends=tally.late_sends,
            tcp_packets=tally.tcp_bytes // FRAME_BYTES,
            own_drops=drops["emulator"],
        )
        expected_packets = sum(flow.sent for flow in flows) + tally.unsent
        return Measurements(
            emulator.datapath.name,
            emulator.datapath.rate_scale,
            tuple(flows),
            duration_s=duration_s,
            fidelity=judge(flows, losses, meter.lateness(), expected_packets, meter.processor_use(), conditions),
            losses=losses,
            notes=(*emulator.datapath.notes, *self._notes, *meter.failure_notes()),
            dilation=self._clock.dilation,
            sender=self._sender if "constant" in self._kinds else "builtin",
            timeline=tally.timeline(duration_s),
            events=tuple(self._schedule.happenings),
        )

    def _add_sender(self, name: str, sender: Sender) -> None:
        self._senders[name] = sender
        self.callback(sender.close)

    def _streams(self, booking: Booking) -> list[tuple[str, StreamSpec]]:
        """Each with its sender's name. There are none if the flow's match cannot carry its kind of traffic."""
        flow, match, kind = booking.flow, booking.decision["match"], traffic_kind(booking.flow.traffic)
        src_port, dst_port = self._emulator.matches.ports(flow)
        source = self._endpoint(flow.src, match["src_ip"], match["src_port"] or src_port * (_PROTOCOLS[kind] == "udp"))
        destination = self._endpoint(flow.dst, match["dst_ip"], match["dst_port"] or dst_port)
        fits = match["protocol"] in ("any", _PROTOCOLS[kind]) and not (kind == "http" and match["src_port"])
        if not (fits and source and destination):
            return []
        portless = not (match["src_port"] or match["dst_port"])
        sampled = (kind, self._sender) == ("constant", "builtin") and portless and len(self._sampled) < _SAMPLE_FLOWS
        rate_mbps = flow.rate_mbps * self._clock.rate_factor / (2 if sampled else 1)
        if not rate_mbps > 0:
            return []
        size_bytes = frame_bytes(rate_mbps, self._clock.dilation, booking.duration_s)
        if kind == "http":
            size_bytes = flow.response_bytes or _DEFAULT_RESPONSE_BYTES
        path_delay_s = booking.decision["delay_ms"] / 1000 * self._clock.dilation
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
        return [("iperf" if (kind, self._sender) == ("constant", "iperf") else "packets", stream)]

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
