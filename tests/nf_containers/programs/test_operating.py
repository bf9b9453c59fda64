"""A program while it runs: taps, reloads, and what is done about one that is ill."""

import re
import signal
import socket
import sys
from pathlib import Path

import psutil
import pytest

from nf_containers.programs.hosting.readiness import serves
from nf_containers.programs.manifest import SHIPPED
from scripts.rigs.observing import until
from tests.nf_containers.frames import SERVER
from tests.nf_containers.programs.rig import make_root, manifest, needs_suricata

pytestmark = pytest.mark.root

# It stops reading at SIGUSR1, and goes on at SIGUSR2.
READER = """
import os, signal, socket
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2])
signal.signal(signal.SIGUSR1, lambda *_: (print("asleep"), signal.sigwait([signal.SIGUSR2])))
mirror, seen = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0), 0
mirror.bind(("mirror", 0x800))
while True:
    seen += 1
    if mirror.recv(2000).endswith(b"last"):
        print("seen", seen)
"""
BRIDGE = """
import select, signal, socket, time
signal.signal(signal.SIGUSR1, lambda *_: time.sleep(600))
ends = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) for _ in range(2)]
for end, name in zip(ends, ("left", "right")):
    end.bind((name, 0x800))
while True:
    for end in select.select(ends, [], [])[0]:
        if not (frame := end.recv(2000)).endswith(b"forbidden"):
            ends[end is ends[0]].send(frame)
"""


def python(code):
    return [sys.executable, "-S", "-c", code]


def program_of(instance):
    return psutil.Process(instance.popen.pid).children(recursive=True)[2]  # after bubblewrap's two


def datagrams(rig):
    """Returns what sends so many, and checks that each arrives."""
    sender, receiver = rig.socket(kind=socket.SOCK_DGRAM), rig.enter_context(rig.server.call(socket.socket, type=2))
    receiver.bind((SERVER, 9))
    receiver.settimeout(60)

    def send(count, payload=bytes(1400)):
        for _ in range(count):
            sender.sendto(payload, (SERVER, 9))
            assert receiver.recv(2000) == payload

    return send


def counters(instance):
    return instance.ask("stats")["counters"]


def test_a_service_is_not_taken_for_ready_by_its_resolvers_socket(rig):
    def bind(port):
        rig.enter_context(rig.server.call(socket.socket, type=socket.SOCK_DGRAM)).bind(("", port))
        return rig.server.call(serves)

    assert [bind(0), bind(53)] == [False, True]


def test_a_tap_counts_each_copy_that_its_slow_program_misses(rig, folder):
    manifest(folder, "watcher", mode="tap", command=python(READER))
    tap, send = rig.start("watcher"), datagrams(rig)
    program_of(tap).send_signal(signal.SIGUSR1)
    until(rig.printed)
    send(400)
    missed = counters(tap)["copies_missed"]
    program_of(tap).send_signal(signal.SIGUSR2)
    until(lambda: program_of(tap).status() == psutil.STATUS_SLEEPING)
    until(lambda: send(1, b"last") or len(rig.printed()) > 1)
    assert missed > 0 and rig.printed()[1] == f"seen {401 - missed}"


def test_a_tap_passes_packets_while_its_program_cannot_start_again(rig, folder):
    manifest(folder, "watcher", mode="tap", command=["sh", "-c", "mkdir /run/once && exec tcpdump -lnq -i mirror"])
    tap, send = rig.start("watcher"), datagrams(rig)
    until(lambda: send(1, b"x") or any(f"> {SERVER}.9: UDP, length 1" in line for line in rig.printed()))
    tap.ask("crash", call=1)
    until(lambda: len(rig.logged("ended")) > 1)
    before = counters(tap)["copies_missed"]
    send(20)
    until(lambda: counters(tap)["copies_missed"] == before + 20)


