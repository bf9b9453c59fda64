"""Mixes flows and faults on a live testbed while an observer checks every flow with packets of its own. Needs root.

    .venv/bin/python scripts/soak.py                 # 20 minutes
    .venv/bin/python scripts/soak.py --outage 60     # a frozen controller and lost control channels, 60 s each

It ends with status 1 at the first broken promise, and shows the steps that led there. docs/steering.md describes it.
"""

import argparse
import statistics
import sys
import time
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from cluspr.errors import ClusprError
from cluspr.model import Link, Node, Scenario
from emulation import Testbed
from scripts.rigs.leaks import PROCESSES, await_rules_and_processes, usage
from scripts.rigs.observer import Observer
from scripts.rigs.outages import ping_through
from scripts.rigs.promises import SoakError
from scripts.rigs.soak import Soak

DELAYS_MS = {"a w": 1, "a n": 4, "b s": 1, "b w": 3, "z e": 1, "z s": 4}
DELAYS_MS |= {"w n": 2, "n e": 2, "w s": 3, "s e": 3, "n s": 2}
NETWORK = Scenario(
    (*(Node(name, "access") for name in "abz"), *(Node(name, "core", 6, 12) for name in "wnes")),
    tuple(Link(ends[0], ends[2], delay_ms, 100) for ends, delay_ms in DELAYS_MS.items()),
)
PAIRS = [("a", "z"), ("z", "a"), ("b", "z"), ("a", "a")]
WARM_UP_SHARE = 0.1
LEAST_WARM_UP_S = 75  # Open vSwitch caches each of the observer's connections for a minute
MEMORY_ALLOWANCE = 0.1  # of what a process began with, plus:
MEMORY_ALLOWANCE_MB = 5


def soak(net: Testbed, minutes: float, seed: int, verbose: bool) -> None:
    """Memory is compared with that after a warm-up, by when caches have filled and imports are done."""
    empty = usage(net)
    started = time.monotonic() + max(0, LEAST_WARM_UP_S - WARM_UP_SHARE * minutes * 60)  # a short run gets longer
    say = partial(print, flush=True) if verbose else str
    with Observer(net, PAIRS) as observer:
        run = Soak(net, observer, seed, longest_fault_s=min(15, minutes * 2), say=say)

        def go_on_until(share: float) -> None:
            while time.monotonic() < started + share * minutes * 60:
                run.round()

        go_on_until(WARM_UP_SHARE)
        run.finish()
        before = await_rules_and_processes(net, empty)
        go_on_until(2 / 3)
        run.spare(run.kill_controller)  # a restart would hide the controller's leaks
        go_on_until(1)
        run.finish()
        after = await_rules_and_processes(net, empty)
    print(
        f"Seed {seed}: " + ", ".join(f"{name.replace('_', ' ')} {count}" for name, count in sorted(run.counts.items()))
    )
    print("The controller's events: " + ", ".join(f"{kind} {count}" for kind, count in sorted(run.events.items())))
    median_s, longest_s = statistics.median(run.settle_s), max(run.settle_s)
    print(f"Settled {len(run.settle_s)} times: median {median_s:.1f} s, longest {longest_s:.1f} s")
    if told_s := run.told_after_s:
        median_s, longest_s = statistics.median(told_s), max(told_s)
        print(f"Changed tables were reported {len(told_s)} times: median {median_s:.2f} s, longest {longest_s:.2f} s")
    print(f"The same {len(after.rules)} rules, and {after.processes} processes on the NF hosts, as at the start")
    if missing := set(PROCESSES) - (before.memory_mb.keys() & after.memory_mb.keys()):
        raise SoakError(f"found no process to weigh for {', '.join(sorted(missing))}")
    for name, was_mb in before.memory_mb.items():
        print(f"Memory of {name}: {was_mb:.1f} MB, then {after.memory_mb[name]:.1f} MB")
    for name, was_mb in before.memory_mb.items():
        if after.memory_mb[name] > was_mb * (1 + MEMORY_ALLOWANCE) + MEMORY_ALLOWANCE_MB:
            raise SoakError(f"{name} has kept memory")
    if "Traceback" in (log := net.controller.log()):
        raise SoakError(log[log.index("Traceback") :][:3000])


def outages(net: Testbed, seconds: float) -> None:
    net.add_flow("a", "z", ["firewall", "nat", "ids"])
    for name, begin in (
        ("A frozen controller", net.controller.freeze),
        ("Closed control channels", net.controller.disconnect),
        ("Silent control channels", partial(net.controller.disconnect, silent=True)),
    ):
        sent = ping_through(net, "a", "z", begin, net.controller.restore, seconds)
        print(f"{name} for {seconds:g} s: all {sent} pings answered, no NF replaced, no event")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--moves", type=float, default=1, help="icluspr-plus's moves a flow; 0 takes iClusPR")
    parser.add_argument("--outage", type=float, metavar="SECONDS", help="run the control plane's outages instead")
    parser.add_argument("--datapath", choices=["auto", "userspace", "kernel"], default="auto")
    parser.add_argument("--verbose", action="store_true", help="print each step")
    options = parser.parse_args()
    moving = {"algorithm": "icluspr-plus", "options": {"moves": options.moves}}
    try:
        with Testbed(
            NETWORK, datapath=options.datapath, **moving if options.moves and not options.outage else {}
        ) as net:
            if options.outage:
                outages(net, options.outage)
            else:
                soak(net, options.minutes, options.seed, options.verbose)
    except (SoakError, ClusprError) as error:
        print(f"FAILED: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
