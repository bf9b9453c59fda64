"""Looks at a running testbed from outside."""

import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

from cluspr.client import Client
from emulation import Testbed

T = TypeVar("T")


def until(condition: Callable[[], T], every_s: float = 0.05, *, timeout_s: float = 60) -> T:
    """The condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {timeout_s:g} s")
        time.sleep(every_s)
    return result


def api(net: Testbed) -> Client:
    return Client(net.controller.url)


def flows_by_id(net: Testbed) -> dict[str, dict[str, Any]]:
    return {flow["id"]: flow for flow in api(net).flows()["flows"]}


def nf_nodes(net: Testbed) -> list[str]:
    return [node.id for node in net.scenario.nodes if node.cores]


def process_ids(net: Testbed) -> dict[str, int]:
    return {instance.id: pid for instance in net.instances if (pid := instance.pid)}


def rule_ages_s(net: Testbed) -> dict[tuple[str, int, str], float]:
    """Every rule of every switch, as Open vSwitch prints it, and how long ago it was written."""
    ages = {}
    for node in net.scenario.nodes:
        table = "\n".join(net.switch(node.id).rules())
        for age, number, rule in re.findall(r"duration=([\d.]+)s, table=(\d+),.*? (priority=.*|actions=.*)", table):
            ages[node.id, int(number), rule] = float(age)
    return ages
