"""Plans' figures as plain text for the terminal."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from cluspr.algorithms import OFFLINE
from topologies.errors import counted, printable

if TYPE_CHECKING:
    from cluspr.judging.metrics import Metrics, Usage
    from cluspr.model import Plan, Scenario

_EXAMPLES = 3
_QUEUES_MATTER = 0.1  # of all flows
# How our algorithms went about it. The plan's file and --json have these.
_INNER_DETAILS = frozenset(("sizing", "clusters", "groups", "sized_instances", "placed_instances", "seed", "variables"))
_LEGEND = {
    "batch": "when its flows arrive; each batch is planned on an empty network",
    "budget": "the most instances that the plan may use",
    "used": "the instances that it does use",
    "admitted": "the share of flows that get a route through their NFs",
    "Mbit/s": "the admitted flows' rates, added up",
    "met": "the share of flows that arrive within their delay bound",
    "on average": "the same with waiting in queues, if packets come at random (Poisson): by a flow's mean delay",
    "by 99%": "the same by the delay that 99% of a flow's packets keep to",
    "bound": "proven: no plan within this budget meets more",
    "flows met an instance": "how many more flows are met for each instance added since the row above",
    "mean delay": "a flow's delay over that of its shortest path, on average",
    "worst delay": "the same for the flow where it is highest",
    "instances": "the copies of NFs that are started",
    "minimum": "the fewest instances that could serve every flow",
    "mean running": "the instances that run at one time, on average after warm-up",
    "longest wait": "the longest time from a flow's arrival to its admission",
    "moves": "how often a running flow changes its route, on average",
    "servers": "the nodes that run an instance",
    "traffic x hops": "each flow's Mbit/s times the links that it crosses, added up",
    "fullest link": "the highest share of its capacity that any link carries",
    "cost": "of an hour: cores in use, traffic x hops and servers, each at its price",
    "seconds": "the time that planning took",
}


def say(line: str, *, err: bool = False) -> None:
    """Print a line with any control characters in users' names spelled out."""
    print(printable(line), file=sys.stderr if err else sys.stdout)


def metrics_json(scenario: "Scenario", found: "Metrics") -> dict[str, Any]:
    """A share of no flows is null."""
    return asdict(found) | (
        {} if scenario.flows else dict.fromkeys(("admitted", "met", "met_on_average", "met_by_99_percent"))
    )


def figures(found: "Metrics", scenario: "Scenario") -> dict[str, str]:
    shares = {
        "admitted": found.admitted,
        "met": found.met,
        "on average": found.met_on_average,
        "by 99%": found.met_by_99_percent,
    }
    shown = {
        **{name: _percent(share) if scenario.flows and share is not None else "-" for name, share in shares.items()},
        "mean delay": _or_dash("{:.2f}x", found.mean_normalised_delay),
        "worst delay": _or_dash("{:.2f}x", found.worst_normalised_delay),
        "instances": str(found.instances),
    }
    if found.minimum_instances is not None:
        return shown | {"minimum": str(found.minimum_instances)}
    return shown | {
        "mean running": _or_dash("{:.1f}", found.mean_instances),
        "longest wait": _or_dash("{:.1f} s", found.longest_wait_s),
        "moves": f"{found.moves_per_flow:.2f}",
    }


def usage_figures(used: "Usage") -> dict[str, str]:
    return {
        "servers": f"{round(used.servers, 1):g}",
        "traffic x hops": _amount(used.traffic_hops_mbps),
        "fullest link": f"{used.fullest_link:.1%}",
        **({} if used.cost is None else {"cost": f"{used.cost:,.2f}" if used.cost >= 1 else f"{used.cost:.3g}"}),
    }


