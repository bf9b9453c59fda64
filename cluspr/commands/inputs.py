"""The options that say how a scenario is read. Every command that reads one takes them all."""

import inspect
import logging
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluspr.errors import InputError

if TYPE_CHECKING:
    from cluspr.model import Plan, Scenario

ScenarioFile = Annotated[str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a network's name or file.")]
Delays = Annotated[
    str | None, typer.Option(metavar="HOW", help="Link delays: auto, file, coordinates, tiers, or one such as 5ms.")
]
Roles = Annotated[
    str | None, typer.Option(metavar="HOW", help="Node roles: auto, tiers, or flat (every node sends and hosts).")
]
Format = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="A file's format, where it is in doubt: edgelist, table, matrix and so on."),
]


@dataclass(frozen=True)
class Inputs:
    """The keyword arguments of `load_scenario`."""

    flows: Annotated[
        str | None,
        typer.Option(metavar="FILE|N", help="Flows or a traffic matrix from a file or folder, or N generated flows."),
    ] = None
    chain: Annotated[str | None, typer.Option(metavar="NF,NF", help="One chain for every flow.")] = None
    total: Annotated[
        str | None,
        typer.Option(
            metavar="RATE|fit", help="Scale rates to this sum, such as 2Gbps, or to what the network can serve."
        ),
    ] = None
    batch: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only the flows that arrive at this time, such as 10min.")
    ] = None
    nf_types: Annotated[str | None, typer.Option(metavar="FILE", help="NF types from this file.")] = None
    delays: Delays = None
    roles: Roles = None
    format: Format = None
    seed: Annotated[
        int, typer.Option(min=0, help="For generated flows, a matrix's chains, and algorithms that draw at random.")
    ] = 0

    def load(self, source: str) -> "Scenario":
        from cluspr.formats import load_scenario

        return load_scenario(source, **asdict(self))

    def seed_advice(self, source: str, scenario: "Scenario", plan: "Plan") -> str | None:
        """What to do if the plan is for other flows than `scenario`, which came from `load`, and a seed drew those."""
        files = [name for name in (source, self.flows, self.nf_types) if name and os.path.exists(name)]
        is_piped = not all(os.path.isfile(name) or os.path.isdir(name) for name in files)  # It cannot be read again.
        if is_piped or _is_for(plan, scenario):
            return None
        logger = logging.getLogger("cluspr")
        was_disabled, logger.disabled = logger.disabled, True  # The notes have been shown once.
        try:
            other = replace(self, seed=0 if self.seed else 1).load(source)
        except InputError:  # With `--total fit`, one seed can fail where another does not.
            return None
        finally:
            logger.disabled = was_disabled
        if other.flows == scenario.flows:
            return None
        if self.seed and _is_for(plan, other):
            return (
                "The plan is for the flows of seed 0, which earlier releases generated whatever the --seed. "
                f"Leave --seed out to use this plan, or plan again with --seed {self.seed}"
            )
        return (
            f"The plan is for other flows than those of seed {self.seed}. "
            "Give the --seed, and the other input options, that it was planned with"
        )


def _is_for(plan: "Plan", scenario: "Scenario") -> bool:
    """Whether most routes have their flow's ends and chain. A plan with a few faults is still for these flows."""
    types = {instance.id: instance.type for instance in plan.instances}
    wanted = {(flow.id, (flow.src,), (flow.dst,), flow.chain) for flow in scenario.flows}
    served = [(r.id, r.path[:1], r.path[-1:], tuple(map(types.get, r.instances))) for r in plan.flows]
    return 2 * sum(each in wanted for each in served) >= len(served)


def takes_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the options of `Inputs` in place of the command's parameter `inputs`, and hand them over as one.

    An option that the command declares itself, to give it other help, goes to both.
    """
    own = dict(inspect.signature(command).parameters)
    del own["inputs"]
    options = inspect.signature(Inputs).parameters

    @wraps(command)
    def bundled(**given: Any) -> None:
        command(**{name: given[name] for name in own}, inputs=Inputs(**{name: given[name] for name in options}))

    parameters = [*own.values(), *(option for name, option in options.items() if name not in own)]
    bundled.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    bundled.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return bundled