def test_programs_that_are_stopped_hung_unhealthy_or_too_large_are_replaced_and_sound_ones_are_not(rig, folder, capfd):
    idle = {"mode": "router", "command": ["sh", "-c", "echo up; exec sleep 600"], "ready_text": "up"}
    hog = {"mode": "router", "ready_text": "up"}
    hog["command"] = python("import time; held = b'x' * (64 << 20); print('up'); time.sleep(600)")
    (folder / "well").touch()
    manifest(folder, "bridge", mode="bridge", command=python(BRIDGE))
    manifest(folder, "idle", **idle)
    manifest(folder, "checked", **idle, health=["cat", "well"], health_interval_s=1)
    manifest(folder, "hog", **hog)
    manifest(folder, "bound", **hog, enforce_memory=True)
    sound, hung, stopped, unhealthy = map(rig.start, ("bridge", "bridge", "idle", "checked"))
    large, bound = (rig.start(name, f"--memory-bytes={32 << 20}") for name in ("hog", "bound"))
    program_of(hung).send_signal(signal.SIGUSR1)
    program_of(stopped).suspend()
    (folder / "well").unlink()
    rig.routes = {1: [1], 2: [2]}
    for flow in 1, 2:
        rig.socket(flow, socket.SOCK_DGRAM).sendto(b"forbidden", (SERVER, 9))
    assert [each.popen.wait(60) for each in (bound, stopped, unhealthy, hung)] == [1] * 4
    said = capfd.readouterr().err
    for reason in "bridge: its program hangs", "idle: its program was stopped", "well: No such", "bound: its program t":
        assert reason in said
    assert "memory_gb is 0.0312" in large.ask("ping")["advice"][0] and "advice" not in sound.ask("ping")


@pytest.mark.parametrize("where", ["beside the manifest", "in the user's folder", "outside an image"])
def test_a_daemon_reloads_a_file_that_an_editor_has_replaced(rig, folder, tmp_path, where):
    (own := tmp_path / "own").mkdir()
    (folder / "rules").write_text("old\n")
    edited = own if where == "in the user's folder" else folder
    (edited / "rules").write_text("old\n")
    daemon = "trap 'sleep 0.2; echo has $(cat rules)' HUP; echo up; while :; do sleep 600 & wait; done"
    reload = [["grep", "-q", "new", "rules"], ["sh", "-c", "kill -HUP $MAINPID"]]
    keys = {"command": ["sh", "-c", daemon], "ready_text": "up", "reload": reload, "reloaded_text": "has"}
    if where == "outside an image":
        keys["image"] = str(make_root(tmp_path, "sh", "cat", "sleep", "grep"))
    manifest(folder, "daemon", mode="router", **keys)
    instance = rig.start("daemon", f"--config={own}")
    assert "`grep -q new rules` ended with status 1" in instance.ask("reload", call=1)["refused"]
    (edited / "saved").write_text("new\n")
    (edited / "saved").rename(edited / "rules")
    assert instance.ask("reload", call=2) == {"event": "answer", "call": 2}
    assert rig.printed() == ["up", "has new"]


@pytest.mark.parametrize(
    ("name", "file", "rule", "typo"),
    [
        ("squid", "squid.conf", "acl it urlpath_regex ^/new\nhttp_access deny it\n", "htp_access allow all\n"),
        pytest.param(
            "suricata",
            "suricata.rules",
            'drop http any any -> any any (msg:"403"; http.uri; content:"/new"; sid:9;)\n',
            "drop htp any\n",
            marks=needs_suricata,
        ),
    ],
    ids=["squid", "suricata"],
)
def test_a_shipped_daemon_takes_a_new_rule_and_refuses_a_typo(rig, tmp_path, name, file, rule, typo):
    (own := tmp_path / "own").mkdir()
    instance, shipped = rig.start(name), Path(SHIPPED, file).read_text()
    (own / file).write_text(typo + shipped)
    assert re.search(r"line 1\b|conf[:(]1\b", instance.ask("reload", call=1, config=str(own))["refused"])
    (own / file).write_text(rule + shipped)
    assert "refused" not in instance.ask("reload", call=2, config=str(own))
    rig.listen(80)
    (client := rig.socket()).connect((SERVER, 80))
    client.send(f"GET /new HTTP/1.1\r\nHost: {SERVER}\r\n\r\n".encode())
    until(lambda: re.search(r"TCP_DENIED/403|'signature': '403'", str(rig.logged("output"))))
