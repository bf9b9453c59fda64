"""What NF processes cost: start-up, memory, idle wake-ups, CPU for each packet, and the precision of --delay-ms.

Run it as root. It works on a tap device in a network namespace of its own. Many instances share the device and get
one datagram each in turn, so every packet wakes a process whose cache is cold, as on the testbed. The yardstick is a
Python loop that only receives and sends.
"""

import argparse
import fcntl
import os
import socket
import statistics
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from select import select

from nf_containers.runtime.catalogue import nf_names

TAP = "nf0"
TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000
FLOWS_PER_INSTANCE = 20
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
FastPath.can_repeat = lambda *_: False
runpy.run_module("nf_containers", run_name="__main__")
"""


def open_tap() -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH", TAP.encode(), IFF_TAP | IFF_NO_PI))
    subprocess.run(["ip", "link", "set", TAP, "addrgenmode", "none"], check=True)
    subprocess.run(["ip", "link", "set", TAP, "up"], check=True)
    return tap


def datagram(number: int, flow: int) -> bytes:
    """A frame with 1400 bytes of payload like iperf's: a counter and a time, then digits."""
    ethernet = b"\x02\0\0\0\0\x01" + struct.pack("!BBHHH", 6, 0, number, flow, 0x0800)
    ip = struct.pack("!BBHHHBBHII", 0x45, 0, 1428, 0, 0x4000, 64, 17, 0, 0x0A000101, 0x0A000201)
    return ethernet + ip + struct.pack("!HHHH", 40000 + flow, 5001, 1408, 1) + os.urandom(10) + b"0123456789" * 139


@contextmanager
def instances(arguments: list[str], count: int, delay_ms: float = 0) -> Iterator[list[int]]:
    with ExitStack() as stack:
        pids = []
        for number in range(1, count + 1):
            ours, theirs = socket.socketpair()
            options = f"--interface {TAP} --number {number} --rate-mbps 1000 --delay-ms {delay_ms} --control-fd"
            with theirs:
                command = [sys.executable, *arguments, *options.split(), str(theirs.fileno())]
                process = stack.enter_context(subprocess.Popen(command, pass_fds=[theirs.fileno()]))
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
    frames = [datagram(n + 1, flow + 1) for flow in range(FLOWS_PER_INSTANCE) for n in range(count)]
    with instances(arguments, count) as pids:
        time.sleep(0.2)
        start_up_s, wakes = usage(pids)
        time.sleep(0.5)
        idle_wakes = usage(pids)[1] - wakes
        for frame in frames * 5:
            round_trip_s(tap, frame)
        before_s = usage(pids)[0]
        for index in range(packets):
            round_trip_s(tap, frames[index % len(frames)])
        return {
            "start-up ms": start_up_s / count * 1e3,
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=40)
    parser.add_argument("--packets", type=int, default=30_000)
    parser.add_argument("--in-namespace", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if os.geteuid():
        sys.exit("this needs root for its network namespace; run it with sudo")
    if not options.in_namespace:
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv, "--in-namespace"])
    # On one core, the figures do not depend on where the scheduler happens to wake a process.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    tap = open_tap()
    bare_us = 0.0
    contenders = {"bare loop": ["-c", BARE_LOOP]} | {name: ["-m", "nf_containers", name] for name in nf_names()}
    contenders["full path"] = ["-c", WITHOUT_SHORTCUTS, "firewall"]
    for name, arguments in contenders.items():
        figures = measure(tap, arguments, options.instances, options.packets)
        bare_us = bare_us or figures["us/packet"]
        figures["x bare loop"] = figures["us/packet"] / bare_us
        print(f"{name:14}", *(f"{value:6.1f} {unit}" for unit, value in figures.items()), sep="  ", flush=True)
    report_delay(tap, 2)


if __name__ == "__main__":
    main()
