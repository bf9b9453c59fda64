"""Looks at a running testbed from outside, for the recovery tests and the controller's benchmark."""

import re
import time

PATIENCE_S = 60


def until(condition, every_s=0.05):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting after {PATIENCE_S} s")
        time.sleep(every_s)
    return result


def rule_ages_s(testbed):
    """Every rule of every switch, as Open vSwitch prints it, and how long ago it was written."""
    ages = {}
    for node, switch in testbed.datapath.switches.items():
        table = testbed.datapath.ovs.ofctl("dump-flows", switch.name)
        for age, number, rule in re.findall(r"duration=([\d.]+)s, table=(\d+),.*? (priority=.*|actions=.*)", table):
            ages[node, int(number), rule] = float(age)
    return ages


def flows_by_id(testbed):
    return {flow["id"]: flow for flow in testbed.client.flows()["flows"]}


def process_ids(testbed):
    return {running.instance.id: running.nf.process.pid for running in testbed.instances.running()}
