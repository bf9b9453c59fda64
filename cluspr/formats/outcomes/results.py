"""Plans. Other programs write these too, so keys that are not known are passed over."""

from typing import Any

from cluspr.formats.fields import check_version
from cluspr.formats.outcomes.typed import read_dataclass
from cluspr.model import Plan
from topologies.errors import FormatError


def read_plan(document: Any) -> Plan:
    """Checks the form alone. Whether the plan fits a scenario is for `cluspr.check` to say."""
    check_version(document)
    if "instances" not in document and document.keys() & {"nodes", "network"}:
        raise FormatError("is a scenario, where a plan is needed")
    algorithm, routes, details = (document.get(key) for key in ("algorithm", "flows", "details"))
    stated = {
        "algorithm": "unknown" if algorithm is None else algorithm,
        "flows": [_without_nulls(route) for route in routes] if isinstance(routes, list) else routes,
        "details": details if isinstance(details, dict) else {},
    }
    return read_dataclass(Plan, document | stated)


def _without_nulls(way: Any) -> Any:
    """A route or a move, for which null means no moves or no priorities."""
    if not isinstance(way, dict):
        return way
    stated = {key: value for key, value in way.items() if value is not None or key not in ("moves", "priorities")}
    if isinstance(moves := stated.get("moves"), list):
        stated["moves"] = [_without_nulls(move) for move in moves]
    return stated
