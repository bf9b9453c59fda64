"""`cluspr compare`. Heavy imports wait, so that `--help` is quick."""

import json
import sys
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluspr.algorithms.common.progress import show_progress
from cluspr.commands._guards import check_destination
from cluspr.commands._summary import figures, metrics_json, print_legend, print_table, say, usage_figures
from cluspr.commands.inputs import Inputs, ScenarioFile, takes_inputs
from cluspr.errors import InputError
from cluspr.model import Prices

if TYPE_CHECKING:
    from cluspr.model import Scenario
    from cluspr.sweeps.design.entrants import Entrant

commands = typer.Typer()

_TRAFFIC = "Mbit/s"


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
    from cluspr.judging.metrics import Metrics, Usage
    from cluspr.sweeps.running.tasks import Failure, attempt
    from cluspr.sweeps.trials import Trial

    check_destination(out, scenario_file, inputs.flows, inputs.nf_types)
    entrants = [_entrant(label) for label in algorithm or ()]
    scenario = _priced(inputs.load(scenario_file), core_price, hop_price, [each.options for each in entrants])
    entrants = entrants or [_entrant(label) for label in _suited(scenario, batches)]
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
        for entrant in entrants:
            # In this process and in turn, so that the times can be compared and a debugger can follow.
            outcome = attempt(Trial(case, entrant.name, entrant.options, inputs.seed))
            if isinstance(outcome, Failure):  # The other rows are still worth having.
                failures[f"{entrant.label}: {outcome.error}"] = outcome.error_type
                continue
            found = Metrics(**{each.name: outcome[each.name] for each in fields(Metrics)})
            used = Usage(**{each.name: outcome[each.name] for each in fields(Usage)})
            head, seconds = {"algorithm": entrant.label}, outcome["seconds"]
            rows.append(batch | head | metrics_json(case, found) | {"seconds": round(seconds, 3)} | asdict(used))
            shown = head | _with_traffic(figures(found, case), found.admitted_mbps) | usage_figures(used)
            table.append(({"batch": _time(batch["batch_s"])} if batch else {}) | shown | {"seconds": f"{seconds:.2f}"})
    if all(row["admitted"] in (1, None) for row in rows):
        table = [{title: text for title, text in shown.items() if title != _TRAFFIC} for shown in table]
    if as_json:
        print(json.dumps(rows))
    elif table:
        print_table(table)
        print_legend(table)
        say("")
        for line in _verdict(rows) if scenario.flows else ["There are no flows, so there is nothing to compare."]:
            say(line)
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
    scenario: "Scenario", core_price: float | None, hop_price: float | None, options: list[Mapping[str, Any]]
) -> "Scenario":
    """All rows are costed alike: by the flags, else by the scenario, else by the first algorithm that has prices."""
    prices: dict[str, float] = {}
    for name, flag in ("core_price", core_price), ("hop_price", hop_price), ("server_price", None):
        of_scenario = getattr(scenario.prices, name, None)
        stated = [
            flag,
            (of_scenario or None) if name == "server_price" else of_scenario,
            *(own.get(name) for own in options),
        ]
        if numbers := [price for price in stated if isinstance(price, int | float)]:
            prices[name] = numbers[0]
    are_whole = {"core_price", "hop_price"} <= prices.keys()
    if not are_whole and (core_price, hop_price) != (None, None):
        raise InputError("--core-price and --hop-price go together, as the scenario has no prices")
    return replace(scenario, prices=Prices(**prices)) if are_whole else scenario


def _time(time_s: float) -> str:
    """As --batch takes it."""
    return f"{time_s / 60:.0f}min" if time_s % 60 == 0 else f"{time_s:.12g}s"


def _with_traffic(shown: dict[str, str], admitted_mbps: float) -> dict[str, str]:
    """Admitting many small flows is not serving much traffic."""
    return {
        "admitted": shown["admitted"],
        _TRAFFIC: f"{admitted_mbps:,.{0 if admitted_mbps >= 1000 else 1 if admitted_mbps >= 10 else 3}f}",
    } | shown


def _verdict(rows: list[dict[str, Any]]) -> list[str]:
    """Who leads, over all batches. Leaving flows out saves instances and money, so those are compared among equals."""
    labels = list(dict.fromkeys(row["algorithm"] for row in rows))

    def leaders(among: list[str], figure: str, sign: int = 1) -> list[str]:
        sums = {label: sign * sum(row[figure] or 0 for row in rows if row["algorithm"] == label) for label in among}
        return [label for label in among if sums[label] >= max(sums.values()) - 1e-9]

    if len(labels) == 1:
        return ["Repeat --algorithm to set others beside it."]
    if not any(row["met"] for row in rows):
        return ["No algorithm serves any flow within its delay bound."]
    timely, on_average, by_99 = (leaders(labels, name) for name in ("met", "met_on_average", "met_by_99_percent"))
    is_agreed = timely == on_average == by_99
    proviso = "" if is_agreed else ", if no packet waits in a queue"
    if len(timely) == 1:
        lines = [f"{timely[0]} serves the most flows within their delay bounds{proviso or ', with queues too'}."]
    else:
        figure, least = ("instances", "Fewest instances") if rows[0]["cost"] is None else ("cost", "Cheapest")
        who = "All" if timely == labels else _listed(timely)
        best = _listed(leaders(leaders(timely, "admitted"), figure, -1))
        lines = [f"{who} serve equally many flows within their delay bounds{proviso}. {least} of them: {best}."]
    if not is_agreed:
        mean, most = (
            "no algorithm leads" if each == labels else f"{_listed(each)} lead{'s' * (len(each) == 1)}"
            for each in (on_average, by_99)
        )
        lines.append(f"With queues, {mean} on average, and {'' if mean == most else f'{most} '}by 99% of packets.")
    return [*lines, "This is one sample. `cluspr sweep` runs many seeds, and says when a difference is within chance."]


def _listed(labels: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(labels[:-1]), labels[-1])))


def _entrant(label: str) -> "Entrant":
    """A name and its options, checked before anything runs."""
    from cluspr.algorithms import check_options
    from cluspr.sweeps.design.entrants import Entrant

    entrant = Entrant.parse(label)
    check_options(entrant.name, entrant.options)
    return entrant
