"""Finds an algorithm by name: built in, `file.py:name`, `module:name`, or an entry point of another package."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cluspr.algorithms.plugin_files import import_file
from cluspr.errors import InputError, unknown

if TYPE_CHECKING:
    from cluspr.model import Prices
    from cluspr.running.engine import OnlineAlgorithm

OFFLINE = {
    "cluspr": "cluspr.algorithms.paper.offline:cluspr",
    "cluspr-plus": "cluspr.algorithms.plus.offline.planner:cluspr_plus",
    "ilp": "cluspr.algorithms.ilp.solver:ilp",
    "e2": "cluspr.algorithms.baselines.e2:e2",
    "deploying": "cluspr.algorithms.baselines.deploying:deploying",
    "viterbi": "cluspr.algorithms.baselines.viterbi:viterbi",
}
ONLINE = {
    "icluspr": "cluspr.algorithms.paper.online:IClusPR",
    "icluspr-plus": "cluspr.algorithms.plus.online.algorithm:IClusprPlus",
}
ENTRY_POINT_GROUP = "cluspr.algorithms"


def is_online(name: str) -> bool:
    """An online algorithm is a class with `decide`. An offline one is a function."""
    return name in ONLINE or (name not in OFFLINE and hasattr(_find(name), "decide"))


def offline_algorithm(name: str) -> Callable[..., dict[str, Any] | None]:
    if is_online(name):
        raise InputError(f"{name} is an online algorithm: run it with simulate, not plan")
    return _find(name)


def online_algorithm(name: str, /, **options: Any) -> "OnlineAlgorithm":
    if not is_online(name):
        raise InputError(f"{name} is an offline algorithm: run it with plan, not simulate")
    check_options(name, options)
    algorithm = _find(name)(**options)
    slot_s = getattr(algorithm, "slot_s", None)
    if not isinstance(slot_s, int | float) or not 0 <= slot_s < math.inf:
        raise InputError(f"{name} needs an attribute slot_s: the seconds between decisions, or 0 to decide on arrival")
    return algorithm


def takes_option(name: str, option: str) -> bool:
    return any(taken.name == option or taken.kind is taken.VAR_KEYWORD for taken in _options(name))


def price_options(name: str, prices: "Prices | None") -> dict[str, float]:
    """A scenario's prices, as defaults for the options of the same names. An online algorithm must name them."""
    if prices is None:
        return {}
    stated = {key: price for key, price in asdict(prices).items() if price or key != "server_price"}
    named = {taken.name for taken in _options(name)}
    return {key: stated[key] for key in stated if (key in named if is_online(name) else takes_option(name, key))}


def check_options(name: str, options: Mapping[str, Any]) -> None:
    """Raises InputError for an option that the algorithm does not take, or needs and is not given."""
    if not options and (name in OFFLINE or name in ONLINE):
        return  # Ours need none, and are slow to load.
    named = [taken for taken in _options(name) if taken.kind is not taken.VAR_KEYWORD]
    for option in options:
        if not takes_option(name, option):
            raise InputError(f"{name}: {unknown('option', option, (taken.name for taken in named))}")
    for taken in named:
        if taken.default is taken.empty and taken.name not in options:
            raise InputError(f"{name} needs the option {taken.name!r}")


def _options(name: str) -> list[inspect.Parameter]:
    parameters = list(inspect.signature(_find(name)).parameters.values())
    if not is_online(name):
        try:
            given = inspect.Signature(parameters).bind_partial("flows", "allocation").arguments
        except TypeError:
            raise InputError(f"{name} must take the flows and the allocation as its first two arguments") from None
        parameters = [parameter for parameter in parameters if parameter.name not in given]
    return [parameter for parameter in parameters if parameter.kind is not parameter.VAR_POSITIONAL]


def _find(name: str) -> Callable[..., Any]:
    built_in = OFFLINE.get(name) or ONLINE.get(name)
    where, _, attribute = (built_in or (name if ":" in name else _entry_point(name))).rpartition(":")
    try:
        module = import_file(Path(where)) if where.endswith(".py") else import_module(where)
    except Exception as error:
        if built_in or isinstance(error, InputError):
            raise
        raise InputError(f"cannot load the algorithm {name}: {type(error).__name__}: {error}") from error
    found = getattr(module, attribute, None)
    if not callable(found):
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        raise InputError(f"{where}: {unknown('function or class', attribute, defined)}")
    return found


def _entry_point(name: str) -> str:
    from importlib.metadata import entry_points

    if name.endswith(".py"):
        raise InputError(f"say which function or class of the file to run, as in {name}:my_algorithm")
    installed = {entry.name: f"{entry.module}:{entry.attr}" for entry in entry_points(group=ENTRY_POINT_GROUP)}
    if name not in installed:
        raise InputError(unknown("algorithm", name, [*OFFLINE, *ONLINE, *installed]))
    return installed[name]
