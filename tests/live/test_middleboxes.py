"""Services, taps and reloads on the example's network, judged by curl, ping and tcpdump."""

import hashlib
import os
import random
import re
import runpy
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from cluspr import InputError, NFType
from cluspr.errors import ClusprError
from cluspr.formats import load_scenario
from emulation import Testbed
from nf_containers.programs.manifest import SHIPPED
from scripts.rigs.observing import until
from tests.live.support import output, serving
from tests.nf_containers.programs.rig import docker_archive, make_root, manifest, needs_suricata

pytestmark = pytest.mark.live

EXAMPLE = Path(__file__).parents[2] / "examples/services"
NAME = f"middleboxes-{os.getpid()}"
NFT_RULES = Path(SHIPPED, "nft-firewall.nft").read_text()
DIGEST = hashlib.sha256(random.Random(0).randbytes(1_000_000)).hexdigest()
# It sends a download slowly, and ends it only after a signal.
SERVER = """
import random, signal, socket, time
body, wanted = random.Random(0).randbytes(1_000_000), []
signal.signal(signal.SIGUSR1, lambda *_: wanted.append(True))
web, other = socket.create_server(("", 80)), socket.create_server(("", 81))
print("listening")
client = web.accept()[0]
client.recv(4096)
client.sendall(b"HTTP/1.0 200 OK\\r\\nContent-Length: 1000000\\r\\n\\r\\n")
print("sending")
sent = 0
while not wanted:
    sent += client.send(body[sent : min(sent + 500, 900_000)])
    time.sleep(0.01)
client.sendall(body[sent:])
time.sleep(60)
"""


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("settings")).joinpath("nft-firewall.nft").write_text(NFT_RULES)
    return folder


