"""`cluspr compare`. Heavy imports wait, so that `--help` is quick."""

import json
import sys
import time
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluspr.algorithms.common.options import parse_options
from cluspr.algorithms.common.progress import show_progress
from cluspr.commands._guards import blaming, check_destination
from cluspr.commands._summary import figures, metrics_json, print_legend, print_table, say, usage_figures
from cluspr.commands.inputs import Inputs, ScenarioFile, takes_inputs
from cluspr.errors import ClusprError, InputError
from cluspr.model import Prices

if TYPE_CHECKING:
    from cluspr.model import Plan, Scenario

commands = typer.Typer()


@commands.command()
@takes_inputs
def compare(
    inputs: Inputs,
    scenario_file: ScenarioFile,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[,OPTION=VALUE...]",
            help="Repeat for each row.  [default: all that suit the scenario, except ilp]",
        ),
    ] = None,
    batches: Annotated[
        bool, typer.Option("--batches", help="Plan the flows of each arrival time on their own, in turn.")
    ] = False,
    core_price: Annotated[float | None, typer.Option(min=0, help="What a core in use costs for an hour.")] = None,
    hop_price: Annotated[float | None, typer.Option(min=0, help="What a Mbit/s over a link costs for an hour.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the table to this file.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Run several algorithms on one scenario, and set their figures side by side."""
    from cluspr import formats
    from cluspr.formats.scenario.flows import batches_of
    from cluspr.judging.metrics import metrics, usage

    check_destination(out, scenario_file, inputs.flows, inputs.nf_types)
    entrants = [(label, *_entrant(label)) for label in algorithm or ()]
    scenario = _priced(inputs.load(scenario_file), core_price, hop_price, [options for *_, options in entrants])
    entrants = entrants or [(label, *_entrant(label)) for label in _suited(scenario, batches)]
    cases: list[tuple[dict[str, float], Scenario]] = [({}, scenario)]
    if batches and scenario.flows:
        cases = [
            ({"batch_s": at_s}, replace(scenario, flows=flows)) for at_s, flows in batches_of(scenario.flows).items()
        ]
    rows: list[dict[str, Any]] = []
    show_progress()
    table, failures = [], {}
    import_module("scipy.sparse.csgraph")  # Or the first row's time would include loading it.
    for number, (batch, case) in enumerate(cases, start=1):
        if batch and sys.stderr.isatty():
            say(f"Planning batch {number} of {len(cases)}", err=True)
        for label, name, options in entrants:
            started_s = time.perf_counter()
            try:
                result = _run(case, name, inputs.seed, options)
            except ClusprError as error:  # The other rows are still worth having.
                failures[f"{label}: {error}"] = type(error)
                continue
            seconds, found, used = time.perf_counter() - started_s, metrics(case, result), usage(case, result)
            row = {"algorithm": label, **metrics_json(case, found), "seconds": round(seconds, 3), **asdict(used)}
            rows.append(batch | row)
            shown = {"algorithm": label, **figures(found, case), **usage_figures(used), "seconds": f"{seconds:.2f}"}
            table.append(({"batch": _time(batch["batch_s"])} if batch else {}) | shown)
    if as_json:
        print(json.dumps(rows))
    elif table:
        print_table(table)
        print_legend(table)
        say("")
        say(_verdict(rows) if scenario.flows else "There are no flows, so there is nothing to compare.")
    if out and rows:
        formats.write_csv(out, list(rows[0]), [list(row.values()) for row in rows])
    if failures:
        raise next(iter(failures.values()))("; ".join(failures))


def _suited(scenario: "Scenario", batches: bool) -> list[str]:
    from cluspr import algorithms

    if scenario.online and not batches:
        return list(algorithms.ONLINE)
    names = [name for name in algorithms.OFFLINE if name != "ilp"]
    by_cost = [name for name in names if scenario.prices and algorithms.takes_option(name, "objective")]
    return [*names, *(f"{name},objective=cost" for name in by_cost)]


def _priced(
    scenario: "Scenario", core_price: float | None, hop_price: float | None, options: list[dict[str, Any]]
) -> "Scenario":
    """All rows are costed alike: by the flags, else by the scenario, else by the first algorithm that has prices."""
    prices: dict[str, float] = {}
    for name, flag in ("core_price", core_price), ("hop_price", hop_price):
        stated = [flag, getattr(scenario.prices, name, None), *(own.get(name) for own in options)]
        if numbers := [price for price in stated if isinstance(price, int | float)]:
            prices[name] = numbers[0]
    if len(prices) == 1 and (core_price, hop_price) != (None, None):
        raise InputError("--core-price and --hop-price go together, as the scenario has no prices")
    return replace(scenario, prices=Prices(**prices)) if len(prices) == 2 else scenario


def _time(time_s: float) -> str:
    """As --batch takes it."""
    return f"{time_s / 60:.0f}min" if time_s % 60 == 0 else f"{time_s:.12g}s"


def _verdict(rows: list[dict[str, Any]]) -> str:
    """Who leads, over all batches. Leaving flows out saves instances and money, so those are compared among equals."""
    labels = list(dict.fromkeys(row["algorithm"] for row in rows))

    def leaders(among: list[str], figure: str, sign: int) -> list[str]:
        sums = {label: sign * sum(row[figure] for row in rows if row["algorithm"] == label) for label in among}
        return [label for label in among if sums[label] >= max(sums.values()) - 1e-9]

    if len(labels) == 1:
        return "Repeat --algorithm to set others beside it."
    timely = leaders(labels, "met", 1)
    if not any(row["met"] for row in rows):
        return "No algorithm serves any flow within its delay bound."
    if len(timely) == 1:
        return f"{timely[0]} serves the most flows within their delay bounds."
    figure, least = ("instances", "Fewest instances") if rows[0]["cost"] is None else ("cost", "Cheapest")
    who = "All" if timely == labels else _listed(timely)
    best = _listed(leaders(leaders(timely, "admitted", 1), figure, -1))
    return f"{who} serve equally many flows within their delay bounds. {least} of them: {best}."


def _listed(labels: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(labels[:-1]), labels[-1])))


def _entrant(label: str) -> tuple[str, dict[str, Any]]:
    """A name and its options, checked before anything runs."""
    from cluspr.algorithms import check_options

    name, *pairs = label.split(",")
    if not all("=" in pair for pair in pairs):
        raise InputError(f"{label!r}: commas set off options, as in cluspr,k=1; repeat --algorithm for each algorithm")
    options = parse_options(pairs)
    check_options(name, options)
    return name, options


def _run(scenario: "Scenario", name: str, seed: int, options: dict[str, Any]) -> "Plan":
    from cluspr import algorithms
    from cluspr.judging.check import check as find_faults
    from cluspr.running import planning, simulator

    if algorithms.takes_option(name, "seed"):
        options = {"seed": seed, **options}
    with blaming(name):
        result = (simulator.simulate if algorithms.is_online(name) else planning.plan)(scenario, name, **options)
    if faults := find_faults(scenario, result):
        raise ClusprError(f"its plan is not valid: {faults[0]}")
    return result
