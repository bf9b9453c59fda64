"""Traffic that any fault in a move would show in, for the recovery tests and the controller's benchmark."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from subprocess import PIPE, Popen

from cluspr.errors import ClusprError
from cluspr.model import Flow
from emulation import LiveInstance, Testbed
from scripts.rigs.observing import api, flows_by_id

CHAIN = "firewall", "nat", "ids", "proxy"
_WEB_PORT, _SIGNATURE_PORT = 80, 7000
_IDS_COUNTERS = "matches", "alerts"
_LONGEST_S = 600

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


class Mover:
    """Adds flows from a to z through the whole chain: some for iperf, one for downloads and one for signatures."""

    def __init__(self, net: Testbed, udp_count: int) -> None:
        self._net = net
        # The first sends more often than the two routes differ in delay, so that reordering can show.
        self._udp = net.add_flows(
            Flow(f"udp{index}", "a", "z", CHAIN, 0.5 if index else 2.5) for index in range(udp_count)
        )
        for name, port, rate_mbps in ("web", _WEB_PORT, 5), ("signatures", _SIGNATURE_PORT, 0.1):
            net.add_flow("a", "z", CHAIN, rate_mbps=rate_mbps, protocol="tcp", dst_port=port, id=name)
        self._instances = set(net.instances)
        self._by_stopped: Counter[object] = Counter()

    def host(self) -> str:
        """The node of the flows' firewall. Ask before each drain, which may give a stopped instance's id to another."""
        self._note_stopped()
        return self._net.flow("web").instances[0].node

    def move_all(self) -> int:
        """Drain that node, and undo that. Returns how many flows moved."""
        before, node = flows_by_id(self._net), self.host()
        if left := api(self._net).drain(node, wait_s=60)["instances"]:
            raise ClusprError(f"a drain left {len(left)} instances on {node}")
        self._net.undrain(node)
        return sum(flow["instances"] != before[name]["instances"] for name, flow in flows_by_id(self._net).items())

    @contextmanager
    def watched_traffic(self) -> Iterator[Findings]:
        """All flows send throughout the block. Then the findings are filled in."""
        found, server_ip, before = Findings(), self._net["z"].ip, self._counts()
        with ExitStack() as stack:

            def start(node: str, *command: str) -> "Popen[str]":
                bounded = ["timeout", str(_LONGEST_S), *command]
                process = stack.enter_context(self._net[node].popen(bounded, stdin=PIPE, stdout=PIPE, text=True))
                stack.callback(process.terminate)
                return process

            server = start("z", sys.executable, "-uc", _SERVER)
            assert server.stdout and server.stdout.readline()
            download = start("a", "sh", "-c", f"curl -sS http://{server_ip}/long | sha256sum")
            client = start("a", sys.executable, "-uc", _CLIENT, server_ip)
            assert client.stdout and client.stdout.readline()
            with self._net.send(self._udp, _LONGEST_S) as background:
                yield found
            found.signatures, found.short_downloads, found.failed_downloads = json.loads(client.communicate()[0])
            found.download_is_whole = server.communicate()[0].split() == download.communicate()[0].split()[:1]
        counts = self._counts()
        counts.subtract(before)
        for flow in background.measurements.flows:
            found.datagrams += flow.sent
            found.lost += flow.lost
            found.unseen += sum(max(0, flow.sent - flow.lost - counts[flow.id, place]) for place in range(len(CHAIN)))
            found.reordered += flow.spread.reordered if flow.spread else 0
        found.resets, found.retransmissions = counts["OutRsts"] + counts["EstabResets"], counts["RetransSegs"]
        found.matches, found.alerts = counts["matches"], counts["alerts"]

    def _counts(self) -> Counter[object]:
        """The hosts' TCP counters, the alerts, and each flow's packets at each place in its chain."""
        self._note_stopped()
        counts = self._by_stopped + self._counted_by(self._instances)
        for node in "az":
            table = self._net[node].run(["grep", "^Tcp:", "/proc/net/snmp"], check=True).stdout
            names, values = (line.split()[1:] for line in table.splitlines())
            counts.update(dict(zip(names, map(int, values), strict=True)))
        return counts

    def _note_stopped(self) -> None:
        earlier, self._instances = self._instances, set(self._net.instances)
        self._by_stopped += self._counted_by(earlier - self._instances)

    def _counted_by(self, instances: set[LiveInstance]) -> Counter[object]:
        counts: Counter[object] = Counter()
        ids = {flow["number"]: name for name, flow in flows_by_id(self._net).items()}
        for instance in instances:
            stats = instance.counters()
            counts.update({name: stats["counters"].get(f"{name}.password-file", 0) for name in _IDS_COUNTERS})
            for record in stats["flows"]:
                counts[ids.get(record["flow"]), record["position"]] += record["forward"]
        return counts