@pytest.fixture(scope="module")
def running(tmp_path_factory, settings):
    programs, scenario = tmp_path_factory.mktemp("programs"), load_scenario(EXAMPLE / "network.yaml")
    redirect = "table ip t { chain c { type nat hook prerouting priority dstnat; dnat to 10.0.4.1; }; }"
    manifest(programs, "redirector", mode="router", setup=[["nft", redirect]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CLUSPR_NF_PATH", str(programs))
        patch.setenv("CLUSPR_IMAGE_CACHE", str(tmp_path_factory.mktemp("cache")))
        more_types = NFType("nft-firewall", rate_mbps=50), NFType("redirector")
        scenario = replace(scenario, nf_types=(*scenario.nf_types, *more_types))
        with Testbed(scenario, nf_config=settings, name=NAME) as testbed:
            yield testbed


@pytest.fixture
def net(testbed):
    yield testbed
    for service in testbed.services:
        service.remove()


def command(*words):
    line = [sys.executable, "-m", "emulation.cli.main", "--name", NAME, *map(str, words)]
    return subprocess.run(line, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL)


def curl(net, *words):
    return output(net["client"], ["env", "-i", "curl", "-qsSf", "--max-time", "30", *words])


def printed(part):
    return [line.get("record", line.get("text")) for line in part.events() if line["event"] == "output"]


def tcpdump(part):
    """Returns once it listens."""
    words = ["timeout", "100", "tcpdump", "-lnq", "--immediate-mode", "-i", "any", "tcp"]
    process = part.popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    next(line for line in process.stdout if "listening" in line)
    return process


def test_nginx_balances_over_two_nodes_and_the_ids_sees_only_its_own(net):
    runpy.run_path(EXAMPLE / "balance.py")["set_up"](net)
    shop, web1, web2 = map(net.service, ("shop", "web1", "web2"))
    (ids,) = (each for each in net.instances if each.type == "ids")
    with tcpdump(web1) as at_web1:
        assert sorted(curl(net, *["http://shop/etc/passwd"] * 4).split()) == ["web1", "web1", "web2", "web2"]
        assert re.search(rf"IP {shop.ip}\.\d+ > {web1.ip}\.80", at_web1.stdout.readline())
        os.killpg(at_web1.pid, signal.SIGKILL)
    alerts = [(line["src_ip"], line["dst_ip"]) for line in ids.events() if line["event"] == "alert"]
    assert alerts == [(shop.ip, web2.ip)] * 2 and len(ids.counters()["flows"]) == 1
    assert net["client"].ping(shop, 1) and not net["client"].ping(web1, 1)

    web2.kill()
    until(lambda: any(line["event"] == "restarted" for line in web2.events()))
    assert command("reload", "shop").stdout == "Reloaded shop\n"
    assert sorted(curl(net, "http://shop/", "http://shop/").split()) == ["web1", "web2"]
    web2.remove()
    assert len(net.flows) == 2 and "web2" not in output(net["client"], "cat /etc/hosts")


def test_curl_goes_through_squid_as_a_service(net):
    runpy.run_path(EXAMPLE / "browse.py")["set_up"](net)
    answer = curl(net, "-i", "-x", "cache:3128", "http://www/")
    assert "(squid/" in answer and answer.endswith("\nwww\n")
    assert until(lambda: printed(net.service("www")))[0].startswith("100.64.")


def test_an_image_is_a_service_as_it_is_and_a_broken_one_leaves_nothing(net, tmp_path):
    config = {"Entrypoint": ["nginx", "-p", ".", "-e", "/dev/stderr"], "Cmd": ["-c", "it.conf"], "WorkingDir": "/srv"}
    root = make_root(tmp_path, "nginx", "cat")
    for name in "srv", "etc", "run", "var/lib/nginx":
        (root / name).mkdir(parents=True)
    shutil.copy(EXAMPLE / "backend.conf", root / "srv/it.conf")
    (root / "etc/passwd").write_text("nobody:x:65534:65534::/:/bin/false\n")
    (root / "etc/group").write_text("nogroup:x:65534:\n")
    docker_archive(root, tmp_path / "web.tar", **config)
    with pytest.raises(ClusprError, match=r"(?s)service boxed did not start.*nothing: No such file"):
        net.add_service("boxed", "client", tmp_path / "web.tar", ["cat", "nothing"])
    assert command("add-service", "boxed", "client", tmp_path / "web.tar").stdout == f"{net.service('boxed').ip}\n"
    net.add_flow("client", "boxed", ["firewall"])
    assert curl(net, "http://boxed/") == "boxed\n"
    assert command("exec", "boxed", "cat", "/proc/2/comm").stdout == "nginx\n"


@needs_suricata
def test_suricata_as_a_tap_raises_its_alert_and_killing_it_loses_no_packet(net):
    net.add_service("www", "north", EXAMPLE / "backend.toml")
    (tap,) = net.add_flow("client", "www", ["suricata-tap"]).instances

    def alerts():
        return [line["alert"]["signature"] for line in printed(tap) if isinstance(line, dict)]

    assert curl(net, "http://www/blocked") == "www\n"
    assert until(alerts) == ["blocked URL"]
    (suricata,) = (each for each in psutil.Process(tap.pid).children(recursive=True) if "Suricata" in each.name())
    with net["client"].popen(["ping", "-c", "50", "-i", "0.02", "www"], stdout=subprocess.PIPE, text=True) as ping:
        next(line for line in ping.stdout if "bytes from" in line)
        suricata.kill()
        assert "50 received" in ping.stdout.read()
    assert until(lambda: (counters := tap.counters()["counters"])["restarts"] and counters)["copies_missed"] > 0
    curl(net, "http://www/etc/passwd")
    until(lambda: "password file" in alerts())


@pytest.mark.parametrize(
    ("nf_type", "file", "good", "bad", "place"),
    [
        ("firewall", "firewall.toml", '[[rules]]\naction = "deny"\ndst_port = 81\n', ("port", "prot"), "at line 3"),
        (
            "nft-firewall",
            "nft-firewall.nft",
            NFT_RULES.replace("23,", "23, 81,"),
            ("chain", "chian"),
            "firewall.nft:9:",
        ),
    ],
    ids=["firewall", "nft-firewall"],
)
def test_a_download_survives_a_reload_and_the_new_rule_holds_at_once(net, settings, nf_type, file, good, bad, place):
    def opens(port, timeout_s):
        with net["client"].socket() as end:
            end.settimeout(timeout_s)
            return end.connect_ex((net["north"].ip, port)) == 0

    def save(text):
        """As editors do, under a new inode."""
        (settings / ".new").write_text(text)
        (settings / ".new").rename(settings / file)

    (instance,) = net.add_flow("client", "north", [nf_type], rate_mbps=5).instances
    download = "env -i curl -qsSf --max-time 100 http://north/ | sha256sum"
    with serving(net, "north", SERVER) as server:
        client = net["client"].popen(download, stdout=subprocess.PIPE)
        assert server.stdout.readline() == "sending\n" and opens(81, 30)
        save(good)
        assert net.reload(nf_type) == [instance.id]
        assert not opens(81, 0.3)
        save(good.replace(*bad))
        with pytest.raises(InputError, match=place):
            instance.reload()
        assert not opens(81, 0.3)
        psutil.Process(server.pid).children()[0].send_signal(signal.SIGUSR1)
        assert client.communicate()[0].decode().split()[0] == DIGEST

        instance.kill()  # Its successor finds the typo too.
        assert place in until(lambda: advice(net))[0]
        assert opens(80, 30) and not opens(81, 0.3)
    save(good)
    assert output(instance, ["getent", "hosts", "south"]).split()[0] == net["south"].ip
    if nf_type == "nft-firewall":
        assert "23, 81, 139" in command("exec", instance.id, "nft", "list", "ruleset").stdout


def advice(net):
    return [event["message"] for event in net.controller.events() if event["kind"] == "instance_advice"]


def test_a_balancer_inside_a_chain_is_told_to_be_a_service(net):
    net.add_flow("client", "north", ["redirector"])
    assert any("must run as a service" in note for note in net.measure(0.3, sender="builtin").notes)
    assert "redirects packets to 10.0.4.1" in until(lambda: advice(net))[0]
