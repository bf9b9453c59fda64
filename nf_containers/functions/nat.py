"""Source NAT for TCP, UDP and ICMP echo. A flow's public address is 100.64.0.0 plus the flow's number."""

from struct import pack
from zlib import crc32

from nf_containers import ICMP, TCP, UDP, NetworkFunction, Packet, Settings, Shortcut, Table, Verdict
from nf_containers.packets.packet import ECHO_REPLY, ECHO_REQUEST, dotted
from nf_containers.packets.translation import rewrite

PUBLIC_NETWORK = 100 << 24 | 64 << 16
FIRST_PORT, PORT_COUNT = 1024, 65536 - 1024
# A port that is taken is followed by others at a stride that shares no factor with PORT_COUNT.
ATTEMPTS, STRIDE = 32, 4099


class Nat(NetworkFunction):
    rewrites_source = True

    def configure(self, settings: Settings) -> None:
        # (flow, position, protocol, public port) -> the private address and port. One table serves both directions.
        self.owners: Table[tuple[int, int]] = self.table()
        self.counters.update(mappings=0, unmapped=0, untranslatable=0, out_of_ports=0)

    def process(self, packet: Packet) -> Verdict:
        if not is_translatable(packet):
            self.counters["untranslatable"] += 1
            return None
        replacement = self._private_end(packet) if packet.is_reply else self._public_end(packet)
        if replacement is None:
            self.counters["unmapped" if packet.is_reply else "out_of_ports"] += 1
            return None
        return rewrite(packet, *replacement)

    def shortcut(self, packet: Packet) -> Shortcut:
        return Shortcut()

    def _private_end(self, packet: Packet) -> tuple[int, int] | None:
        if packet.dst != PUBLIC_NETWORK | packet.flow:
            return None
        return self.owners.get((packet.flow, packet.position, packet.protocol, packet.dst_port), packet.time_s)

    def _public_end(self, packet: Packet) -> tuple[int, int] | None:
        """The port follows from the packet alone unless it is taken, so a restarted NAT chooses it again.

        It is the private port rotated by an amount that depends on the host, so one host's ports do not collide.
        """
        private, address, now_s = (packet.src, packet.src_port), PUBLIC_NETWORK | packet.flow, packet.time_s
        rotation = 1 + crc32(pack("!IB", packet.src, packet.position)) % (PORT_COUNT - 1)
        free = None
        for attempt in range(ATTEMPTS):
            port = FIRST_PORT + (packet.src_port - FIRST_PORT + rotation + attempt * STRIDE) % PORT_COUNT
            key = packet.flow, packet.position, packet.protocol, port
            owner = self.owners.peek(key, now_s)
            if owner == private:
                self.owners.get(key, now_s)
                return address, port
            if owner is None and free is None:
                free = key
        if free is None:
            return None
        self.owners.put(free, private, now_s)
        self.counters["mappings"] += 1
        self.log("mapped", packet, public_ip=dotted(address), public_port=free[-1])
        return address, free[-1]


def is_translatable(packet: Packet) -> bool:
    if packet.protocol != ICMP:
        return packet.protocol in (TCP, UDP)
    if packet.fragment_offset:
        return packet.src_port != 0
    return packet.frame[packet.transport_at] == (ECHO_REPLY if packet.is_reply else ECHO_REQUEST)
