"""Finds rules, processes and memory that a testbed has kept."""

import os
from contextlib import suppress
from typing import NamedTuple

import psutil

from emulation import Testbed
from scripts.rigs.observing import nf_nodes, rule_ages_s, until
from scripts.rigs.promises import SoakError

PROCESSES = "ovs-vswitchd", "controller.manager", "controller.engine", "fork_server"


class Usage(NamedTuple):
    rules: set[tuple[str, int, str]]
    processes: int
    memory_mb: dict[str, float]


def usage(net: Testbed) -> Usage:
    """What Open vSwitch and the kernel say is in use. The processes are those in the NF hosts' namespaces."""
    which = ["readlink", "/proc/self/ns/net"]
    nf_hosts = {net.nf_host(node).run(which, check=True).stdout.strip() for node in nf_nodes(net)}
    processes, memory_mb = 0, {"testbed": psutil.Process().memory_info().rss / 2**20}
    for pid in psutil.pids():
        with suppress(OSError):
            processes += os.readlink(f"/proc/{pid}/ns/net") in nf_hosts
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            for name in PROCESSES:
                if name in " ".join(process.cmdline()):
                    memory_mb[name] = memory_mb.get(name, 0) + process.memory_info().rss / 2**20
    return Usage(set(rule_ages_s(net)), processes, memory_mb)


def await_rules_and_processes(net: Testbed, before: Usage) -> Usage:
    """Until they are as they were. Returns the usage then."""
    now = before

    def is_as_before() -> bool:
        nonlocal now
        return (now := usage(net))[:2] == before[:2]

    try:
        until(is_as_before)
    except TimeoutError:
        raise SoakError(
            f"{before.processes} processes became {now.processes}; rules differ: {now.rules ^ before.rules}"
        ) from None
    return now
