"""Deep packet inspection. It names each connection's application from its payload, counts it, and drops nothing."""

import re

from nf_containers import TCP, UDP, NetworkFunction, Packet, Settings, Shortcut, Table, Verdict
from nf_containers.packets.applications import Finding, UnfinishedError, recognise_datagram, recognise_stream
from nf_containers.packets.packet import FIN, PROTOCOL_NAMES, RST, SYN
from nf_containers.packets.reassembly import Opening

# A connection is unknown if this much has not told: bytes of a stream, packets of a stream, datagrams.
MAX_OPENING_BYTES, MAX_SEGMENTS, MAX_DATAGRAMS = 8192, 1024, 4
UNKNOWN: Finding = "unknown", {}


class Connection:
    __slots__ = ("application", "openings", "payloads", "syn_seq", "uncounted_bytes", "uncounted_packets")

    def __init__(self, syn_seq: int | None) -> None:
        self.syn_seq = syn_seq
        self.application: str | None = None
        self.payloads = self.uncounted_packets = self.uncounted_bytes = 0
        self.openings: dict[bool, Opening] = {}


class Dpi(NetworkFunction):
    def configure(self, settings: Settings) -> None:
        self.patterns = [(table.text("name"), read_pattern(table)) for table in settings.tables("applications")]
        self.connections: Table[Connection] = self.table()

    def process(self, packet: Packet) -> Verdict:
        key = packet.connection
        connection = self.connections.get(key, packet.time_s)
        syn_seq = packet.seq if packet.flags & SYN and not packet.is_reply else None
        if connection is None or syn_seq not in (None, connection.syn_seq):
            connection = self.connections.put(key, Connection(syn_seq), packet.time_s)
        if not connection.application and (finding := self._inspect(connection, packet)):
            connection.application, details = finding
            connection.openings.clear()
            self.counters[f"connections.{connection.application}"] += 1
            self.log("classified", packet, application=connection.application, **details)
        connection.uncounted_packets += 1
        connection.uncounted_bytes += len(packet.frame)
        if connection.application:
            self.counters[f"packets.{connection.application}"] += connection.uncounted_packets
            self.counters[f"bytes.{connection.application}"] += connection.uncounted_bytes
            connection.uncounted_packets = connection.uncounted_bytes = 0
        return packet.frame

    def shortcut(self, packet: Packet) -> Shortcut | None:
        connection = self.connections.peek(packet.connection, packet.time_s)
        return Shortcut(label=connection.application) if connection and connection.application else None

    tcp_shortcut = shortcut

    def _inspect(self, connection: Connection, packet: Packet) -> Finding | None:
        if packet.protocol == TCP:
            return self._inspect_stream(connection, packet)
        if packet.protocol != UDP:
            return PROTOCOL_NAMES.get(packet.protocol, "unknown"), {}
        if packet.fragment_offset:
            return None
        connection.payloads += 1
        finding = self._match_patterns(packet.payload) or recognise_datagram(packet.payload)
        return finding or (UNKNOWN if connection.payloads >= MAX_DATAGRAMS else None)

    def _inspect_stream(self, connection: Connection, packet: Packet) -> Finding | None:
        payload = packet.payload
        if packet.is_reply not in connection.openings:
            connection.openings[packet.is_reply] = Opening(packet.payload_seq, MAX_OPENING_BYTES)
        if not payload and not packet.flags & (FIN | RST):
            return None
        opening = connection.openings[packet.is_reply]
        opening.add(packet.payload_seq, payload)
        connection.payloads += 1
        try:
            return self._match_patterns(opening.data) or recognise_stream(opening.data) or UNKNOWN
        except UnfinishedError as unfinished:
            exhausted = len(opening.data) >= MAX_OPENING_BYTES or connection.payloads >= MAX_SEGMENTS
            return (unfinished.application or "unknown", {}) if exhausted or packet.flags & (FIN | RST) else None

    def _match_patterns(self, data: bytes) -> Finding | None:
        return next(((name, {}) for name, pattern in self.patterns if pattern.match(data)), None)


def read_pattern(settings: Settings) -> re.Pattern[bytes]:
    try:
        return re.compile(settings.text("pattern").encode(), re.DOTALL)
    except (re.error, OverflowError) as error:
        raise settings.error("pattern", f"is not a regular expression: {error}") from None
