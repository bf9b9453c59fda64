"""Two real TCP stacks and a chain of real NF processes, in private namespaces, joined by a thread as their switch."""

import ctypes
import fcntl
import json
import os
import socket
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from select import select

from tests.nf_containers.frames import CLIENT, SERVER

MAC = bytes.fromhex("020000000001")
TIMEOUT_S = 60
CLONE_NEWNET, TUNSETIFF, TAP_WITHOUT_HEADER = 0x40000000, 0x400454CA, 0x1002


class Host:
    """A network namespace with one tap device. It lives as long as its thread."""

    def __init__(self, stack, address=None):
        self._thread = stack.enter_context(ThreadPoolExecutor(1))
        assert self.call(ctypes.CDLL(None).unshare, CLONE_NEWNET) == 0
        self.tap = self.call(os.open, "/dev/net/tun", os.O_RDWR)
        stack.callback(os.close, self.tap)
        fcntl.ioctl(self.tap, TUNSETIFF, struct.pack("16sH22x", b"tap0", TAP_WITHOUT_HEADER))
        self.ip(f"link set tap0 address {MAC.hex(':')} arp off addrgenmode none")
        self.ip("link set tap0 up")
        if address:
            self.ip(f"address add {address}/32 dev tap0")
            self.ip("route add default dev tap0")

    def call(self, function, *arguments, **options):
        return self._thread.submit(function, *arguments, **options).result()

    def ip(self, command):
        self.call(subprocess.run, ["ip", *command.split()], check=True)


class Process:
    def __init__(self, stack, host, arguments):
        ours, theirs = socket.socketpair()
        ours.settimeout(TIMEOUT_S)
        with ours, theirs:
            command = [sys.executable, "-m", "nf_containers", *arguments, f"--control-fd={theirs.fileno()}"]
            self.popen = stack.enter_context(host.call(subprocess.Popen, command, pass_fds=[theirs.fileno()]))
            stack.callback(self.popen.kill)
            self.control = stack.enter_context(ours.makefile("rwb", 0))
        assert json.loads(self.control.readline())["event"] == "ready"

    def ask(self, question, **details):
        self.control.write(json.dumps({"ask": question, **details}).encode() + b"\n")
        return json.loads(self.control.readline())


class Chain(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.processes, self.arguments = folder, [], []
        self.loses = lambda frame: False  # asked about each frame that is to reach a host

    def start(self, *stages, options=()):
        self.client, self.server, self.middle = Host(self, CLIENT), Host(self, SERVER), Host(self)
        for number, (name, config) in enumerate(stages, start=1):
            (self.folder / f"{number}.toml").write_text(config)
            files = f"--config={self.folder}/{number}.toml", f"--log={self.folder}/log"
            self.arguments.append([name, "--interface=tap0", f"--number={number}", "--rate-mbps=200", *files, *options])
            self.processes.append(Process(self, self.middle, self.arguments[-1]))
        stop, stopper = map(self.enter_context, socket.socketpair())
        switch = threading.Thread(target=self._switch, args=[stop])
        switch.start()
        self.callback(switch.join)
        self.callback(stopper.close)

    def restart(self, position):
        self.processes[position].popen.kill()
        self.processes[position].popen.wait()
        self.processes[position] = Process(self, self.middle, self.arguments[position])

    def connect(self):
        """Both ends of a new TCP connection through the chain, and the client's address as the server sees it."""
        with self.server.call(socket.create_server, (SERVER, 0)) as listener:
            listener.settimeout(TIMEOUT_S)
            client = self.enter_context(self.client.call(socket.create_connection, listener.getsockname(), TIMEOUT_S))
            server, (address, _) = listener.accept()
        server.settimeout(TIMEOUT_S)
        return client, self.enter_context(server), address

    def logged(self, event, field):
        lines = map(json.loads, (self.folder / "log").read_text().splitlines())
        return [line.get(field) for line in lines if line["event"] == event]

    def _switch(self, stop):
        taps = [self.client.tap, self.server.tap, self.middle.tap]
        while stop not in (ready := select([stop, *taps], [], [])[0]):
            for tap in ready:
                try:
                    frame = os.read(tap, 65536)
                except OSError:  # The test has removed the device.
                    return
                with suppress(OSError):
                    self._carry(tap, frame)

    def _carry(self, tap, frame):
        if tap == self.middle.tap:
            position, reply = divmod(frame[7], 2)
        else:
            position, reply = (-1, 0) if tap == self.client.tap else (len(self.processes), 1)
        position += -1 if reply else 1
        if 0 <= position < len(self.processes):
            os.write(self.middle.tap, MAC + struct.pack("!BBHH", 6, position * 2 + reply, position + 1, 7) + frame[12:])
        elif not self.loses(frame):
            os.write(self.client.tap if reply else self.server.tap, frame)
