"""The files that a run leaves."""

import os
import re
from pathlib import Path

from cluspr.errors import InputError
from cluspr.formats import load_scenario, save, write_text
from cluspr.measurements import Measurements
from cluspr.model import Plan, Scenario
from emulation.system.ownership import hand_over


class Results:
    """Nothing is written until there is a result. The first algorithm's files are at the top."""

    def __init__(self, directory: Path, scenario: Scenario) -> None:
        self._directory, self._scenario = directory, scenario
        self.runs: list[tuple[Plan, Measurements]] = []
        nearest = next(folder for folder in (directory.absolute(), *directory.absolute().parents) if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"--out {directory}: {nearest} is not a folder that can be written to")

    def add(self, plan: Plan, measurements: Measurements, logs: Path, own_folder: bool) -> Path:
        """Write one algorithm's results, and return the folder that has its NFs' logs."""
        folders = [] if self.runs else [self._directory]
        if own_folder:
            folders.append(self._directory / re.sub(r"[^\w-]+", "-", plan.algorithm).strip("-")[-100:])
        self.runs.append((plan, measurements))
        for folder in folders:
            _make_folder(folder)
            for name, value in ("scenario", self._scenario), ("plan", plan), ("measurements", measurements):
                # The scenario that was given may be this very file, in the user's own words.
                if name != "scenario" or not _holds(folder / "scenario.json", self._scenario):
                    save(value, folder / f"{name}.json")
                    hand_over(folder / f"{name}.json")
        self.copy_logs(logs, folders[-1])
        return folders[-1]

    def copy_logs(self, logs: Path, folder: Path) -> None:
        for log in logs.iterdir():
            if text := log.read_text(errors="replace"):
                _make_folder(folder / "logs")
                write_text(folder / "logs" / log.name, text)
                hand_over(folder / "logs" / log.name)

    def write_report(self) -> Path:
        from cluspr.reports.run import render_run_report

        report = self._directory / "report.html"
        write_text(report, render_run_report(self._scenario, self.runs))
        hand_over(report)
        return report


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
