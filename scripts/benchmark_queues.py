"""Plans, with queues. As root, on a quiet machine: .venv/bin/python scripts/benchmark_queues.py --scenario FILE

Each plan is made, run and saved in a folder of --out. The table and the picture show all that --out holds, so the
runs can be made one at a time. A plan that is there already is used again.
"""

import argparse
import json
import math
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import median

from matplotlib import rc_context
from matplotlib.figure import Figure

import cluspr
from cluspr.formats import load_plan, load_scenario, save
from cluspr.judging.metrics import metrics
from cluspr.measurements import bounds_held, bounds_predicted, summarise
from cluspr.model import Plan, Scenario
from cluspr.traffic import traffic_kind
from emulation import Testbed

PLANS = {"cluspr": "ClusPR", "plus": "cluspr-plus", "queueing": "cluspr-plus, queueing=mean"}
LEAST_MET_SHARE, MOST_LOSS_SHARE, MOST_DISAGREEMENT_MS = 0.91, 0.001, 0.5
# A handshake, and 20,000 bytes in two windows, are three round trips.
HTTP_TRIPS = 6


@dataclass(frozen=True)
class Figures:
    """Shares are of all flows. For HTTP, a flow's delay is its median response time over `HTTP_TRIPS`."""

    instances: int
    links_alone: float
    predicted: float | None
    measured: float
    predicted_by_99_percent: float | None
    measured_by_99_percent: float | None
    above_plan_ms: float
    disagreement_ms: float | None
    loss_share: float
    overloads: int
    blamed: int
    distrust: list[str]

    def meets_targets(self) -> bool:
        return (
            self.measured >= LEAST_MET_SHARE
            and self.loss_share <= MOST_LOSS_SHARE
            and not self.blamed
            and (self.disagreement_ms or math.inf) <= MOST_DISAGREEMENT_MS
        )


def plan_for(name: str, scenario: Scenario, options: argparse.Namespace) -> Plan:
    file = options.out / f"{name}.json"
    if not file.exists():
        settings = {"queueing": "mean", "instances": options.instances} if name == "queueing" else {}
        save(cluspr.plan(scenario, "cluspr" if name == "cluspr" else "cluspr-plus", **settings), file)
    return load_plan(file)


def run(scenario: Scenario, plan: Plan, folder: Path, options: argparse.Namespace) -> Figures:
    with Testbed(scenario, dilation=options.dilation) as net:
        net.add_flows(plan=plan)
        measurements = net.measure(options.duration, seed=options.seed)
        overloads = [event for event in net.controller.events() if event["kind"] == "instance_overloaded"]
        counters = [instance.counters()["counters"] for instance in net.instances]
    net.save(folder)
    flows, is_http = list(measurements.flows), options.traffic == "http"
    for index, flow in enumerate(flows):
        if flow.tcp and flow.tcp.response_p50_ms:
            flows[index] = replace(flow, measured_delay_ms=flow.tcp.response_p50_ms / HTTP_TRIPS)
    summary, count = summarise(flows), len(scenario.flows)
    held, predicted = (
        [met / count for met in judge(scenario.flows, flows)] for judge in (bounds_held, bounds_predicted)
    )
    # TCP's receivers count no losses. A packet passes each instance of its chain.
    packets = sum(each["packets"] for each in counters) / median(len(flow.chain) for flow in scenario.flows)
    return Figures(
        instances=len(plan.instances),
        links_alone=metrics(scenario, plan).met,
        predicted=None if is_http else predicted[0],
        measured=held[0],
        predicted_by_99_percent=None if is_http else predicted[1],
        measured_by_99_percent=None if is_http else held[1],
        above_plan_ms=summary.median_error_ms or 0,
        disagreement_ms=summary.prediction_disagreement_ms,
        loss_share=sum(each["queue_drops"] for each in counters) / packets if is_http else summary.loss_share,
        overloads=len(overloads),
        blamed=len({flow for event in overloads for flow in event["flows"]}),
        distrust=list(measurements.fidelity.reasons),
    )


def show(name: str, found: Figures) -> None:
    def share(value: float | None) -> str:
        return "none" if value is None else f"{value:.1%}"

    near = "" if found.disagreement_ms is None else f", and within {found.disagreement_ms:.2f} ms of its prediction"
    print(
        f"{name}: {found.instances} instances; met by links alone {share(found.links_alone)}",
        f"on average: predicted {share(found.predicted)}, measured {share(found.measured)}",
        f"by 99%: predicted {share(found.predicted_by_99_percent)}, measured {share(found.measured_by_99_percent)}",
        f"the median flow is {found.above_plan_ms:.2f} ms above plan{near}",
        f"lost {found.loss_share:.3%}; {found.overloads} overloads, {found.blamed} flows blamed",
        *(f"UNTRUSTWORTHY: {reason}" for reason in found.distrust),
        sep="\n    ",
        flush=True,
    )


def draw(runs: dict[str, Figures], file: Path) -> None:
    bars = {
        "links_alone": ("Planned: link delays alone", "#b8bec6"),
        "predicted": ("Predicted with queues", "#56b4e9"),
        "measured": ("Measured, Poisson traffic", "#0b4f86"),
    }
    with rc_context({"svg.hashsalt": "cluspr", "font.size": 10}):
        figure = Figure(figsize=(7.2, 3.3), layout="constrained")
        axes = figure.add_subplot()
        for offset, (field, (label, colour)) in enumerate(bars.items(), start=-1):
            places = [index + 0.27 * offset for index in range(len(runs))]
            shares = [100 * getattr(found, field) for found in runs.values()]
            axes.bar_label(axes.bar(places, shares, 0.25, color=colour, label=label), fmt="%.0f%%", padding=2)
        names = [f"{PLANS[name]}\n{found.instances} instances" for name, found in runs.items()]
        axes.set_xticks(range(len(runs)), names)
        axes.set(ylim=(0, 106), yticks=[], ylabel="Flows within their delay bound,\non average")
        axes.tick_params(length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        figure.savefig(file, metadata={"Date": None} if file.suffix == ".svg" else None, dpi=130)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scenario", required=True, metavar="FILE", help="such as the paper's 720 flows")
    parser.add_argument("--out", type=Path, default=Path("results/queues"), metavar="DIR")
    parser.add_argument("--plans", nargs="*", choices=PLANS, default=list(PLANS), help="to run; none only reports")
    parser.add_argument("--instances", type=int, default=79, help="for the plan with queueing")
    parser.add_argument("--traffic", default="poisson", help="poisson, http, or a capture's file")
    parser.add_argument("--dilation", type=float, default=10)
    parser.add_argument("--duration", type=float, default=100, help="on the wall clock, in seconds")
    parser.add_argument("--seed", type=int, default=0, help="of the traffic")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="of the Poisson runs; default: in --out")
    options = parser.parse_args()
    scenario, kind = load_scenario(options.scenario), traffic_kind(options.traffic)
    sending = replace(scenario, flows=tuple(replace(flow, traffic=options.traffic) for flow in scenario.flows))
    options.out.mkdir(parents=True, exist_ok=True)
    runs = {}
    for name in PLANS:
        file = options.out / f"{name}-{kind}" / "figures.json"
        if name in options.plans:
            file.write_text(json.dumps(asdict(run(sending, plan_for(name, scenario, options), file.parent, options))))
        if file.exists():
            runs[name] = Figures(**json.loads(file.read_text()))
            show(name, runs[name])
    if kind != "poisson" or not runs:
        return 0
    draw(runs, options.picture or options.out / "queues.svg")
    if missed := "queueing" in runs and not runs["queueing"].meets_targets():
        print("MISSED")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
