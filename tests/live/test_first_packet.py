"""A flow that the HTTP API calls active takes its very first packet, whatever Open vSwitch had cached for it."""

import socket
import time
from contextlib import ExitStack
from itertools import pairwise

import pytest

from cluspr import Link, Node, Scenario
from cluspr.client import Client
from emulation import Testbed

pytestmark = pytest.mark.live

NAMES = ("a", *(f"m{number}" for number in range(6)), "z")
LINE = Scenario(
    nodes=tuple(Node(name, "access") if name in "az" else Node(name, "core", 4, 8) for name in NAMES),
    links=tuple(Link(a, b, 0.1, 1000) for a, b in pairwise(NAMES)),
)
CROWD = range(20_000, 21_500)  # ports
TRIALS = 8


@pytest.fixture(scope="module")
def net():
    with Testbed(LINE, options={"slot_s": 0}) as testbed:
        # Rules that look at ports make each port an entry of the cache. This flow also keeps an instance running.
        add(testbed, "standing", 9, ["nat"])
        yield testbed


def add(net, name, port, chain=()):
    match = {"protocol": "udp", "dst_port": port}
    request = {"id": name, "src": "a", "dst": "z", "chain": chain, "rate_mbps": 0.1, "match": match}
    (flow,) = Client(net.controller.url).add_flows([request], wait_s=60)["flows"]
    assert flow["state"] == "active", flow
    return flow


@pytest.fixture
def ends(net):
    """Returns a function that sends from a to a port of z, and z's socket there. The cache is kept full meanwhile."""
    with ExitStack() as stack:
        sender, ip = stack.enter_context(net.host("a").socket(socket.SOCK_DGRAM)), net.host("z").ip

        def for_port(port):
            receiver = stack.enter_context(net.host("z").socket(socket.SOCK_DGRAM))
            receiver.bind(("", port))
            receiver.settimeout(5)
            for other in CROWD:  # the fuller the cache, the longer it takes to catch up
                sender.sendto(b"", (ip, other))
                time.sleep(0.0001)
            return lambda data: sender.sendto(data, (ip, port)), receiver

        yield for_port


def test_after_packets_that_were_dropped(net, ends):
    for port in range(1000, 1000 + TRIALS):
        send, receiver = ends(port)
        send(b"too early")
        time.sleep(0.05)
        add(net, f"dropped-{port}", port)
        send(b"first")
        data = receiver.recv(100)  # times out if it was dropped
        assert data == b"first" or receiver.recv(100) == b"first"  # a busy machine may have kept the early one


def test_after_an_earlier_flow_that_took_the_same_packets(net, ends):
    """The earlier flow's stops stay for a second. A packet with its tag would arrive, and skip the new chain."""
    client = Client(net.controller.url)
    for port in range(2000, 2000 + TRIALS):
        add(net, f"earlier-{port}", port)
        send, receiver = ends(port)
        send(b"of the earlier flow")
        assert receiver.recv(100) == b"of the earlier flow"
        client.remove_flows([f"earlier-{port}"])
        add(net, f"later-{port}", port, ["nat"])
        send(b"first")
        data, (source, _) = receiver.recvfrom(100)
        assert data == b"first" and source.startswith("100.64."), source
