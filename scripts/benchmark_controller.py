"""What changes, moves and failures cost running flows, counted by iperf, and how fast flows are set up.

Usage: sudo .venv/bin/python scripts/benchmark_controller.py [OPTION...] [PART...]
Exits with status 1 if a target is missed. An outage is a flow's lost packets times the interval between them.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from unittest.mock import patch

import cluspr
from cluspr.errors import ClusprError
from cluspr.model import Scenario
from emulation import Testbed
from emulation.controller_process import ControllerProcess

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from scripts.controller_parts import changes, failures, moves
from scripts.controller_parts.harness import Benchmark
from scripts.rigs.networks import square

_ON_AS1221 = (
    *(changes.restart, changes.churn, failures.link, failures.silent, failures.nf, failures.switch),
    *(changes.single, changes.batch, changes.rules, moves.slower, moves.quiet),
)
_ON_TWO_HOSTS = moves.moves, moves.killed
PARTS: dict[str, Callable[[Benchmark], None]] = {part.__name__: part for part in (*_ON_AS1221, *_ON_TWO_HOSTS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--probe-s", default="", help="the controller's CLUSPR_PROBE_S")
    parser.add_argument("--quiet-s", type=float, default=300, help="how long the part `quiet` lasts")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= PARTS.keys() or arguments.trials < 1:
        parser.error(f"the parts are {', '.join(PARTS)}, and there is at least one trial")
    if os.geteuid():
        parser.error("the testbed needs root: run this with sudo")
    missed = False
    for network, its_parts in (cluspr.load_network("as1221"), _ON_AS1221), (square(), _ON_TWO_HOSTS):
        if parts := [name for name in arguments.parts or PARTS if PARTS[name] in its_parts]:
            missed |= _run(network, parts, arguments)
    sys.exit(missed)


def _run(network: Scenario, parts: Sequence[str], arguments: argparse.Namespace) -> bool:
    """Returns whether a target was missed."""
    os.environ["CLUSPR_PROBE_S"] = arguments.probe_s
    with tempfile.TemporaryDirectory(dir="/var/tmp") as on_disk:

        class Durable(ControllerProcess):
            """As a controller that is started by hand: its state is on the disk before a request is answered."""

            def start(self) -> None:
                self._environment |= {"CLUSPR_STATE": f"{on_disk}/state.db", "CLUSPR_STATE_SYNC": "1"}
                super().start()

        with patch("emulation.emulator.ControllerProcess", Durable), Testbed(network) as testbed:
            benchmark = Benchmark(testbed, arguments.seed, arguments.trials, arguments.quiet_s)
            for name in parts:
                print(f"{name}: {PARTS[name].__doc__}", flush=True)
                PARTS[name](benchmark)
    return benchmark.missed


if __name__ == "__main__":
    try:
        main()
    except ClusprError as error:
        sys.exit(f"benchmark_controller: {error}")
