"""A small network for live tests, and ways to use it."""

import sys
from contextlib import contextmanager
from itertools import pairwise
from subprocess import PIPE

from cluspr.model import Instance, Link, Node, Plan, Route, Scenario
from scripts.rigs.observing import api

# A busy machine may add 25 ms even to the least of many delays. Every upper bound on a delay leaves this much room on
# the wall clock, and so needs a longer path than this, or a dilation, if it is to catch a doubled delay.
BUSY_MS = 28

#           spur
#            |
#  west --- hub --- far --- east
#            \      /
#             detour        far --- narrow (2 Mbit/s)
NETWORK = Scenario(
    nodes=(
        Node("west", "access"),
        Node("east", "access"),
        Node("narrow", "access"),
        *(Node(name, "core", 8, 16) for name in ("hub", "far", "spur", "detour")),
    ),
    links=(
        Link("west", "hub", 3, 1000),
        Link("hub", "far", 10, 1000),
        Link("far", "east", 3, 1000),
        Link("hub", "spur", 20, 1000),
        Link("hub", "detour", 15, 1000),
        Link("detour", "far", 15, 1000),
        Link("far", "narrow", 3, 2),
    ),
)


def hand_plan(routes, network=NETWORK):
    """`routes` maps a flow's id to its instances, each named TYPE@NODE, and its path."""
    delay_ms = {frozenset((link.a, link.b)): link.delay_ms for link in network.links}
    names = dict.fromkeys(name for instances, _ in routes.values() for name in instances.split())
    flows = []
    for flow_id, (instances, path) in routes.items():
        nodes = path.split()
        total_ms = sum(delay_ms[frozenset(hop)] for hop in pairwise(nodes))
        flows.append(Route(flow_id, tuple(instances.split()), tuple(nodes), total_ms))
    return Plan("by hand", tuple(Instance(name, *name.split("@")) for name in names), tuple(flows))


def withdraw(testbed, flow):
    """Remove it, without waiting out the second for which its last rules stay."""
    api(testbed).remove_flows([flow.id])


def output(host, command, input=""):
    """What a command prints. It must succeed."""
    done = host.run(command, input=input, timeout_s=120)
    assert done.returncode == 0, done
    return done.stdout


def python_on(testbed, node, code):
    return output(testbed[node], [sys.executable, "-c", code])


@contextmanager
def serving(testbed, node, code):
    """Run a Python server on a host. It prints a line once it listens."""
    command = ["timeout", "--foreground", "300", sys.executable, "-uc", code]
    with testbed[node].popen(command, stdout=PIPE, text=True) as server:
        try:
            assert server.stdout.readline()
            yield server
        finally:
            server.terminate()


@contextmanager
def forwarding(host):
    """The host is a router meanwhile."""
    output(host, "echo 1 > /proc/sys/net/ipv4/ip_forward")
    try:
        yield
    finally:
        output(host, "echo 0 > /proc/sys/net/ipv4/ip_forward")


def events(testbed, kind):
    """From the NFs' logs."""
    return [event for instance in testbed.instances for event in instance.events() if event["event"] == kind]


def records(testbed, flow_id):
    """What each instance counted of a flow, by its position in the chain."""
    number = api(testbed).flow(flow_id)["number"]
    return {
        record["position"]: record | {"instance": instance.id}
        for instance in testbed.instances
        for record in instance.counters()["flows"]
        if record["flow"] == number
    }
