"""`cluspr plan`, `simulate`, `compare`, `check` and `explain`. Heavy imports wait, so that `--help` is quick."""

import contextlib
import json
import os
import time
import traceback
from collections.abc import Iterator
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluspr.algorithms.common.options import parse_options
from cluspr.commands._summary import figures, print_summary, print_table, say
from cluspr.commands.inputs import Inputs, ScenarioFile, takes_inputs
from cluspr.errors import ClusprError, InputError

if TYPE_CHECKING:
    from cluspr.model import Plan, Scenario

commands = typer.Typer()

_FAULTS_SHOWN = 20
_OWN = "or your own as FILE.py:NAME or MODULE:NAME"

Out = Annotated[Path | None, typer.Option(metavar="PLAN", help="Write the plan to this JSON file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Routes = Annotated[int | None, typer.Option("--k", help="ClusPR: routes kept at each stage.  [default: 3]")]
Clusters = Annotated[int | None, typer.Option(help="ClusPR: access clusters.  [default: by Dunn's index]")]
NoBalance = Annotated[bool, typer.Option("--no-balance", help="ClusPR: take the shortest route, whatever its load.")]
Extra = Annotated[
    list[str] | None,
    typer.Option("--option", "-O", metavar="NAME=VALUE", help="Any option of the algorithm. VALUE is JSON or text."),
]


@commands.command()
@takes_inputs
def plan(
    inputs: Inputs,
    scenario_file: ScenarioFile,
    algorithm: Annotated[str, typer.Option(help=f"cluspr, cluspr-plus, ilp, e2, deploying, {_OWN}.")] = "cluspr",
    out: Out = None,
    sizing: Annotated[str | None, typer.Option(help="ClusPR: one-group (default), proportional or per-group.")] = None,
    clusters: Clusters = None,
    threshold: Annotated[
        float | None, typer.Option(help="ClusPR, per-group: share an instance loaded below this.  [default: 0.5]")
    ] = None,
    weights: Annotated[
        str | None, typer.Option(help="ClusPR: rank nodes by paths (default) or unserved flows.")
    ] = None,
    k: Routes = None,
    no_balance: NoBalance = False,
    instances: Annotated[int | None, typer.Option(help="cluspr-plus: the instance budget.")] = None,
    effort: Annotated[float | None, typer.Option(help="cluspr-plus: how long to search.  [default: 1]")] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="S", help="cluspr-plus, ilp: seconds to spend.")] = None,
    bound: Annotated[bool, typer.Option("--bound", help="cluspr-plus: prove an upper bound on flows met.")] = False,
    option: Extra = None,
    as_json: AsJson = False,
) -> None:
    """Place instances and route all of a scenario's flows at once."""
    from cluspr import planning

    options = parse_options(
        option,
        sizing=sizing,
        clusters=clusters,
        threshold=threshold,
        weights=weights,
        k=k,
        balance=False if no_balance else None,
        instances=instances,
        effort=effort,
        time_limit_s=time_limit,
        bound=bound or None,
    )
    _check_destination(out, scenario_file, inputs.flows, inputs.nf_types)
    scenario = inputs.load(scenario_file)
    with _blaming(algorithm):
        result = planning.plan(scenario, algorithm, **{"seed": inputs.seed, **options})
    _deliver(scenario, result, out, as_json)


