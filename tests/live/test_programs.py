"""Real programs in chains on the testbed, judged by curl and by the server."""

import hashlib
import json
import random
import subprocess
import sys

import psutil
import pytest

from cluspr.formats import to_json
from cluspr.model import PAPER_NF_TYPES, NFType, Scenario
from cluspr.wiring import Wiring
from emulation.debug.trace import trace
from emulation.emulator import Settings, running_emulator
from emulation.measure.fidelity import witnesses
from emulation.nfs.programs import REAL_NFS, find_nf_configs
from tests.live.support import NETWORK, events, eventually, hand_plan, records, serving
from tests.nf_containers.programs.rig import manifest, needs_suricata

pytestmark = pytest.mark.live

EAST = Wiring(NETWORK.nodes, NETWORK.links).host_ip("east")
DIGEST = hashlib.sha256(random.Random(0).randbytes(1_000_000)).hexdigest()

WEB_SERVER = """
import random, socket
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
body = random.Random(0).randbytes(1_000_000)
class Page(BaseHTTPRequestHandler):
    def do_GET(self):
        print(self.client_address[0], self.path)
        self.send_response(200)
        self.send_header("Cache-Control", "max-age=600")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
    def log_message(self, *_): pass
others = [socket.create_server(("", port)) for port in (23, 81)]
server = ThreadingHTTPServer(("", 80), Page)
print("listening")
server.serve_forever()
"""
OWN_RULE = 'drop http any any -> any any (msg:"our own rule"; http.uri; content:"/secret"; sid:1;)\n'


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    programs, settings = tmp_path_factory.mktemp("programs"), tmp_path_factory.mktemp("settings")
    (settings / "suricata.rules").write_text(OWN_RULE)
    manifest(programs, "broken", mode="router", command=["sh", "-c", "echo starting; echo no licence; exit 3"])
    manifest(programs, "filter", mode="router", setup=[["nft", "add table ip t"]], stateless=True)
    nf_types = (NFType(name, rate_mbps=50) for name in (*REAL_NFS.values(), "broken", "filter"))
    scenario = Scenario(NETWORK.nodes, NETWORK.links, (*PAPER_NF_TYPES, *nf_types))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CLUSPR_NF_PATH", str(programs))
        with running_emulator(scenario, Settings(nf_configs=find_nf_configs(settings))) as emulator:
            yield emulator


def add_flows(testbed, **routes):
    """A flow's id is its source node, and its instances lie on the way to east."""
    flows = [
        {"id": src, "src": src, "dst": "east", "rate_mbps": 1, "match": {"protocol": "tcp"}}
        | {"chain": [name.partition("@")[0] for name in instances.split()]}
        for src, (instances, _) in routes.items()
    ]
    added = testbed.client.add_flows(flows, plan=to_json(hand_plan(routes)), wait_s=60)["flows"]
    assert [flow["state"] for flow in added] == ["active"] * len(added), added
    return [flow["number"] for flow in added]


def curl(testbed, target, node="west", timeout_s=30):
    """The body's digest, or None if it does not come in time."""
    command = ["curl", "-qsf", "--noproxy", "*", "--max-time", str(timeout_s), f"http://{EAST}{target}"]
    with testbed.datapath.hosts[node].namespace.spawn(command, stdout=subprocess.PIPE) as process:
        body = process.stdout.read()
    assert process.returncode in (0, 28)
    return None if process.returncode else hashlib.sha256(body).hexdigest()


def printed(testbed, nf_type):
    return [line.get("record", line.get("text")) for line in events(testbed, "output") if line["nf"] == nf_type]


