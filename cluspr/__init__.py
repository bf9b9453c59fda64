"""NFV service chaining with ClusPR. The names in `__all__` are the public API, and each is imported on first use."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from cluspr import _former_paths

if TYPE_CHECKING:
    from cluspr.allocation import Allocation
    from cluspr.errors import CapacityError, ClusprError, InputError
    from cluspr.formats import load_network, load_plan, load_scenario, save
    from cluspr.judging.check import check as check_plan
    from cluspr.judging.explain import explain as explain_flow
    from cluspr.judging.metrics import Metrics, Usage, usage
    from cluspr.judging.metrics import metrics as evaluate
    from cluspr.model import Flow, Instance, Link, Move, NFType, Node, Plan, Prices, Rejection, Route, Scenario
    from cluspr.running.engine import OnlineAlgorithm
    from cluspr.running.planning import plan
    from cluspr.running.simulator import simulate
    from cluspr.traffic import Event
    from cluspr.workloads import generate

__all__ = [
    "Allocation",
    "CapacityError",
    "ClusprError",
    "Event",
    "Flow",
    "InputError",
    "Instance",
    "Link",
    "Metrics",
    "Move",
    "NFType",
    "Node",
    "OnlineAlgorithm",
    "Plan",
    "Prices",
    "Rejection",
    "Route",
    "Scenario",
    "Usage",
    "check_plan",
    "evaluate",
    "explain_flow",
    "generate",
    "load_network",
    "load_plan",
    "load_scenario",
    "plan",
    "save",
    "simulate",
    "usage",
]

# No public name may be a submodule's: importing that submodule would replace it.
_RENAMED = {"check_plan": "check", "evaluate": "metrics", "explain_flow": "explain"}
_HOMES = {
    "allocation": ("Allocation",),
    "judging.check": ("check_plan",),
    "running.engine": ("OnlineAlgorithm",),
    "errors": ("CapacityError", "ClusprError", "InputError"),
    "judging.explain": ("explain_flow",),
    "formats": ("load_network", "load_plan", "load_scenario", "save"),
    "judging.metrics": ("Metrics", "Usage", "evaluate", "usage"),
    "model": ("Flow", "Instance", "Link", "Move", "NFType", "Node", "Plan", "Prices", "Rejection", "Route", "Scenario"),
    "running.planning": ("plan",),
    "running.simulator": ("simulate",),
    "traffic": ("Event",),
    "workloads": ("generate",),
}

_former_paths.install()

if not TYPE_CHECKING:  # Type checkers would otherwise accept any misspelt name.

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(f"{__name__}.{module}"), _RENAMED.get(name, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
