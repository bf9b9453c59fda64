"""The report's charts, as SVG that goes inline and takes its greys from the page."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from markupsafe import Markup
from matplotlib import rc, rc_context, rcdefaults
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from cluspr.measurements import Happening, Timeline

# Matplotlib knows no CSS variables, so these stand in for them until the SVG is written.
_MUTED, _RULE, _ACCENT = "#000001", "#000002", "#000003"
_VARIABLES = {_MUTED: "--muted", _RULE: "--rule", _ACCENT: "--accent"}
_RUN_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a52c7")
_RUN_DASHES = ("-", "--", "-.", ":")
_MAX_NAME = 28

Points = Sequence[tuple[float, float]]  # for each flow, a delay that was expected and the measured one


def against_measured(predicted: Points, planned: Points) -> Markup:
    top_ms = 1.05 * max(map(max, [*predicted, *planned])) or 1
    with _chart(f"Planned{' or predicted' if predicted else ''} delay (ms)", "Measured delay (ms)") as axes:
        line = "as expected" if predicted else "measured = planned"
        axes.plot([0, top_ms], [0, top_ms], color=_MUTED, linewidth=0.8, label=line)
        dots = {"planned": (planned, _RUN_COLOURS[1]), "predicted with queues": (predicted, _ACCENT)}
        for label, (points, colour) in dots.items() if predicted else [("", (planned, _ACCENT))]:
            x_ms, y_ms = zip(*points, strict=True)
            axes.plot(x_ms, y_ms, "o", color=colour, markersize=4, markeredgewidth=0, alpha=0.7, label=label)
        axes.set(xlim=(0, top_ms), ylim=(0, top_ms))
        axes.legend(loc="lower right" if predicted else "upper left")
        return _inline(axes)


def error_distribution(expected: str, points: Points) -> Markup:
    errors_ms = [measured_ms - expected_ms for expected_ms, measured_ms in points]
    with _chart(f"Measured minus {expected} delay (ms)", "Flows") as axes:
        axes.hist(errors_ms, bins=30, range=(min(0, *errors_ms), max(0.001, *errors_ms)), color=_ACCENT, rwidth=0.85)
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        return _inline(axes)


def cumulative_delays(delays_ms: Mapping[str, Sequence[float]]) -> Markup:
    with _chart("Measured delay (ms)", "Flows at or below", size_in=(7.5, 3.3)) as axes:
        lines = [
            axes.ecdf(delays, color=_colour(position), linestyle=_RUN_DASHES[position % len(_RUN_DASHES)])
            for position, delays in enumerate(delays_ms.values())
        ]
        axes.set(xlim=(0, None), ylim=(0, 1.02))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.legend(lines, map(_shorten, delays_ms), loc="lower right")
        return _inline(axes)


def delay_boxes(delays_ms: Mapping[str, Sequence[float]]) -> Markup:
    with _chart("", "Measured delay (ms)", size_in=(7.5, 3.3)) as axes:
        for position, delays in enumerate(delays_ms.values()):
            stroke = {"color": _colour(position), "linewidth": 1.5}
            axes.boxplot(
                [delays],
                positions=[position],
                widths=0.45,
                whis=(5, 95),
                boxprops=stroke,
                whiskerprops=stroke,
                capprops=stroke,
                medianprops=stroke | {"linewidth": 3},
                flierprops={"marker": ".", "markerfacecolor": stroke["color"], "markeredgewidth": 0},
            )
        axes.set_xticks(range(len(delays_ms)), list(map(_shorten, delays_ms)), rotation=20 if len(delays_ms) > 3 else 0)
        axes.set_ylim(bottom=0)
        return _inline(axes)


def count_over_time(noun: str, moments_s: Sequence[float], counts: Sequence[int]) -> Markup:
    with _chart("Time in the plan (s)", noun, size_in=(7.5, 2)) as axes:
        axes.step(moments_s, counts, where="post", color=_ACCENT)
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        return _inline(axes)


def over_time(timeline: Timeline, series: str, label: str, events: Sequence[Happening]) -> Markup:
    """`series` names a field of the timeline. Events are marked with their numbers."""
    with _chart("Time in the scenario (s)", label, size_in=(4.8, 2.6)) as axes:
        values = _with_gaps(getattr(timeline, series))
        edges_s = [step * timeline.step_s for step in range(len(values) + 1)]
        axes.stairs(values, edges_s, baseline=None, color=_ACCENT, linewidth=1.5, label="measured", zorder=3)
        if series == "delay_ms":
            planned = _with_gaps(timeline.planned_delay_ms)
            axes.stairs(planned, edges_s, baseline=None, color=_MUTED, linestyle="--", linewidth=0.8, label="planned")
            axes.legend(ncols=2)
        top = max((value for value in values if not math.isnan(value)), default=0)
        if series == "loss_share":
            top = max(top, 0.01)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set(xlim=(0, edges_s[-1]), ylim=(-0.02 * (top or 1), 1.1 * (top or 1)))
        for number, event in enumerate(events, start=1):
            axes.axvline(event.at_s, color=_RUN_COLOURS[1], linewidth=1)
            axes.text(event.at_s, 1.02, str(number), transform=axes.get_xaxis_transform(), ha="center")
        return _inline(axes)


def _with_gaps(values: Sequence[float | None]) -> list[float]:
    return [math.nan if value is None else value for value in values]


def _colour(position: int) -> str:
    return _RUN_COLOURS[position % len(_RUN_COLOURS)]


def _shorten(name: str) -> str:
    return name if len(name) <= _MAX_NAME else f"…{name[-_MAX_NAME:]}"


@contextmanager
def _chart(x_label: str, y_label: str, size_in: tuple[float, float] = (4.8, 3.3)) -> Iterator[Axes]:
    with rc_context(), warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        rcdefaults()
        rc("svg", fonttype="none", hashsalt="cluspr")
        rc("text", parse_math=False, color=_MUTED)
        rc("font", size=9.5)
        rc("legend", frameon=False)
        axes = Figure(figsize=size_in, layout="constrained").add_subplot(axisbelow=True)
        axes.set_xlabel(x_label, color=_MUTED)
        axes.set_ylabel(y_label, color=_MUTED)
        axes.grid(color=_RULE)
        axes.tick_params(length=0, labelcolor=_MUTED)
        axes.spines[:].set_visible(False)
        yield axes


def _inline(axes: Axes) -> Markup:
    file = io.StringIO()
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(file, format="svg", transparent=True, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    text = file.getvalue()
    # Every chart numbers its groups alike, and ids must be unique in a page.
    text = re.sub(r'<g id="[^"]*"', "<g", text[text.index("<svg") :])
    for colour, variable in _VARIABLES.items():
        text = text.replace(f": {colour}", f": var({variable})")
    return Markup(text)
