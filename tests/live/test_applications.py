"""Real TCP and ICMP through chains of real NFs, and back."""

import hashlib
import re
import shutil
from subprocess import DEVNULL

import pytest

from cluspr.wiring import Wiring
from scripts.rigs.observing import api, process_ids, until
from tests.live.support import BUSY_MS, NETWORK, events, forwarding, output, python_on, records, serving

pytestmark = pytest.mark.live

EAST = Wiring(NETWORK.nodes, NETWORK.links).host_ip("east")

DIGEST_SERVER = """
import hashlib, socket
listener = socket.create_server(("", 7000))
print("listening")
connection, (address, _) = listener.accept()
received = connection.makefile("rb").read()
connection.sendall(f"{address} {len(received)} {hashlib.sha256(received).hexdigest()}".encode())
"""

WEB_SERVER = """
from http.server import BaseHTTPRequestHandler, HTTPServer
class Page(BaseHTTPRequestHandler):
    def do_GET(self):
        print(self.headers["Host"])
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.client_address[0].encode())
    def log_message(self, *_): pass
server = HTTPServer(("", 80), Page)
print("listening")
server.serve_forever()
"""

ENDLESS_SERVER = """
import hashlib, os, socket
listener = socket.create_server(("", 80))
print("listening")
connection, _ = listener.accept()
connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 20_000)
connection.recv(1000)
connection.sendall(b"HTTP/1.0 200 OK\\r\\n\\r\\n")
digest = hashlib.sha256()
while not os.path.exists(ENOUGH):
    digest.update(data := os.urandom(10_000))
    connection.sendall(data)
print(digest.hexdigest())
"""

SINK = """
import signal, socket
end = socket.socket(type=socket.SOCK_DGRAM)
end.bind(("", 5001))
print("listening")
signal.pause()
"""

ECHO_SERVER = """
import socket
end = socket.socket(type=socket.SOCK_DGRAM)
end.bind(("", 7000))
print("listening")
end.sendto(*end.recvfrom(9000))
"""

NARROW_LINK = """link add narrow mtu 1280 type veth peer name narrow-end
link set narrow up
link set narrow-end up
route add {beyond} dev narrow table 77
rule add priority 1 to {beyond} lookup 77
"""


def add_flow(testbed, chain, **match):
    return testbed.add_flow("west", "east", chain, rate_mbps=5, id="app", **match)


def fetch(testbed, host):
    code = f"""
from http.client import HTTPConnection
connection = HTTPConnection({EAST!r}, timeout=30)
connection.request("GET", "/page", headers={{"Host": {host!r}}})
response = connection.getresponse()
print(response.status, response.read().decode())
"""
    return python_on(testbed, "west", code)


def test_bulk_tcp_arrives_whole_through_a_nat_in_the_middle(testbed):
    add_flow(testbed, ["firewall", "nat", "ids"], protocol="tcp", dst_port=7000)
    code = f"""
import hashlib, random, socket
data = random.Random(0).randbytes(2_000_000)
connection = socket.create_connection(({EAST!r}, 7000), timeout=100)
connection.sendall(data)
connection.shutdown(socket.SHUT_WR)
print(hashlib.sha256(data).hexdigest(), connection.makefile().read())
"""
    with serving(testbed, "east", DIGEST_SERVER):
        sent_digest, address, size, received_digest = python_on(testbed, "west", code).split()
    assert (size, received_digest) == ("2000000", sent_digest)
    assert address.startswith("100.64.")
    assert [record["reply"] > 100 for record in records(testbed, "app").values()] == [True] * 3


def test_http_passes_a_nat_and_the_proxy_answers_for_a_denied_host(testbed):
    add_flow(testbed, ["dpi", "nat", "proxy"], protocol="tcp", dst_port=80)
    with serving(testbed, "east", WEB_SERVER) as server:
        assert fetch(testbed, "denied.example").startswith("403")
        assert fetch(testbed, "fine.example").startswith("200 100.64.")
        assert server.stdout.readline() == "fine.example\n"
    assert [event["host"] for event in until(lambda: events(testbed, "denied"))] == ["denied.example"]
    assert {event["application"].lower() for event in until(lambda: events(testbed, "classified"))} == {"http"}


def test_a_signature_split_across_segments_raises_an_alert(testbed):
    add_flow(testbed, ["nat", "ids"], protocol="tcp", dst_port=7000)
    code = f"""
import socket, time
connection = socket.create_connection(({EAST!r}, 7000), timeout=30)
connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
for part in b"harmless SPLIT-ACROSS", b"-SEGMENTS harmless":
    connection.sendall(part)
    time.sleep(0.1)
connection.shutdown(socket.SHUT_WR)
connection.makefile().read()
"""
    with serving(testbed, "east", DIGEST_SERVER):
        python_on(testbed, "west", code)
    assert [event["signature"] for event in until(lambda: events(testbed, "alert"))] == ["test-marker"]


