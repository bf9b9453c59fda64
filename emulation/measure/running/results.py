"""What a testbed has measured, and the files that it makes."""

import os
import re
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from cluspr.errors import InputError
from cluspr.formats import load_scenario, save, write_text
from cluspr.model import Scenario
from emulation.measure.running.recording import Result
from emulation.system.ownership import hand_over


@dataclass
class _Kept:
    result: Result
    live_logs: Path | None  # while its instances may still write
    logs: dict[str, str] = field(default_factory=dict)


class Results:
    """The last measurement or, if that was a run, every run. They outlast the testbed, each with its NFs' logs."""

    def __init__(self) -> None:
        self._runs: list[_Kept] = []
        self._latest: list[_Kept] = []
        self._lock = threading.RLock()

    @property
    def latest(self) -> list[Result]:
        return [each.result for each in self._latest]

    def keeper(self, *, is_run: bool = False, unless_overtaken: bool = False) -> Callable[[Result, Path], None]:
        """Keeps a result with the folder of its logs. A second call replaces the first."""
        earlier_runs, before = self._runs, self._latest

        def keep(result: Result, logs: Path) -> None:
            with self._lock:
                if is_run:
                    self._latest = self._runs = [*earlier_runs, _Kept(result, logs)]
                elif self._latest is before or not unless_overtaken:
                    self._latest = [_Kept(result, logs)]

        return keep

    def read_logs(self, *, for_the_last_time: bool) -> None:
        with self._lock:
            for each in self._runs[-1:] + self._latest[-1:]:
                if each.live_logs:
                    each.logs = {log.name: log.read_text(errors="replace") for log in each.live_logs.iterdir()}
                    each.live_logs = None if for_the_last_time else each.live_logs

    def write(self, directory: Path) -> Path:
        """The first result's files are at the top. If there are several, each has a folder too. Returns the report."""
        require_writable(directory)
        self.read_logs(for_the_last_time=False)
        kept, uses = self._latest, Counter(logs=1)
        _write(kept[0].result, kept[0].logs, directory)
        for each in kept if len(kept) > 1 else ():
            name = re.sub(r"[^\w-]+", "-", each.result.plan.algorithm).strip("-")[-100:]
            uses[name] += 1
            _write(each.result, each.logs, directory / (name if uses[name] == 1 else f"{name}.{uses[name]}"))
        from cluspr.reports.run import render_run_report  # slow, so the measurements are safe by now

        report = directory / "report.html"
        runs = [(each.result.plan, each.result.measurements) for each in kept]
        write_text(report, render_run_report(kept[0].result.scenario, runs))
        hand_over(report)
        return report


def require_writable(directory: Path) -> None:
    nearest = next(folder for folder in (directory.absolute(), *directory.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write out the results to {directory}: {nearest} is no folder that can be written to")


def _write(result: Result, logs: dict[str, str], folder: Path) -> None:
    _make_folder(folder)
    for name in "measurements", "plan", "scenario":
        # The scenario that was given may be this very file, in the user's own words.
        if name != "scenario" or not _holds(folder / "scenario.json", result.scenario):
            save(getattr(result, name), folder / f"{name}.json")
            hand_over(folder / f"{name}.json")
    for name, text in logs.items():
        if text:
            _make_folder(folder / "logs")
            write_text(folder / "logs" / name, text)
            hand_over(folder / "logs" / name)


def _holds(file: Path, scenario: Scenario) -> bool:
    try:
        return load_scenario(file) == scenario
    except (InputError, OSError):
        return False


def _make_folder(folder: Path) -> None:
    if not folder.exists():
        _make_folder(folder.absolute().parent)
        folder.mkdir()
        hand_over(folder)
