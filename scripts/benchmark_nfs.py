"""What NF processes cost, and what they withstand. Run as root, on a quiet machine:

.venv/bin/python scripts/benchmark_nfs.py [cost] [start] [flood]

cost: memory, idle wake-ups, CPU for each packet, and the precision of --delay-ms, on a tap device. Many instances share
it and get one datagram each in turn, so every packet wakes a process whose cache is cold, as on the testbed. The
yardstick is a Python loop that only receives and sends.
start: the time until an instance is ready, when Python is started for it and when it is forked.
flood: what ping sees on the testbed while a neighbour on its instance sends 20 times its rate. Exits with status 1 if
it loses over 0.1% or gains over 5 ms at the 99th percentile.
"""

import argparse
import fcntl
import os
import re
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from select import select
from typing import Any

from cluspr import Link, NFType, Node, Scenario
from emulation import Testbed
from emulation.nfs.launcher import Launcher
from emulation.nfs.state_folder import StateFolder
from emulation.system.namespaces import NetworkNamespace

TAP = "nf0"
TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000
FLOWS_PER_INSTANCE = 20
FIVE = "firewall", "nat", "dpi", "ids", "proxy"
BARE_LOOP = """
import os, sys
from nf_containers.runtime.port import Port
port = Port(sys.argv[2], int(sys.argv[4]))
os.write(int(sys.argv[-1]), b"ready\\n")
def serve(fd=port._socket.fileno(), read=os.read, write=os.write):
    while True:
        write(fd, read(fd, 2048))
serve()
"""
WITHOUT_SHORTCUTS = """
import runpy
from nf_containers.runtime.fastpath import FastPath
FastPath.after = lambda *_: None
runpy.run_module("nf_containers", run_name="__main__")
"""


@contextmanager
def private_tap() -> Iterator[int]:
    with closing(NetworkNamespace.create()) as namespace, namespace.entered(), open("/dev/net/tun", "r+b", 0) as tap:
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH", TAP.encode(), IFF_TAP | IFF_NO_PI))
        subprocess.run(["ip", "link", "set", TAP, "addrgenmode", "none"], check=True)
        subprocess.run(["ip", "link", "set", TAP, "up"], check=True)
        yield tap.fileno()


@contextmanager
def state_folder() -> Iterator[StateFolder]:
    with tempfile.TemporaryDirectory() as folder, closing(StateFolder(Path(folder, "state"))) as state:
        yield state


def datagram(number: int, flow: int) -> bytes:
    """A frame with 1400 bytes of payload like iperf's: a counter and a time, then digits."""
    ethernet = b"\x02\0\0\0\0\x01" + struct.pack("!BBHHH", 6, 0, number, flow, 0x0800)
    ip = struct.pack("!BBHHHBBHII", 0x45, 0, 1428, 0, 0x4000, 64, 17, 0, 0x0A000101, 0x0A000201)
    return ethernet + ip + struct.pack("!HHHH", 40000 + flow, 5001, 1408, 1) + os.urandom(10) + b"0123456789" * 139


@contextmanager
def instances(arguments: list[str], count: int, delay_ms: float = 0) -> Iterator[list[int]]:
    with ExitStack() as stack:
        pids, state = [], stack.enter_context(state_folder())
        for number in range(1, count + 1):
            ours, theirs = socket.socketpair()
            options = f"--interface {TAP} --number {number} --rate-mbps 1000 --delay-ms {delay_ms}"
            options += f" --state {state.path} --control-fd"
            with theirs:
                command = [sys.executable, *arguments, *options.split(), str(theirs.fileno())]
                process = stack.enter_context(subprocess.Popen(command, pass_fds=[theirs.fileno(), state.descriptor]))
            stack.callback(process.kill)
            if not stack.enter_context(ours).recv(100):
                sys.exit(f"an instance did not start: {command}")
            pids.append(process.pid)
        yield pids


