"""The testbed's own counters during a run: where packets were lost, how late frames came, and the processors' use."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError
from emulation.emulator import Emulator
from emulation.measure.judging.fidelity import ProcessorUse
from emulation.measure.judging.news import notes_on

# A drop counter also counts probes and iperf's closing datagrams, so the surest causes claim losses first.
_CAUSES_IN_ORDER = ("nf_verdict", "nf_queue", "link_queue", "emulator", "link_loss", "killed", "no_rule", "link_down")
_CHANGES_OF_LINKS = {"link_down", "link_up", "switch_down", "switch_up"}  # kinds of the controller's events


def attribute(lost: int, drops: Counter[str]) -> dict[str, int]:
    """Share out the packets that receivers missed among the parts that counted drops."""
    losses = {}
    for cause in _CAUSES_IN_ORDER:
        losses[cause] = min(lost, drops[cause])
        lost -= losses[cause]
    return losses | {"unexplained": lost}


class Meter:
    """Counts from the moment it is made."""

    def __init__(self, emulator: Emulator) -> None:
        self._emulator = emulator
        self._drops = self._drops_so_far()
        self._lateness = emulator.datapath.lateness()
        earlier = emulator.insist(emulator.client.events)["events"]
        self.last_event = max((event["number"] for event in earlier), default=0)
        self._events: list[dict[str, Any]] = []
        self._cpu = _cpu_ticks()
        self._last_cpu: tuple[int, int, int] | None = None

    def hear_controller(self) -> list[str]:
        """Call before `drops`. Returns notes: after a failure, flows may have left their planned routes."""
        emulator = self._emulator
        if emulator.faults.controller_is_down:
            return ["The controller was down at the end, so its repairs and moves are not listed."]
        try:
            events = self._events = emulator.insist(lambda: emulator.client.events(after=self.last_event))["events"]
        except ClusprError as error:
            return [f"The controller's repairs and moves are not listed: {error}"]
        return list(notes_on(events))

    def restart_clocks(self) -> None:
        """Lateness and processor time count from now, when setting up is over."""
        self._cpu, self._lateness = _cpu_ticks(), self._emulator.datapath.lateness()

    def stop_cpu_clock(self) -> None:
        self._last_cpu = _cpu_ticks()

    def processor_use(self) -> ProcessorUse | None:
        busy, stolen, total = (now - then for now, then in zip(self._last_cpu or _cpu_ticks(), self._cpu, strict=True))
        stolen_ms = stolen * 1000 / os.sysconf("SC_CLK_TCK")
        return ProcessorUse(round(busy / total, 3), stolen_ms, stolen / total) if total else None

    def lateness(self) -> list[int] | None:
        now = self._emulator.datapath.lateness()
        return [a - b for a, b in zip(now, self._lateness, strict=True)] if now and self._lateness else None

    def drops(self) -> Counter[str]:
        drops = self._drops_so_far() - self._drops
        uncounted = drops.pop("uncounted", 0)
        # Open vSwitch credits cached packets to the rules that it has when it next looks, which a reroute has changed.
        # In userspace it also keeps no count for a port that has gone.
        if any(event["kind"] in _CHANGES_OF_LINKS for event in self._events):
            drops["link_down"] += uncounted
        return drops

    def _drops_so_far(self) -> Counter[str]:
        """`uncounted` frames went into the links and switches, never came out, and are in none of their counts."""
        datapath = self._emulator.datapath
        drops = datapath.drops()
        drops["no_rule"] += datapath.unmatched_packets()
        refused, kept = datapath.undelivered_frames()
        drops["uncounted"] = kept - drops.total()
        drops["emulator"] += refused + datapath.overflowed_receivers()
        for running in self._emulator.instances.with_stats():
            drops["emulator"] += running.nf.stats["socket_drops"]
            for record in running.nf.stats["flows"]:
                drops.update(nf_queue=record["queue_drops"], nf_verdict=record["verdict_drops"])
        return drops


def _cpu_ticks() -> tuple[int, int, int]:
    """Busy, stolen by the hypervisor, and in all."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks) - ticks[3] - ticks[4], ticks[7], sum(ticks)
