"""`cluspr plan`, `simulate`, `check` and `explain`. Heavy imports wait, so that `--help` is quick."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluspr.algorithms.common.options import parse_options
from cluspr.algorithms.common.progress import show_progress
from cluspr.commands._guards import blaming, check_destination
from cluspr.commands._summary import metrics_json, print_summary, say
from cluspr.commands.inputs import Inputs, ScenarioFile, takes_inputs
from cluspr.errors import ClusprError, InputError
from cluspr.model import Prices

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
    algorithm: Annotated[
        str, typer.Option(help=f"cluspr, cluspr-plus, ilp, e2, deploying, viterbi, {_OWN}.")
    ] = "cluspr",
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
    from cluspr.running import planning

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
    check_destination(out, scenario_file, inputs.flows, inputs.nf_types)
    scenario = inputs.load(scenario_file)
    show_progress()
    with blaming(algorithm):
        result = planning.plan(scenario, algorithm, **{"seed": inputs.seed, **options})
    _deliver(scenario, result, out, as_json, options)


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
    from cluspr.algorithms import takes_option
    from cluspr.running import simulator

    balance = False if no_balance else None
    options = parse_options(option, alpha=alpha, slot_s=slot, clusters=clusters, k=k, balance=balance)
    check_destination(out, scenario_file, inputs.flows, inputs.nf_types)
    scenario = inputs.load(scenario_file)
    if scenario.flows and not scenario.online:
        say("cluspr: the flows have no arrival times, so all arrive together and stay", err=True)
    show_progress()
    with blaming(algorithm):
        if inputs.seed and takes_option(algorithm, "seed"):
            options = {"seed": inputs.seed, **options}
        result = simulator.simulate(scenario, algorithm, **options)
    _deliver(scenario, result, out, as_json, options)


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
    from cluspr.judging.check import check as find_faults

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
    verdict = f"{plan_file} has {len(faults)} fault{'s' * (len(faults) > 1)}{more}"
    advice = inputs.seed_advice(scenario_file, scenario, given)
    raise ClusprError(f"{verdict}. {advice}" if advice else verdict)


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
    from cluspr.judging.explain import explain as explanation

    scenario = inputs.load(scenario_file)
    given = formats.load_plan(plan_file)
    if advice := inputs.seed_advice(scenario_file, scenario, given):
        raise InputError(f"{plan_file} is not valid for this scenario. {advice}")
    for line in explanation(scenario, given, flow).split("\n"):
        say(line)


def _deliver(
    scenario: "Scenario", result: "Plan", out: Path | None, as_json: bool, options: Mapping[str, Any] | None = None
) -> None:
    """The cost is at the prices among the algorithm's `options`, or else at the scenario's."""
    from cluspr import formats
    from cluspr.judging.metrics import metrics, usage

    if out:
        formats.save(result, out)
    if scenario.events:
        say("cluspr: these figures ignore the scenario's events, which happen in the testbed alone", err=True)
    stated = (asdict(scenario.prices) if scenario.prices else {}) | dict(options or {})
    prices = [stated.get(name) for name in ("core_price", "hop_price")]
    prices.append(stated.get("server_price", 0))
    numbers = [price for price in prices if isinstance(price, int | float)]
    found, used = metrics(scenario, result), usage(scenario, result, Prices(*numbers) if numbers == prices else None)
    if as_json:
        figures = {"algorithm": result.algorithm, **metrics_json(scenario, found), **asdict(used)}
        print(json.dumps(figures | {"details": result.details}, default=str))
        return
    print_summary(scenario, result, found, used, planned_for_queues="queueing" in stated)
    if out:
        say(f"Wrote {out}")
