"""A command for each action of `cluspr.traffic.ACTIONS`, for the shell and for the prompt alike."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from cluspr.traffic import ACTIONS, Action, Event

Node = Annotated[str, typer.Argument(metavar="NODE", help="A node's id, or its switch or host name, such as s7.")]
Instance = Annotated[str, typer.Argument(metavar="INSTANCE")]

_ARGUMENTS: dict[str | None, dict[str, object]] = {
    "link": {"a": Node, "b": Node},
    "node": {"node": Node},
    "instance": {"instance": Instance},
    None: {},
}
_OPTIONS = {
    "delay_ms": Annotated[float | None, typer.Option(metavar="MS")],
    "capacity_mbps": Annotated[float | None, typer.Option(metavar="MBPS")],
    "loss_percent": Annotated[float | None, typer.Option(metavar="PERCENT")],
    "jitter_ms": Annotated[float | None, typer.Option(metavar="MS")],
    "silent": Annotated[bool | None, typer.Option("--silent", help="Lose all that is sent, but give no sign of it.")],
    "one_way": Annotated[bool | None, typer.Option("--one-way", help="Only from the first node to the second.")],
}


def add_fault_commands(app: typer.Typer, apply: Callable[[typer.Context, Event], object]) -> None:
    for action, usage in ACTIONS.items():
        app.command(action, help=usage.meaning)(_command(action, apply))


def _command(action: Action, apply: Callable[[typer.Context, Event], object]) -> Callable[..., None]:
    def command(context: typer.Context, **given: Any) -> None:
        if "a" in given:
            given["link"] = given.pop("a"), given.pop("b")
        apply(context, Event(0, action, **given))

    usage, kind = ACTIONS[action], inspect.Parameter.KEYWORD_ONLY
    arguments = {"context": typer.Context, **_ARGUMENTS[usage.target]}
    parameters = [inspect.Parameter(name, kind, annotation=annotation) for name, annotation in arguments.items()]
    parameters += [inspect.Parameter(name, kind, annotation=_OPTIONS[name], default=None) for name in usage.options]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command
