"""A stateful firewall. Rules judge who may open a connection; a reply passes only if its connection is open."""

from nf_containers import ICMP, TCP, NetworkFunction, Packet, Settings, Shortcut, Table, Verdict
from nf_containers.packets.packet import ACK, FIN, PROTOCOL_NAMES, RST, SYN
from nf_containers.packets.segments import onward

ACTIONS = "allow", "deny"
# After a close, the last acknowledgements and retransmissions still need to pass.
LINGER_S = 10


class Rule:
    def __init__(self, settings: Settings) -> None:
        self.allows = settings.choice("action", ACTIONS) == "allow"
        self.protocol = settings.choice("protocol", ("any", *PROTOCOL_NAMES.values()), "any")
        self.src, self.dst = settings.addresses("src_ip"), settings.addresses("dst_ip")
        self.src_ports, self.dst_ports = settings.ports("src_port"), settings.ports("dst_port")
        has_ports = "src_port" in settings or "dst_port" in settings
        if has_ports and self.protocol == "icmp":
            raise settings.error("protocol", "is icmp, which has no ports")
        self.protocols = ("tcp", "udp") if has_ports and self.protocol == "any" else (self.protocol,)

    def matches(self, protocol: int, src: int, src_port: int, dst: int, dst_port: int) -> bool:
        return (
            ("any" in self.protocols or PROTOCOL_NAMES.get(protocol) in self.protocols)
            and src in self.src
            and dst in self.dst
            and src_port in self.src_ports
            and dst_port in self.dst_ports
        )


class Connection:
    __slots__ = ("ends_s", "finished")

    def __init__(self) -> None:
        self.finished: set[bool] = set()
        self.ends_s = float("inf")

    def follow(self, packet: Packet) -> None:
        if packet.flags & FIN:
            self.finished.add(packet.is_reply)
        if packet.flags & RST or len(self.finished) == 2:
            self.ends_s = min(self.ends_s, packet.time_s + LINGER_S)


class Firewall(NetworkFunction):
    def configure(self, settings: Settings) -> None:
        self.allows_by_default = settings.choice("default", ACTIONS, "allow") == "allow"
        self.rules = [Rule(table) for table in settings.tables("rules")]
        self.open: Table[Connection] = self.table()
        # Apart from the open ones, so that a flood of denied packets cannot push those out.
        self.refused: Table[bool] = self.table()
        self.counters.update(connections=0, denied=0, unsolicited=0, probes=0, related=0)

    def process(self, packet: Packet) -> Verdict:
        if packet.protocol == ICMP and (related := packet.related_connection):
            return self._judge_error(packet, related)
        key = packet.connection
        connection = self.open.get(key, packet.time_s)
        reopens = packet.flags & SYN and not packet.is_reply and connection and connection.ends_s < float("inf")
        # Only TCP has an end. So that a new rule holds for the rest, they are judged again.
        if connection and packet.protocol != TCP and not self._consult_rules(key)[0]:
            connection = None
        if connection is None or reopens or packet.time_s > connection.ends_s:
            allowed, rule = self._consult_rules(key)
            if packet.is_reply or (allowed and packet.flags & RST):
                return self._unsolicited(packet, allowed)
            if not allowed:
                self._refuse(packet, "denied", rule=rule)
                return None
            # Any segment may open a connection, not only a SYN: this instance may have taken over in mid-flow.
            connection = self.open.put(key, Connection(), packet.time_s)
            self.counters["connections"] += 1
            self.log("allowed", packet, rule=rule)
        if packet.flags & (FIN | RST):
            connection.follow(packet)
        return packet.frame

    def shortcut(self, packet: Packet) -> Shortcut:
        return Shortcut()

    def tcp_shortcut(self, packet: Packet) -> Shortcut | None:
        connection = self.open.peek(packet.connection, packet.time_s)
        return Shortcut() if connection and connection.ends_s == float("inf") else None

    def _judge_error(self, packet: Packet, related: tuple[int, ...]) -> Verdict:
        """An ICMP error passes if it is about an open connection, whoever sent it. It keeps nothing open."""
        connection = self.open.peek(related, packet.time_s)
        if connection and packet.time_s <= connection.ends_s:
            self.counters["related"] += 1
            return packet.frame
        self._refuse(packet, "unsolicited")
        return None

    def _consult_rules(self, key: tuple[int, ...]) -> tuple[bool, int | None]:
        for number, rule in enumerate(self.rules, start=1):
            if rule.matches(*key[2:]):
                return rule.allows, number
        return self.allows_by_default, None

    def _unsolicited(self, packet: Packet, allowed: bool) -> Verdict:
        self._refuse(packet, "unsolicited")
        in_mid_stream = packet.protocol == TCP and packet.flags & (SYN | RST | ACK) == ACK
        if allowed and in_mid_stream and (packet.payload or packet.flags & FIN):
            # A forgotten download would stall, as its client speaks only when spoken to. An empty keep-alive
            # lets nothing in, and a client that does have this connection answers it, which reopens it here.
            self.counters["probes"] += 1
            return [onward(packet, ACK, packet.seq - 1)]
        return None

    def _refuse(self, packet: Packet, event: str, **details: object) -> None:
        self.counters[event] += 1
        key = event, packet.connection
        if not self.refused.get(key, packet.time_s):
            self.refused.put(key, True, packet.time_s)
            self.log(event, packet, **details)
