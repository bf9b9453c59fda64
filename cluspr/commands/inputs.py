"""The options that say how a scenario is read. Every command that reads one takes them all."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from cluspr.model import Scenario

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
        int, typer.Option(min=0, help="For the chains of a traffic matrix, and algorithms that draw random numbers.")
    ] = 0

    def load(self, source: str) -> "Scenario":
        from cluspr.formats import load_scenario

        return load_scenario(source, **asdict(self))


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
