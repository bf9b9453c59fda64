"""`cluspr sweep`, and what `cluspr-testbed sweep` shares with it. Heavy imports wait, so that `--help` is quick."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluspr.commands._progress_bar import progress_bar
from cluspr.commands._summary import print_table, say
from cluspr.commands.inputs import Inputs, takes_inputs
from cluspr.errors import ClusprError

if TYPE_CHECKING:
    from cluspr.sweeps.course import Method
    from cluspr.sweeps.design.settings import Sweep
    from cluspr.sweeps.outcomes import Outcomes

commands = typer.Typer()

OUT = Path("sweep")
_MOST_ROWS = 60

Source = Annotated[
    str | None, typer.Argument(metavar="[SCENARIO]", help="A sweep's file, a scenario, or a network's name or file.")
]
Algorithms = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME[,OPTION=VALUE...]", help="Repeat for each. The first is set against the others."),
]
Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE,...",
        help="Such as flows, total, chain_length, arrival_rate, network, a scenario's key (defaults.node.cores) or an "
        "algorithm's option. Repeat it for every combination.",
    ),
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="One value for a name that --vary takes.")
]
Options = Annotated[
    list[str] | None,
    typer.Option("--option", "-O", metavar="NAME=VALUE", help="An option, for each algorithm that takes it."),
]
Seeds = Annotated[int | None, typer.Option(min=1, metavar="N", help="How many seeds.  [default: 10]")]
FirstSeed = Annotated[int | None, typer.Option("--seed", min=0, metavar="N", help="The first seed.  [default: 0]")]
Metrics = Annotated[
    list[str] | None, typer.Option(metavar="NAME,...", help="For the terminal and the LaTeX table. All are plotted.")
]
Timeout = Annotated[
    float | None, typer.Option(min=0, metavar="S", help="The limit for one trial, or 0 for none.  [default: 600]")
]
Include = Annotated[
    list[str] | None, typer.Option(metavar="PATH", help="A file or folder that plug-ins read as they run. Repeatable.")
]
Retry = Annotated[bool, typer.Option("--retry", help="Run the trials that failed before again.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Where to write, and to resume from.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Local processes.  [default: one a core]")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at tcp://HOST:PORT.")]


@commands.command()
@takes_inputs
def sweep(
    inputs: Inputs,
    source: Source = None,
    algorithm: Algorithms = None,
    vary: Vary = None,
    setting: Settings = None,
    option: Options = None,
    seeds: Seeds = None,
    seed: FirstSeed = None,
    metric: Metrics = None,
    timeout: Timeout = None,
    include: Include = None,
    retry: Retry = False,
    out: Out = OUT,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Run algorithms over seeds and settings, and plot them with confidence intervals."""
    from cluspr.sweeps.course import Method

    described = Flags(inputs, source, algorithm, vary, setting, option, seeds, metric, timeout, include).sweep()
    run_and_show(described, out, Method(), jobs=jobs, scheduler=scheduler, retry=retry)


@dataclass(frozen=True)
class Flags:
    inputs: Inputs
    source: str | None
    algorithms: list[str] | None
    vary: list[str] | None
    settings: list[str] | None
    options: list[str] | None
    seeds: int | None
    metrics: list[str] | None
    timeout_s: float | None
    include: list[str] | None

    def sweep(self, testbed: Mapping[str, Any] | None = None) -> "Sweep":
        from cluspr.sweeps.design.settings import Sweep, assignments

        inputs = {name: value for name, value in asdict(self.inputs).items() if value is not None and name != "seed"}
        options = [f"options.{each}" for each in self.options or ()]
        return Sweep.of(
            self.source,
            algorithms=self.algorithms or None,
            vary=assignments("--vary", self.vary, are_lists=True),
            settings=inputs | assignments("--set", self.settings) | assignments("-O", options),
            seeds=self.seeds,
            first_seed=self.inputs.seed,
            timeout_s=self.timeout_s,
            metrics=[name.strip() for names in self.metrics or () for name in names.split(",")] or None,
            include=self.include or None,
            testbed=testbed,
        )


def run_and_show(described: "Sweep", out: Path, method: "Method", **running: Any) -> None:
    """Exits with status 1 if a trial failed. One that was only disturbed is no failure, unless all were."""
    from cluspr.sweeps.course import carry_out
    from cluspr.sweeps.output.publishing import PAGE

    try:
        with progress_bar() as progress:
            outcomes = carry_out(described, out, method, progress=progress, **running)
    except KeyboardInterrupt:
        raise ClusprError(f"interrupted; finished trials are kept in {out}, and the same command resumes") from None
    _show(outcomes, method)
    say(f"Open {out / PAGE}. The rows, the plots and a LaTeX table are beside it.")
    statuses, total = [status for status, _ in outcomes.failures.values()], len(outcomes.grid.cells) * described.seeds
    if set(statuses) - {"untrustworthy"} or len(statuses) == total:
        raise ClusprError(
            f"{len(statuses):,} of {total:,} trials failed, and runs.csv says why; --retry runs them again"
        )


def _show(outcomes: "Outcomes", method: "Method") -> None:
    from cluspr.sweeps.output import wording

    if metrics := wording.main_metrics(outcomes, method.main_metrics):
        titles = [*outcomes.columns, "algorithm", *(name + " %" * (wording.scale_of(name) > 1) for name in metrics)]
        table = [
            dict(zip(titles, (*head, *figures), strict=True))
            | ({"left out": str(left_out)} if outcomes.failures else {})
            for head, figures, left_out in islice(wording.table_of(outcomes, metrics), _MOST_ROWS + 1)
        ]
        print_table(table[:_MOST_ROWS])
        if table[_MOST_ROWS:]:
            say("and more in summary.csv")
        seeds = outcomes.grid.sweep.seeds
        say("")
        say(f"Means of {seeds} seeds, with 95% confidence intervals." if seeds > 1 else "One seed gives no intervals.")
        if seeds > 1 and len(outcomes.labels) > 1:
            say(f"{wording.title_of(metrics[0])}, compared seed by seed:")
            for line in wording.findings(outcomes, metrics[0]):
                say(f"  {line}")
    for line in wording.failures(outcomes):
        say(line)
