"""Plans' figures as plain text for the terminal."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from topologies.errors import printable

if TYPE_CHECKING:
    from cluspr.metrics import Metrics
    from cluspr.model import Plan, Scenario

_EXAMPLES = 3


def say(line: str, *, err: bool = False) -> None:
    """Print a line with any control characters in users' names spelled out."""
    print(printable(line), file=sys.stderr if err else sys.stdout)


def figures(found: "Metrics") -> dict[str, str]:
    """Delays are normalised: 1.00x is the shortest path's."""
    shown = {
        "admitted": _percent(found.admitted),
        "met": _percent(found.met),
        "mean delay": _or_dash("{:.2f}x", found.mean_normalised_delay),
        "worst delay": _or_dash("{:.2f}x", found.worst_normalised_delay),
        "instances": str(found.instances),
    }
    if found.minimum_instances is not None:
        return shown | {"minimum": str(found.minimum_instances)}
    return shown | {
        "mean running": _or_dash("{:.1f}", found.mean_instances),
        "longest wait": _or_dash("{:.1f} s", found.longest_wait_s),
    }


def print_summary(scenario: "Scenario", plan: "Plan", found: "Metrics") -> None:
    shown, flows = figures(found), {flow.id: flow for flow in scenario.flows}
    late = [route.id for route in plan.flows if not flows[route.id].is_met_by(route.delay_ms)]
    rows = {
        "algorithm": plan.algorithm,
        "admitted": f"{len(plan.flows)} of {len(flows)} flows ({shown['admitted']})",
        "met their bound": f"{round(found.met * len(flows))} ({shown['met']})",
    }
    if found.mean_normalised_delay is not None:
        rows["delay"] = f"mean {shown['mean delay']}, worst {shown['worst delay']} the shortest path's"
    if "minimum" in shown:
        rows["instances"] = f"{found.instances} (all flows need at least {found.minimum_instances})"
    else:
        running = "" if found.mean_instances is None else f", {shown['mean running']} running on average after warm-up"
        rows["instances"] = f"{found.instances} started{running}"
        rows["longest wait"] = shown["longest wait"]
    if late:
        rows["late"] = ", ".join(late[:_EXAMPLES]) + _more(len(late) - _EXAMPLES)
    if plan.rejected:
        rows["rejected"] = f"{plan.rejected[0].id} ({plan.rejected[0].reason}){_more(len(plan.rejected) - 1)}"
    details = [_detail(str(name), value) for name, value in plan.details.items()]
    width = max(len(name) for name, _ in [*rows.items(), *details])
    for name, text in [*rows.items(), *details]:
        say(f"{name:<{width}}  {text}")


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        say("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def _detail(name: str, value: object) -> tuple[str, str]:
    if isinstance(value, int | float):
        if name == "met_bound":
            return "bound on met", _percent(value)
        if name == "met_gap":
            return "gap to bound", f"{100 * value:.1f} points"
        if name == "gap":
            return name, f"{value:.2%}"
        if name.endswith("_s"):
            return name.removesuffix("_s").replace("_", " "), f"{value:g} s"
    return name.replace("_", " "), f"{value:.6g}" if isinstance(value, float) else str(value)


def _percent(share: float) -> str:
    # Only all flows are shown as 100%.
    return f"{share if share == 1 else min(share, 0.999):.1%}"


def _or_dash(template: str, value: float | None) -> str:
    return "-" if value is None else template.format(value)


def _more(count: int) -> str:
    return f" and {count} more" if count > 0 else ""
