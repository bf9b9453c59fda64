"""`cluspr generate` and `cluspr reproduce`. Heavy imports wait, so that `--help` is quick."""

import os
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from cluspr.commands._progress_bar import progress_bar
from cluspr.commands._summary import print_table, say
from cluspr.commands.sweep import Jobs, Scheduler
from cluspr.errors import ClusprError, InputError, unknown

commands = typer.Typer()

Number = TypeVar("Number", int, float)
_MOST_FLOWS = 1_000_000
_OUT = Path("reproduction")


@commands.command()
def generate(
    network: Annotated[
        str | None, typer.Argument(metavar="[NETWORK]", help="A network's name or file.  [default: as1221]")
    ] = None,
    preset: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="A workload of the paper, which the other options change: mixed (700 flows, chains of 2-4), chain2, "
            "chain4, core, edge, nine-node or online.",
        ),
    ] = "mixed",
    flows: Annotated[int | None, typer.Option(min=1, max=_MOST_FLOWS, help="How many flows.")] = None,
    chain_length: Annotated[str | None, typer.Option(metavar="N|N-M", help="NFs in a chain.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same flows.")] = 0,
    online: Annotated[bool, typer.Option("--online", help="Give flows arrival times and durations.")] = False,
    rate: Annotated[float, typer.Option(metavar="MBPS", help="The flows' mean rate.")] = 0.5,
    sigma: Annotated[float, typer.Option(help="The spread of the log-normal rates.")] = 0.5,
    delay_factor: Annotated[
        str, typer.Option(metavar="X|X-Y", help="Delay bounds, as multiples of the shortest-path delay.")
    ] = "1-2.5",
    arrival_rate: Annotated[float | None, typer.Option(help="Online: flows a second.  [default: 1]")] = None,
    mean_duration: Annotated[
        float | None, typer.Option(metavar="S", help="Online: how long flows stay.  [default: 700]")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")] = None,
) -> None:
    """Draw one of the paper's workloads from a seed, on any network."""
    from cluspr.experiments.runs.presets import PRESETS
    from cluspr.formats import save, to_json
    from cluspr.formats.writing import json_text

    if preset not in PRESETS:
        raise InputError(unknown("preset", preset, PRESETS))
    base = PRESETS[preset]
    lengths = base.chain_length if chain_length is None else _span("--chain-length", chain_length, int, "3 or 2-4")
    workload = replace(base, flows=flows or base.flows, chain_length=lengths, online=online or base.online)
    timing = {"arrivals_per_s": arrival_rate, "mean_duration_s": mean_duration}
    given = {name: value for name, value in timing.items() if value is not None}
    if given and not workload.online:
        raise InputError("--arrival-rate and --mean-duration are for online workloads; add --online")
    if out and network and out.exists() and os.path.exists(network) and out.samefile(network):
        raise InputError(f"{out}: --out would overwrite the network's own file; give another name")
    factors = _span("--delay-factor", delay_factor, float, "2 or 1-2.5")
    scenario = workload.scenario(seed, network, mean_rate_mbps=rate, rate_sigma=sigma, delay_factor=factors, **given)
    if out is None:
        sys.stdout.write(json_text(to_json(scenario)))
    else:
        save(scenario, out)
        say(f"wrote {len(scenario.flows)} flows on {len(scenario.nodes)} nodes to {out}", err=True)


@commands.command()
def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write, and to resume from.")] = _OUT,
    seeds: Annotated[int, typer.Option(min=1, max=1000, metavar="N", help="Run seeds 0 to N-1.")] = 5,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...", help="Run only these of chain2, chain4, edge, ilp, balancing and online. Repeatable."
        ),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Run the paper's experiments, and set each of its claims beside our result."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; --out takes a folder")

    from cluspr.experiments.evidence.findings import tally
    from cluspr.experiments.output.publishing import PAGE, check_folder, publish
    from cluspr.experiments.runs.store import Store
    from cluspr.experiments.runs.suite import Results, choose, trials_of
    from cluspr.experiments.runs.sweep import sweep
    from cluspr.sweeps.running.workers import require_one_place

    require_one_place(jobs, scheduler)
    experiments = choose(name.strip() for names in only or () for name in names.split(","))
    check_folder(out)
    store = Store(out / "trials")
    try:
        with progress_bar() as progress:
            trials = trials_of(experiments, range(seeds))
            outcomes = sweep(trials, store, jobs=jobs, scheduler=scheduler, progress=progress)
        say("drawing the figures", err=True)
        findings = publish(Results(experiments, range(seeds), outcomes), out, store.code)
    except KeyboardInterrupt:
        raise ClusprError(f"interrupted; finished trials are kept in {out}, and the same command resumes") from None
    rows = []
    for experiment in experiments:
        own = [one for one in findings if one.claim.needs[0] == experiment.name]
        counts = (*tally(own), tally(own, by_construction=True)[0])
        headings = ("claims", "hold by default", "hold as printed", "by construction, counted apart")
        rows.append({"experiment": experiment.name} | dict(zip(headings, map(str, counts), strict=True)))
    print_table(rows)
    for one in findings:
        judged = {"by default": one.default, "as printed": one.printed}
        missed = [
            f"{each.ours.text(one.claim.digits)} {name}"
            for name, each in judged.items()
            if each.ours and each.status != "reproduced"
        ]
        if missed:
            stated = f"{one.claim.relation} {one.claim.stated} {one.claim.unit}".strip()
            say(f"not reproduced: {one.claim.id}. {one.claim.quantity}: paper {stated}, ours {' and '.join(missed)}")
    say(f"open {out / PAGE}")


def _span(option: str, text: str, kind: Callable[[str], Number], example: str) -> tuple[Number, Number]:
    ends = re.split(r"[-\u2013]", text)
    try:
        lowest, highest = map(kind, ends * 2 if len(ends) == 1 else ends)
    except ValueError:
        raise InputError(f"{option} takes a number or a range, such as {example}, and got {text!r}") from None
    return lowest, highest
