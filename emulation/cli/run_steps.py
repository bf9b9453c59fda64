"""One run from start to end: bring the testbed up, measure each algorithm, write the results, take it down."""

import os
import signal
import stat
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from cluspr.errors import ClusprError
from cluspr.measurements import Measurements
from emulation import Testbed
from emulation.cli.terminal import Terminal


def run_steps(net: Testbed, runs: Sequence[Callable[[], object]], out: Path, hold: bool, terminal: Terminal) -> None:
    """Whatever ends it, what has been measured is shown and saved."""
    shown = saved = 0

    def report() -> None:
        nonlocal shown, saved
        if saved == len(net.results):
            return
        try:  # printing fails if nobody reads it any more
            for result in net.results[shown:]:
                shown += 1
                terminal.results(result.scenario, result.plan, result.measurements)
            terminal.step("Writing the report")
        finally:
            path, saved = net.save(out), len(net.results)
        terminal.step(f"Results: {path} and the JSON files beside it")

    with net:
        terminal.step(f"The network is up. Live map: {net.controller.url}/")
        try:
            for run in runs:
                run()
                report()
        finally:
            report()
        if hold:
            terminal.close()
            try:
                _hold_open(net)
            finally:
                net.save(out)  # The NFs' logs have grown.
        terminal.step("Taking the network down")


def require_arrivals(measurements: Measurements, nfs_may_refuse: bool) -> None:
    """A flow of which nothing arrived is a failure, unless an event or the user's NFs were to stop it."""
    silent = [flow for flow in measurements.flows if flow.measured_delay_ms is None and not flow.tcp]
    if sum(flow.lost for flow in silent) <= measurements.losses["nf_verdict"]:
        silent = []
    if not nfs_may_refuse:  # TCP counts no lost packets that a verdict could account for
        silent += [flow for flow in measurements.flows if flow.tcp and not flow.tcp.goodput_mbps]
    if silent and not measurements.events:
        raise ClusprError(f"nothing arrived of {len(silent)} flows, such as {silent[0].id}")


def _hold_open(net: Testbed) -> None:
    """Return when the user leaves the prompt or, with nothing on standard input, sends a signal."""
    print(f"Live map: {net.controller.url}/   NF logs: {net.log_directory}")
    try:
        if not sys.stdin.isatty() and stat.S_ISCHR(os.fstat(0).st_mode):
            print("Holding until SIGINT or SIGTERM.", flush=True)
            while True:
                signal.pause()
        print("Ctrl-D ends the run. In another terminal, `cluspr-testbed --help` lists what you can do to it.")
        net.cli()
    except KeyboardInterrupt:
        print()