@commands.command()
@takes_inputs
def simulate(
    inputs: Inputs,
    scenario_file: ScenarioFile,
    algorithm: Annotated[str, typer.Option(help=f"icluspr, icluspr-plus, {_OWN}.")] = "icluspr",
    alpha: Annotated[
        float | None, typer.Option(help="ClusPR: reuse an instance whose free share is above this.  [default: 0.4]")
    ] = None,
    slot: Annotated[
        float | None, typer.Option(metavar="S", help="ClusPR: seconds between decisions, or 0.  [default: 40]")
    ] = None,
    out: Out = None,
    clusters: Clusters = None,
    k: Routes = None,
    no_balance: NoBalance = False,
    option: Extra = None,
    as_json: AsJson = False,
) -> None:
    """Run an online algorithm as a scenario's flows arrive and leave."""
    from cluspr import simulator

    balance = False if no_balance else None
    options = parse_options(option, alpha=alpha, slot_s=slot, clusters=clusters, k=k, balance=balance)
    _check_destination(out, scenario_file, inputs.flows, inputs.nf_types)
    scenario = inputs.load(scenario_file)
    if scenario.flows and not scenario.online:
        say("cluspr: the flows have no arrival times, so all arrive together and stay", err=True)
    with _blaming(algorithm):
        result = simulator.simulate(scenario, algorithm, **options)
    _deliver(scenario, result, out, as_json)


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
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the table to this file.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run several algorithms on one scenario, and set their figures side by side."""
    from cluspr import algorithms, formats
    from cluspr.metrics import metrics

    _check_destination(out, scenario_file, inputs.flows, inputs.nf_types)
    scenario = inputs.load(scenario_file)
    suited = list(algorithms.ONLINE) if scenario.online else [name for name in algorithms.OFFLINE if name != "ilp"]
    entrants = [(label, *_entrant(label)) for label in algorithm or suited]
    rows: list[dict[str, Any]] = []
    table, failures = [], []
    import_module("scipy.sparse.csgraph")  # Or the first row's time would include loading it.
    for label, name, options in entrants:
        started_s = time.perf_counter()
        try:
            result = _run(scenario, name, inputs.seed, options)
        except ClusprError as error:  # The other rows are still worth having.
            failures.append(type(error)(f"{label}: {error}"))
            continue
        seconds, found = time.perf_counter() - started_s, metrics(scenario, result)
        rows.append({"algorithm": label, **asdict(found), "seconds": round(seconds, 3)})
        table.append({"algorithm": label, **figures(found), "seconds": f"{seconds:.2f}"})
    if as_json:
        print(json.dumps(rows))
    elif table:
        print_table(table)
    if out and rows:
        formats.write_csv(out, list(rows[0]), [list(row.values()) for row in rows])
    if failures:
        raise type(failures[0])("; ".join(map(str, failures)))


@commands.command()
@takes_inputs
def check(
    inputs: Inputs,
    scenario_file: ScenarioFile,
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan file, from any program.")],
    as_json: AsJson = False,
) -> None:
    """Check a plan against its scenario, and print its figures. Exits 1 if it has faults."""
    from cluspr import formats
    from cluspr.check import check as find_faults

    scenario = inputs.load(scenario_file)
    given = formats.load_plan(plan_file)
    if not (faults := find_faults(scenario, given)):
        if not as_json:
            say("The plan is valid.")
        _deliver(scenario, given, None, as_json)
        return
    if as_json:
        print(json.dumps({"faults": faults}))
    else:
        for fault in faults[:_FAULTS_SHOWN]:
            say(fault)
    more = " (--json lists all)" if len(faults) > _FAULTS_SHOWN and not as_json else ""
    raise ClusprError(f"{plan_file} has {len(faults)} fault{'s' * (len(faults) > 1)}{more}")


@commands.command()
@takes_inputs
def explain(
    inputs: Inputs,
    scenario_file: ScenarioFile,
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan for that scenario.")],
    flow: Annotated[str, typer.Argument(metavar="FLOW", help="The flow's id.")],
) -> None:
    """Show one flow's route and delay, and why it was rejected or is late."""
    from cluspr import formats
    from cluspr.explain import explain as explanation

    scenario = inputs.load(scenario_file)
    for line in explanation(scenario, formats.load_plan(plan_file), flow).split("\n"):
        say(line)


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
    from cluspr import algorithms, planning, simulator
    from cluspr.check import check as find_faults

    if algorithms.takes_option(name, "seed"):
        options = {"seed": seed, **options}
    with _blaming(name):
        result = (simulator.simulate if algorithms.is_online(name) else planning.plan)(scenario, name, **options)
    if faults := find_faults(scenario, result):
        raise ClusprError(f"its plan is not valid: {faults[0]}")
    return result


@contextlib.contextmanager
def _blaming(algorithm: str) -> Iterator[None]:
    """Turn a failure in a user's algorithm into a message that names the line of theirs at which it happened."""
    from cluspr.algorithms import OFFLINE, ONLINE

    try:
        yield
    except Exception as error:
        ours = (f"{Path(__file__).parent.parent}{os.sep}", "<", contextlib.__file__)
        theirs = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
        if algorithm in OFFLINE or algorithm in ONLINE or not theirs or isinstance(error, InputError):
            raise
        # The deepest line in the file that was entered first, and so not one in a library that it calls.
        last = [frame for frame in theirs if frame.filename == theirs[0].filename][-1]
        raise ClusprError(f"{last.filename}, line {last.lineno}: {type(error).__name__}: {error}") from error


def _check_destination(out: Path | None, *inputs: str | None) -> None:
    """Fail before a long search rather than after it."""
    if out is None:
        return
    if out.is_dir():
        raise InputError(f"--out {out} is a directory; name a file")
    if out.exists() and any(name and os.path.exists(name) and out.samefile(name) for name in inputs):
        raise InputError(f"--out {out} would overwrite an input")


def _deliver(scenario: "Scenario", result: "Plan", out: Path | None, as_json: bool) -> None:
    from cluspr import formats
    from cluspr.metrics import metrics

    if out:
        formats.save(result, out)
    found = metrics(scenario, result)
    if as_json:
        print(json.dumps({"algorithm": result.algorithm, **asdict(found), "details": result.details}, default=str))
        return
    print_summary(scenario, result, found)
    if out:
        say(f"Wrote {out}")
