"""An intrusion detector. It looks for byte strings in payloads and TCP streams, logs alerts, and drops nothing."""

from functools import lru_cache

from nf_containers import TCP, NetworkFunction, Packet, Settings, Shortcut, Table, Verdict
from nf_containers.packets.packet import PROTOCOL_NAMES, SYN
from nf_containers.packets.reassembly import Seams

MAX_SIGNATURE_BYTES = 1024
BUILT_IN: list[dict[str, object]] = [
    {"name": "path-traversal", "content": "../../", "protocol": "tcp"},
    {"name": "password-file", "content": "/etc/passwd", "protocol": "tcp"},
    {"name": "sql-injection", "content": "union select", "ignore_case": True, "protocol": "tcp"},
    {"name": "script-injection", "content": "<script>alert(", "ignore_case": True, "protocol": "tcp"},
    {"name": "jndi-lookup", "content": "${jndi:"},
    {"name": "shellshock", "content": "() { :;};"},
]


class Signature:
    def __init__(self, settings: Settings) -> None:
        self.name = settings.text("name")
        if ("content" in settings) == ("hex" in settings):
            raise settings.error("content", "or hex must be given, and not both")
        if "hex" in settings:
            digits = settings.text("hex")
            try:
                content = bytes.fromhex(digits)
            except ValueError:
                raise settings.error("hex", f'must be pairs of hex digits such as "de ad", not {digits!r}') from None
        else:
            content = settings.text("content").encode()
        if not 1 <= len(content) <= MAX_SIGNATURE_BYTES:
            raise settings.error("content", f"must be 1 to {MAX_SIGNATURE_BYTES} bytes long, not {len(content)}")
        self.ignores_case = settings.flag("ignore_case", False)
        self.content = content.lower() if self.ignores_case else content
        self.protocol = settings.choice("protocol", ("any", *PROTOCOL_NAMES.values()), "any")
        self.server_ports = settings.ports("server_port")

    def applies_to(self, protocol: int, server_port: int) -> bool:
        return self.protocol in ("any", PROTOCOL_NAMES.get(protocol)) and server_port in self.server_ports

    def count_in(self, text: bytes, start: int, end: int) -> int:
        """Overlapping matches count too, or the sum over a stream would depend on where it is cut."""
        matches = 0
        while start := text.find(self.content, start, end) + 1:
            matches += 1
        return matches


class Stream:
    """One direction of a TCP connection."""

    __slots__ = ("seams", "syn_seq")

    def __init__(self, longest_bytes: int, syn_seq: int | None) -> None:
        self.syn_seq = syn_seq
        self.seams = Seams(longest_bytes - 1)


class Ids(NetworkFunction):
    def configure(self, settings: Settings) -> None:
        built_in = [Settings(values) for values in BUILT_IN] if settings.flag("built_in_signatures", True) else []
        self.signatures = [Signature(table) for table in built_in + settings.tables("signatures")]
        self.streams: Table[Stream] = self.table()
        self._selected = lru_cache(maxsize=1024)(self._select)
        self.counters.update(alerts=0)

    def process(self, packet: Packet) -> Verdict:
        signatures, shortcut = self._for(packet)
        if packet.protocol != TCP:
            self._scan(packet, signatures, b"", packet.payload, b"")
        elif (payload := packet.payload) or packet.flags & SYN:
            for before, new, after in self._stream(packet, shortcut).seams.add(packet.payload_seq, payload):
                self._scan(packet, signatures, before, new, after)
        return packet.frame

    def shortcut(self, packet: Packet) -> Shortcut:
        return self._for(packet)[1]

    tcp_shortcut = shortcut

    def tcp_skipped(self, last: Packet, payload_bytes: int) -> None:
        if payload_bytes and (stream := self.streams.get((last.connection, last.is_reply), last.time_s)):
            stream.seams.skip(last.seq + len(last.payload) - payload_bytes, payload_bytes)

    def _for(self, packet: Packet) -> tuple[list[Signature], Shortcut]:
        return self._selected(packet.protocol, packet.src_port if packet.is_reply else packet.dst_port)

    def _select(self, protocol: int, server_port: int) -> tuple[list[Signature], Shortcut]:
        """The signatures that apply, and a shortcut for packets that hold none of them."""
        signatures = [signature for signature in self.signatures if signature.applies_to(protocol, server_port)]
        return signatures, Shortcut(
            unless_contains=(signature.content for signature in signatures if not signature.ignores_case),
            unless_contains_any_case=(signature.content for signature in signatures if signature.ignores_case),
        )

    def _stream(self, packet: Packet, shortcut: Shortcut) -> Stream:
        key = packet.connection, packet.is_reply
        stream = self.streams.get(key, packet.time_s)
        syn_seq = packet.seq if packet.flags & SYN else None
        if stream is None or syn_seq not in (None, stream.syn_seq):
            stream = self.streams.put(key, Stream(shortcut.longest_text_bytes, syn_seq), packet.time_s)
        stream.seams.widen(shortcut.longest_text_bytes - 1)  # A reload may have brought a longer signature.
        return stream

    def _scan(self, packet: Packet, signatures: list[Signature], before: bytes, new: bytes, after: bytes) -> None:
        """Alert on the signatures that occur with at least one byte in `new`. The others were reported earlier."""
        text, lowered = before + new + after, None
        for signature in signatures:
            searched = text
            if signature.ignores_case:
                searched = lowered = lowered or text.lower()
            reach = len(signature.content) - 1
            if matches := signature.count_in(searched, max(len(before) - reach, 0), len(before) + len(new) + reach):
                self.counters["alerts"] += 1
                self.counters[f"alerts.{signature.name}"] += 1
                self.counters[f"matches.{signature.name}"] += matches
                self.log("alert", packet, signature=signature.name, matches=matches)
