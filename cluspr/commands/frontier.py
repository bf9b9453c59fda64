"""`cluspr frontier`. Heavy imports wait, so that `--help` is quick."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluspr.algorithms.common.options import parse_options
from cluspr.algorithms.common.progress import show_progress
from cluspr.commands._summary import figures, print_legend, print_table, say
from cluspr.commands.inputs import Inputs, ScenarioFile, takes_inputs
from cluspr.errors import InputError

if TYPE_CHECKING:
    from cluspr.algorithms.plus.offline.frontier import Point
    from cluspr.model import Scenario

commands = typer.Typer()


@commands.command()
@takes_inputs
def frontier(
    inputs: Inputs,
    scenario_file: ScenarioFile,
    instances: Annotated[
        list[int] | None,
        typer.Option(min=0, help="A budget; repeat for each row.  [default: seven, from the minimum to half more]"),
    ] = None,
    effort: Annotated[float, typer.Option(help="How long cluspr-plus searches at each budget.")] = 0.4,
    seed: Annotated[int, typer.Option(min=0, help="The same seed and effort give the same table.")] = 0,
    bound: Annotated[bool, typer.Option("--bound", help="Add a proven upper bound on flows met.")] = False,
    queueing: Annotated[
        str | None,
        typer.Option(metavar="mean|p99", help="Plan with waiting counted: its mean, or its 99th percentile."),
    ] = None,
    option: Annotated[
        list[str] | None, typer.Option("--option", "-O", metavar="NAME=VALUE", help="Another option of cluspr-plus.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the table, the plot and the plans.")] = Path("frontier"),
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show what each extra instance buys, as a table and a plot."""
    from cluspr import formats
    from cluspr.algorithms.plus.offline import frontier as budgets
    from cluspr.formats.writing import write_bytes

    if file := next((path for path in (out, *out.parents) if path.exists() and not path.is_dir()), None):
        raise InputError(f"--out {out} must be a folder, and {file} is a file")
    defaults, options = {"seed": seed, "effort": effort, "bound": bound}, parse_options(option, queueing=queueing)
    if "instances" in options:
        raise InputError("give each budget as --instances N, and not as an option")
    scenario = inputs.load(scenario_file)
    if not scenario.flows:
        raise InputError(f"{scenario_file} has no flows, so instances buy nothing")
    show_progress()
    points = []
    for point in budgets.frontier(scenario, instances or (), **{**defaults, **options}):
        points.append(point)
        formats.save(point.plan, out / f"plan-{point.budget}.json")
        if sys.stderr.isatty():
            say(f"Planned with a budget of {point.budget}", err=True)

    rows = [_row(point) for point in points]
    formats.write_csv(out / "frontier.csv", list(rows[0]), [list(row.values()) for row in rows])
    for image_format in ("png", "svg"):
        write_bytes(out / f"frontier.{image_format}", budgets.draw(points, image_format))
    if as_json:
        print(json.dumps(rows))
        return
    print_table(table := [_shown(point, scenario) for point in points])
    print_legend(table)
    if aim := options.get("queueing"):
        say(f"These plans aim at the column '{'by 99%' if aim == 'p99' else 'on average'}', so the gains are in that.")
    say("")
    say(f"Wrote frontier.csv, frontier.png, frontier.svg and each budget's plan to {out}")


def _row(point: "Point") -> dict[str, Any]:
    names = ("instances", "admitted", "met", "mean_normalised_delay", "worst_normalised_delay")
    return {
        "budget": point.budget,
        **{name: getattr(point.found, name) for name in names},
        "met_per_instance": point.met_per_instance,
        "met_bound": point.plan.details.get("met_bound"),
        "met_on_average": point.found.met_on_average,
        "met_by_99_percent": point.found.met_by_99_percent,
    }


def _shown(point: "Point", scenario: "Scenario") -> dict[str, str]:
    shown, most = figures(point.found, scenario), point.plan.details.get("met_bound")
    return {
        "budget": str(point.budget),
        "used": shown["instances"],
        "admitted": shown["admitted"],
        "met": shown["met"],
        **({} if most is None else {"bound": f"{most:.1%}"}),
        "flows met an instance": "-" if point.met_per_instance is None else f"{point.met_per_instance:+.2f}",
        "on average": shown["on average"],
        "by 99%": shown["by 99%"],
        "mean delay": shown["mean delay"],
        "worst delay": shown["worst delay"],
    }
