"""Real programs in chains on the testbed, judged by curl and by the server."""

import hashlib
import json
import random
import shutil
import subprocess
import sys

import psutil
import pytest

from cluspr.errors import ClusprError
from cluspr.formats import to_json
from cluspr.model import PAPER_NF_TYPES, NFType, Scenario
from cluspr.wiring import Wiring
from emulation import Testbed
from emulation.nfs.programs import REAL_NFS
from nf_containers.functions import nat
from scripts.rigs.observing import api, until
from tests.live.support import NETWORK, events, hand_plan, python_on, records, serving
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
    shutil.copy(nat.__file__, programs / "mynat.py")
    nf_types = (NFType(name, rate_mbps=50) for name in (*REAL_NFS.values(), "broken", "filter", "mynat"))
    scenario = Scenario(NETWORK.nodes, NETWORK.links, (*PAPER_NF_TYPES, *nf_types))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CLUSPR_NF_PATH", str(programs))
        with Testbed(scenario, nf_config=settings) as testbed:
            yield testbed


def add_flows(testbed, **routes):
    """A flow's id is its source node, and its instances lie on the way to east."""
    flows = [
        {"id": src, "src": src, "dst": "east", "rate_mbps": 1, "match": {"protocol": "tcp"}}
        | {"chain": [name.partition("@")[0] for name in instances.split()]}
        for src, (instances, _) in routes.items()
    ]
    added = api(testbed).add_flows(flows, plan=to_json(hand_plan(routes)), wait_s=60)["flows"]
    assert [flow["state"] for flow in added] == ["active"] * len(added), added
    return [flow["number"] for flow in added]


def curl(testbed, target, node="west", timeout_s=30):
    """The body's digest, or None if it does not come in time."""
    command = ["curl", "-qsf", "--noproxy", "*", "--max-time", str(timeout_s), f"http://{EAST}{target}"]
    with testbed[node].popen(command, stdout=subprocess.PIPE) as process:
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
            alert = until(lambda: printed(testbed, "suricata"))[0]
            assert (alert["alert"]["signature"], alert["alert"]["action"]) == ("our own rule", "blocked")
        assert curl(testbed, "/last", "spur") == DIGEST
        # Between these two, the server heard of neither the second download nor the blocked one.
        assert server.stdout.readline() == f"100.64.0.{number} /file\n"
        assert server.stdout.readline() == f"100.64.0.{other} /last\n"
        until(lambda: any("TCP_MEM_HIT" in line for line in printed(testbed, "squid")))

        connect = (
            "import socket, sys; end = socket.socket(); end.settimeout({}); print(end.connect_ex(({!r}, {})) == 0)"
        )
        assert python_on(testbed, "west", connect.format(30, EAST, 81)) == "True\n"
        until(lambda: records(testbed, "west")[0]["verdict_drops"] == 0)
        assert python_on(testbed, "west", connect.format(0.5, EAST, 23)) == "False\n"
        assert records(testbed, "west")[0]["verdict_drops"] >= 1

    sightings = sorted(records(testbed, "west").values(), key=lambda record: record["first_seen_ns"])
    assert [record["instance"] for record in sightings] == instances.split()
    assert [hop.target for hop in testbed.flow("west").trace() if hop.to == "instance"] == instances.split()
    assert not events(testbed, "unattributed")


def test_a_crashed_program_is_replaced(testbed):
    add_flows(testbed, west=("nat@hub squid@hub nft-firewall@far", "west hub far east"))
    host = psutil.Process(testbed.instance("squid@hub").pid)
    (squid,) = (each for each in host.children(recursive=True) if each.name() == "squid")
    squid.kill()

    def messages(kind):
        return [event["message"] for event in testbed.controller.events() if event["kind"] == kind]

    until(lambda: messages("instance_restarted"))
    assert "was ended by signal 9" in messages("instance_failed")[0]
    with serving(testbed, "east", WEB_SERVER):
        assert curl(testbed, "/file") == DIGEST


def test_a_drain_moves_a_stateless_programs_flow_and_leaves_the_other_pinned(testbed):
    add_flows(testbed, west=("filter@hub", "west hub far east"), spur=("nft-firewall@hub", "spur hub far east"))
    try:
        assert [flow.id for flow in testbed.drain("hub")] == ["spur"]
    finally:
        testbed.undrain("hub")
    (moved_to,) = testbed.flow("west").instances
    with serving(testbed, "east", WEB_SERVER):
        assert curl(testbed, "/file") == DIGEST
    assert records(testbed, "west")[0]["instance"] == moved_to.id != "filter@hub"


def test_a_program_that_cannot_start_fails_the_flow_with_its_last_lines(testbed):
    with pytest.raises(ClusprError, match=r"(?s)is failed: .*status 3\. Its last lines:\nstarting\nno licence"):
        testbed.add_flow("west", "east", ["broken"])


def test_replies_return_through_a_nat_of_another_name(testbed):
    flow = testbed.add_flow("west", "east", ["mynat"], protocol="icmp")
    assert testbed["west"].ping("east", 1)
    assert records(testbed, flow.id)[0]["reply"] == len(events(testbed, "mapped")) == 1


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
    # It sleeps for most of each packet's time.
    assert entry.cores < 0.2 and 0 < entry.cores_per_mbps * entry.rate_mbps < 1
