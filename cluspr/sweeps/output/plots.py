"""A plot of each metric, as wide as a paper's column: a line for each algorithm, with its confidence intervals."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import Normal
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from cluspr.sweeps.design.settings import text_of
from cluspr.sweeps.outcomes import Outcomes
from cluspr.sweeps.output.wording import scale_of, title_of
from topologies.errors import printable

# Without dates, the same results give the same bytes.
FORMATS: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
MOST_PANELS = 12

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 8,
    "axes.titley": 1.0,
    "font.size": 8,
    "grid.color": "#e3e3e3",
    "svg.hashsalt": "cluspr",
    "text.parse_math": False,
    "text.usetex": False,
}
# Okabe and Ito's palette, which readers with colour blindness can tell apart. Markers and dashes do so in print.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^DvPX<>"
_DASHES = ("-", "--", "-.", ":")
_QUANTITY = re.compile(r"(\d+\.?\d*) ?([A-Za-z/]+)")
_MOST_TICKS = 8
# In inches. Margins are worked out from the text's length, as a layout engine would triple the time.
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _LINE, _LETTER = 2.7, 1.95, 0.68, 0.12, 0.16, 0.068


@dataclass(frozen=True)
class _Axis:
    """What runs along x. Only numbers are joined by lines. `panels` has the points of each panel, by its title."""

    title: str
    positions: list[float]
    labels: list[str]
    is_numeric: bool
    panels: dict[str, list[int]]

    @property
    def is_slanted(self) -> bool:
        return not self.is_numeric and max(map(len, self.labels)) * len(self.labels) * _LETTER > _WIDTH


def panel_count(outcomes: Outcomes) -> int:
    return len(_axis(outcomes).panels)


def draw_plots(outcomes: Outcomes, metrics: Sequence[str]) -> Iterator[tuple[str, dict[str, bytes]]]:
    """Each metric's plot, by file extension. One figure serves for all, since making it costs as much as drawing it."""
    axis = _axis(outcomes)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, panels = _figure(axis, [_short(label, 48) for label in outcomes.labels])
        for metric in metrics:
            for axes, points in zip(panels, axis.panels.values(), strict=False):
                _draw(axes, axis, outcomes, points, metric)
            _scale(panels, metric)
            files = {}
            for extension, metadata in FORMATS.items():
                # A PDF has outlines. Publishers refuse Type 3 fonts, and embedding any other takes half a second.
                for text in figure.findobj(Text):
                    text.set_path_effects([Normal()] * (extension == "pdf"))
                figure.savefig(buffer := io.BytesIO(), format=extension, dpi=200, metadata=metadata)
                files[extension] = buffer.getvalue()
            yield metric, files


def _axis(outcomes: Outcomes) -> _Axis:
    """The first name that is varied over numbers, or else the first that is varied. The others make panels."""
    varied = list(outcomes.grid.sweep.vary.values())
    if not varied:
        return _Axis("", [0], [""], False, {"": [0]})
    along = min(range(len(varied)), key=lambda at: (len(varied[at]) < 2, _numbers(varied[at]) is None))
    panels: dict[str, list[int]] = {}
    for point in range(len(outcomes.grid.points)):
        others = [pair for at, pair in enumerate(outcomes.varied(point).items()) if at != along]
        panels.setdefault(", ".join(f"{name}={text_of(value)}" for name, value in others), []).append(point)
    title, values = outcomes.columns[along].removeprefix("options.").replace("_", " "), varied[along]
    if (found := _numbers(values)) is None or len(values) < 2:
        return _Axis(title, list(range(len(values))), [_short(text_of(each), 24) for each in values], False, panels)
    numbers, unit = found
    return _Axis(title + f" ({unit})" * bool(unit), numbers, [f"{each:g}" for each in numbers], True, panels)


def _numbers(values: Sequence[Any]) -> tuple[list[float], str] | None:
    """With their unit, if they are all like 200Mbps."""
    if all(type(value) in (int, float) and abs(value) < 1e300 for value in values):
        return list(values), ""
    matches = [match for value in values if (match := _QUANTITY.fullmatch(str(value)))]
    if len(matches) == len(values) and len({match[2] for match in matches}) == 1:
        return [float(match[1]) for match in matches], matches[0][2]
    return None


