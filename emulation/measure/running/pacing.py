"""Decides how fast and for how long a run goes, and how much slower it goes again if the machine could not keep up."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

from cluspr.clock import Clock
from cluspr.errors import InputError
from cluspr.model import Scenario
from emulation.measure.running.scaling import default_dilation, default_time_scale, round_dilations, span_s

DEFAULT_DURATION_S = 10.0
_LONGEST_SLOWED_DURATION_S = 20.0
_AFTERMATH = 1.25  # by default a run outlasts its last event by a quarter
_MARGIN, _LEAST_SLOWING = 2, 4
# A default run ends within two minutes, however often it is repeated. A longer one gets as much more as it is longer.
_BUDGET_S, _SETTING_UP_S = 105, 15


@dataclass(frozen=True, slots=True)
class Timing:
    """`duration_s` is on the wall clock, and only a replay may have none."""

    clock: Clock
    duration_s: float | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Pacing:
    """What the user asked for. The rest is chosen here."""

    scenario: Scenario
    dilation: float | Literal["auto"] = 1
    rate_scale: float | None = None
    time_scale: float | None = None
    _firsts: dict[float | None, Timing] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.dilation != "auto":
            require_positive("dilation", self.dilation)
        for name in "rate_scale", "time_scale":
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        if self.time_scale is not None and not self.scenario.online:
            raise InputError("a time scale needs an online scenario, whose flows have arrival_s and duration_s")

    def first(self, duration_s: float | None = None) -> Timing:
        """Choosing it takes a pass over every flow, and `slower` asks while the traffic runs. So it is kept."""
        if duration_s not in self._firsts:
            self._firsts[duration_s] = self._choose_first(duration_s)
        return self._firsts[duration_s]

    def _choose_first(self, duration_s: float | None) -> Timing:
        time_scale, notes = self.time_scale, []
        if self.scenario.online and time_scale is None:
            time_scale = default_time_scale(self.scenario.flows, duration_s)
            notes.append(f"One second of the scenario takes {time_scale:g} s here. --time-scale sets this.")
        dilation = 1 if self.dilation == "auto" else self.dilation
        if self.dilation == "auto" and self.rate_scale is None:
            dilation, note = default_dilation(self.scenario, time_scale)
            notes += [note] if note else []
        clock = Clock(dilation, self.rate_scale or 1, time_scale)
        if duration_s is None and time_scale is None:
            duration_s = max(DEFAULT_DURATION_S, _AFTERMATH * clock.wall_time_s(self._last_event_s))
        return Timing(clock, duration_s, tuple(notes))

    def slower(
        self, asked_s: float | None, tried: Timing, excess: float, spent_s: float, longest_path_ms: float
    ) -> Timing | None:
        """For a run that was `excess` times too fast, if there is time left. `asked_s` is the user's duration."""
        if self.dilation != "auto" or not excess:
            return None
        first, dilation = self.first(asked_s), tried.clock.dilation
        left_s = _BUDGET_S + max(0, self._sending_s(first) - DEFAULT_DURATION_S) - spent_s - _SETTING_UP_S
        for slower in reversed(round_dilations(2 * dilation, dilation * max(_LEAST_SLOWING, _MARGIN * excess))):
            clock, duration_s = replace(tried.clock, dilation=slower), first.duration_s
            if duration_s and clock.time_scale is None:
                stretched_s = duration_s * slower / first.clock.dilation
                if self.scenario.events:  # which come later by as much
                    duration_s = stretched_s if asked_s else _AFTERMATH * clock.wall_time_s(self._last_event_s)
                if asked_s is None:
                    duration_s = max(duration_s, min(stretched_s, _LONGEST_SLOWED_DURATION_S))
            timing = Timing(clock, duration_s, tried.notes)
            if self._sending_s(timing) + 2 * clock.wall_delay(longest_path_ms / 1000) <= left_s:
                return timing
        return None

    @property
    def _last_event_s(self) -> float:
        return max((event.at_s for event in self.scenario.events), default=0)

    def _sending_s(self, timing: Timing) -> float:
        whole_s = timing.clock.wall_time_s(span_s(self.scenario.flows)) if self.scenario.online else math.inf
        return min(whole_s, timing.duration_s or math.inf)


def require_positive(name: str, value: object) -> None:
    if not (isinstance(value, int | float) and 0 < value < math.inf):
        raise InputError(f"{name} must be a number above zero, not {value!r}")
