"""How metrics, points and estimates are put for people."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from cluspr.sweeps.design.settings import text_of
from cluspr.sweeps.estimates import Estimate
from cluspr.sweeps.outcomes import Outcomes
from topologies.errors import counted

# A title that ends in (%) is of a share. A metric that is not here goes by its name.
_TITLES = {
    "admitted": "Flows admitted (%)",
    "met": "Flows met (%)",
    "met_on_average": "Met with queues, on average (%)",
    "met_by_99_percent": "Met by 99% of packets (%)",
    "admitted_mbps": "Admitted traffic (Mbit/s)",
    "mean_normalised_delay": "Mean normalised delay",
    "worst_normalised_delay": "Worst normalised delay",
    "mean_instances": "Mean instances running",
    "longest_wait_s": "Longest wait for admission (s)",
    "traffic_hops_mbps": "Traffic \u00d7 hops (Mbit/s)",
    "fullest_link": "Fullest link (%)",
    "cost": "Cost of an hour",
    "seconds": "Planning time (s)",
    "measured_met_on_average": "Measured: met on average (%)",
    "measured_met_by_99_percent": "Measured: met by 99% (%)",
    "measured_delay_ms": "Measured mean delay (ms)",
    "planned_delay_ms": "Planned mean delay (ms)",
    "median_error_ms": "Measured less planned, median (ms)",
    "p95_error_ms": "Measured less planned, p95 (ms)",
    "loss_share": "Packets lost (%)",
}


def title_of(metric: str) -> str:
    return _TITLES.get(metric) or metric.replace("_", " ").capitalize()


def scale_of(metric: str) -> int:
    return 100 if title_of(metric).endswith("(%)") else 1


def place_of(outcomes: Outcomes, point: int) -> str:
    return ", ".join(f"{name}={text_of(value)}" for name, value in outcomes.varied(point).items())


@dataclass(frozen=True, slots=True)
class Style:
    """One metric's figures all get as many decimals."""

    scale: int
    digits: int

    @classmethod
    def of(cls, outcomes: Outcomes, metric: str) -> "Style":
        scale = scale_of(metric)
        if not (largest := scale * outcomes.largest(metric)):
            return cls(scale, 1)
        return cls(scale, min(max(2 - math.floor(math.log10(largest)), int(largest < 1000)), 6))

    def text(self, found: Estimate | None, *, signed: bool = False) -> str:
        if found is None:
            return "-"
        text = Estimate(self.scale * found.mean, found.margin and self.scale * found.margin).text(self.digits)
        return "+" * (signed and text[0] != "-") + text


def main_metrics(outcomes: Outcomes, defaults: Iterable[str]) -> list[str]:
    """Those that the terminal and the LaTeX table show. Online, `instances` counts all that ever ran, and gives way."""
    known = outcomes.known_metrics
    hidden = {"instances"} if "mean_instances" in known else set()
    return [name for name in outcomes.grid.sweep.metrics or (n for n in defaults if n not in hidden) if name in known]


def table_of(outcomes: Outcomes, metrics: Sequence[str]) -> Iterator[tuple[list[str], list[str], int]]:
    """For each point and algorithm: the varied values and its label, its figures, and how many seeds are left out."""
    styles = {metric: Style.of(outcomes, metric) for metric in metrics}
    for point in range(len(outcomes.grid.points)):
        for entrant, label in enumerate(outcomes.labels):
            figures = [style.text(outcomes.mean(point, entrant, metric)) for metric, style in styles.items()]
            yield [*map(text_of, outcomes.varied(point).values()), label], figures, outcomes.left_out(point, entrant)


def findings(outcomes: Outcomes, metric: str) -> Iterator[str]:
    """A sentence for the first algorithm against each other one."""
    first, *others = outcomes.labels
    points = range(len(outcomes.grid.points))
    for other, label in enumerate(others, start=1):
        differences = [outcomes.difference(point, 0, other, metric) for point in points]
        places: dict[str, list[int]] = {}
        for point, each in enumerate(differences):
            places.setdefault(each.verdict if each and each.seeds > 1 else "too few seeds", []).append(point)
        if len(points) == 1 and differences[0]:
            said = f"{Style.of(outcomes, metric).text(differences[0].found, signed=True)}, {next(iter(places))}"
        else:
            said = "; ".join(f"{verdict} {_where(outcomes, among)}".strip() for verdict, among in places.items())
        yield f"{first} against {label}: {said}."


def _where(outcomes: Outcomes, points: list[int]) -> str:
    if len(points) == (count := len(outcomes.grid.points)):
        return "throughout" * (count > 1)
    if len(outcomes.columns) > 1 or len(points) > 6:
        return f"at {place_of(outcomes, points[0])}" if len(points) == 1 else f"at {len(points)} of {count} points"
    values = (text_of(outcomes.grid.points[point].values[0]) for point in points)
    return f"at {outcomes.columns[0]}={', '.join(values)}"


def failures(outcomes: Outcomes) -> Iterator[str]:
    """A line for each algorithm and way of failing, with the first cause."""
    grid = outcomes.grid
    counts: Counter[tuple[int, str]] = Counter()
    examples: dict[tuple[int, str], str] = {}
    users: dict[int, dict[int, int]] = {}
    for point, cells in enumerate(grid.index):
        for entrant, cell in enumerate(cells):
            users.setdefault(cell, {}).setdefault(entrant, point)
    for (cell, seed), (status, error) in sorted(outcomes.failures.items()):
        for entrant, point in users[cell].items():
            counts[entrant, status] += 1
            place = ", ".join(filter(None, (place_of(outcomes, point), f"seed {seed}")))
            examples.setdefault((entrant, status), f"At {place}: {error}")
    for (entrant, status), count in sorted(counts.items()):
        yield f"{outcomes.labels[entrant]}: {counted(count, 'trial')} left out ({status}). {examples[entrant, status]}"
