"""A sweep's trials with real packets. Each brings up a `Testbed` of its own, on whichever machine it runs."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import emulation
from cluspr.algorithms.common.blame import blaming
from cluspr.errors import InputError
from cluspr.formats.fields import FLOW, PATH
from cluspr.measurements import Measurements, bounds_held, summarise
from cluspr.model import Scenario
from cluspr.sweeps.course import Method
from cluspr.sweeps.design.grid import Grid
from cluspr.sweeps.design.settings import Sweep
from cluspr.sweeps.running.parcels import Parcel
from cluspr.sweeps.running.tasks import Failure
from cluspr.sweeps.trials import PLAN_METRICS, Figures, Trial, judged
from cluspr.traffic import is_capture
from emulation.system.prerequisites import require_packages, require_root
from topologies.errors import FormatError, counted
from topologies.parsing.records import Field, Record
from topologies.parsing.values import TIME, WHOLE, Choice, Flag, Quantity

# Whoever holds it has the machine. Two testbeds would disturb each other's timing.
LOCK = Path("/run/cluspr-sweep.lock")

_FACTOR = Quantity(positive=True)
_SETTINGS = Record(
    Field("duration_s", replace(TIME, positive=True)),
    Field("attempts", WHOLE),
    Field("dilation", _FACTOR),
    Field("rate_scale", _FACTOR),
    Field("time_scale", _FACTOR),
    FLOW.fields["traffic"],
    Field("sender", Choice("sender", "auto", "iperf", "builtin")),
    Field("datapath", Choice("datapath", "auto", "userspace", "kernel")),
    Field("nf_config", PATH),
    Field("real_nfs", Flag()),
)


@dataclass(frozen=True)
class Settings:
    duration_s: float | None = None
    attempts: int = 3
    dilation: Any = "auto"
    rate_scale: float | None = None
    time_scale: float | None = None
    traffic: str | None = None
    sender: Any = "auto"
    datapath: Any = "auto"
    nf_config: str | None = None
    real_nfs: bool = False

    def testbed(self, scenario: Scenario, prefix: str = "") -> "emulation.Testbed":
        """`prefix` goes before the paths of the user's files."""
        kinds = (flow.traffic or self.traffic for flow in scenario.flows)
        sent = (prefix + kind if kind and is_capture(kind) else kind for kind in kinds)
        flows = tuple(replace(flow, traffic=kind) for flow, kind in zip(scenario.flows, sent, strict=True))
        return emulation.Testbed(
            replace(scenario, flows=flows),
            dilation=self.dilation,
            rate_scale=self.rate_scale,
            time_scale=self.time_scale,
            nf_config=self.nf_config and prefix + self.nf_config,
            real_nfs=self.real_nfs,
            datapath=self.datapath,
        )


@dataclass(frozen=True)
class Measured:
    """The two shares are of all flows. Delays are means over the flows that were timed."""

    measured_met_on_average: float | None
    measured_met_by_99_percent: float | None
    measured_delay_ms: float | None
    planned_delay_ms: float | None
    median_error_ms: float | None
    p95_error_ms: float | None
    loss_share: float | None
    tcp_goodput_mbps: float | None
    dilation: float
    attempts: int

    @classmethod
    def of(cls, scenario: Scenario, measurements: Measurements, attempts: int) -> "Measured":
        flows, summary = measurements.flows, summarise(measurements.flows)
        timed = [
            (each.measured_delay_ms, each.planned_delay_ms) for each in flows if each.measured_delay_ms is not None
        ]
        goodputs_mbps = [each.tcp.goodput_mbps for each in flows if each.tcp]
        on_average, by_99_percent = (count / len(scenario.flows) for count in bounds_held(scenario.flows, flows))
        # What the sender cannot tell is unknown, and not late.
        return cls(
            None if goodputs_mbps and not timed else on_average,
            None if (timed or goodputs_mbps) and not any(each.spread for each in flows) else by_99_percent,
            fmean(measured_ms for measured_ms, _ in timed) if timed else None,
            fmean(planned_ms for _, planned_ms in timed) if timed else None,
            summary.median_error_ms,
            summary.p95_error_ms,
            summary.loss_share if summary.sent else None,
            sum(goodputs_mbps) if goodputs_mbps else None,
            measurements.dilation,
            attempts,
        )


@dataclass(frozen=True)
class LiveTrial(Trial):
    settings: Settings = field(default_factory=Settings)
    files: Parcel | None = None

    @contextmanager
    def prepared(self) -> Iterator[Trial]:
        require_root()
        require_packages()
        with LOCK.open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            with super().prepared() as ready:
                yield ready

    def run(self) -> Figures | Failure:
        settings, options = self.settings, self.seeded_options()
        with settings.testbed(self.scenario, self.files.unpack() if self.files else "") as net:
            for attempt in range(1, settings.attempts + 1):
                with blaming(self.algorithm):
                    found = net.run(
                        self.algorithm, options, settings.duration_s, sender=settings.sender, seed=self.seed
                    )
                scenario, plan = net.results[-1].scenario, net.results[-1].plan
                # The controller outlives an online algorithm's crash, and gives it as the reason for those flows.
                for crash in (each.reason for each in plan.rejected if f"{self.algorithm} failed: " in each.reason):
                    return Failure("crashed", crash)
                if found.fidelity.trustworthy and not found.partial:
                    return judged(scenario, plan, self.prices, **asdict(Measured.of(scenario, found, attempt)))
        reasons = "; ".join(found.fidelity.reasons or found.notes[:1])
        return Failure("untrustworthy", f"after {counted(settings.attempts, 'attempt')}: {reasons}")


class Live(Method):
    command = "cluspr-testbed sweep"
    packages = ("controller", "emulation", "nf_containers")
    metric_names = (*PLAN_METRICS, *(each.name for each in fields(Measured)))
    main_metrics = ("measured_met_on_average", "met", "measured_delay_ms", "loss_share", "mean_instances", "instances")

    def __init__(self, sweep: Sweep) -> None:
        try:
            stated = _SETTINGS.read(sweep.testbed)
        except FormatError as error:
            raise InputError(str(error)) from None
        if stated.get("attempts", 1) < 1:
            raise InputError("attempts must be 1 or more")
        for name in ["nf_config"] * ("nf_config" in stated) + ["traffic"] * is_capture(stated.get("traffic")):
            stated[name] = os.path.abspath(sweep.folder / stated[name])
        self._settings = Settings(**stated)
        self._files: Parcel | None = None

    def examine(self, grid: Grid) -> object:
        paths = {self._settings.nf_config}
        for recipe in {id(point.recipe): point.recipe for point in grid.points}.values():
            scenario = self._settings.testbed(recipe.draw(0)).scenario
            paths |= {flow.traffic for flow in scenario.flows if is_capture(flow.traffic)}
            for entrant in grid.entrants if scenario.online else ():
                if not entrant.is_online:
                    raise InputError(f"{entrant.label} is an offline algorithm, but these flows arrive over time")
        self._files = Parcel.read(map(Path, filter(None, paths)), grid.sweep.folder.absolute())
        return [asdict(self._settings), self._files.digest]

    def adapt(self, trial: Trial) -> Trial:
        return LiveTrial(**vars(trial), settings=self._settings, files=self._files)