def test_replies_return_through_two_nats_and_a_firewall_in_reverse(testbed):
    # In any other order a reply would have an address that the next NF does not know.
    flow = add_flow(testbed, ["firewall", "nat", "nat"], protocol="icmp")
    assert min(testbed["west"].ping("east", 3)) >= 2 * flow.delay_ms
    assert [(record["forward"], record["reply"]) for record in records(testbed, "app").values()] == [(3, 3)] * 3


def test_a_download_finishes_whole_across_a_kill_of_each_type(testbed, tmp_path):
    # The client says nothing but acknowledgements, so only what the NFs remember lets the server's data in.
    add_flow(testbed, ["firewall", "nat", "dpi", "ids", "proxy"], protocol="tcp", dst_port=80)
    file, enough = tmp_path / "download", tmp_path / "enough"
    file.touch()
    killed = process_ids(testbed)

    def await_more():
        size = file.stat().st_size
        until(lambda: file.stat().st_size > size + 100_000)

    with serving(testbed, "east", ENDLESS_SERVER.replace("ENOUGH", repr(str(enough)))) as server:
        command = ["curl", "--silent", "--noproxy", "*", "--max-time", "90", "--output", file, f"http://{EAST}/"]
        with testbed["west"].popen(command) as curl:
            for victim in testbed.instances:
                await_more()
                victim.kill()
                until(lambda victim=victim: victim.pid not in (None, killed[victim.id]))
            await_more()
            enough.touch()
        assert curl.returncode == 0
        assert hashlib.sha256(file.read_bytes()).hexdigest() == server.stdout.readline().strip()
    counters = {each.type: each.counters()["counters"] for each in testbed.instances}
    assert len(process_ids(testbed).items() ^ killed.items()) == 10
    assert counters["firewall"]["unsolicited"] == counters["nat"]["mappings"] == 0 < counters["dpi"]["packets.http"]


def test_a_flood_spares_its_neighbour_and_is_reported(testbed):
    west = testbed["west"]
    modest = testbed.add_flow(west, "east", ["dpi"], protocol="icmp", id="modest")
    testbed.add_flow(west, "east", ["dpi"], protocol="udp", id="flood")
    (shared,) = testbed.instances
    with (
        serving(testbed, "east", SINK),
        west.popen(["iperf", "-u", "-c", EAST, "-b20M", "-t60"], stdout=DEVNULL) as iperf,
    ):
        try:
            offered_mbps = until(lambda: api(testbed).flow("flood")["offered_mbps"])
            views = [api(testbed).flow(name) for name in ("modest", "flood")]
            report = output(west, ["ping", "-nq", "-c50", "-i0.012", "-s1300", "-w30", EAST])
        finally:
            iperf.kill()
    assert offered_mbps > 5
    assert (views[0]["offered_mbps"], views[1]["overloaded"], views[1]["met"]) == (None, [shared.id], False)
    assert float(re.search(r"= ([\d.]+)/", report)[1]) < 2 * modest.delay_ms + BUSY_MS  # the full queue takes 105 ms
    assert records(testbed, "flood")[0]["queue_drops"] > 0 == records(testbed, "modest")[0]["queue_drops"]


@pytest.mark.skipif(not shutil.which("traceroute"), reason="needs traceroute: apt-get install traceroute")
def test_fragments_and_icmp_errors_cross_a_firewall_and_a_nat(testbed):
    west, east = testbed["west"], testbed["east"]
    add_flow(testbed, ["firewall", "nat"], protocol="udp", dst_port=7000)
    code = f"""
import socket
end = socket.socket(type=socket.SOCK_DGRAM)
end.settimeout(30)
end.sendto(bytes(5000), ({EAST!r}, 7000))
print(len(end.recv(9000)))
"""
    with serving(testbed, "east", ECHO_SERVER):
        assert python_on(testbed, "west", code) == "5000\n"
    assert f" 1  {EAST} " in output(west, ["traceroute", "-n", "-U", "-p7000", "-q1", "-m1", "-w30", EAST])

    # East becomes a router, with a narrow link to an address beyond it.
    beyond = EAST[:-1] + "77"
    testbed.flow("app").remove()
    add_flow(testbed, ["firewall", "nat"], protocol="icmp", dst_ip=EAST[:-1] + "0/24")
    output(east, "ip -batch -", NARROW_LINK.format(beyond=beyond))
    try:
        with forwarding(east):
            assert f" 1  {EAST} " in output(west, f"traceroute -n -I -q1 -m1 -w10 {beyond}")
            assert "Frag needed and DF set (mtu = 1280)" in west.cmd(f"ping -n -c1 -W10 -M do -s 1400 {beyond}")
    finally:
        output(east, "ip -batch -", "rule delete priority 1\nlink delete narrow")
