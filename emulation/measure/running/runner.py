"""Starts a testbed's measurements, waits for them, repeats the disturbed ones, and keeps what each one gave."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cluspr import algorithms
from cluspr.errors import InputError
from cluspr.measurements import Measurements
from cluspr.model import Flow, Plan, Scenario
from cluspr.running.planning import plan as plan_offline
from emulation.emulator import Emulator
from emulation.measure.running.all_at_once import AllAtOnce, deploy
from emulation.measure.running.pacing import Pacing, Timing, require_positive
from emulation.measure.running.recording import Recording, Result
from emulation.measure.running.replay import Replay
from emulation.measure.running.results import Results

_LOOK_EVERY_S = 1


class Runner:
    """`say` gets a line for each step, and `show` the progress within one."""

    def __init__(
        self,
        emulator: Emulator,
        pacing: Pacing,
        results: Results,
        say: Callable[[str], None],
        show: Callable[[str], None],
        began: float,
    ) -> None:
        self._emulator, self._pacing, self._results, self._say, self._show = emulator, pacing, results, say, show
        self._building_s = time.monotonic() - began  # counts towards the first run's time
        self._recordings: list[Recording] = []

    def measure(self, scenario: Scenario, duration_s: float, sender: str, seed: int) -> Measurements:
        """Of those of the scenario's flows that are active and not sending already."""
        require_positive("the duration", duration_s)
        busy = self._busy_flows()
        if busy and all(view["id"] in busy or view["state"] != "active" for view in self._emulator.flows()):
            raise InputError("every active flow is sending in the background already. Stop that, or wait for it.")
        recording = self._all_at_once(scenario, None, duration_s, sender, seed, lambda flow: flow.id not in busy)
        self._start(recording, self._results.keeper())
        return self.wait(recording)

    def send(self, scenario: Scenario, ids: Collection[str], duration_s: float, sender: str, seed: int) -> Recording:
        """The same in the background, for these flows and without the events. Returns once they send."""
        require_positive("the duration", duration_s)
        for name in self._busy_flows() & set(ids):
            raise InputError(f"flow {name} is sending already")
        calm = replace(scenario, events=())
        recording = self._all_at_once(calm, None, duration_s, sender, seed, lambda flow: flow.id in ids)
        self._start(recording, self._results.keeper(unless_overtaken=True))
        recording.sending.wait()
        if recording.failure:
            raise recording.failure
        return recording

    def run(
        self, algorithm: str, options: Mapping[str, Any], duration_s: float | None, sender: str, seed: int
    ) -> Measurements:
        """Start afresh, and measure the scenario's flows as the algorithm places them."""
        if duration_s is not None:
            require_positive("the duration", duration_s)
        plan = None
        if not algorithms.is_online(algorithm):
            self._say(f"Planning with {algorithm}")
            plan = plan_offline(self._emulator.scenario, algorithm, **{"seed": seed, **options})
        elif seed and algorithms.takes_option(algorithm, "seed"):  # as in `cluspr simulate`
            options = {"seed": seed, **options}
        began, self._building_s = time.monotonic() - self._building_s, 0
        timing, keep, said = self._pacing.first(duration_s), self._results.keeper(is_run=True), 0

        def slower(excess: float) -> Timing | None:
            longest_ms = max(recording.traffic.planned_ms(), default=0)
            return self._pacing.slower(duration_s, timing, excess, time.monotonic() - began, longest_ms)

        while True:
            for note in timing.notes[said:]:
                self._say(f"Note: {note}")
            recording, said = self._set_up(algorithm, options, plan, timing, sender, seed), len(timing.notes)
            self._start(recording, keep)
            again = self._watch(recording, slower)
            measurements = recording.measurements()
            again = slower(max((ground.excess for ground in recording.traffic.grounds), default=0)) or again
            if again is None:
                return measurements
            reasons = "; ".join(measurements.fidelity.reasons) or "its processors were taken away"
            note = (
                f"The machine was disturbed or too slow at dilation {timing.clock.dilation:g} ({reasons}). So this is "
                f"measured again in slow motion, at dilation {again.clock.dilation:g}. --dilation prevents this."
            )
            timing = replace(again, notes=(*again.notes, note))

    def wait(self, recording: Recording) -> Measurements:
        self._watch(recording, lambda _: None)
        return recording.measurements()

    def _watch(self, recording: Recording, slower: Callable[[float], Timing | None]) -> Timing | None:
        """Until it ends, or is lost and can be repeated with the timing that is returned.

        After Ctrl-C it keeps what was measured, and then raises that on.
        """
        try:
            while not recording.ended.wait(_LOOK_EVERY_S):
                if self._pacing.dilation == "auto" and (again := slower(recording.traffic.excess_so_far())):
                    recording.stop("the machine could not keep up")
                    return again
        except BaseException:
            try:  # Ctrl-C may have ended the reader of our output, too
                self._say("Stopping, to keep what was measured. Ctrl-C again ends at once.")
            finally:
                recording.stop("the run was interrupted")
            raise
        return None

    def start_afresh(self, algorithm: str, options: Mapping[str, Any], timing: Timing | None = None) -> None:
        self.stop_all()
        clock = timing.clock if timing else replace(self._emulator.clock, time_scale=None)
        self._emulator.start_afresh(algorithm, options, clock)

    def stop_all(self) -> None:
        """End the background traffic, and take the last logs, before their instances go."""
        for recording in self._recordings:
            recording.stop()
        with suppress(OSError):
            self._results.read_logs(for_the_last_time=True)

    def _set_up(
        self, algorithm: str, options: Mapping[str, Any], plan: Plan | None, timing: Timing, sender: str, seed: int
    ) -> Recording:
        emulator, flows = self._emulator, self._emulator.scenario.flows
        # An offline plan is handed to the controller, whose own algorithm then only repairs failures.
        self.start_afresh("icluspr" if plan else algorithm, {} if plan else options, timing)
        if emulator.scenario.online:
            self._say(f"Replaying {len(flows)} flows through {algorithm}")
            return Replay(emulator, algorithm, timing.duration_s, sender, seed, self._show, timing.notes)
        self._say(f"Submitting {len(flows)} flows ({algorithm})")
        plan = deploy(emulator, flows, plan, sender)
        kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(Counter(i.type for i in plan.instances).items()))
        self._say(f"{len(plan.flows)} flows are active on {len(plan.instances)} NF processes ({kinds or 'none'})")
        assert timing.duration_s
        return self._all_at_once(emulator.scenario, plan, timing.duration_s, sender, seed, notes=timing.notes)

    def _all_at_once(
        self,
        scenario: Scenario,
        plan: Plan | None,
        duration_s: float,
        sender: str,
        seed: int,
        among: Callable[[Flow], bool] = lambda _: True,
        notes: tuple[str, ...] = (),
    ) -> AllAtOnce:
        emulator = self._emulator
        return AllAtOnce(emulator, scenario, plan or emulator.plan(), duration_s, sender, seed, self._say, notes, among)

    def _start(self, recording: Recording, keep: Callable[[Result, Path], None]) -> None:
        recording.start(lambda result: keep(result, self._emulator.instances.log_directory))
        self._recordings = [*(each for each in self._recordings if not each.ended.is_set()), recording]

    def _busy_flows(self) -> set[str]:
        return {flow.id for each in self._recordings if not each.ended.is_set() for flow in each.traffic.flows}
