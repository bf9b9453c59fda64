"""Real processes on packet sockets, between Linux's own TCP stacks."""

import os
import random
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPResponse
from pathlib import Path

import pytest

from emulation.system.scheduling import prioritise_nf
from tests.nf_containers.chain import TIMEOUT_S, Chain
from tests.nf_containers.frames import SERVER, is_reply
from tests.nf_containers.functions.test_proxy import BAD, DENY, GOOD

pytestmark = pytest.mark.root
EVERYTHING = ("firewall", ""), ("nat", ""), ("proxy", DENY), ("ids", ""), ("nat", ""), ("dpi", "")


@pytest.fixture
def chain(tmp_path):
    with Chain(tmp_path) as chain:
        yield chain


def receive(end, size):
    data = bytearray()
    while len(data) < size and (more := end.recv(size - len(data))):
        data += more
    return bytes(data)


def transfer(sender, receiver, data):
    with ThreadPoolExecutor(1) as thread:
        thread.submit(sender.sendall, data)
        assert receive(receiver, len(data)) == data


def send_in_parts(client, data):
    """With Nagle's algorithm on, each part after the first waits for an acknowledgement."""
    for at in range(0, len(data), 15):
        client.sendall(data[at : at + 15])
        time.sleep(0.01)


def lose_first(predicate, lost):
    def loses(frame):
        if lost or not predicate(frame):
            return False
        lost.append(frame)
        return True

    return loses


def udp_ends(chain):
    client, server = (
        chain.enter_context(host.call(socket.socket, type=socket.SOCK_DGRAM)) for host in (chain.client, chain.server)
    )
    server.bind((SERVER, 5001))
    client.connect((SERVER, 5001))
    client.settimeout(TIMEOUT_S)
    server.settimeout(TIMEOUT_S)
    return client, server


def test_tcp_udp_and_ping_cross_all_five_and_two_nats(chain):
    chain.start(*EVERYTHING)
    client, server, address = chain.connect()
    assert address == "100.64.0.7"
    body = random.Random(1).randbytes(500_000) + b"/etc/passwd"
    transfer(client, server, b"POST / HTTP/1.1\r\nHost: a.example\r\nContent-Length: %d\r\n\r\n" % len(body) + body)
    transfer(server, client, body)
    client, server = udp_ends(chain)
    for size in [1400] * 10 + [5000]:
        client.send(body[:size])
        server.sendto(*server.recvfrom(9000))
        assert client.recv(9000) == body[:size]
    chain.client.call(subprocess.run, ["ping", "-c1", "-s3000", f"-W{TIMEOUT_S}", SERVER], check=True)

    assert chain.logged("request", "host") == ["a.example"]
    assert chain.logged("classified", "application") == ["http", "unknown", "icmp"]
    assert chain.logged("alert", "direction") == ["forward", "reply"]
    stats = [process.ask("stats") for process in chain.processes]
    assert [[row["position"] for row in each["flows"]] for each in stats] == [[position] for position in range(6)]
    first_seen = [each["flows"][0]["first_seen_ns"] for each in stats]
    assert first_seen == sorted(first_seen)
    assert {each["counters"]["errors"] + each["counters"]["malformed"] for each in stats} == {0}


@pytest.mark.parametrize("lost_text", [b"nothing", b"GET /good", b"403 Forbidden"])
def test_a_split_request_on_a_kept_alive_connection_gets_403_and_the_server_gets_nothing(chain, lost_text):
    chain.start(("nat", ""), ("proxy", DENY), ("firewall", ""))
    lost = []
    chain.loses = lose_first(lambda frame: lost_text in frame, lost)
    client, server, _ = chain.connect()
    send_in_parts(client, GOOD)
    assert receive(server, len(GOOD)) == GOOD
    transfer(server, client, b"HTTP/1.1 204 No Content\r\n\r\n")
    send_in_parts(client, BAD)
    with HTTPResponse(client) as response:
        response.begin()
        assert (response.status, response.read()) == (403, b"403 Forbidden\n")
    assert client.recv(1) == b""
    with pytest.raises(ConnectionResetError):
        server.recv(1)
    assert len(lost) == (lost_text != b"nothing")


