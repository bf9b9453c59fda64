"""Real programs between real TCP stacks: every packet comes out as its own flow's, or not at all."""

import random
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from select import select

import pytest

from scripts.rigs.observing import until
from tests.nf_containers.frames import CLIENT, SERVER
from tests.nf_containers.programs.rig import REDIRECTING_PROXY, manifest, needs_suricata

pytestmark = pytest.mark.root

REDIRECT = "table ip t { chain c { type nat hook prerouting priority dstnat; tcp dport 80 redirect to :3000; }; }"
LINUX_BRIDGE = [["ip", *words.split()] for words in (
    "link add inner up type bridge mcast_snooping 0", "link set left master inner", "link set right master inner"
)]  # fmt: skip
# It gives every frame new MACs, as a DPDK forwarder does.
FORGETFUL_BRIDGE = """
import select, socket
left, right = ends = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) for _ in range(2)]
left.bind(("left", 0x800)), right.bind(("right", 0x800))
while True:
    for end in select.select(ends, [], [])[0]:
        (right if end is left else left).send(bytes.fromhex("020000000009020000000008") + end.recv(2000)[12:])
"""


def exchange(client, server, size=200_000):
    for sender, receiver in (client, server), (server, client):
        data = random.randbytes(size)
        with ThreadPoolExecutor(1) as thread:
            thread.submit(sender.sendall, data)
            assert receiver.makefile("rb").read(size) == data


def connected(rig, listener, flow=1):
    client = rig.socket(flow)
    client.connect(listener.getsockname())
    return client, rig.accept(listener)


def rows(instance, field):
    return {(row["flow"], row["position"]): row[field] for row in instance.ask("stats")["flows"]}


def test_two_flows_to_one_port_share_a_nat_and_one_passes_it_and_the_firewall_twice(rig):
    firewall, nat = rig.start("nft-firewall"), rig.start("nft-nat")
    rig.routes[2] = [1, 1, 2, 1, 2]
    listener = rig.listen(80)
    pairs = [connected(rig, listener, flow) for flow in (1, 2)]
    assert [server.getpeername()[0] for _, server in pairs] == ["100.64.0.1", "100.64.0.2"]
    for pair in pairs:
        exchange(*pair)
    assert rows(nat, "reply").keys() == {(1, 1), (2, 2), (2, 4)}
    for instance in firewall, nat:
        until(lambda instance=instance: not any(rows(instance, "verdict_drops").values()))
        assert instance.ask("stats")["counters"]["unattributed"] == 0


def test_pings_fragments_and_icmp_errors_cross_the_firewall_and_the_nat(rig):
    rig.start("nft-firewall"), rig.start("nft-nat")
    assert " 1 received" in rig.run("ping", "-nc1", "-s4000", SERVER)
    assert "Time to live exceeded" in rig.run("ping", "-nc1", "-t2", SERVER)  # which the NAT says itself
    client = rig.socket(kind=socket.SOCK_DGRAM)
    client.connect((SERVER, 9))
    client.send(b"is anybody there?")
    with pytest.raises(ConnectionRefusedError):
        client.recv(100)


def test_the_users_rules_replace_the_shipped_ones_and_may_flush_mark_and_reject(rig, tmp_path):
    (tmp_path / "nft-firewall.nft").write_text('flush ruleset\ninclude "/run/nf-config/more.nft"\n')
    (tmp_path / "more.nft").write_text(
        "table ip t { chain c { type filter hook forward priority 0; meta mark set 7;"
        " udp dport 7 log group 0 prefix seven drop;"
        " tcp dport 81 reject with tcp reset; tcp dport 82 reject; tcp dport 83 meta priority set 1:10 ; }; }"
    )
    firewall = rig.start("nft-firewall", f"--config={tmp_path}")
    rig.routes[2] = [1]
    for _ in range(5):
        rig.socket(2, socket.SOCK_DGRAM).sendto(b"x", (SERVER, 7))
    rig.listen(81), rig.listen(82)
    for port in 81, 82:
        with pytest.raises(ConnectionRefusedError):
            rig.socket().connect((SERVER, port))
    for port in 23, 83:
        exchange(*connected(rig, rig.listen(port)))
    until(lambda: rows(firewall, "verdict_drops") == {(1, 0): 2, (2, 0): 5})
    assert [(line["prefix"], line["flow"], line["dst_port"]) for line in rig.logged("rule")] == [("seven", 2, 7)] * 5


def test_a_proxy_with_an_address_of_its_own_serves_two_flows_at_once_and_one_twice(rig, folder):
    command = [sys.executable, "-c", REDIRECTING_PROXY]
    manifest(folder, "relay", mode="router", setup=[["nft", REDIRECT]], command=command, rewrites_source=True)
    relay = rig.start("relay")
    rig.routes |= {2: [1], 3: [1, 1]}
    listener, clients = rig.listen(80), {flow: rig.socket(flow) for flow in (1, 2, 3)}
    for flow, client in clients.items():
        client.connect((SERVER, 80))
        client.send(bytes([flow]))
    for server in [rig.accept(listener) for _ in clients]:
        flow = server.recv(1)[0]
        assert server.getpeername()[0] == f"100.64.0.{flow}"
        exchange(clients[flow], server)
    counters = relay.ask("stats")["counters"]
    assert counters["unattributed"] == 0 and counters["verdict_drops"] == counters["put_off"]


