"""Traffic that any fault in a move would show in, for the recovery tests and the controller's benchmark."""

import json
import re
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from subprocess import PIPE

from cluspr.model import Flow
from tests.live.background import sending, stream_of
from tests.live.observing import flows_by_id

CHAIN = "firewall", "nat", "ids", "proxy"
_WEB_PORT, _SIGNATURE_PORT = 80, 7000
_IDS_COUNTERS = "matches", "alerts"

# Both programs run until their input is closed, and then print what they sent or found.
_SERVER = f"""
import hashlib, http.server, os, socket, sys, threading, time
stop, ended, digest = threading.Event(), threading.Event(), hashlib.sha256()

class Web(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        if self.path == "/short":
            self.wfile.write(bytes(range(256)) * 40)
            return
        while not stop.wait(0.01):
            digest.update(chunk := os.urandom(4000))
            self.wfile.write(chunk)
        ended.set()

    def log_message(self, *_):
        pass

def swallow():
    connection = listener.accept()[0]
    while connection.recv(4096):
        pass
    connection.close()

listener, web = socket.create_server(("", {_SIGNATURE_PORT})), http.server.ThreadingHTTPServer(("", {_WEB_PORT}), Web)
for job in swallow, web.serve_forever:
    threading.Thread(target=job, daemon=True).start()
print("listening")
sys.stdin.read()
stop.set()
ended.wait(30)
print(digest.hexdigest())
"""
# Every boundary between two segments splits the IDS's signature /etc/passwd, so a half-read one is always pending.
_CLIENT = f"""
import json, select, socket, subprocess, sys, threading
server, stop, fetched = sys.argv[1], threading.Event(), []

def fetch():
    while not stop.wait(0.05):
        answer = subprocess.run(["curl", "-sm", "20", f"http://{{server}}/short"], capture_output=True)
        fetched.append(answer.stdout == bytes(range(256)) * 40)

(fetcher := threading.Thread(target=fetch)).start()
with socket.create_connection((server, {_SIGNATURE_PORT}), 30) as connection:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.sendall(b"/etc/")
    print("sending")
    signatures = 0
    while not select.select([sys.stdin], [], [], 0.02)[0]:
        connection.sendall(b"passwd /etc/")
        signatures += 1
    connection.shutdown(socket.SHUT_WR)
    connection.recv(1)
stop.set()
fetcher.join()
print(json.dumps([signatures, len(fetched), fetched.count(False)]))
"""


@dataclass
class Findings:
    datagrams: int = 0
    lost: int = 0
    reordered: int = 0
    unseen: int = 0  # datagrams that an NF of the chain did not count
    download_is_whole: bool = False
    short_downloads: int = 0
    failed_downloads: int = 0
    resets: int = 0
    retransmissions: int = 0
    signatures: int = 0
    matches: int = 0
    alerts: int = 0  # fewer, if a late or merged segment completed several matches


def add_flows(testbed, udp_count):
    """From a to z through the whole chain: flows for iperf, one for downloads and one for signatures."""
    # The first sends more often than the two routes differ in delay, so that reordering can show.
    udp = [Flow(f"udp{index}", "a", "z", CHAIN, 0.5 if index else 2.5) for index in range(udp_count)]
    requests = [testbed.request(flow) for flow in udp]
    for name, port, rate_mbps in ("web", _WEB_PORT, 5), ("signatures", _SIGNATURE_PORT, 0.1):
        match = {"protocol": "tcp", "dst_port": port}
        requests.append({"id": name, "src": "a", "dst": "z", "chain": CHAIN, "rate_mbps": rate_mbps, "match": match})
    assert {flow["state"] for flow in testbed.submit(requests).values()} == {"active"}
    return udp


def move_all(testbed):
    """Drain the node that hosts the flows' firewall, and undo that. Returns how many flows moved."""
    before = flows_by_id(testbed)
    node = testbed.instances.find(before["web"]["instances"][0]).instance.node
    assert testbed.client.drain(node, wait_s=60)["instances"] == []
    testbed.client.undrain(node)
    return sum(flow["instances"] != before[name]["instances"] for name, flow in flows_by_id(testbed).items())


@contextmanager
def watched_traffic(testbed, udp, duration_s):
    """iperf sends for `duration_s`, and the rest until both that and the block end. Then the findings are filled in."""
    found, server_ip, before = Findings(), testbed.datapath.wiring.host_ip("z"), _counts(testbed, udp)
    streams = [stream_of(testbed, flow) for flow in udp]
    with ExitStack() as stack:

        def start(node, *command):
            bounded = ["timeout", str(duration_s + 120), *command]
            process = testbed.datapath.hosts[node].namespace.spawn(bounded, stdin=PIPE, stdout=PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.terminate)
            return process

        server = start("z", sys.executable, "-uc", _SERVER)
        assert server.stdout.readline()
        download = start("a", "sh", "-c", f"curl -sS http://{server_ip}/long | sha256sum")
        client = start("a", sys.executable, "-uc", _CLIENT, server_ip)
        assert client.stdout.readline()
        with sending(streams, duration_s) as results:
            yield found
        found.signatures, found.short_downloads, found.failed_downloads = json.loads(client.communicate()[0])
        found.download_is_whole = server.communicate()[0].split() == download.communicate()[0].split()[:1]
    counts = _counts(testbed, udp)
    counts.subtract(before)
    found.datagrams, found.lost = sum(each.sent for each in results), sum(each.lost for each in results)
    found.unseen = sum(
        max(0, result.sent - result.lost - counts[flow.id, position])
        for flow, result in zip(udp, results, strict=True)
        for position in range(len(CHAIN))
    )
    reports = "".join(log.read_text() for log in testbed.directory.glob("iperf-*.receiver"))
    found.reordered = sum(map(int, re.findall(r"(\d+) datagrams received out-of-order", reports)))
    found.resets, found.retransmissions = counts["OutRsts"] + counts["EstabResets"], counts["RetransSegs"]
    found.matches, found.alerts = counts["matches"], counts["alerts"]


def _counts(testbed, udp):
    """The hosts' TCP counters, the alerts, and each UDP flow's packets at each place in its chain."""
    counts, flows = Counter(), flows_by_id(testbed)
    for node in "az":
        table = testbed.datapath.hosts[node].namespace.run(["grep", "^Tcp:", "/proc/net/snmp"])
        names, values = (line.split()[1:] for line in table.splitlines())
        counts.update(dict(zip(names, map(int, values), strict=True)))
    names = {flows[flow.id]["number"]: flow.id for flow in udp}
    for running in testbed.instances.with_stats():
        counts.update({name: running.nf.stats["counters"].get(f"{name}.password-file", 0) for name in _IDS_COUNTERS})
        for record in running.nf.stats["flows"]:
            counts[names.get(record["flow"]), record["position"]] += record["forward"]
    return counts
