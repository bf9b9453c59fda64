"""What one TCP connection gets from the emulated links and NFs, measured by iperf3. Run as root, on a quiet machine:

.venv/bin/python scripts/benchmark_links.py [CASE ...]

Every case has a round trip of 20 ms, and one bottleneck. Exits with status 1 if a case gets under 88% of its limit.
"""

import argparse
import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from statistics import median

import psutil

from cluspr import Link, NFType, Node, Scenario
from emulation import Testbed

TARGET_SHARE = 0.88
FIVE = ("firewall", "dpi", "nat", "ids", "proxy")
# Limits count whole frames. Of a full one, this much is TCP's payload.
PAYLOAD_SHARE = 1448 / 1514
WARM_UP_S = 1


@dataclass(frozen=True)
class Case:
    limit_mbps: float
    chain: tuple[str, ...] = ()
    judged: bool = True


CASES = {
    "link": Case(300),
    "one-nf": Case(200, ("firewall",)),
    "five-nfs": Case(80, FIVE),
    "unlimited": Case(10_000, judged=False),
}


def goodput_mbps(net: Testbed, options: argparse.Namespace) -> tuple[float, int]:
    """What the receiver got, in the scenario's time, and how many segments were sent again."""
    with net.host("z").popen(["iperf3", "--server", "--one-off", "--forceflush"], stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout and server.stdout.readline()
            seconds, warm_up_s = (str(round(each * options.dilation)) for each in (options.duration, WARM_UP_S))
            command = ["iperf3", "--client", net.host("z").ip, "--json", "--time", seconds, "--omit", warm_up_s]
            command += ["--congestion", options.congestion] if options.congestion else []
            done = net.host("a").run(command, timeout_s=(options.duration + 30) * options.dilation, check=True)
        finally:
            server.kill()
    totals = json.loads(done.stdout)["end"]
    return totals["sum_received"]["bits_per_second"] / 1e6 * options.dilation, totals["sum_sent"]["retransmits"]


def run_case(name: str, options: argparse.Namespace) -> bool:
    case = CASES[name]
    capacity_mbps = 10_000 if case.chain else case.limit_mbps
    scenario = Scenario(
        nodes=(Node("a", "access"), Node("m", "core", 8, 16), Node("z", "access")),
        links=(Link("a", "m", 5, capacity_mbps), Link("m", "z", 5, capacity_mbps)),
        nf_types=tuple(NFType(each, rate_mbps=case.limit_mbps) for each in FIVE),
    )
    with Testbed(scenario, dilation=options.dilation) as net:
        net.add_flow("a", "z", case.chain, rate_mbps=case.limit_mbps / 2)
        psutil.cpu_percent()
        rates_mbps, repeats = zip(*(goodput_mbps(net, options) for _ in range(options.runs)), strict=True)
        busy = psutil.cpu_percent()
    share = median(rates_mbps) / case.limit_mbps
    verdict = f", {share:.1%} of {case.limit_mbps:g} (at most {PAYLOAD_SHARE:.1%})" if case.judged else ""
    listed = ", ".join(f"{rate:.0f}" for rate in rates_mbps)
    print(f"{name:10} {listed} Mbit/s{verdict}; {sum(repeats)} segments sent again, CPU {busy:.0f}%", flush=True)
    return share >= TARGET_SHARE or not case.judged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default all")
    parser.add_argument("--duration", type=int, default=5, help="seconds of the scenario's time, after a warm-up")
    parser.add_argument("--runs", type=int, default=3, help="the median is judged")
    parser.add_argument("--congestion", help="such as cubic; by default the machine's own")
    parser.add_argument("--dilation", type=float, default=1)
    options = parser.parse_args()
    if wrong := set(options.cases) - set(CASES):
        parser.error(f"no case is called {wrong.pop()}")
    if not shutil.which("iperf3"):
        sys.exit("This needs iperf3: apt-get install iperf3")
    met = [run_case(name, options) for name in options.cases or CASES]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
