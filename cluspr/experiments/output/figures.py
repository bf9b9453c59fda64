"""Our counterparts of the paper's Figs. 3 to 5 and 7 to 11."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from cluspr.experiments.output.panels import (
    Panel,
    bars,
    distribution,
    instance_counts,
    series_of,
    timeline,
    utilisation,
)
from cluspr.experiments.runs.suite import Experiment, Results

_STYLE = {
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.1,
    "font.size": 9,
    "grid.color": "#e3e3e3",
    "legend.fontsize": 8,
    "svg.hashsalt": "cluspr",
}
_PANEL_INCHES = (3.6, 2.9)

_DELAY = distribution(lambda delay_ms, _: delay_ms, "Total delay (ms)")
_STRETCH = distribution(np.subtract, "Path stretch (ms)")
_NORMALISED = distribution(np.divide, "Delay over shortest-path delay", log=True)
_ADMITTED = bars("admitted_percent", "Flows admitted (%)", 2)
_MET = bars("met_percent", "Flows met (%)")
_MEAN = bars("mean_normalised_delay", "Mean normalised delay", 2)
_WORST = bars("worst_normalised_delay", "Worst normalised delay")

# By experiment: each figure's file name, title and panels.
_FIGURES: dict[str, list[tuple[str, str, list[Panel]]]] = {
    "chain2": [
        ("fig3", "Fig. 3: delay and path stretch, chains of two", [_DELAY, _STRETCH]),
        ("fig4", "Fig. 4a-c: flows served and normalised delay, chains of two", [_ADMITTED, _MET, _MEAN, _WORST]),
    ],
    "chain4": [
        ("fig4d", "Fig. 4d: flows served and normalised delay, chains of four", [_ADMITTED, _MET, _MEAN, _WORST]),
        ("fig5", "Fig. 5: delay and path stretch, chains of four", [_DELAY, _STRETCH]),
    ],
    "edge": [("fig7", "Fig. 7: ClusPR with and without cores at the edge", [_STRETCH, _NORMALISED, _ADMITTED, _MET])],
    "ilp": [
        (
            "fig8",
            "Fig. 8: ClusPR against the ILP, on the 9-node stand-in",
            [instance_counts(0, "NF type"), instance_counts(1, "Node"), utilisation(), _MET],
        )
    ],
    "balancing": [("fig9", "Fig. 9: load balancing by the number of routes kept", [utilisation(), _MET])],
    "online": [
        (
            "fig10",
            "Fig. 10: flows, instances and their load, online",
            [
                timeline(0, "Flows in the system"),
                timeline(1, "Instances"),
                utilisation("Utilisation at the last arrival (%)"),
                bars("mean_instances", "Mean instances after warm-up"),
            ],
        ),
        ("fig11", "Fig. 11: flows met and worst delay, online", [_MET, _WORST]),
    ],
}


@dataclass(frozen=True, slots=True)
class Picture:
    name: str
    experiment: str
    title: str
    files: dict[str, bytes]
    """The figure's bytes, by file extension."""


def draw_figures(results: Results) -> Iterator[Picture]:
    for experiment in results.experiments:
        for name, title, panels in _FIGURES[experiment.name]:
            with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
                files = _render(_draw(title, panels, experiment, results))
            yield Picture(name, experiment.name, title, files)


def _draw(title: str, panels: list[Panel], experiment: Experiment, results: Results) -> Figure:
    rows, (width, height), seeds = len(panels) // 2, _PANEL_INCHES, len(results.seeds)
    figure = Figure(figsize=(2 * width, rows * height + 0.5), layout="constrained")
    arms = list(series_of(experiment, results))
    for panel, axes in zip(panels, figure.subplots(rows, 2, squeeze=False).flat, strict=True):
        panel(axes, arms)
    figure.suptitle(title, fontweight="bold", fontsize=10)
    note = f"Means of {seeds} seeds. Bands and whiskers are 95% confidence intervals."
    figure.supxlabel(note if seeds > 1 else "One seed, so no confidence intervals.", fontsize=8, color="#555555")
    return figure


def _render(figure: Figure) -> dict[str, bytes]:
    files = {}
    # Without dates, the same results give the same bytes.
    for extension, metadata in (("svg", {"Date": None}), ("png", {})):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=extension, dpi=150, metadata=metadata)
        figure.set_layout_engine("none")  # The first format has settled the layout.
        files[extension] = buffer.getvalue()
    return files