def print_summary(
    scenario: "Scenario", plan: "Plan", found: "Metrics", used: "Usage", planned_for_queues: bool = False
) -> None:
    if not scenario.flows:
        say("There are no flows, so the plan is empty.")
        return
    shown, flows = figures(found, scenario) | usage_figures(used), {flow.id: flow for flow in scenario.flows}
    late = [
        route.id
        for route in plan.flows
        if not flows[route.id].is_met_by(max([route.delay_ms, *(move.delay_ms for move in route.moves)]))
    ]
    admitted_mbps = f"{_amount(found.admitted_mbps)} Mbit/s"
    if plan.rejected:
        admitted_mbps = f"{_amount(found.admitted_mbps)} of {_amount(sum(f.rate_mbps for f in scenario.flows))} Mbit/s"
    rows = {
        "algorithm": plan.algorithm + (f", sizing {sizing}" if (sizing := _chosen_sizing(plan)) else ""),
        "admitted": f"{len(plan.flows)} of {len(flows)} flows ({shown['admitted']}), {admitted_mbps}",
        "met their bound": f"{round(found.met * len(flows))} ({shown['met']})",
    }
    bounded = any(flow.max_delay_ms < math.inf for flow in scenario.flows)
    if bounded:
        rows["with queues"] = f"{shown['on average']} on average, {shown['by 99%']} by 99% of packets, if Poisson"
    if found.mean_normalised_delay is not None:
        rows["delay"] = f"mean {shown['mean delay']}, worst {shown['worst delay']} the shortest path's"
    if "minimum" in shown:
        rows["instances"] = f"{found.instances} (all flows need at least {found.minimum_instances})"
    else:
        running = "" if found.mean_instances is None else f", {shown['mean running']} running on average after warm-up"
        rows["instances"] = f"{found.instances} started{running}"
        rows["longest wait"] = shown["longest wait"]
    if moves := [len(route.moves) for route in plan.flows if route.moves]:
        rows["moves"] = f"{sum(moves):,}, made by {counted(len(moves), 'flow')} ({shown['moves']} a flow over all)"
    if plan.flows:
        rows["fullest link"] = f"{shown['fullest link']} of its capacity"
    if "cost" in shown:
        rows["cost"] = (
            f"{shown['cost']} an hour, for {used.cores:.4g} cores on {shown['servers']} servers "
            f"and {shown['traffic x hops']} Mbit/s x hops"
        )
    if late:
        rows["late"] = ", ".join(late[:_EXAMPLES]) + _more(len(late) - _EXAMPLES)
    if plan.rejected:
        rows["rejected"] = f"{plan.rejected[0].id} ({plan.rejected[0].reason}){_more(len(plan.rejected) - 1)}"
    details = [_detail(str(name), value) for name, value in plan.details.items() if _is_shown(plan, name)]
    _print_pairs([*rows.items(), *(pair for pair in details if pair[0] not in rows)])
    say("")
    if late or plan.rejected:
        on_time = len(plan.flows) - len(late)
        at_times = " at times" if moves else ""
        say(f"Flows: {on_time:,} on time, {len(late):,} late{at_times}, {len(plan.rejected):,} rejected.")
        say("`cluspr explain SCENARIO PLAN FLOW` shows one flow's route, and why it is late or rejected.")
    else:
        say("Every flow is served, and on time." if bounded else "Every flow is served. None has a delay bound.")
    if (found.met_on_average or 0) < found.met - _QUEUES_MATTER and not (
        planned_for_queues or "queueing" in plan.details
    ):
        say("Random traffic would wait in queues. cluspr-plus and icluspr-plus plan for that with -O queueing=mean.")


def print_legend(rows: Sequence[Mapping[str, str]]) -> None:
    say("")
    _print_pairs([(title, _LEGEND[title]) for title in rows[0] if title in _LEGEND])


def _print_pairs(pairs: Sequence[tuple[str, str]]) -> None:
    width = max(len(name) for name, _ in pairs)
    for name, text in pairs:
        say(f"{name:<{width}}  {text}")


def _chosen_sizing(plan: "Plan") -> object:
    sizing = plan.details.get("sizing") if plan.algorithm in OFFLINE else None
    return None if sizing == "one-group" else sizing


def _is_shown(plan: "Plan", detail: str) -> bool:
    return plan.algorithm not in OFFLINE or detail not in _INNER_DETAILS


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        say("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def _detail(name: str, value: object) -> tuple[str, str]:
    if isinstance(value, int | float) and math.isfinite(value):
        if name == "met_bound":
            return "best possible", f"no plan within the budget meets more than {_percent(value)}"
        if name == "met_gap":
            return "gap", f"this plan is at most {100 * value:.1f} points below the best"
        if name == "gap":
            return name, f"this plan is at most {value:.2%} from the best"
        if name == "budget":
            return name, f"at most {counted(int(value), 'instance')}"
        if name == "slot_s":
            return "decisions", f"every {value:g} s" if value else "as each flow arrives"
        if name.endswith("_s"):
            return name.removesuffix("_s").replace("_", " "), f"{value:g} s"
    return name.replace("_", " "), f"{value:.6g}" if isinstance(value, float) else str(value)


def _percent(share: float) -> str:
    # Only all flows are shown as 100%.
    return f"{share if share == 1 else min(share, 0.999):.1%}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _or_dash(template: str, value: float | None) -> str:
    return "-" if value is None else template.format(value)


def _more(count: int) -> str:
    return f" and {count} more" if count > 0 else ""
