"""The kinds of plot that the figures are made of. Each draws every arm of one experiment on one set of axes."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from numpy.typing import ArrayLike, NDArray

from cluspr.experiments.runs.suite import Experiment, Results
from cluspr.experiments.runs.trials import SLOT_S, Outcome
from cluspr.sweeps.estimates import estimate, margins

# Okabe and Ito's palette, which readers with colour blindness can tell apart. Dashes do the same in print.
_COLOURS = ("#0072b2", "#d55e00", "#cc79a7", "#e69f00", "#56b4e9")
_PLUS_COLOUR = "#009e73"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


@dataclass(frozen=True, slots=True)
class Series:
    label: str
    colour: str
    dashes: object
    outcomes: list[Outcome]


Panel = Callable[[Axes, Sequence[Series]], None]


def series_of(experiment: Experiment, results: Results) -> Iterator[Series]:
    for position, arm in enumerate(experiment.arms):
        colour = _PLUS_COLOUR if arm.algorithm.endswith("-plus") else _COLOURS[position]
        yield Series(arm.label, colour, _DASHES[position], results.outcomes(experiment.name, arm.label))


def bars(measure: str, label: str, digits: int = 1) -> Panel:
    def draw(axes: Axes, arms: Sequence[Series]) -> None:
        found = [estimate(outcome.measures[measure] for outcome in arm.outcomes) for arm in arms]
        whiskers = [one.margin or 0 for one in found]
        drawn = axes.bar(
            [
                arm.label.replace("alpha = ", "alpha\n").replace("-plus", "-\nplus").replace("No ", "No\n")
                for arm in arms
            ],
            [one.mean for one in found],
            yerr=whiskers if any(whiskers) else None,
            color=[arm.colour for arm in arms],
            capsize=3,
            width=0.65,
        )
        axes.bar_label(drawn, [f"{one.mean:.{digits}f}" for one in found], padding=2)
        axes.set_ylabel(label)
        axes.set_ylim(0, 1.12 * max(one.mean + margin for one, margin in zip(found, whiskers, strict=True)))
        axes.grid(axis="x", visible=False)

    return draw


def distribution(of_flow: Callable[[NDArray, NDArray], NDArray], label: str, *, log: bool = False) -> Panel:
    """The cumulative distribution, over admitted flows, of a function of their delay and shortest-path delay."""

    def samples(outcome: Outcome) -> NDArray:
        _, delay_ms, shortest_ms = zip(*outcome.flows, strict=True)
        return np.sort(of_flow(np.array(delay_ms), np.array(shortest_ms)).round(6))

    def draw(axes: Axes, arms: Sequence[Series]) -> None:
        by_arm = [[samples(outcome) for outcome in arm.outcomes] for arm in arms]
        steps = np.unique(np.concatenate([values for by_seed in by_arm for values in by_seed]))
        for arm, by_seed in zip(arms, by_arm, strict=True):
            shares = [100 * np.searchsorted(values, steps, side="right") / len(values) for values in by_seed]
            _line(axes, arm, steps, shares, step=True)
        axes.set(xlabel=label, ylabel="Admitted flows at or below (%)", ylim=(0, 102))
        if log:
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend(loc="lower right")

    return draw


def utilisation(label: str = "Utilisation (%)") -> Panel:
    def draw(axes: Axes, arms: Sequence[Series]) -> None:
        ranks = np.linspace(0, 100, 101)
        for arm in arms:
            loads = [[percent for _, _, percent in outcome.instances] for outcome in arm.outcomes]
            _line(axes, arm, ranks, [np.percentile(by_instance, ranks) for by_instance in loads])
        axes.set(xlabel="Instances, least loaded first (%)", ylabel=label, ylim=(0, 102))
        axes.legend(loc="best")

    return draw


def timeline(column: int, label: str) -> Panel:
    def draw(axes: Axes, arms: Sequence[Series]) -> None:
        for arm in arms:
            slots = min(len(outcome.timeline) for outcome in arm.outcomes)
            counts = [[row[column] for row in outcome.timeline[:slots]] for outcome in arm.outcomes]
            _line(axes, arm, np.arange(1, slots + 1), counts)
        axes.set(xlabel=f"Time slot ({SLOT_S} s)", ylabel=label, ylim=(0, None))
        axes.legend(loc="lower right")

    return draw


def instance_counts(column: int, label: str) -> Panel:
    """Instances by type (column 0) or by node (column 1)."""

    def draw(axes: Axes, arms: Sequence[Series]) -> None:
        by_arm = [[Counter(row[column] for row in outcome.instances) for outcome in arm.outcomes] for arm in arms]
        names = sorted({str(name) for by_seed in by_arm for counts in by_seed for name in counts})
        width = 0.8 / len(arms)
        for position, (arm, by_seed) in enumerate(zip(arms, by_arm, strict=True)):
            found = [estimate(counts[name] for counts in by_seed) for name in names]
            centres = np.arange(len(names)) - 0.4 + (position + 0.5) * width
            whiskers = [one.margin or np.nan for one in found]
            axes.bar(centres, [one.mean for one in found], width, yerr=whiskers, color=arm.colour, label=arm.label)
        axes.set_xticks(range(len(names)), names)
        axes.set(xlabel=label, ylabel="Instances", ylim=(0, 1.25 * axes.get_ylim()[1]))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(axis="x", visible=False)
        axes.legend(loc="upper center", ncols=3, columnspacing=0.8, handlelength=1)

    return draw


def _line(axes: Axes, arm: Series, x: NDArray, by_seed: Sequence[ArrayLike], *, step: bool = False) -> None:
    values = np.array(by_seed, dtype=float)
    means, spread = values.mean(axis=0), margins(values)
    style = "steps-post" if step else "default"
    axes.plot(x, means, label=arm.label, color=arm.colour, linestyle=arm.dashes, drawstyle=style)
    low, high = means - spread, means + spread
    axes.fill_between(x, low, high, step="post" if step else None, color=arm.colour, alpha=0.18, linewidth=0)