def test_a_chunked_upload_survives_loss_and_the_next_request_is_still_judged(chain):
    chain.start(("firewall", ""), ("proxy", DENY), options=["--rate-mbps=20"])
    dice = random.Random(2)
    chain.loses = lambda frame: not is_reply(frame) and len(frame) > 1000 and dice.random() < 0.03
    client, server, _ = chain.connect()
    chunks = b"".join(b"%x\r\n%b\r\n" % (size, dice.randbytes(size)) for size in [3000] * 150 + [0])
    transfer(client, server, b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n" + chunks)
    transfer(server, client, b"HTTP/1.1 204 No Content\r\n\r\n")
    client.sendall(BAD)
    assert receive(client, 12) == b"HTTP/1.1 403"


def test_a_connection_outlives_a_restart_of_every_instance(chain):
    chain.start(*EVERYTHING)
    client, server, _ = chain.connect()
    transfer(client, server, GOOD)
    transfer(server, client, b"first response")
    for position in range(len(EVERYTHING)):
        chain.restart(position)
    transfer(client, server, GOOD)
    transfer(server, client, b"second response")
    client.sendall(BAD)
    assert receive(client, 12) == b"HTTP/1.1 403"


def test_the_server_is_heard_after_a_silence_longer_than_the_idle_timeout(chain):
    chain.start(("nat", ""), ("firewall", ""), options=["--dilation=0.0005"])  # Ten minutes take 0.3 s.
    client, server, _ = chain.connect()
    transfer(client, server, b"wake me later")
    time.sleep(0.5)
    transfer(server, client, b"later")
    nat, firewall = (process.ask("stats")["counters"] for process in chain.processes)
    assert nat["unmapped"] == 0 < firewall["probes"]


def test_delay_is_added(chain):
    chain.start(("nat", ""), options=["--delay-ms=80"])
    client, server = udp_ends(chain)
    for _ in range(3):
        start_s = time.monotonic()
        client.send(b"tick")
        assert server.recv(9) == b"tick"
        assert time.monotonic() - start_s >= 0.08


def test_an_instance_sleeps_through_idleness_and_other_instances_frames(chain):
    chain.start(("firewall", ""), ("dpi", ""))
    bystander = chain.processes.pop()
    tasks = list(Path(f"/proc/{bystander.popen.pid}/task").iterdir())

    def switches():
        return [line for task in tasks for line in (task / "status").read_text().splitlines() if "ctxt" in line]

    def is_asleep():
        before = switches()
        client.send(b"tick")
        server.recv(9)
        time.sleep(1.1)
        return switches() == before

    client, server = udp_ends(chain)
    assert any(is_asleep() for _ in range(10))  # It may still be starting at first.
    assert bystander.ask("stats")["counters"]["packets"] == 0


def test_control_channel_and_the_ways_to_end(chain):
    chain.start(*[("nat", "")] * 3)
    closed, interrupted, unplugged = chain.processes
    chain.middle.ip("link set tap0 down")
    chain.middle.ip("link set tap0 up")
    assert chain.connect()[2] == "100.64.0.7"
    assert closed.ask("nonsense")["event"] == "error"
    assert closed.ask("ping") == {"event": "pong"}
    closed.control.close()
    assert closed.popen.wait(TIMEOUT_S) == 0
    interrupted.popen.send_signal(signal.SIGINT)
    assert interrupted.popen.wait(TIMEOUT_S) == -signal.SIGINT
    chain.middle.ip("link delete tap0")
    assert unplugged.popen.wait(TIMEOUT_S) == 1


@pytest.fixture
def start_own_nf(chain, tmp_path, monkeypatch):
    def start(on_packet):
        (tmp_path / "own.py").write_text(
            "import time\nfrom nf_containers import NetworkFunction\nclass Own(NetworkFunction):\n"
            f"    def process(self, packet):\n        {on_packet}"
        )
        monkeypatch.setenv("CLUSPR_NF_PATH", str(tmp_path))
        chain.start(("own", ""))
        (process,) = chain.processes
        return process

    return start


def test_a_function_that_spins_gives_up_real_time(chain, start_own_nf):
    process = start_own_nf("while True: pass")
    prioritise_nf(process.popen.pid)
    if os.sched_getparam(process.popen.pid).sched_priority == 0:
        pytest.skip("this machine allows no real-time priority")
    udp_ends(chain)[0].send(b"tick")
    deadline_s = time.monotonic() + TIMEOUT_S
    while os.sched_getparam(process.popen.pid).sched_priority:
        assert time.monotonic() < deadline_s
        time.sleep(0.05)
    assert process.ask("stats")["event"] == "stats"


def test_a_function_that_hangs_stops_answering_pings(chain, start_own_nf):
    process = start_own_nf("self.counters['hung'] = 1; time.sleep(600)")
    udp_ends(chain)[0].send(b"tick")
    deadline_s = time.monotonic() + TIMEOUT_S
    while "hung" not in process.ask("stats")["counters"]:
        assert time.monotonic() < deadline_s
    process.control.write(b'{"ask": "ping"}\n')
    assert process.ask("stats")["event"] == "stats"
