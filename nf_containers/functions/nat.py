"""Source NAT for TCP, UDP, ICMP echo and errors about them.

A flow's public address is 100.64.0.0 plus the flow's number.
"""

from struct import pack
from zlib import crc32

from nf_containers import ICMP, TCP, UDP, NetworkFunction, Packet, Settings, Shortcut, Table, Verdict
from nf_containers.packets.packet import ECHO_REPLY, ECHO_REQUEST, FIN, RST, SYN, dotted
from nf_containers.packets.translation import rewrite

PUBLIC_NETWORK = 100 << 24 | 64 << 16
FIRST_PORT, PORT_COUNT = 1024, 65536 - 1024
# A port that is taken is followed by others at a stride that shares no factor with PORT_COUNT.
ATTEMPTS, STRIDE = 32, 4099

# A flow, a position in its chain, a protocol and a public port.
Key = tuple[int, int, int, int]
# An address and a port.
End = tuple[int, int]


class Nat(NetworkFunction):
    rewrites_source = True

    def configure(self, settings: Settings) -> None:
        # The private end that each public port stands for. One table serves both directions.
        self.owners: Table[End] = self.table()
        # Those of open TCP connections again, which may be silent for any time.
        self.lasting: Table[End] = self.table(expires=False)
        # For a connection that is closing, the directions that have finished.
        self.finished: Table[set[bool]] = self.table()
        self.counters.update(mappings=0, unmapped=0, untranslatable=0, out_of_ports=0)

    def process(self, packet: Packet) -> Verdict:
        if packet.protocol == ICMP and (related := packet.related_connection):
            return self._translate_error(packet, related)
        if not is_translatable(packet):
            self.counters["untranslatable"] += 1
            return None
        public_address = PUBLIC_NETWORK | packet.flow
        if packet.is_reply:
            key = packet.flow, packet.position, packet.protocol, packet.dst_port
            private = self._owner(key, packet) if packet.dst == public_address else None
            if private is None:
                self.counters["unmapped"] += 1
                return None
        else:
            private = packet.src, packet.src_port
            if (found := self._map(packet, private)) is None:
                self.counters["out_of_ports"] += 1
                return None
            key = found
        self.owners.put(key, private, packet.time_s)
        if packet.protocol == TCP:
            self._follow_tcp(packet, key, private)
        return rewrite(packet, *private) if packet.is_reply else rewrite(packet, public_address, key[-1])

    def shortcut(self, packet: Packet) -> Shortcut:
        return Shortcut()

    tcp_shortcut = shortcut

    def _owner(self, key: Key, packet: Packet) -> End | None:
        return self.owners.peek(key, packet.time_s) or self.lasting.peek(key, packet.time_s)

    def _find(self, packet: Packet, protocol: int, private: End) -> tuple[Key | None, bool]:
        """The public port that a private end has, and True; or else the one that it should get, if any is free.

        The port follows from the packet alone unless it is taken, so a NAT that has forgotten it chooses it again.
        It is the private port rotated by an amount that depends on the host, so one host's ports do not collide.
        """
        rotation = 1 + crc32(pack("!IB", private[0], packet.position)) % (PORT_COUNT - 1)
        free = None
        for attempt in range(ATTEMPTS):
            port = FIRST_PORT + (private[1] - FIRST_PORT + rotation + attempt * STRIDE) % PORT_COUNT
            key = packet.flow, packet.position, protocol, port
            owner = self._owner(key, packet)
            if owner == private:
                return key, True
            if owner is None and free is None:
                free = key
        return free, False

    def _map(self, packet: Packet, private: End) -> Key | None:
        key, exists = self._find(packet, packet.protocol, private)
        if key and not exists:
            self.counters["mappings"] += 1
            self.log("mapped", packet, public_ip=dotted(PUBLIC_NETWORK | packet.flow), public_port=key[-1])
        return key

    def _follow_tcp(self, packet: Packet, key: Key, private: End) -> None:
        """A mapping lasts from the server's first answer until a reset or both FINs."""
        now_s = packet.time_s
        if packet.flags & SYN and not packet.is_reply:
            self.finished.remove(key, now_s)
        finished = self.finished.peek(key, now_s) or set()
        if packet.flags & (FIN | RST):
            finished = self.finished.put(
                key, {False, True} if packet.flags & RST else finished | {packet.is_reply}, now_s
            )
        if len(finished) == 2:
            self.lasting.remove(key, now_s)
        elif packet.is_reply:
            self.lasting.put(key, private, now_s)

    def _translate_error(self, packet: Packet, related: tuple[int, ...]) -> Verdict:
        """An error neither makes a mapping nor prolongs one."""
        _, _, protocol, address, port, _, _ = related
        public_address, replacement = PUBLIC_NETWORK | packet.flow, None
        if not packet.is_reply:
            key, exists = self._find(packet, protocol, (address, port))
            replacement = (public_address, key[-1]) if key and exists else None
        elif address == public_address:
            replacement = self._owner((packet.flow, packet.position, protocol, port), packet)
        if replacement is None:
            self.counters["unmapped"] += 1
            return None
        return rewrite(packet, *replacement)


def is_translatable(packet: Packet) -> bool:
    if packet.protocol != ICMP:
        return packet.protocol in (TCP, UDP)
    if packet.fragment_offset:
        return packet.src_port != 0
    return packet.frame[packet.transport_at] == (ECHO_REPLY if packet.is_reply else ECHO_REQUEST)