def _figure(axis: _Axis, labels: list[str]) -> tuple[Figure, list[Axes]]:
    titles = [textwrap.fill(_short(title, 120), 42) for title in list(axis.panels)[:MOST_PANELS]]
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    rows, width = math.ceil(len(titles) / columns), columns * (_LEFT + _WIDTH + _RIGHT)
    abreast = max(1, min(len(labels), int(width / (0.5 + _LETTER * max(map(len, labels))))))
    below = 0.12 + 0.3 * bool(axis.title) + axis.is_slanted * max(map(len, axis.labels)) * _LETTER / 2
    panel_height = below + _HEIGHT + max(len(title.splitlines()) for title in titles) * _LINE + 0.06
    height = rows * panel_height + math.ceil(len(labels) / abreast) * _LINE + 0.12
    figure, panels = Figure(figsize=(width, height)), []
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        left, bottom = column * width / columns + _LEFT, (rows - 1 - row) * panel_height + below
        axes = figure.add_axes((left / width, bottom / height, _WIDTH / width, _HEIGHT / height))
        _mark_x(axes, axis)
        axes.set_title(title)
        # Fixed places spare measuring every tick's label again for each format.
        axes.xaxis.set_label_coords(0.5, (0.2 - below) / _HEIGHT)
        axes.yaxis.set_label_coords((0.2 - _LEFT) / _WIDTH, 0.5)
        panels.append(axes)
    handles = [Line2D([], [], **_look(number, axis)) for number in range(len(labels))]
    figure.legend(handles, labels, loc="upper center", ncols=abreast, frameon=False, columnspacing=1, labelspacing=0.35)
    return figure, panels


def _mark_x(axes: Axes, axis: _Axis) -> None:
    least, most = min(axis.positions), max(axis.positions)
    axes.set_xlabel(_short(axis.title, 48))
    if not axis.is_numeric:
        step = math.ceil(len(axis.labels) / 24)
        slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if axis.is_slanted else {}
        axes.set_xticks(axis.positions[::step], axis.labels[::step], **slant)
        axes.set_xlim(least - 0.5, most + 0.5)
        return
    spaced = np.sort(np.array(axis.positions, dtype=float))
    if is_log := least > 0 and most / least >= 16 and np.median(spaced) < (least + most) / 3:
        axes.set_xscale("log")
        axes.minorticks_off()
        spaced = np.log(spaced)
    margin = (spaced[-1] - spaced[0]) / 16 or 1
    ends = np.array([spaced[0] - margin, spaced[-1] + margin])
    if len(spaced) <= _MOST_TICKS and np.diff(spaced).min() > 1.3 * margin:
        axes.set_xticks(axis.positions, axis.labels)
    axes.set_xlim(*(np.exp(ends) if is_log else ends))


def _look(entrant: int, axis: _Axis) -> dict[str, Any]:
    return {
        "color": _COLOURS[entrant % len(_COLOURS)],
        "marker": _MARKERS[entrant % len(_MARKERS)],
        "markersize": 4 if len(axis.positions) <= 20 else 1.5,
        "linestyle": _DASHES[entrant % len(_DASHES)] if axis.is_numeric else "none",
        "linewidth": 1.1,
    }


def _draw(axes: Axes, axis: _Axis, outcomes: Outcomes, points: list[int], metric: str) -> None:
    for line in list(axes.lines):
        line.remove()
    order, count = np.argsort(axis.positions), len(outcomes.labels)
    for entrant in range(count):
        found = [outcomes.mean(points[at], entrant, metric) for at in order]
        means = scale_of(metric) * np.array([each.mean if each else np.nan for each in found])
        margins = scale_of(metric) * np.array([each.margin or np.nan if each else np.nan for each in found])
        x, look = np.array(axis.positions, dtype=float)[order], _look(entrant, axis)
        if not axis.is_numeric:
            x += (entrant - (count - 1) / 2) * 0.7 / count
        ends = np.column_stack([means - margins, means + margins, np.full(len(x), np.nan)]).ravel()
        axes.plot(
            np.repeat(x, 3), ends, color=look["color"], linewidth=0.8, marker="_", markersize=look["markersize"] + 1
        )
        axes.plot(x, means, **look)


def _scale(panels: list[Axes], metric: str) -> None:
    """All panels alike, so that they can be compared."""
    drawn = np.concatenate([np.asarray(line.get_ydata()) for axes in panels for line in axes.lines])
    drawn = drawn[~np.isnan(drawn)]
    least, most = (drawn.min(), drawn.max()) if len(drawn) else (0, 0)
    margin = (most - least) / 16 if most - least > 1e-9 * abs(most) else abs(most) / 20 or 1
    for axes in panels:
        axes.set_ylabel(title_of(metric))
        axes.set_ylim(least - margin, most + margin)
        axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))


def _short(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else f"\u2026{text[1 - most :]}"
