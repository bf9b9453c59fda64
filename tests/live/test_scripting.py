"""The Python interface, used as a script would. A busy machine only adds delay, so the least round trip is checked."""

import os
import signal
import socket
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

from cluspr import CapacityError, ClusprError, InputError, Link, Node, Scenario
from emulation import Testbed
from scripts.rigs.observing import until
from tests.live.command import checked_results, run_folders, still_running
from tests.live.support import BUSY_MS, withdraw

pytestmark = pytest.mark.live

#  a --- m --- z      "x" is also a command of Mininet's prompt
#        |
#        x --- "far, away"   (2 Mbit/s for both directions together)
NETWORK = Scenario(
    nodes=(Node("a", "access"), Node("m", "core", 8, 16), *(Node(name, "access") for name in ("z", "x", "far, away"))),
    links=(Link("a", "m", 5, 100), Link("m", "z", 25, 100), Link("m", "x", 1, 100), Link("x", "far, away", 1, 2, True)),
)


@pytest.fixture(scope="module")
def net():
    """Started by a thread that has ended, as a notebook might."""
    with ThreadPoolExecutor(1) as pool:
        testbed = pool.submit(Testbed(NETWORK).start).result()
    try:
        testbed.add_flow("a", "z", ["nat", "ids"], id="main")
        yield testbed
    finally:
        testbed.stop()


@pytest.fixture
def link(net):
    yield net.link("m", "z")
    net.link("m", "z").set(delay_ms=25, capacity_mbps=100, loss_percent=0, jitter_ms=0)


def assert_round_trip(net, expected_ms, dilation=1):
    assert expected_ms <= min(net.host("a").ping("z", 15, 0.01)) < expected_ms + BUSY_MS / dilation


def flood(net, *pairs, frame_bytes=1250, offered_mbps=6, duration_s=0.8):
    """Sends UDP between each pair of nodes at once. Returns when each frame that arrived was sent, and when it came."""
    sockets = {node: net.host(node).socket(socket.SOCK_DGRAM) for pair in pairs for node in pair}
    times_s = []

    def receive(receiver):
        with suppress(TimeoutError):
            while datagram := receiver.recv(2000):
                times_s.append((float(datagram), time.monotonic()))

    with ThreadPoolExecutor() as pool:
        for each in sockets.values():
            each.bind(("", 7000))
            each.settimeout(0.7)
        for _, destination in pairs:
            pool.submit(receive, sockets[destination])
        began, interval_s = time.monotonic(), frame_bytes * 8 / offered_mbps / 1e6
        for number in range(int(duration_s / interval_s)):
            time.sleep(max(0, began + number * interval_s - time.monotonic()))
            for source, destination in pairs:
                payload = str(time.monotonic()).encode().ljust(frame_bytes - 42)
                sockets[source].sendto(payload, (net.host(destination).ip, 7000))
    for each in sockets.values():
        each.close()
    return times_s


def received_mbps(net, *pairs):
    """The rate of all that arrives, from the first frame to the last."""
    arrivals = [came_s for _, came_s in flood(net, *pairs)]
    return len(arrivals) * 1250 * 8 / (max(arrivals) - min(arrivals)) / 1e6


def test_a_flow_shows_its_route_and_its_nfs_count_its_packets(net):
    flow = net.flow("main")
    assert (flow.state, flow.path, flow.delay_ms) == ("active", ("a", "m", "z"), 30)
    assert [(each.type, each.node) for each in flow.instances] == [("nat", "m"), ("ids", "m")]
    assert flow.trace()[-1].to == "host" and net.switch("m").rules()
    before = flow.instances[1].counters()["counters"].get("packets", 0)
    assert "2 received" in net.host("a").run(["ping", "-c2", "-i0.01", "z"], check=True).stdout
    assert flow.instances[1].counters()["counters"]["packets"] == before + 4


def test_a_links_delay_changes_in_both_directions_or_in_one(net, link):
    assert_round_trip(net, 60)
    link.set(delay_ms=65)
    assert_round_trip(net, 140)
    link.set(delay_ms=25, both_ways=False)
    assert_round_trip(net, 100)
    assert (link.delay_ms, net.link("z", "m").delay_ms, link.capacity_mbps) == (25, 65, 100)


def test_loss_and_jitter(net, link):
    link.set(loss_percent=30, both_ways=False)
    assert 105 < len(net.host("a").ping("z", 200, 0.003)) < 175
    link.set(loss_percent=0, delay_ms=65, jitter_ms=60, both_ways=False)
    times_ms = net.host("a").ping("z", 30, 0.122)  # no packet waits for the one before
    # They spread evenly from 40 to 160 ms, so a quarter of them are under 70.
    assert len(times_ms) == 30 and 40 <= min(times_ms) < 70 + BUSY_MS and max(times_ms) > 120


def test_capacity_changes_and_may_be_shared_by_the_two_directions(net, link):
    link.set(capacity_mbps=2)
    flow = net.add_flow("x", "far, away")
    assert 1.5 < received_mbps(net, ("x", "far, away"), ("far, away", "x")) < 2.5
    withdraw(net, flow)
    flow = net.add_flow("m", "z")
    assert 3 < received_mbps(net, ("m", "z"), ("z", "m")) < 5
    withdraw(net, flow)


