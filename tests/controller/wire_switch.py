"""A stand-in switch that speaks OpenFlow 1.3 over TCP. It keeps rules as the bytes that came, and forwards nothing."""

import socket
import struct
import threading
import time
from contextlib import suppress

HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, FEATURES_REQUEST, FEATURES_REPLY = 0, 1, 2, 3, 5, 6
PACKET_IN, PORT_STATUS, PACKET_OUT, FLOW_MOD = 10, 12, 13, 14
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY = 18, 19, 20, 21
ADD, DELETE_STRICT, FLOW_STATS, PORT_DESC, EXPERIMENTER = 0, 4, 1, 13, 0xFFFF
CONTROLLER = 0xFFFFFFFD


class WireSwitch:
    """It reconnects by itself. `rules` maps (table, priority, match) to instructions."""

    def __init__(self, dpid, ports):
        self.dpid, self.ports = dpid, dict.fromkeys(ports, True)
        self.rules, self.changes = {}, 0
        self.silent_ports = set()
        self.delays_ms = {}  # of the links, by port
        self.refusing = False
        self.has_monitor, self._monitor = True, None
        self._socket = self._thread = None
        self._running, self._echoed = threading.Event(), threading.Event()
        self._writing = threading.Lock()

    def start(self, port):
        self._running.set()
        self._thread = threading.Thread(target=self._run, args=(port,), daemon=True)
        self._thread.start()

    def stop(self):
        self._running.clear()
        while self._thread and self._thread.is_alive():
            with suppress(OSError, AttributeError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._thread.join(0.02)

    def set_port(self, port, up):
        self.ports[port] = up
        self._send(PORT_STATUS, 0, struct.pack("!B7x", 2) + self._port(port))

    def tamper(self, rules):
        """Someone else replaces all rules."""
        self.rules = dict(rules)
        self._tell_monitor(struct.pack("!HH28x", 32, 1))

    def echo(self, timeout_s):
        self._echoed.clear()
        self._send(ECHO_REQUEST, 7)
        return self._echoed.wait(timeout_s)

    def _run(self, port):
        while self._running.is_set():
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as self._socket:
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._monitor = None
                self._send(HELLO, 0)
                with self._socket.makefile("rb") as stream:
                    while len(header := stream.read(8)) == 8:
                        _, kind, length, xid = struct.unpack("!BBHI", header)
                        self._answer(kind, xid, header, stream.read(length - 8))
            time.sleep(0.05)

    def _send(self, kind, xid, body=b""):
        with self._writing, suppress(OSError, AttributeError):
            self._socket.sendall(struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body)

    def _port(self, number):
        return struct.pack("!I4x6s2x16sII24x", number, bytes(6), b"port", 0, not self.ports[number])

    def _answer(self, kind, xid, header, body):
        if kind == FEATURES_REQUEST:
            self._send(FEATURES_REPLY, xid, struct.pack("!QIBB2xII", self.dpid, 0, 254, 0, 0, 0))
        elif kind == ECHO_REPLY:
            self._echoed.set()
        elif kind == BARRIER_REQUEST:
            self._send(BARRIER_REPLY, xid)
        elif kind == FLOW_MOD:
            self._modify(xid, header, body)
        elif kind == PACKET_OUT:
            self._bounce(body)
        elif kind == MULTIPART_REQUEST and struct.unpack_from("!H", body) == (PORT_DESC,):
            self._send(MULTIPART_REPLY, xid, struct.pack("!HH4x", PORT_DESC, 0) + b"".join(map(self._port, self.ports)))
        elif kind == MULTIPART_REQUEST and struct.unpack_from("!H", body) == (FLOW_STATS,):
            self._dump(xid)
        elif kind == MULTIPART_REQUEST and self.has_monitor:
            self._monitor = struct.pack("!HH4x", EXPERIMENTER, 0) + body[8:16]
            self._send(MULTIPART_REPLY, xid, self._monitor)
        elif kind == MULTIPART_REQUEST:
            self._send(ERROR, xid, struct.pack("!HH", 1, 2) + (header + body)[:64])  # an unknown kind of request

    def _tell_monitor(self, update):
        if self._monitor:
            self._send(MULTIPART_REPLY, 0, self._monitor + update)

    def _modify(self, xid, header, body):
        table, command, priority = struct.unpack_from("!16xBB4xH", body)
        match_end = 40 + (struct.unpack_from("!H", body, 42)[0] + 7) // 8 * 8
        place = table, priority, body[40:match_end]
        if command == ADD and self.refusing:
            self._send(ERROR, xid, struct.pack("!HH", 5, 1) + (header + body)[:64])  # the table is full
            return
        self.changes += 1
        self._tell_monitor(struct.pack("!HHI", 8, 3, xid))  # abbreviated, as the controller's own changes are
        if command == ADD:
            self.rules[place] = body[match_end:]
        elif command == DELETE_STRICT:
            self.rules.pop(place, None)
        else:
            self.rules.clear()

    def _dump(self, xid):
        entries = [
            struct.pack("!HBx8xH34x", 48 + len(match + instructions), table, priority) + match + instructions
            for (table, priority, match), instructions in self.rules.items()
        ]
        for start in range(0, len(entries) + 1, 20):
            more = start + 20 <= len(entries)
            part = b"".join(entries[start : start + 20])
            self._send(MULTIPART_REPLY, xid, struct.pack("!HH4x", FLOW_STATS, more) + part)

    def _bounce(self, body):
        (actions_length,) = struct.unpack_from("!8xH", body)
        frame = body[16 + actions_length :]
        for offset in range(16, 16 + actions_length, 16):
            (port,) = struct.unpack_from("!4xI", body, offset)
            if port == CONTROLLER or (self.ports[port] and port not in self.silent_ports):
                match = struct.pack("!HHII4x", 1, 12, 0x80000004, port)
                start = struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, 1, 0)
                answer = PACKET_IN, 0, start + match + bytes(2) + frame
                if delay_ms := self.delays_ms.get(port):
                    threading.Timer(2 * delay_ms / 1000, self._send, answer).start()
                else:
                    self._send(*answer)
