"""Real programs as NFs. Run as root, on a quiet machine: .venv/bin/python scripts/benchmark_programs.py

default    the run without options, but with --real-nfs, against its targets
calibrate  each shipped program beside the built-in type that it replaces
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cluspr.formats import load_measurements, load_plan
from cluspr.measurements import summarise
from emulation.nfs.calibration import calibrate
from emulation.nfs.programs import REAL_NFS, require_nfs
from emulation.system.containment import contain
from emulation.system.prerequisites import require_packages, require_root

MOST_MEDIAN_ERROR_MS, MOST_LOSS_SHARE, MOST_S = 1.5, 0.001, 90


def default(options: argparse.Namespace) -> bool:
    """Each run has one with built-in NFs beside it, which shows how busy the machine is."""
    misses = 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in options.seeds:
            default_run(seed, Path(options.out or folder, f"built-in-{seed}"))
            if not default_run(seed, Path(options.out or folder, f"real-{seed}"), "--real-nfs"):
                print("MISSED", flush=True)
                misses += 1
    return not misses


def default_run(seed: int, out: Path, *arguments: str) -> bool:
    """Whether it met the targets."""
    command = [sys.executable, "-m", "emulation.cli.main", "--api-port=0", "--openflow-port=0", *arguments]
    began_s = time.monotonic()
    subprocess.run([*command, "--dilation=1", f"--seed={seed}", f"--out={out}"], stdout=subprocess.DEVNULL, check=True)
    elapsed_s = time.monotonic() - began_s
    measurements, plan = load_measurements(out / "measurements.json"), load_plan(out / "plan.json")
    summary, routes = summarise(measurements.flows), {route.id: route.instances for route in plan.flows}
    on_route = sum(flow.seen_by == routes[flow.id] for flow in measurements.flows)
    print(
        f"{out.name}: {len(plan.instances)} instances, {on_route} of {len(routes)} flows seen by their chains, "
        f"error median {summary.median_error_ms:.2f} ms, p95 {summary.p95_error_ms:.2f} ms, "
        f"lost {summary.lost} of {summary.sent}, CPU {measurements.fidelity.cpu_busy_share:.0%}, "
        f"whole run {elapsed_s:.0f} s",
        *measurements.fidelity.reasons,
        sep="\n    ",
        flush=True,
    )
    return (
        summary.median_error_ms <= MOST_MEDIAN_ERROR_MS
        and summary.loss_share <= MOST_LOSS_SHARE
        and elapsed_s <= MOST_S
        and on_route == len(routes)
        and not plan.rejected
    )


def calibrations(options: argparse.Namespace) -> bool:
    contain()
    for name in options.types or [name for pair in REAL_NFS.items() for name in pair]:
        found = calibrate(name, trial_s=options.duration)
        web = "" if found.web_mbps is None else f", a download {found.web_mbps:.0f} Mbit/s"
        print(
            f"{name:13} {'at least ' * found.is_senders_limit}{found.loss_free_mbps:.0f} Mbit/s without loss{web}, "
            f"{found.delay_ms:.3f} ms, {found.memory_mb:.0f} MB",
            flush=True,
        )
    return True


def main() -> int:
    parts = {"default": default, "calibrate": calibrations}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, help="default: both")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the default run")
    parser.add_argument("--out", metavar="DIR", help="where to keep those runs' results")
    parser.add_argument("--types", nargs="+", help="to calibrate")
    parser.add_argument("--duration", type=float, default=1, help="of a calibration's trial, in seconds")
    options = parser.parse_args()
    require_root()
    require_packages()
    require_nfs(REAL_NFS.values(), {})
    results = [parts[name](options) for name in ([options.part] if options.part else parts)]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