def test_squid_can_be_passed_twice_and_its_hits_keep_to_the_rate(rig):
    squid = rig.start("squid", rate_mbps=20)
    rig.routes[1] = [1, 1]
    listener, body = rig.listen(80), random.randbytes(600_000)
    request = f"GET /file HTTP/1.0\r\nHost: {SERVER}\r\n\r\n".encode()
    first, second = rig.socket(), rig.socket()
    first.connect((SERVER, 80))
    first.send(request)
    server = rig.accept(listener)
    assert server.getpeername()[0] == CLIENT and server.recv(9999).startswith(b"GET /file ")
    head = f"HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Length: {len(body)}\r\n\r\n"
    with ThreadPoolExecutor(1) as thread:
        thread.submit(server.sendall, head.encode() + body)
        assert first.makefile("rb").read().endswith(body)
    started_s = time.monotonic()
    second.connect((SERVER, 80))
    second.send(request)
    assert second.makefile("rb").read().endswith(body)
    assert time.monotonic() - started_s > (len(body) - 65536) * 8 / 20e6
    assert squid.ask("stats")["counters"]["unattributed"] == 0
    until(lambda: any("TCP_MEM_HIT" in line for line in rig.printed()))


@pytest.mark.parametrize(
    "keys",
    [{"setup": LINUX_BRIDGE, "command": ["sleep", "infinity"]}, {"command": [sys.executable, "-c", FORGETFUL_BRIDGE]}],
    ids=["learning", "rewriting MACs"],
)
def test_bridges_keep_flows_apart(rig, folder, keys):
    manifest(folder, "wire", mode="bridge", **keys)
    wire = rig.start("wire")
    rig.start("nat")
    rig.routes[2] = [1, 2]
    listener = rig.listen(80)
    for flow in 1, 2:
        client, server = connected(rig, listener, flow)
        assert server.getpeername()[0] == f"100.64.0.{flow}"
        exchange(client, server, 20_000)
    until(lambda: rows(wire, "verdict_drops") == {(1, 0): 0, (2, 0): 0})
    assert not rig.logged("advice")


def test_what_a_program_sends_of_its_own_accord_is_dropped_and_counted(rig, folder):
    code = f"""
import socket
service = socket.socket(type=socket.SOCK_DGRAM)
service.bind(("", 3000))
print("up")
_, client = service.recvfrom(100)
service.sendto(b"telemetry", ({SERVER!r}, 8125))
service.sendto(b"answer", client)
service.recv(1)
"""
    setup = [["nft", REDIRECT.replace("tcp", "udp")]]
    manifest(folder, "talker", mode="router", setup=setup, command=[sys.executable, "-c", code], ready_text="up")
    talker, client = rig.start("talker"), rig.socket(kind=socket.SOCK_DGRAM)
    client.sendto(b"question", (SERVER, 80))
    assert client.recvfrom(100) == (b"answer", (SERVER, 80))
    until(lambda: rig.logged("unattributed"))
    counters = talker.ask("stats")["counters"]
    assert (counters["unattributed"], counters["made"], counters["verdict_drops"]) == (1, 1, 0)
    assert [line["server"] for line in rig.logged("unattributed")] == [f"{SERVER}:8125"]
    assert "must run as a service" in rig.logged("advice")[-1]["text"]


def test_a_nat_that_does_not_declare_itself_is_told_so(rig, folder):
    rules = "table ip t { chain c { type nat hook postrouting priority srcnat; masquerade; }; }"
    manifest(folder, "shy", mode="router", setup=[["nft", rules]])
    rig.start("shy")
    rig.socket(kind=socket.SOCK_DGRAM).sendto(b"x", (SERVER, 9))
    assert "rewrites_source = true" in until(lambda: rig.logged("advice"))[0]["text"]


@needs_suricata
def test_suricata_can_be_passed_twice_and_blocks_what_its_rules_say(rig):
    suricata = rig.start("suricata")
    rig.routes[1] = [1, 1]
    listener = rig.listen(80)
    exchange(*connected(rig, listener))
    client, server = connected(rig, listener)
    client.send(b"GET /blocked HTTP/1.1\r\nHost: x\r\n\r\n")
    (alert,) = until(lambda: [line["record"] for line in rig.logged("output") if "record" in line])
    assert (alert["alert"]["action"], alert["http"]["url"]) == ("blocked", "/blocked")
    assert rows(suricata, "verdict_drops")[1, 0] >= 1 and not select([server], [], [], 0)[0]
    assert not rig.logged("advice") and rig.printed() == [None]