@pytest.mark.parametrize("ids", ["ids", pytest.param("suricata", marks=needs_suricata)])
def test_a_web_chain_of_real_programs_on_several_nodes(testbed, ids):
    instances = f"nft-firewall@hub {ids}@spur squid@detour nft-nat@far"
    number, other = add_flows(
        testbed, west=(instances, "west hub spur hub detour far east"), spur=("nft-nat@far", "spur hub far east")
    )
    with serving(testbed, "east", WEB_SERVER) as server:
        assert curl(testbed, "/file") == curl(testbed, "/file") == DIGEST
        if ids == "suricata":
            assert curl(testbed, "/secret", timeout_s=1) is None
            alert = eventually(lambda: printed(testbed, "suricata"))[0]
            assert (alert["alert"]["signature"], alert["alert"]["action"]) == ("our own rule", "blocked")
        assert curl(testbed, "/last", "spur") == DIGEST
        # Between these two, the server heard of neither the second download nor the blocked one.
        assert server.stdout.readline() == f"100.64.0.{number} /file\n"
        assert server.stdout.readline() == f"100.64.0.{other} /last\n"
        eventually(lambda: any("TCP_MEM_HIT" in line for line in printed(testbed, "squid")))

        west = testbed.datapath.hosts["west"].namespace
        connect = (
            "import socket, sys; end = socket.socket(); end.settimeout({}); print(end.connect_ex(({!r}, {})) == 0)"
        )
        assert west.run([sys.executable, "-c", connect.format(30, EAST, 81)]) == "True\n"
        eventually(lambda: records(testbed, "west")[0]["verdict_drops"] == 0)
        assert west.run([sys.executable, "-c", connect.format(0.5, EAST, 23)]) == "False\n"
        assert records(testbed, "west")[0]["verdict_drops"] >= 1

    assert witnesses(testbed.instances.with_stats())[number] == tuple(instances.split())
    assert [hop.target for hop in trace(testbed, "west") if hop.to == "instance"] == instances.split()
    assert not events(testbed, "unattributed")


def test_a_crashed_program_is_replaced(testbed):
    add_flows(testbed, west=("nat@hub squid@hub nft-firewall@far", "west hub far east"))
    first = testbed.instances.find("squid@hub").nf
    (squid,) = (each for each in psutil.Process(first.process.pid).children(recursive=True) if each.name() == "squid")
    squid.kill()
    eventually(lambda: first.state == "failed")
    assert "was ended by signal 9" in first.reason
    eventually(
        lambda: any(each.instance.type == "squid" and each.nf.state == "ready" for each in testbed.instances.running())
    )
    with serving(testbed, "east", WEB_SERVER):
        assert curl(testbed, "/file") == DIGEST


def test_a_drain_moves_a_stateless_programs_flow_and_leaves_the_other_pinned(testbed):
    add_flows(testbed, west=("filter@hub", "west hub far east"), spur=("nft-firewall@hub", "spur hub far east"))
    try:
        assert [each["id"] for each in testbed.client.drain("hub", wait_s=60)["stuck"]] == ["spur"]
    finally:
        testbed.client.undrain("hub")
    (moved_to,) = testbed.client.flow("west")["instances"]
    with serving(testbed, "east", WEB_SERVER):
        assert curl(testbed, "/file") == DIGEST
    assert records(testbed, "west")[0]["instance"] == moved_to != "filter@hub"


def test_a_program_that_cannot_start_fails_the_flow_with_its_last_lines(testbed):
    flow = {"id": "f", "src": "west", "dst": "east", "chain": ["broken"], "rate_mbps": 1}
    (added,) = testbed.client.add_flows([flow], wait_s=60)["flows"]
    assert added["state"] == "failed" and "status 3. Its last lines:\nstarting\nno licence" in added["reason"], added


def test_calibrate_prints_an_entry_that_a_scenario_takes(tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text(
        "import time\nfrom nf_containers import NetworkFunction\nclass Slow(NetworkFunction):\n"
        "    def process(self, packet):\n        time.sleep(0.001)\n        return packet.frame\n"
    )
    monkeypatch.setenv("CLUSPR_NF_PATH", str(tmp_path))
    command = [sys.executable, "-m", "emulation.cli.main", "calibrate", "slow", "--duration", "0.1"]
    entry = NFType(**json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))
    # A millisecond a packet is at most 11.5 Mbit/s, and a fifth more may come out after a trial.
    assert entry.name == "slow" and 0 < entry.rate_mbps < 15 and entry.delay_ms >= 1 and 0 < entry.memory_gb < 0.2
