"""Sends packets of its own between the hosts, and watches the hosts' interfaces to see where they go.

It trusts neither the controller nor the NFs' counters. Each packet carries a marker that is used once.
"""

import re
import selectors
import socket
import struct
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import dpkt

UDP_PORTS, TCP_PORTS = (7001, 7002), (8001, 8002)
_MARKER = re.compile(rb"observed-\d{9}")
_EVERY_PROTOCOL, _SO_TIMESTAMPNS, _SO_RCVBUFFORCE = 3, 35, 33


class Kind(NamedTuple):
    """A kind of packet. A datagram of 4,000 bytes travels as three fragments."""

    src: str
    dst: str
    protocol: str
    port: int | None = None
    size: int = 0


@dataclass
class Sighting:
    """`visits` are the (node, instance number) of each NF that the packet, and then its answer, was handed to."""

    arrived: bool
    answered: bool
    visits: list


class Observer:
    def __init__(self, emulator, pairs):
        self._datapath, self._stack, self._numbers = emulator.datapath, ExitStack(), count()
        shapes = [("icmp",), ("udp", UDP_PORTS[0], 4000)]
        shapes += [("udp", port) for port in UDP_PORTS] + [("tcp", port) for port in TCP_PORTS]
        self.kinds = [Kind(*pair, *shape) for pair in pairs for shape in shapes]
        self._selector, self._closing = selectors.DefaultSelector(), threading.Event()
        self._taps = {}

    def __enter__(self):
        for node, address in {(kind.dst, self.address(kind)) for kind in self.kinds}:
            for kind, ports, serve in (
                (socket.SOCK_DGRAM, UDP_PORTS, _echo),
                (socket.SOCK_STREAM, TCP_PORTS, self._accept),
            ):
                for port in ports:
                    server = self._stack.enter_context(self._socket(node, kind))
                    server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                    server.bind((address, port))
                    if kind == socket.SOCK_STREAM:
                        server.listen()
                    self._selector.register(server, selectors.EVENT_READ, serve)
        for runs_nfs, hosts in (False, self._datapath.hosts), (True, self._datapath.nf_hosts):
            for node, host in hosts.items():
                with host.namespace.entered():
                    tap = self._stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
                tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
                tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 8 << 20)
                tap.bind(("eth0", _EVERY_PROTOCOL))
                self._taps[tap] = node, runs_nfs
        self._pool = self._stack.enter_context(ThreadPoolExecutor(len(self.kinds)))
        self._server = threading.Thread(target=self._serve)
        self._server.start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.join()
        for key in self._selector.get_map().values():
            key.fileobj.close()
        self._selector.close()
        self._stack.close()

    def address(self, kind):
        return self._datapath.wiring.destination_ip(kind.src, kind.dst)

    def look(self, patience_s):
        """Send one packet of every kind, and return each kind's Sighting."""
        markers = {kind: b"observed-%09d" % next(self._numbers) for kind in self.kinds}
        answered = list(self._pool.map(lambda kind: self._ask(kind, markers[kind], patience_s), self.kinds))
        frames, sightings = self._read_taps(), {}
        for kind, was_answered in zip(self.kinds, answered, strict=True):
            seen = [each[1:] for each in sorted(frames[markers[kind]])]
            if kind.protocol == "tcp":  # which may send a segment again
                seen = list(dict.fromkeys(seen))
            visits = [(node, int.from_bytes(source[2:4])) for node, runs_nfs, source in seen if runs_nfs]
            arrived = any(node == kind.dst and not runs_nfs for node, runs_nfs, _ in seen)
            sightings[kind] = Sighting(arrived, was_answered, visits)
        return sightings

    def _socket(self, node, *kind):
        with self._datapath.hosts[node].namespace.entered():
            return socket.socket(socket.AF_INET, *kind)

    def _ask(self, kind, marker, patience_s):
        if kind.protocol == "icmp":
            how = socket.SOCK_RAW, socket.IPPROTO_ICMP
            question = bytes(dpkt.icmp.ICMP(type=8, data=dpkt.icmp.ICMP.Echo(id=1 + int(marker[-4:]), data=marker)))
        elif kind.protocol == "udp":
            how, question = (socket.SOCK_DGRAM,), marker.rjust(kind.size)
        else:
            how, question = (socket.SOCK_STREAM,), b"GET /%s HTTP/1.1\r\nHost: soak.example\r\n\r\n" % marker
        with self._socket(kind.src, *how) as client, suppress(OSError):
            # Closed with a reset, a connection leaves nothing behind that would send again.
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.settimeout(patience_s)
            client.connect((self.address(kind), kind.port or 0))
            client.send(question)
            deadline = time.monotonic() + patience_s
            while time.monotonic() < deadline and (answer := client.recv(65536)):
                if marker in answer and (kind.protocol != "icmp" or answer[20] == 0):
                    return True
        return False

    def _read_taps(self):
        frames = defaultdict(list)
        for tap, (node, runs_nfs) in self._taps.items():
            with suppress(BlockingIOError):
                while True:
                    frame, ((_, _, stamp),), _, address = tap.recvmsg(2048, 64, socket.MSG_DONTWAIT)
                    if address[2] != socket.PACKET_OUTGOING and (marker := _MARKER.search(frame)):
                        frames[marker[0]].append((struct.unpack("ll", stamp), node, runs_nfs, frame[6:12]))
        return frames

    def _serve(self):
        while not self._closing.is_set():
            for key, _ in self._selector.select(0.05):
                with suppress(OSError):
                    key.data(key.fileobj)

    def _accept(self, server):
        connection, _ = server.accept()
        # The client's reset may be lost in a fault.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option in socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT:
            connection.setsockopt(socket.IPPROTO_TCP, option, 1)
        self._selector.register(connection, selectors.EVENT_READ, self._respond)

    def _respond(self, connection):
        self._selector.unregister(connection)
        with connection:
            if marker := _MARKER.search(connection.recv(4096)):
                connection.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(marker[0]), marker[0]))


def _echo(server):
    server.sendto(*server.recvfrom(65536))
