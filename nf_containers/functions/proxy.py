"""A transparent HTTP gateway. It logs requests, and answers 403 itself for denied hosts. Other traffic passes.

The client's TCP connection runs to the server, with its sequence numbers untouched. The gateway only keeps back a
request head until it is complete, and takes the server's place in the connection if the host is denied.
"""

import re

from nf_containers import TCP, NetworkFunction, Packet, Settings, Shortcut, Table, Verdict
from nf_containers.packets.http1 import Request, RequestStream, could_be_request
from nf_containers.packets.packet import ACK, FIN, PSH, RST, SYN, unwrap
from nf_containers.packets.segments import answer, onward

# With TCP's options, this fits the smallest segment that every IPv4 host takes.
SEGMENT_BYTES = 512
MAX_LOGGED_CHARACTERS = 1024


class Connection:
    """Offsets are the client's sequence numbers, unwrapped, except where a name says otherwise."""

    def __init__(self, start: int, syn_seq: int | None) -> None:
        self.syn_seq = syn_seq
        self.requests = RequestStream(start)
        self.highest = self.acknowledged = start
        # Bytes that we have kept back. Once we acknowledge them, the client will not send them again, so we must.
        self.owed_from, self.owed, self.owed_sent = start, b"", False
        self.server_seq: int | None = None
        self.server_window = 1024
        self.server_seq_at_last_request: int | None = None
        # After a refusal: our response, empty if the connection was reset, and the server's number for its start.
        self.response: bytes | None = None
        self.response_seq = 0

    def end_of(self, packet: Packet) -> int:
        return unwrap(packet.payload_seq, self.highest) + packet.end - packet.payload_at

    def note_server(self, packet: Packet) -> None:
        end = packet.payload_seq + packet.end - packet.payload_at
        self.server_seq = end if self.server_seq is None else max(self.server_seq, unwrap(end, self.server_seq))
        if not packet.flags & SYN:  # A SYN's window is in other units.
            self.server_window = packet.window
        if packet.flags & ACK:
            self.acknowledged = max(self.acknowledged, unwrap(packet.ack, self.highest))
            if self.acknowledged >= self.owed_from + len(self.owed):
                self.owed = b""
            if self.acknowledged > self.requests.position + 1:  # Bytes went by unseen.
                self.requests.lose_step()

    def awaits_response(self, packet: Packet) -> bool:
        """Whether the client would mistake our response for part of the server's to an earlier request."""
        in_flight = self.server_seq is not None and unwrap(packet.ack, self.server_seq) < self.server_seq
        return in_flight or packet.ack == self.server_seq_at_last_request


class Proxy(NetworkFunction):
    def configure(self, settings: Settings) -> None:
        self.denied_hosts = {read_host(settings, text) for text in settings.texts("deny_hosts")}
        self.connections: Table[Connection] = self.table()
        self.counters.update(requests=0, denied=0, oversized=0, out_of_order=0)

    def process(self, packet: Packet) -> Verdict:
        if packet.protocol != TCP:
            return packet.frame
        key = packet.connection
        connection = self.connections.get(key, packet.time_s)
        if not packet.is_reply:
            syn_seq = packet.seq if packet.flags & SYN else None
            if connection is None or syn_seq not in (None, connection.syn_seq):
                connection = self.connections.put(key, Connection(packet.payload_seq, syn_seq), packet.time_s)
        if connection is None:
            return packet.frame
        if connection.response is not None:
            return stand_in(connection, packet)
        if packet.is_reply:
            connection.note_server(packet)
            return packet.frame
        return self._from_client(connection, packet)

    def shortcut(self, packet: Packet) -> Shortcut:
        return Shortcut()

    def tcp_shortcut(self, packet: Packet) -> Shortcut | None:
        """Most replies may pass unseen. So may what the client sends, up to where a request could begin."""
        connection = self.connections.peek(packet.connection, packet.time_s)
        if connection is None or connection.response is not None:
            return None
        requests = connection.requests
        if packet.is_reply:
            # Holding back the next head needs the acknowledgement of this request, so that must reach the table.
            ends_request = requests.in_step and connection.acknowledged < connection.highest == requests.position
            return None if self.denied_hosts and ends_request else Shortcut()
        if connection.owed or requests.unfinished_head:
            return Shortcut(up_to_bytes=0)
        if requests.in_step:
            return Shortcut(up_to_bytes=requests.position - connection.end_of(packet))
        return Shortcut(unless=could_be_request)

    def tcp_skipped(self, last: Packet, payload_bytes: int) -> None:
        if connection := self.connections.get(last.connection, last.time_s):
            if last.is_reply:
                connection.note_server(last)
            elif payload_bytes:
                connection.highest = max(connection.highest, connection.end_of(last))

    def _from_client(self, connection: Connection, packet: Packet) -> Verdict:
        data = packet.payload
        if packet.flags & RST or not (data or packet.flags & FIN):
            return packet.frame
        start = unwrap(packet.payload_seq, connection.highest)
        end, repeated = start + len(data), start < connection.highest
        requests = connection.requests
        if requests.in_step and start > requests.position:
            if self.denied_hosts:  # It cannot be judged until the gap is filled. The client will send it again.
                self.counters["out_of_order"] += 1
                return None
            requests.lose_step()
        if not requests.in_step and data and end > connection.acknowledged and could_be_request(data):
            requests = connection.requests = RequestStream(start)
        connection.highest = max(connection.highest, end)

        if requests.in_step:
            for request in requests.feed(start, data):
                if not self._admit(request, packet):
                    self.counters["denied"] += 1
                    return refuse(connection, packet, "403 Forbidden", with_body=request.method != "HEAD")
                connection.server_seq_at_last_request = packet.ack
        held = requests.unfinished_head if self.denied_hosts else b""
        if requests.overflows:
            self.counters["oversized"] += 1
            if held:
                return refuse(connection, packet, "431 Request Header Fields Too Large")
            requests.lose_step()
        if held and packet.flags & FIN:  # Some servers take the end of the stream for the end of the head.
            return refuse(connection, packet, "400 Bad Request")
        if not held and not connection.owed:
            return packet.frame
        return pass_cleared(connection, packet, start, held, repeated)

    def _admit(self, request: Request, packet: Packet) -> bool:
        hosts = request.hosts()
        denied = [host for host in hosts if self._denies(host)]
        host = next(iter(denied + hosts), None)
        self.counters["requests"] += 1
        self.log(
            "denied" if denied else "request",
            packet,
            method=request.method,
            host=host and host[:MAX_LOGGED_CHARACTERS],
            target=request.target[:MAX_LOGGED_CHARACTERS],
        )
        return not denied

    def _denies(self, host: str) -> bool:
        labels = host.rsplit(".", 127)  # No real name has more.
        return any(".".join(labels[index:]) in self.denied_hosts for index in range(len(labels)))


