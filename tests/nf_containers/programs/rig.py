"""Instances between two real TCP stacks, with a thread as their switch. Unlike `Chain`, it carries several flows."""

import hashlib
import io
import json
import os
import re
import shutil
import socket
import struct
import subprocess
import sys
import tarfile
import threading
from contextlib import ExitStack, suppress
from select import select

import pytest

from nf_containers.programs.manifest import SHIPPED, read_manifest
from nf_containers.programs.requirements import search_path
from tests.nf_containers.chain import MAC, TIMEOUT_S, Host, Process
from tests.nf_containers.frames import CLIENT, SERVER

HAS_SURICATA = bool(shutil.which("suricata")) or os.path.exists(
    read_manifest(f"{SHIPPED}/suricata.toml").fallback_image
)
needs_suricata = pytest.mark.skipif(
    not HAS_SURICATA and not os.environ.get("CLUSPR_TEST_SURICATA"),
    reason="needs Suricata: scripts/build_suricata_image.sh",
)

# A transparent proxy in a few lines. It connects from its own address to the one that the client asked for.
REDIRECTING_PROXY = """
import socket, threading
def copy(source, sink):
    while data := source.recv(65536):
        sink.sendall(data)
    sink.shutdown(socket.SHUT_WR)
listener = socket.create_server(("", 3000))
while True:
    client = listener.accept()[0]
    asked = client.getsockopt(socket.SOL_IP, 80, 16)  # SO_ORIGINAL_DST
    server = socket.create_connection((socket.inet_ntoa(asked[4:8]), int.from_bytes(asked[2:4])))
    for ends in (client, server), (server, client):
        threading.Thread(target=copy, args=ends).start()
"""


def manifest(folder, name, **keys):
    (folder / f"{name}.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))


def make_root(folder, *programs):
    """A root folder with a few of this machine's programs."""
    root = folder / "root"
    for program in (shutil.which(name, path=search_path()) for name in programs):
        for path in program, *re.findall(r"/\S+", subprocess.check_output(["ldd", program], text=True)):
            (root / path[1:]).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, root / path[1:])
    return root


def docker_archive(root, path, **config):
    with tarfile.open(fileobj=(layer := io.BytesIO()), mode="w") as files:
        files.add(root, ".")
    config.setdefault("Env", ["COLOUR=teal"])
    layers = {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer.getvalue()).hexdigest()}"]}
    members = {
        "layer.tar": layer.getvalue(),
        "config.json": json.dumps({"os": "linux", "config": config, "rootfs": layers}).encode(),
        "manifest.json": b'[{"Config": "config.json", "RepoTags": ["nf:1"], "Layers": ["layer.tar"]}]',
    }
    with tarfile.open(path, "w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


def failure(name):
    """What an instance that cannot start says."""
    command = ["unshare", "--net", sys.executable, "-m", "nf_containers", name, "--interface=lo", "--number=1"]
    done = subprocess.run([*command, "--rate-mbps=1"], capture_output=True, text=True, timeout=TIMEOUT_S)
    assert done.returncode == 2 and "Traceback" not in done.stderr, done.stderr
    return done.stderr


class Rig(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.instances = folder, []
        self.routes = {}  # a flow's number -> its instances' numbers
        self.flow_of_port = {}  # a client's port -> its flow, if that is not 1
        self._flow_of_reply = {}
        self.client, self.server, self.middle = Host(self, CLIENT), Host(self, SERVER), Host(self)
        stop, stopper = map(self.enter_context, socket.socketpair())
        switch = threading.Thread(target=self._switch, args=[stop])
        switch.start()
        self.callback(switch.join)
        self.callback(stopper.close)

    def start(self, name, *options, rate_mbps=200):
        """Flow 1 passes the instances in the order in which they were started, until `routes` says otherwise."""
        number = len(self.instances) + 1
        options = f"--number={number}", f"--rate-mbps={rate_mbps}", f"--log={self.folder}/log", *options
        self.instances.append(Process(self, self.middle, [name, "--interface=tap0", *options]))
        self.routes[1] = list(range(1, number + 1))
        return self.instances[-1]

    def listen(self, port):
        listener = self.enter_context(self.server.call(socket.create_server, (SERVER, port)))
        listener.settimeout(TIMEOUT_S)
        return listener

    def socket(self, flow=1, kind=socket.SOCK_STREAM):
        end = self.enter_context(self.client.call(socket.socket, type=kind))
        end.bind((CLIENT, 0))
        end.settimeout(TIMEOUT_S)
        self.flow_of_port[end.getsockname()[1]] = flow
        return end

    def accept(self, listener):
        end = self.enter_context(listener.accept()[0])
        end.settimeout(TIMEOUT_S)
        return end

    def run(self, *command):
        options = {"capture_output": True, "text": True, "timeout": TIMEOUT_S}
        return self.client.call(subprocess.run, command, **options).stdout

    def logged(self, event):
        return [
            line for line in map(json.loads, (self.folder / "log").read_text().splitlines()) if line["event"] == event
        ]

    def printed(self):
        return [line.get("text") for line in self.logged("output")]

    def _switch(self, stop):
        taps = [self.client.tap, self.server.tap, self.middle.tap]
        while stop not in (ready := select([stop, *taps], [], [])[0]):
            for tap in ready:
                with suppress(OSError, KeyError):
                    self._carry(tap, os.read(tap, 65536))

    def _carry(self, tap, frame):
        if tap == self.middle.tap:
            (position, reply), flow = divmod(frame[7], 2), int.from_bytes(frame[10:12])
        elif tap == self.client.tap:
            position, reply, flow = -1, 0, self.flow_of_port.get(int.from_bytes(frame[34:36]), 1)
        else:
            flow = frame[33] if frame[30] == 100 else self._flow_of_reply.get(frame[36:38], 1)
            position, reply = len(self.routes[flow]), 1
        position += -1 if reply else 1
        if 0 <= position < len(self.routes[flow]):
            tag = struct.pack("!BBHH", 6, position * 2 + reply, self.routes[flow][position], flow)
            os.write(self.middle.tap, MAC + tag + frame[12:])
        elif reply:
            os.write(self.client.tap, frame)
        else:
            self._flow_of_reply[frame[34:36]] = flow
            os.write(self.server.tap, frame)