@pytest.mark.parametrize("frame_bytes", [300, 1500])
def test_a_full_queue_is_as_long_whatever_the_links_delay_and_the_frames_size(net, link, frame_bytes):
    link.set(delay_ms=100, capacity_mbps=2)
    queue_ms = 64 * 1514 * 8 / 2000
    flow = net.add_flow("m", "z")
    times_s = flood(net, ("m", "z"), frame_bytes=frame_bytes, offered_mbps=4)
    withdraw(net, flow)
    waits_ms = [(came_s - sent_s) * 1000 - 100 for sent_s, came_s in times_s[-len(times_s) // 5 :]]
    assert 0.9 * queue_ms < statistics.median(waits_ms) < 1.05 * queue_ms + BUSY_MS


def test_measuring_saves_the_commands_files_with_the_links_as_they_are_set(net, link, tmp_path):
    link.set(delay_ms=23, capacity_mbps=50)
    measurements = net.measure(0.5)
    assert "main" in net.save(tmp_path).read_text()
    scenario, _, saved = checked_results(tmp_path)
    assert [flow.id for flow in scenario.flows] == ["main"]
    assert scenario.links[1] == Link("m", "z", 23, 50) and measurements.flows[0].planned_delay_ms == 28
    assert saved["flows"][0]["sent"] == measurements.flows[0].sent > 0
    link.set(delay_ms=9, both_ways=False)
    measurements = net.measure(0.1)
    assert measurements.flows[0].planned_delay_ms == 14 <= measurements.flows[0].measured_delay_ms
    assert "The link from m to z was set to 9 ms, 50 Mbit/s, 0% loss and 0 ms of jitter." in measurements.notes


def test_mistakes_are_named_and_leave_nothing(net, link):
    with pytest.raises(CapacityError, match="rejected"):
        net.add_flow("a", "x", ["nat"], rate_mbps=50)
    with pytest.raises(InputError, match="main"):
        net.add_flow("a", "z", protocol="icmp")
    with pytest.raises(InputError, match="did you mean 'nat'"):
        net.add_flow("a", "x", ["natt"])
    with pytest.raises(InputError, match="loss_percent"):
        link.set(delay_ms=50, loss_percent=101)
    with pytest.raises(subprocess.TimeoutExpired):
        net.host("a").run("sleep 30 | cat", timeout_s=0.1)
    assert [flow.id for flow in net.flows] == ["main"] and link.delay_ms == 25


def test_no_command_ends_the_prompt_and_nodes_answer_to_their_names(net, link, monkeypatch, capfd):
    commands = [
        "a exit",
        "a ping -c1 z",
        "x echo I am x",
        "'far, away' ip -brief address | cat",
        "py exit()",
        "iperf a nowhere",
        "link 'm z down",
        "px h1.sendCmd('sleep 100')",
        "h1 echo h3",
        "px import os, threading; threading.Timer(0.3, os.kill, [os.getpid(), 2]).start()",  # Ctrl-C
        "iperf a x",
        "py net.iperf([a, z], seconds=0.3)",
        "py net.iperf([a, x], 'UDP', '2M', seconds=0.3)",
        "py s2.connectionsTo(s3)[0][0].config(delay='15ms', bw=50)",
        "py h1.intf().config(delay='1ms')",
        "sh echo still here",
    ]
    reader, writer = os.pipe()
    os.write(writer, "\n".join(commands).encode())
    os.close(writer)
    with open(reader) as keyboard:
        monkeypatch.setattr(sys, "stdin", keyboard)
        monkeypatch.setattr("mininet.cli.output", print)
        net.cli()
    output = capfd.readouterr().out
    expected = [
        "1 received",
        "Interrupt",
        "I am x",
        "10.0.5.1/32",
        "unknown node 'nowhere'",
        "> 10.0.3.1",
        "link to a host",
        "still here",
    ]
    assert [text for text in expected if text not in output] == [], output
    assert output.count("Mbits/sec") == 2, output
    assert (link.delay_ms, link.capacity_mbps, net.link("z", "m").delay_ms) == (15, 50, 25)
    assert [flow.id for flow in net.flows] == ["main"]


def test_a_second_testbed_is_dilated_and_an_exception_leaves_nothing_of_it(net):
    before = set(psutil.Process().children(recursive=True)), dict(os.environ), len(os.listdir("/proc/self/fd"))
    with pytest.raises(KeyboardInterrupt), Testbed(NETWORK, dilation=10) as slow:
        slow.add_flow("a", "z", protocol="icmp")
        host = slow.host("a")
        assert_round_trip(slow, 60, dilation=10)
        assert float(host.cmd("ping -c1 z").split("time=")[1].split()[0]) >= 600
        daemon = psutil.Process(int(host.cmd("setsid env -i sleep 100 & echo $!")))
        started = set(psutil.Process().children(recursive=True)) - before[0]
        raise KeyboardInterrupt
    assert started and not still_running([*started, daemon]) and dict(os.environ) == before[1]
    until(lambda: len(os.listdir("/proc/self/fd")) <= before[2], timeout_s=10)
    with pytest.raises(ClusprError, match="not running"):
        host.run("true")
    assert_round_trip(net, 60)


def test_a_script_that_is_killed_leaves_nothing():
    script = """if True:
        import time
        from cluspr import Link, Node, Scenario
        from emulation import Testbed
        with Testbed(Scenario((Node("a", "access"), Node("z", "core", 2, 4)), (Link("a", "z", 1, 10),))) as net:
            net.add_flow("a", "z", ["nat"])
            print(net.host("a").cmd("setsid sleep 100 & echo $!"), end="", flush=True)
            time.sleep(100)
    """
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, process_group=0) as run:
        try:
            processes = [psutil.Process(int(run.stdout.readline())), *psutil.Process(run.pid).children(recursive=True)]
            (folder,) = run_folders(processes)
        finally:
            os.killpg(run.pid, signal.SIGKILL)
    assert len(processes) > 8
    until(lambda: not still_running(processes) and not folder.exists())