def usage(pids: list[int]) -> tuple[float, int]:
    """CPU seconds, and the number of times that any thread was given a processor."""
    rows = [path.read_text().split() for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/schedstat")]
    return sum(int(row[0]) for row in rows) / 1e9, sum(int(row[2]) for row in rows)


def memory_mb(pid: int, field: str) -> float:
    words = Path(f"/proc/{pid}/smaps_rollup").read_text().split()
    return int(words[words.index(f"{field}:") + 1]) / 1024


def round_trip_s(tap: int, frame: bytes) -> float:
    start_s = time.monotonic()
    os.write(tap, frame)
    if not select([tap], [], [], 5)[0]:
        sys.exit("a frame did not come back")
    os.read(tap, 2048)
    return time.monotonic() - start_s


def measure(tap: int, arguments: list[str], count: int, packets: int) -> dict[str, float]:
    frames = [
        datagram(n + 1, n * FLOWS_PER_INSTANCE + flow + 1) for flow in range(FLOWS_PER_INSTANCE) for n in range(count)
    ]
    with instances(arguments, count) as pids:
        time.sleep(0.2)
        wakes = usage(pids)[1]
        time.sleep(0.5)
        idle_wakes = usage(pids)[1] - wakes
        for frame in frames * 3:
            round_trip_s(tap, frame)
        before_s = usage(pids)[0]
        for index in range(packets):
            round_trip_s(tap, frames[index % len(frames)])
        return {
            "RSS MB": memory_mb(pids[0], "Rss"),
            "PSS MB": memory_mb(pids[0], "Pss"),
            "idle wakes": idle_wakes,
            "us/packet": (usage(pids)[0] - before_s) / packets * 1e6,
        }


def report_delay(tap: int, delay_ms: float) -> None:
    with instances(["-m", "nf_containers", "firewall"], 1, delay_ms):
        excess_us = [round_trip_s(tap, datagram(1, 1)) * 1e6 - delay_ms * 1e3 for _ in range(500)]
    cuts = statistics.quantiles(excess_us, n=20)
    print(f"--delay-ms {delay_ms}: round trip longer by {cuts[9]:.0f} us (median), {cuts[18]:.0f} us (95th percentile)")


def cost(options: argparse.Namespace) -> bool:
    # On one core, the figures do not depend on where the scheduler happens to wake a process.
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    bare_us = 0.0
    contenders = {"bare loop": ["-c", BARE_LOOP]} | {name: ["-m", "nf_containers", name] for name in FIVE}
    contenders["full path"] = ["-c", WITHOUT_SHORTCUTS, "firewall"]
    with private_tap() as tap:
        for name, arguments in contenders.items():
            figures = measure(tap, arguments, options.instances, options.packets)
            bare_us = bare_us or figures["us/packet"]
            figures["x bare loop"] = figures["us/packet"] / bare_us
            print(f"{name:14}", *(f"{value:6.1f} {unit}" for unit, value in figures.items()), sep="  ", flush=True)
        report_delay(tap, 2)
    os.sched_setaffinity(0, cores)
    return True


def start(_: argparse.Namespace) -> bool:
    started_ms, forked_ms, memories_mb = [], [], []
    with ExitStack() as stack:
        stack.enter_context(private_tap())
        state, here = stack.enter_context(state_folder()), stack.enter_context(closing(NetworkNamespace.of()))
        launcher = stack.enter_context(closing(Launcher(Path(os.devnull), state.descriptor)))
        for number, name in enumerate(FIVE * 4, start=1):
            since_s = time.monotonic()
            with instances(["-m", "nf_containers", name], 1):
                started_ms.append((time.monotonic() - since_s) * 1e3)
            ours, theirs = map(stack.enter_context, socket.socketpair())
            time.sleep(0.1)  # for a spare to be ready
            since_s = time.monotonic()
            arguments = [name, f"--interface={TAP}", f"--number={number}", "--rate-mbps=10", f"--state={state.path}"]
            process = launcher.launch(here, arguments, theirs.fileno(), sys.stderr.fileno())
            stack.callback(process.kill)
            theirs.close()
            if not ours.recv(100):
                sys.exit(f"a forked {name} did not start")
            forked_ms.append((time.monotonic() - since_s) * 1e3)
            memories_mb.append(memory_mb(process.pid, "Private_Dirty"))
    started, forked = statistics.median(started_ms), statistics.median(forked_ms)
    print(f"ready after {started:.0f} ms if started, {forked:.1f} ms if forked: {started / forked:.0f} times sooner")
    print(f"a forked instance has {statistics.median(memories_mb):.1f} MB of its own", flush=True)
    return True


def flood(options: argparse.Namespace) -> bool:
    scenario = Scenario(
        nodes=(*(Node(name, "access") for name in "abz"), Node("m", "core", 1, 2)),
        links=tuple(Link(name, "m", 5, 1000) for name in "abz"),
        nf_types=(NFType("firewall", rate_mbps=10),),
    )
    with Testbed(scenario) as net, net.host("z").socket(socket.SOCK_DGRAM) as sink, ThreadPoolExecutor() as pool:
        sink.bind(("", 5001))
        a, b, z = map(net.host, "abz")
        net.add_flow(a, z, ["firewall"], rate_mbps=1, protocol="udp")
        net.add_flow(a, z, ["firewall"], rate_mbps=1.15, protocol="icmp")
        net.add_flow(b, z, rate_mbps=1.15, protocol="icmp")  # This one shows the machine's own noise.

        def ping(host: Any, count: int) -> list[float]:
            output = host.run(["ping", "-n", f"-c{count}", "-i0.01", "-s1358", z.ip]).stdout  # 1.12 Mbit/s
            return [float(each) for each in re.findall(r"time=([\d.]+)", output)]

        quiet_ms = [statistics.median(each) for each in pool.map(ping, (a, b), [100] * 2)]
        command = ["iperf", "-u", "-c", z.ip, "-b20M", f"-t{options.pings // 50 + 10}"]
        with a.popen(command, stdout=subprocess.DEVNULL) as iperf:
            time.sleep(1)
            flooded_ms = list(pool.map(ping, (a, b), [options.pings] * 2))
            iperf.kill()
        dropped = net.instances[0].counters()["counters"]["queue_drops"]
    print(f"the flooded instance dropped {dropped} packets")
    met = []
    for name, before_ms, trips_ms in zip(("on that instance", "past no NF"), quiet_ms, flooded_ms, strict=True):
        gains_ms = [each - before_ms for each in trips_ms]
        lost, cuts = 1 - len(gains_ms) / options.pings, statistics.quantiles(gains_ms, n=100)
        print(f"ping {name}: {lost:.2%} of {options.pings} lost, round trip longer by", end=" ")
        print(f"{cuts[49]:.2f} ms (median), {cuts[98]:.2f} (99%), {max(gains_ms):.2f} (most)")
        met.append(lost <= 0.001 and cuts[98] <= 5)
    return bool(dropped) and met[0]


def main() -> None:
    cases = {case.__name__: case for case in (cost, start, flood)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument("--instances", type=int, default=40)
    parser.add_argument("--packets", type=int, default=30_000)
    parser.add_argument("--pings", type=int, default=2000)
    options = parser.parse_args()
    if wrong := set(options.cases) - set(cases):
        parser.error(f"no case is called {wrong.pop()}")
    if os.geteuid():
        sys.exit("this needs root, for its network namespaces")
    met = [cases[name](options) for name in options.cases or cases]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
