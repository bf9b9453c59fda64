"""The `cluspr` command. A module here adds its subcommands through a Typer named `commands`."""

import atexit
import gc
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from cluspr.errors import ClusprError, InputError


def build() -> typer.Typer:
    # Plain help keeps Rich out of `--help`, which then answers at once.
    app = typer.Typer(
        help="Place network functions and route flows through their service chains.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    for module in pkgutil.iter_modules(__path__):
        if commands := getattr(import_module(f"{__name__}.{module.name}"), "commands", None):
            app.add_typer(commands)
    app.callback()(_options)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"cluspr {version('cluspr')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # A short command is mostly imports, which leave no garbage: collecting often, or at exit, only costs time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        build()(prog_name="cluspr")
    except (ClusprError, OSError) as error:
        print(f"cluspr: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
