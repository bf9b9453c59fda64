"""index.html: one file with each metric's plot, its means, and the differences between algorithms."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from itertools import combinations, islice, product
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from cluspr.sweeps.design.settings import text_of
from cluspr.sweeps.outcomes import Outcomes
from cluspr.sweeps.output import plots, wording

_MOST_ROWS = 100


def render_page(
    outcomes: Outcomes, svgs: Mapping[str, bytes], main: Sequence[str], command: str, record: Mapping[str, Any]
) -> str:
    templates = Environment(
        loader=PackageLoader("cluspr.sweeps"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    templates.filters["text"] = text_of
    grid = outcomes.grid
    return templates.get_template("sweep.html").render(
        sweep=grid.sweep,
        scenario=grid.sweep.scenario if isinstance(grid.sweep.scenario, str) else None,
        labels=outcomes.labels,
        columns=outcomes.columns,
        trials=len(grid.cells) * grid.sweep.seeds,
        notes=grid.notes,
        failures=list(wording.failures(outcomes)),
        sections=[_section(outcomes, name, svgs[name]) for name in dict.fromkeys([*main, *svgs])],
        hidden_panels=max(plots.panel_count(outcomes) - plots.MOST_PANELS, 0),
        is_wide=plots.panel_count(outcomes) > 1,
        is_cut=len(grid.points) * max(len(outcomes.labels) * (len(outcomes.labels) - 1) // 2, 1) > _MOST_ROWS,
        command=command,
        record=record,
    )


def _section(outcomes: Outcomes, metric: str, svg: bytes) -> dict[str, Any]:
    style, labels = wording.Style.of(outcomes, metric), outcomes.labels
    points, entrants = range(len(outcomes.grid.points)), range(len(labels))
    means = [
        (
            outcomes.varied(point),
            [(style.text(outcomes.mean(point, each, metric)), outcomes.left_out(point, each)) for each in entrants],
        )
        for point in points[:_MOST_ROWS]
    ]
    pairs = [
        (labels[one], labels[other], outcomes.varied(point), style.text(found.found, signed=True), found.verdict)
        for (one, other), point in islice(product(combinations(entrants, 2), points), _MOST_ROWS)
        if (found := outcomes.difference(point, one, other, metric))
    ]
    return {
        "metric": metric,
        "title": wording.title_of(metric),
        "picture": b64encode(svg).decode(),
        "findings": list(wording.findings(outcomes, metric)),
        "means": means,
        "pairs": pairs,
    }
