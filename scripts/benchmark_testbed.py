"""The testbed's fidelity and speed. Run as root, on a quiet machine: sudo .venv/bin/python scripts/benchmark_testbed.py

default   the run without options, as a whole command, several times
wiring    stock Mininet's wiring beside ours, at rising load
workload  the paper's 720 flows, as a whole command, at rising rate scales
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil

from cluspr.formats import load_measurements, load_network, load_plan, save
from cluspr.measurements import FlowMeasurement, Measurements, summarise
from cluspr.workloads import generate
from emulation.emulator import Settings, running_emulator
from emulation.measure.all_at_once import deploy, measure
from emulation.network.datapaths.stock import StockDatapath
from emulation.network.datapaths.userspace import UserspaceDatapath
from emulation.system.containment import contain
from emulation.system.prerequisites import require_root


class WithoutXdp(UserspaceDatapath):
    name = "no AF_XDP"
    trunk_types = ("system",)


def describe(flows: tuple[FlowMeasurement, ...] | list[FlowMeasurement]) -> str:
    summary = summarise(flows)
    if summary.median_error_ms is None:
        return "nothing arrived"
    return (
        f"error median {summary.median_error_ms:.2f} ms, p95 {summary.p95_error_ms:.2f} ms, "
        f"lost {summary.lost} of {summary.sent} ({summary.loss_share:.2%})"
    )


def causes(measurements: Measurements) -> str:
    return "".join(f", {count} by {cause}" for cause, count in measurements.losses.items() if count)


def whole_command(*arguments: str) -> str:
    """Memory is the peak fall in what the machine has available, so the kernel's share counts too."""
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, "-m", "emulation.cli.main", "--api-port=0", "--openflow-port=0", "--out", out]
        began, available = time.monotonic(), [psutil.virtual_memory().available]
        with subprocess.Popen([*command, *arguments], stdout=output) as run:
            while run.poll() is None:
                available.append(psutil.virtual_memory().available)
                time.sleep(0.2)
        elapsed_s = time.monotonic() - began
        output.seek(0)
        up = re.search(r"([\d.]+) s\] The network is up", output.read())
        if not up or not Path(out, "measurements.json").exists():
            return f"failed with status {run.returncode}"
        measurements, plan = load_measurements(Path(out, "measurements.json")), load_plan(Path(out, "plan.json"))
    fidelity = measurements.fidelity
    return (
        f"{len(plan.flows)} flows, {len(plan.instances)} instances, {describe(measurements.flows)}"
        f"{causes(measurements)}, "
        f"CPU {fidelity.cpu_busy_share:.0%}, up in {up[1]} s, whole run {elapsed_s:.0f} s, "
        f"{(available[0] - min(available)) / 1e9:.1f} GB{'' if fidelity.trustworthy else ', UNTRUSTWORTHY'}"
    )


def default(options: argparse.Namespace) -> None:
    for seed in range(options.runs):
        print(f"seed {seed}: {whole_command('--seed', str(seed))}", flush=True)


def workload(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scenario = options.scenario or Path(folder, "scenario.json")
        if not options.scenario:
            save(generate(load_network("as1221"), flows=720, chain_length=(2, 2)), scenario)
        for scale in options.scales:
            arguments = f"--scenario={scenario}", f"--algorithm={options.algorithm}", f"--rate-scale={scale}"
            print(f"scale {scale}: {whole_command(*arguments, '--duration=20')}", flush=True)


def wiring(options: argparse.Namespace) -> None:
    contain()
    scenario = generate(load_network("as1221"), flows=30)
    flows = [replace(flow, chain=(), rate_mbps=1) for flow in scenario.flows]
    errors_ms = {}
    for datapath in StockDatapath, WithoutXdp, UserspaceDatapath:
        with running_emulator(scenario, Settings(datapath=datapath)) as emulator:
            deploy(emulator, flows)
            for load_mbps in options.loads:
                loaded = [replace(flow, rate_mbps=load_mbps / len(flows)) for flow in flows]
                measurements = measure(emulator, loaded, options.duration)
                measured = list(measurements.flows)
                if datapath is StockDatapath:
                    measured = [replace(flow, planned_delay_ms=0) for flow in measured]
                summary = summarise(measured)
                errors_ms[datapath, load_mbps] = summary.median_error_ms
                print(
                    f"{datapath.name:10} {load_mbps:4g} Mbit/s: {describe(measured)}{causes(measurements)}", flush=True
                )
                if summary.loss_share > 0.2:
                    break
    for load_mbps in options.loads:
        stock, ours = (errors_ms.get((datapath, load_mbps)) for datapath in (StockDatapath, UserspaceDatapath))
        if stock and ours:
            print(f"at {load_mbps:g} Mbit/s stock Mininet's error is {stock / ours:.0f} times ours")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    benchmarks = {"default": default, "wiring": wiring, "workload": workload}
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--runs", type=int, default=3, help="default: how many seeds")
    parser.add_argument("--loads", type=float, nargs="+", default=[15, 60, 120, 200, 300], help="wiring: Mbit/s")
    parser.add_argument("--duration", type=float, default=5, help="wiring: seconds at each load")
    parser.add_argument("--scenario", type=Path, help="workload: default is 720 generated flows with chains of two")
    parser.add_argument("--algorithm", default="cluspr", help="workload")
    parser.add_argument("--scales", type=float, nargs="+", default=[0.1, 0.2, 0.3], help="workload")
    options = parser.parse_args()
    require_root()
    benchmarks[options.benchmark](options)


if __name__ == "__main__":
    main()