def read_host(settings: Settings, text: str) -> str:
    try:
        host = text.strip().strip(".").encode("idna").decode().lower()
    except UnicodeError:
        host = ""
    if not re.fullmatch(r"[\w.-]+", host):
        raise settings.error("deny_hosts", f'takes names such as "example.com", subdomains included, not {text!r}')
    return host


def pass_cleared(connection: Connection, packet: Packet, start: int, held: bytes, repeated: bool) -> list[bytes]:
    """Send the server what has been judged, and keep back `held`, the head that has not."""
    data, frames = packet.payload, []
    cleared = connection.requests.position - len(held) if held else connection.highest
    if connection.owed and connection.owed_from < cleared and (repeated or not connection.owed_sent):
        # The client repeats the head's last segment until the server has all before it, so we need no timer.
        connection.owed_sent = True
        for offset in range(0, len(connection.owed), SEGMENT_BYTES):
            piece = connection.owed[offset : offset + SEGMENT_BYTES]
            frames.append(onward(packet, ACK, connection.owed_from + offset, piece))
    if start + len(data) <= cleared:
        frames.append(packet.frame)
    elif start < cleared or packet.flags & SYN:
        frames.append(onward(packet, packet.flags, packet.seq, data[: max(cleared - start, 0)]))
    if held and not packet.flags & SYN:
        is_acknowledged = connection.acknowledged >= cleared
        if is_acknowledged or not connection.owed or connection.owed_from == cleared:
            connection.owed_from, connection.owed, connection.owed_sent = cleared, held, False
        if is_acknowledged:
            # A client may wait for this before it sends the rest. It covers all earlier bytes, hence the condition.
            frames.append(answer(packet, ACK, packet.ack, cleared + len(held), connection.server_window))
        elif repeated:
            # Another instance may have let the server's acknowledgement by. A keep-alive makes the server repeat it.
            frames.append(onward(packet, ACK, connection.acknowledged - 1))
    return frames


def refuse(connection: Connection, packet: Packet, status: str, with_body: bool = True) -> list[bytes]:
    """Answer the client, and reset the server's half of the connection."""
    body = f"{status}\n"
    head = f"HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    cannot_answer = packet.flags & SYN or connection.awaits_response(packet)
    connection.response = b"" if cannot_answer else (head + body * with_body).encode()
    connection.response_seq = packet.ack
    connection.owed = b""
    connection.requests.lose_step()
    return [*stand_in(connection, packet), onward(packet, RST, connection.acknowledged)]


def stand_in(connection: Connection, packet: Packet) -> list[bytes]:
    """Play the server to a refused client until it closes. Nothing passes either way any more."""
    if packet.flags & RST:
        return []
    end = packet.payload_seq + len(packet.payload) + (packet.flags & FIN)
    if packet.is_reply or not connection.response:
        return [answer(packet, RST | ACK, packet.ack, end)]
    if end == packet.seq:
        return []
    closed_seq = connection.response_seq + len(connection.response) + 1
    if unwrap(packet.ack, closed_seq) >= closed_seq:
        return [answer(packet, ACK, closed_seq, end, 0xFFFF)]
    return [answer(packet, ACK | PSH | FIN, connection.response_seq, end, 0xFFFF, connection.response)]
