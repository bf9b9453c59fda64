"""Mininet's two quick tests between hosts, ping and iperf. Results are in the scenario's time."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address, ip_network
from typing import Any
from uuid import uuid4

from cluspr.errors import ClusprError, InputError
from emulation.emulator import Emulator
from emulation.system.containment import end_processes
from emulation.system.prerequisites import as_root

_IPERF_PORT = 5001
_PATIENCE_S = 10
_TOKEN_RATE_MBPS = 0.01  # a test's own flow should fit on any link


def ping(emulator: Emulator, source: str, destination: str, count: int, interval_s: float) -> list[float]:
    """The round trips, in ms, of the pings that were answered."""
    if not shutil.which("ping"):
        raise ClusprError(f"ping is missing. Run {as_root('apt-get install iputils-ping')}.")
    datapath, clock, further = emulator.datapath, emulator.clock, emulator.further_hosts.by_name
    source, destination = (name if name in further else datapath.known(name) for name in (source, destination))
    command = ["ping", "-n", "-c", str(count), "-i", f"{interval_s:f}", "-W", f"{1 + clock.wall_delay(1):.0f}"]
    command.append(
        further[destination].ip if destination in further else datapath.wiring.destination_ip(source, destination)
    )
    with _running(emulator, source, command) as process:
        output, _ = process.communicate()
    if process.returncode > 1:
        raise InputError(output.strip())
    return [clock.scenario_delay(float(time_ms)) for time_ms in re.findall(r"time=([\d.]+) ms$", output, re.MULTILINE)]


def iperf(emulator: Emulator, source: str, destination: str, duration_s: float, udp_mbps: float | None = None) -> float:
    """The Mbit/s of payload that arrived, over TCP or, given a rate, over UDP.

    It uses the flow that the two nodes have for such traffic, or else one without NFs for as long as it runs.
    """
    datapath, clock = emulator.datapath, emulator.clock
    for name in emulator.further_hosts.by_name.keys() & {source, destination}:
        raise InputError(f"this test is between nodes, and {name} is none. Run iperf there yourself.")
    source, destination = datapath.known(source), datapath.known(destination)
    if not (duration_s > 0 and (udp_mbps is None or udp_mbps > 0)):
        raise InputError("iperf needs a duration and a rate above zero")
    address = emulator.datapath.wiring.destination_ip(source, destination)
    with _flow_for(emulator, source, destination, "udp" if udp_mbps else "tcp") as port:
        common = ["iperf", "-p", str(port), "-f", "b", *(["-u"] if udp_mbps else [])]
        sender = [*common, "-c", address, "-t", f"{duration_s:f}"]
        sender += ["-b", f"{clock.wall_mbps(udp_mbps) * 1e6:.0f}"] if udp_mbps else []
        with _running(emulator, destination, [*common, "-s", "-B", address, "-P", "1"]) as server:
            assert server.stdout
            said = ""
            while "listening" not in said:
                if not (line := server.stdout.readline()):
                    raise ClusprError(f"iperf could not listen on {destination}: {said.strip()}")
                said += line
            with _running(emulator, source, sender) as client:
                try:
                    client.wait(duration_s + _PATIENCE_S + clock.wall_delay(1))
                    server.wait(_PATIENCE_S + clock.wall_delay(1))
                except subprocess.TimeoutExpired:
                    server.kill()
            rates = re.findall(r"([\d.]+) bits/sec", server.stdout.read())
    if not rates:
        raise ClusprError(f"iperf did not get through from {source} to {destination}. Does an NF block port {port}?")
    return clock.scenario_mbps(float(rates[-1]) / 1e6)


def flows_carrying(emulator: Emulator, protocol: str) -> Iterator[dict[str, Any]]:
    """The active flows that take this protocol from any port of one host to the other."""
    for flow in emulator.client.flows()["flows"]:
        match = flow["match"]
        ends = {"src_ip": emulator.datapath.wiring.host_ip(flow["src"])}
        ends["dst_ip"] = emulator.datapath.wiring.destination_ip(flow["src"], flow["dst"])
        if (
            flow["state"] == "active"
            and match["protocol"] in (protocol, "any")
            and not match.get("src_port")
            and all(ip_address(ip) in ip_network(match[end], strict=False) for end, ip in ends.items())
        ):
            yield flow


@contextmanager
def _flow_for(emulator: Emulator, source: str, destination: str, protocol: str) -> Iterator[int]:
    """Yield a port at the destination that a flow leads to."""
    for flow in flows_carrying(emulator, protocol):
        port = flow["match"].get("dst_port")
        # A flow the other way that names no port takes this traffic for its replies.
        if (flow["src"], flow["dst"]) == (source, destination) or (
            (flow["dst"], flow["src"]) == (source, destination) and not port
        ):
            yield port or _IPERF_PORT
            return
    name = f"iperf-{uuid4().hex[:8]}"
    match = {
        "protocol": protocol,
        "dst_ip": emulator.datapath.wiring.destination_ip(source, destination),
        "dst_port": _IPERF_PORT,
    }
    request = {
        "id": name,
        "src": source,
        "dst": destination,
        "chain": [],
        "rate_mbps": _TOKEN_RATE_MBPS,
        "match": match,
    }
    try:
        if (flow := emulator.submit([request])[name])["state"] != "active":
            raise ClusprError(f"no flow from {source} to {destination} could be set up: {flow['reason']}")
        yield _IPERF_PORT
    finally:
        emulator.client.remove_flows([name], wait_s=_PATIENCE_S)


@contextmanager
def _running(emulator: Emulator, node: str, command: list[str]) -> Iterator["subprocess.Popen[str]"]:
    namespace = emulator.namespace_of(node)
    with namespace.spawn(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            yield process
        finally:
            end_processes([process])
