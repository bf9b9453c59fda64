"""A user's namespaces and interfaces as guests. Every one that is attached here is made here."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

import cluspr
from cluspr.errors import InputError
from cluspr.model import Flow, Link, Node, Scenario
from scripts.rigs.observing import until
from tests.live.command import BIN, NAME, read_until
from tests.live.support import BUSY_MS, serving

COUNTING_SERVER = """
import socket
server = socket.create_server(("", 80))
print()
client, (ip, _) = server.accept()
client.sendall(f"{len(client.makefile('rb').read(100_000))} from {ip[:6]}".encode())
"""
UPLOAD = """
import socket
server = socket.create_connection(("spur", 80))
server.sendall(bytes(100_000))
print(server.makefile().read())
"""


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done
    return done.stdout


class Container:
    """A process with a network of its own."""

    def __init__(self, process):
        self.process, self.pid = process, process.pid

    def run(self, script):
        return run("nsenter", f"--net=/proc/{self.pid}/ns/net", "sh", "-ec", script)

    def network(self):
        return self.run(
            "ip -d link; ip -4 address; ip -4 route show table all; ip rule; cat /proc/sys/net/ipv4/ip_forward"
        )

    def round_trip_ms(self, ip):
        """Of a packet that must be split on its way."""
        return float(self.run(f"ping -nqc3 -i0.02 -W5 -s2000 {ip}").partition(" = ")[2].split("/")[0])


@contextmanager
def container():
    command = ["unshare", "--net", "sh", "-c", "echo; exec sleep 300"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            yield Container(process)
        finally:
            process.kill()


@pytest.fixture
def cabled():
    """Two machines. The first has a default route by `uplink`, and the second is plugged into its `spare`."""
    with container() as near, container() as far:
        near.run(
            f"ip link add spare up type veth peer name eth0 netns {far.pid}; "
            f"ip link add uplink up type veth peer name eth1 netns {far.pid}; "
            "ip address add 192.0.2.2/24 dev uplink; ip route add default via 192.0.2.1"
        )
        far.run("ip link set eth0 up; ip link set eth1 up")
        until(lambda: near.run("ip link").count("state UP") == 2)
        yield near, far


@pytest.fixture
def named():
    run("ip", "netns", "add", name := f"guest-{os.getpid()}")
    yield name
    run("ip", "netns", "delete", name)


def test_a_namespace_pings_through_a_nat_at_the_planned_delay(testbed, named):
    guest = testbed.attach("west", netns=named)
    testbed.use_algorithm("icluspr")  # the controller forgets all, and hears of the guest again
    flow = testbed.add_flow(guest, "spur", ["firewall", "nat"])
    summary = run("ip", "netns", "exec", named, "ping", "-nqc3", "-i0.02", testbed["spur"].ip)
    assert 2 * flow.delay_ms <= float(summary.partition(" = ")[2].split("/")[0]) <= 2 * flow.delay_ms + BUSY_MS
    with serving(testbed, "spur", COUNTING_SERVER):
        assert guest.run([sys.executable, "-c", UPLOAD], timeout_s=60).stdout == "100000 from 100.64\n"
    assert guest.run(["ping", "-c1", "-W0.1", "west"]).returncode == 1  # even its own node takes a flow
    with pytest.raises(InputError, match="attached already"):
        testbed.attach("east", netns=named, name="twin")
    guest.detach()
    links = json.loads(run("ip", "-json", "-netns", named, "link"))
    assert testbed.flows == [] and [(link["ifname"], link["operstate"]) for link in links] == [("lo", "DOWN")]


def test_what_must_not_be_attached_is_refused_and_left_alone(testbed, cabled):
    near, _ = cabled
    near.run(
        "for name in six enslaved unplugged; do ip link add name $name type veth peer name $name-2; done; "
        "ip link set dev six up; ip link set dev six-2 up; ip -6 route add default dev six table 7; "
        "ip link add name br0 up type bridge; ip link set dev enslaved up master br0; "
        "ip route add default dev br0 metric 5; ip link add name twin link uplink up type macvlan"
    )
    before = near.run("ip -br link | cut -d' ' -f1; ip -4 route")
    refused = dict.fromkeys(["uplink", "six", "enslaved", "twin"], "carries the default route")
    for interface, complaint in (
        refused | {"unplugged": "is down", "lo": "no Ethernet", "spar": "mean 'spare'"}
    ).items():
        with pytest.raises(InputError, match=complaint):
            testbed.attach("west", pid=near.pid, interface=interface)
    for wish, complaint in [
        ({}, "say what to attach"),
        ({"netns": f"none-{os.getpid()}"}, "unknown network namespace"),
        ({"netns": __file__}, "is no network namespace"),
        ({"pid": 2**22 + 1}, "no process"),
        ({"pid": near.pid, "name": "east"}, "taken by a node"),
        ({"pid": near.pid, "name": "two\nlines"}, "cannot name a host"),
    ]:
        with pytest.raises(InputError, match=complaint):
            testbed.attach("west", **wish)
    assert near.run("ip -br link | cut -d' ' -f1; ip -4 route") == before


def test_the_commands_and_sigkill_leave_things_as_they_were(tmp_path, cabled):
    """The testbed runs on the first machine, whose own network, default route and spare interface are meant."""
    near, far = cabled
    near.run("ip link set lo up")
    pair = Scenario(
        (Node("a", "access"), Node("z", "access")), (Link("a", "z", 6, 100),), flows=(Flow("f", "a", "z", (), 0.1),)
    )
    cluspr.save(pair, scenario := tmp_path / "scenario.json")
    on_near = "nsenter", f"--net=/proc/{near.pid}/ns/net"
    tool = *on_near, BIN / "cluspr-testbed", f"--name={NAME}"
    with container() as box:
        before = near.network(), box.network()
        command = [
            *tool,
            f"--scenario={scenario}",
            "--flows=1",
            "--duration=0.2",
            "--hold",
            f"--out={tmp_path / 'out'}",
        ]
        with subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            process_group=0,
        ) as held:
            try:
                read_until(held, "Holding")
                for words, complaint in [
                    (["--interface=uplink"], "default route"),
                    ([f"--pid={near.pid}"], "machine's own"),
                ]:
                    done = subprocess.run([*tool, "attach", "a", *words], capture_output=True, text=True)
                    assert done.returncode == 2 and complaint in done.stderr
                box_ip = run(*tool, "attach", "z", f"--pid={box.pid}", "--as=box").strip()
                far.run(f"ip address add {run(*tool, 'attach', 'a', '--interface=spare').strip()}/8 dev eth0")
                run(*on_near, BIN / "cluspr", "flows", "add", "spare", "box")
                assert far.round_trip_ms(box_ip) >= 12 and box.network() != before[1]
            finally:
                held.kill()
        until(lambda: (near.network(), box.network()) == before)
        assert box.process.poll() is None
