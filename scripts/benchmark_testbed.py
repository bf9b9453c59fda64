"""The testbed's fidelity and speed. Run as root, on a quiet machine: .venv/bin/python scripts/benchmark_testbed.py NAME

default   the run without options, as a whole command, on several seeds; --against DIR takes turns with
          another checkout
workload  the paper's 720 flows, or --scenario, as a whole command, at each of --dilations or --scales
replay    the paper's 5,000 arriving flows, or --scenario, as a whole command
wiring    stock Mininet's wiring beside ours, at rising load

Every run is given its dilation, or a disturbed one would repeat itself in slow motion.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import median
from unittest.mock import patch

import psutil

from cluspr.formats import load_measurements, load_network, load_plan, load_scenario, save
from cluspr.judging.check import check
from cluspr.measurements import FlowMeasurement, Measurements, bounds_held, summarise
from cluspr.workloads import generate
from emulation import Testbed
from emulation.network.datapaths.stock import StockDatapath
from emulation.network.datapaths.userspace import UserspaceDatapath
from emulation.system.prerequisites import require_root

CHECKOUT = Path(__file__).resolve().parent.parent


class WithoutXdp(UserspaceDatapath):
    name = "no AF_XDP"
    trunk_types = ("system",)


def describe(flows: tuple[FlowMeasurement, ...] | list[FlowMeasurement]) -> str:
    summary = summarise(flows)
    if summary.median_error_ms is None:
        return "nothing arrived"
    return (
        f"error median {summary.median_error_ms:.3f} ms, p95 {summary.p95_error_ms:.3f} ms, "
        f"lost {summary.lost} of {summary.sent} ({summary.loss_share:.2%})"
    )


def causes(measurements: Measurements) -> str:
    return "".join(f", {count} by {cause}" for cause, count in measurements.losses.items() if count)


def whole_command(options: argparse.Namespace, label: str, *arguments: str, checkout: Path = CHECKOUT) -> float | None:
    """Print a line on one run, and return its median error.

    Memory is the peak fall in what the machine has available, so the kernel's share counts too.
    """
    with tempfile.TemporaryDirectory() as folder, Path(folder, "output.txt").open("w") as output:
        out = Path(folder)
        command = [
            sys.executable,
            "-P",
            "-m",
            "emulation.cli.main",
            "--api-port=0",
            "--openflow-port=0",
            f"--out={out}",
        ]
        began, available = time.monotonic(), [psutil.virtual_memory().available]
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        with subprocess.Popen([*command, *arguments], stdout=output, env=environment) as run:
            while run.poll() is None:
                available.append(psutil.virtual_memory().available)
                time.sleep(0.2)
        elapsed_s = time.monotonic() - began
        if options.keep:
            shutil.copytree(out, options.keep, dirs_exist_ok=True)
        up = re.search(r"([\d.]+) s\] The network is up", Path(output.name).read_text())
        if not up or not (out / "measurements.json").exists():
            print(f"{label}: failed with status {run.returncode}", flush=True)
            return None
        scenario, planned = load_scenario(out / "scenario.json"), load_plan(out / "plan.json")
        measurements = load_measurements(out / "measurements.json")
    fidelity, apart_ms = measurements.fidelity, summarise(measurements.flows).iperf_disagreement_ms
    held = bounds_held(scenario.flows, measurements.flows)
    facts = [
        f"{len(planned.flows)} of {len(scenario.flows)} flows, {len(planned.instances)} instances",
        f"dilation {measurements.dilation:g}, {describe(measurements.flows)}{causes(measurements)}",
        f"bounds held by {held[0]} flows on average and {held[1]} at the 99th percentile",
        apart_ms is not None and f"iperf differs by {apart_ms:.3f} ms",
        measurements.time_scale
        and f"time scale {measurements.time_scale:g}, latest start {measurements.longest_lag_s} s",
        f"CPU {fidelity.cpu_busy_share:.0%}, up in {up[1]} s, whole run {elapsed_s:.1f} s",
        f"{(available[0] - min(available)) / 1e9:.2f} GB",
        check(scenario, planned) and "INVALID PLAN",
        "trustworthy" if fidelity.trustworthy else f"UNTRUSTWORTHY: {'; '.join(fidelity.reasons)}",
    ]
    print(f"{label}: {', '.join(str(fact) for fact in facts if fact)}", flush=True)
    return summarise(measurements.flows).median_error_ms


def default(options: argparse.Namespace) -> None:
    ratios = []
    for seed in range(options.runs or 3):
        checkouts = {f"seed {seed}": CHECKOUT}
        if options.against:
            checkouts[f"seed {seed}, {options.against}"] = options.against
        # Neither always goes first.
        errors_ms = {
            label: whole_command(options, label, f"--seed={seed}", "--dilation=1", checkout=checkouts[label])
            for label in sorted(checkouts, reverse=bool(seed % 2))
        }
        if options.against:
            ours_ms, theirs_ms = map(errors_ms.get, checkouts)
            if not (ours_ms and theirs_ms):
                sys.exit("a run measured nothing, so there is no ratio")
            ratios.append(ours_ms / theirs_ms)
    if ratios:
        listed = ", ".join(f"{ratio:.2f}" for ratio in ratios)
        print(f"median error over that of {options.against}: {median(ratios):.2f} (by seed: {listed})")


def workload(options: argparse.Namespace) -> None:
    settings = [(f"--rate-scale={scale}", "--dilation=1") for scale in options.scales]
    settings = settings or [(f"--dilation={dilation:g}",) for dilation in options.dilations or [10]]
    arguments = f"--scenario={options.scenario}", "--algorithm=cluspr", f"--duration={options.duration or 20}"
    for setting in settings:
        for _ in range(options.runs or 1):
            whole_command(options, setting[0], *arguments, *setting)


def replay(options: argparse.Namespace) -> None:
    """With --duration it replays the beginning, at the speed of the whole."""
    arguments = [f"--scenario={options.scenario}", f"--time-scale={options.time_scale}"]
    arguments += [f"--duration={options.duration}"] if options.duration else []
    for dilation in options.dilations or [50]:
        whole_command(options, "replay", *arguments, f"--dilation={dilation:g}")


def wiring(options: argparse.Namespace) -> None:
    """The stock links have no delay here, and ours hide switching inside theirs, so ours also run with none."""
    scenario = generate(load_network("as1221"), flows=30)
    flows = [replace(flow, chain=()) for flow in scenario.flows]
    # Without probes the controller does not learn of changed delays, so the paths are the same in every arm.
    os.environ["CLUSPR_PROBE_S"] = "0"
    for datapath, arms in (StockDatapath, [False]), (WithoutXdp, [True]), (UserspaceDatapath, [True, False]):
        with (
            patch("emulation.network.datapaths.choice.UserspaceDatapath", datapath),
            Testbed(scenario, datapath="userspace") as net,
        ):
            for delayed in arms:
                if datapath is not StockDatapath and not delayed:
                    for link in net.links:
                        link.set(delay_ms=0)
                for load_mbps in options.loads:
                    net.use_algorithm("icluspr")
                    net.add_flows([replace(flow, rate_mbps=load_mbps / len(flows)) for flow in flows])
                    measurements = net.measure(options.duration or 3, sender="builtin")
                    measured = [flow if delayed else replace(flow, planned_delay_ms=0) for flow in measurements.flows]
                    arm = f"{datapath.name}, {'with' if delayed else 'no'} link delays"
                    print(f"{arm:28} {load_mbps:4g} Mbit/s: {describe(measured)}{causes(measurements)}", flush=True)
                    if summarise(measured).loss_share > 0.2:
                        break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    benchmarks = {each.__name__: each for each in (default, workload, replay, wiring)}
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--scenario", type=Path, help="by default, one generated as in the paper")
    parser.add_argument("--duration", type=float, help="seconds of traffic in each measurement")
    parser.add_argument("--runs", type=int, help="default, workload: how many")
    parser.add_argument("--dilations", type=float, nargs="+", help="workload (10 by default), replay (50)")
    parser.add_argument("--time-scale", type=float, default=0.06, help="replay")
    parser.add_argument("--against", type=Path, metavar="DIR", help="default: a checkout whose C parts are built")
    parser.add_argument("--scales", type=float, nargs="+", default=[], help="workload: rate scales, in real time")
    parser.add_argument("--loads", type=float, nargs="+", default=[15, 60, 120, 200, 300], help="wiring: Mbit/s")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="copy the last whole command's results here")
    options = parser.parse_args()
    if options.against and not (options.against / "emulation").is_dir():
        parser.error(f"{options.against} is no checkout of cluspr")
    require_root()
    with tempfile.TemporaryDirectory() as folder:
        if not options.scenario:
            online, options.scenario = options.benchmark == "replay", Path(folder, "scenario.json")
            flows = generate(load_network("as1221"), flows=5000 if online else 720, chain_length=(2, 2), online=online)
            save(flows, options.scenario)
        benchmarks[options.benchmark](options)


if __name__ == "__main__":
    main()
