"""Takes the tag off the frames that enter a program, and puts it back on those that leave (RFC 7665, section 4.6).

A frame enters with a *ticket* in its source MAC: a number that stands for its tag. A bridge copies the MAC, and in a
router the kernel carries the ticket across (see interfaces.py). What a program makes itself, such as a proxy's
segments or a firewall's resets, has no ticket. It is recognised by its connection, or dropped.

This is given the time and a frame, and opens no socket.
"""

import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from nf_containers.packets.packet import ACK, FIN, ICMP, IP_AT, RST, STAGE_AT, SYN, TCP, UDP, dotted
from nf_containers.programs.ends import Ends, EndsReader, readdress
from nf_containers.programs.manifest import Manifest
from nf_containers.runtime.table import Table

LEFT, RIGHT = 0, 1  # Forward packets enter on the left and leave on the right.
# From the range that is set aside for testing network devices (RFC 2544).
ROUTER_ADDRESS = IPv4Address("198.18.0.1")
_ALIASES, _PUBLIC_NETWORK = int(IPv4Address("198.19.0.0")), int(IPv4Address("100.64.0.0"))

ROUTER_MAC = bytes.fromhex("0e0000000000")
TICKET_MARK = b"\xc1\x05"  # the middle two bytes of a MAC whose last two are a ticket
_NUMBERS = 1 << 16  # of tickets, and of aliases
_IPV4, _OWN_SOURCE = b"\x08\x00", ROUTER_ADDRESS.packed
# A UDP exchange has no end, so it counts as open for this long after its last packet.
_UDP_OPEN_S = 30
_PUT_OFF_S = 0.5


@dataclass(slots=True, eq=False)
class _Visit:
    """One flow at one position of its chain. `tags` are its latest MACs, forward and reply."""

    flow: int
    position: int
    tags: tuple[bytes, bytes] = b"", b""
    kept: list[int] = field(default_factory=lambda: [0, 0])  # packets that went in and not out, forward and reply
    aliases: dict[int, int] = field(default_factory=dict)
    put_off_s: float = 0.0
    is_over: bool = False


@dataclass(slots=True, eq=False)
class _Leg:
    """A connection on one side of the program, with its ends as the network and as the program see them."""

    visit: _Visit
    side: int
    outside: Ends
    inside: Ends
    used_s: float
    entered: int = 0
    ends_here: bool = False  # the program is one end of it, and does not pass its packets on
    is_closed: bool = False


@dataclass(frozen=True, slots=True)
class _Ticket:
    visit: _Visit
    tags: tuple[bytes, bytes]
    macs: tuple[bytes, bytes]  # as the program gets them


@dataclass
class _UnattributedError(Exception):
    reason: str
    ends: Ends | None = None


class SfcProxy:
    def __init__(
        self, manifest: Manifest, counters: Counter[str], log: Callable[..., None], limit: int, idle_s: float
    ) -> None:
        """It remembers `limit` connections, each for `idle_s`."""
        self._is_router, self._rewrites_source = manifest.mode == "router", manifest.rewrites_source
        self._has_command = bool(manifest.command)
        self._knows_of_rewriting = manifest.rewrites_source
        self._follows_aliases = False  # whether the program has been seen to connect to one
        self._counters, self._log, self._limit, self._idle_s = counters, log, 2 * limit, idle_s
        counters.update(passed=0, made=0, unattributed=0, unmapped=0, aliased=0, put_off=0)
        self._reader = EndsReader()
        self._visits: dict[tuple[int, int], _Visit] = {}
        self._tickets: dict[bytes, _Ticket] = {}  # by number
        self._tickets_by_tag: dict[bytes, _Ticket] = {}
        self._real_addresses: dict[int, int] = {}  # by alias
        self._tickets_issued = self._aliases_issued = 0
        self._by_outside: Table[_Leg] = Table(self._limit, idle_s)
        self._by_inside: Table[dict[_Visit, _Leg]] = Table(self._limit, idle_s)
        self._served: dict[_Leg, None] = {}  # open legs on whose behalf the program may open or use a connection
        self._explained: Table[bool] = Table(1024, idle_s)

    def enter(self, frame: bytes, now_s: float) -> bytes | None:
        """A tagged frame as the program is to get it, on the left or, for a reply, on the right. None drops it."""
        side = frame[STAGE_AT] & 1
        ticket = self._tickets_by_tag.get(frame[:12])
        if ticket is None or ticket.visit.is_over:
            ticket = self._issue_ticket(frame)
        visit = ticket.visit
        visit.tags = ticket.tags
        try:
            ends, flags = self._reader.read(frame, side == RIGHT, now_s)
        except (struct.error, IndexError):
            return self._refuse(visit, side, "malformed")
        leg = self._by_outside.get((visit, side, ends), now_s)
        if leg is None or (leg.is_closed and _opens(flags)):
            if side == RIGHT and self._rewrites_source:
                return self._refuse(visit, side, "unmapped")
            inside = self._told_apart(visit, ends, now_s) if side == LEFT and _opens(flags) else ends
            if inside is None:
                return self._refuse(visit, side, "put_off")
            leg = self._add_leg(visit, side, ends, inside, now_s)
            if side == LEFT and ends.protocol == UDP and self._has_command:
                self._serve(leg)
        self._use(leg, now_s, closes=bool(flags and flags & RST))
        if not leg.ends_here:
            leg.entered += 1
            visit.kept[side] += 1
        return ticket.macs[side] + readdress(frame, ends, leg.inside)[12:]

    def leave(self, frame: bytes, side: int, now_s: float) -> tuple[bytes, bool] | None:
        """A frame from the program with its tag, and whether the program made it rather than passed it on."""
        try:
            if frame[12:IP_AT] != _IPV4:
                raise _UnattributedError("it is not IPv4")
            if not self._knows_of_rewriting and frame[26:30] == _OWN_SOURCE and side == RIGHT and frame[23] != ICMP:
                self._knows_of_rewriting = True
                self._log("advice", text="it sends from its own address, so replies need rewrites_source = true")
            if ticket := self._ticket_in(frame[6:12]):
                return self._leave_with_ticket(frame, side, ticket, now_s), False
            return self._leave_without_ticket(frame, side, now_s)
        except _UnattributedError as error:
            self._count_unattributed(error.reason, error.ends, now_s)
        except (struct.error, IndexError):
            self._count_unattributed("it is cut short", None, now_s)
        return None

    def tag_for(self, source_mac: bytes) -> bytes | None:
        """The MACs with which a frame came that is inside the program, and still has this source."""
        ticket = self._ticket_in(source_mac)
        return ticket.tags[source_mac[1] & 1] if ticket else None

    def forget(self, flow: int) -> None:
        """The flow is gone, so its connections no longer stand in another's way."""
        for key, visit in list(self._visits.items()):
            if visit.flow == flow:
                visit.is_over = True
                self._visits[key] = _Visit(*key, kept=visit.kept)

    def kept(self) -> dict[tuple[int, int], int]:
        """For each flow and position, how many packets the program took and did not pass on or receive itself."""
        return {key: sum(max(count, 0) for count in visit.kept) for key, visit in self._visits.items()}

    def _ticket_in(self, mac: bytes) -> _Ticket | None:
        return self._tickets.get(mac[4:]) if mac[2:4] == TICKET_MARK else None

    def _refuse(self, visit: _Visit, side: int, counter: str) -> bytes | None:
        visit.kept[side] += 1
        self._counters[counter] += 1
        return None

    def _leave_with_ticket(self, frame: bytes, side: int, ticket: _Ticket, now_s: float) -> bytes:
        visit = ticket.visit
        if (self._rewrites_source and side == RIGHT) or visit.aliases:
            ends, flags = self._reader.read(frame, side == LEFT, now_s)
            legs = self._by_inside.peek((side, ends), now_s) or {}
            leg = legs.get(visit) or self._open_leg(visit, side, ends, now_s)
            self._use(leg, now_s, closes=bool(flags and flags & (FIN | RST)))
            frame = readdress(frame, ends, leg.outside)
        visit.kept[1 - side] -= 1
        self._counters["passed"] += 1
        return ticket.tags[1 - side] + frame[12:]

    def _leave_without_ticket(self, frame: bytes, side: int, now_s: float) -> tuple[bytes, bool]:
        ends, flags = self._reader.read(frame, side == LEFT, now_s)
        # The kernel routes its answers by connection tracking, which a program's rules can turn off.
        if not self._legs(side, ends, flags, now_s) and self._legs(1 - side, ends.reversed(), flags, now_s):
            side, ends = 1 - side, ends.reversed()
        own, opposite = self._legs(side, ends, flags, now_s), self._legs(1 - side, ends, flags, now_s)
        causes = own or opposite
        if not causes and side == RIGHT and (_opens(flags) or (ends.protocol == UDP and flags is not None)):
            causes = self._requests_for(ends, now_s)
            for request in causes:
                self._end_here(request)
        visits = {leg.visit for leg in causes}
        if len(visits) != 1:
            raise _UnattributedError("it fits several flows" if visits else "it fits no flow", ends)
        visit = visits.pop()
        leg = own[0] if own else self._open_leg(visit, side, ends, now_s)
        is_refusal = flags is None or bool(flags & RST)
        # With the same connection on both sides, the program passes it on and has only lost the ticket.
        is_passed = not leg.ends_here and any(other.visit is visit and not other.ends_here for other in opposite)
        if is_passed:
            visit.kept[1 - side] -= 1
        elif not is_refusal:
            self._end_here(leg)
        self._use(leg, now_s, closes=bool(flags and flags & (FIN | RST)))
        self._counters["passed" if is_passed else "made"] += 1
        return visit.tags[1 - side] + readdress(frame, ends, leg.outside)[12:], not is_passed

    def _issue_ticket(self, frame: bytes) -> _Ticket:
        key = int.from_bytes(frame[10:12]), frame[STAGE_AT] >> 1
        if key not in self._visits:
            self._visits[key] = _Visit(*key)
        self._tickets_issued += 1
        number = (self._tickets_issued % _NUMBERS).to_bytes(2)
        if (oldest := self._tickets.get(number)) and self._tickets_by_tag.get(oldest.tags[0]) is oldest:
            del self._tickets_by_tag[oldest.tags[0]], self._tickets_by_tag[oldest.tags[1]]
        forward, reply = (frame[:STAGE_AT] + bytes([key[1] << 1 | bit]) + frame[8:12] for bit in (0, 1))
        client, server = (bytes([ROUTER_MAC[0], side]) + TICKET_MARK + number for side in (LEFT, RIGHT))
        # A bridge sees two stations that talk to each other, so it may learn their MACs, or swap them to answer.
        macs = (ROUTER_MAC + client, ROUTER_MAC + server) if self._is_router else (server + client, client + server)
        ticket = self._tickets[number] = _Ticket(self._visits[key], (forward, reply), macs)
        self._tickets_by_tag[forward] = self._tickets_by_tag[reply] = ticket
        return ticket

    def _told_apart(self, visit: _Visit, ends: Ends, now_s: float) -> Ends | None:
        """The ends to show a proxy, such that the connection that it opens for them fits no other flow or position.

        Its connection repeats the server's address and port, and the client's address unless it rewrites sources.
        """
        rivals = [
            leg
            for leg in self._still_served(now_s)
            if leg.visit is not visit
            and leg.ends_here
            and (leg.inside.protocol, leg.inside.server, leg.inside.server_port) == (TCP, ends.server, ends.server_port)
            and (self._rewrites_source or leg.inside.client == ends.client)
        ]
        if not rivals:
            return ends
        if self._rewrites_source and not self._follows_aliases and all(leg.side == LEFT for leg in rivals):
            # The rival's connection to the server is still to come, and would be in doubt. The client will try again.
            visit.put_off_s = visit.put_off_s or now_s
            if now_s - visit.put_off_s < _PUT_OFF_S:
                return None
        real = ends.server if self._rewrites_source else ends.client
        if real not in visit.aliases:
            self._aliases_issued += 1
            visit.aliases[real] = _ALIASES + self._aliases_issued % _NUMBERS
            self._real_addresses[visit.aliases[real]] = real
            self._log(
                "aliased", flow=visit.flow, position=visit.position, ip=dotted(real), alias=dotted(visit.aliases[real])
            )
        self._counters["aliased"] += 1
        alias = visit.aliases[real]
        return ends._replace(server=alias) if self._rewrites_source else ends._replace(client=alias)

    def _requests_for(self, ends: Ends, now_s: float) -> list[_Leg]:
        """The clients' open connections that could have caused the program to open this one."""
        asked = [
            leg
            for leg in self._still_served(now_s)
            if leg.side == LEFT
            and (leg.inside.protocol, leg.inside.server_port) == (ends.protocol, ends.server_port)
            and (ends.client in (int(ROUTER_ADDRESS), leg.inside.client))
        ]
        exact = [leg for leg in asked if leg.inside.server == ends.server]
        self._follows_aliases |= any(leg.outside.server != ends.server for leg in exact)
        if self._follows_aliases:
            return exact
        # A proxy with a fixed server would come here for a client that was shown an alias, too.
        return [leg for leg in asked if ends.server in (leg.inside.server, leg.outside.server)]

    def _legs(self, side: int, ends: Ends, flags: int | None, now_s: float) -> list[_Leg]:
        legs = (self._by_inside.peek((side, ends), now_s) or {}).values()
        return [leg for leg in legs if not leg.visit.is_over and not (leg.is_closed and _opens(flags))]

    def _open_leg(self, visit: _Visit, side: int, inside: Ends, now_s: float) -> _Leg:
        """For a connection whose first packet on this side comes from the program."""
        client, server = (self._real_addresses.get(address, address) for address in (inside.client, inside.server))
        if side == RIGHT and self._rewrites_source:
            client = _PUBLIC_NETWORK | visit.flow  # Only by this can the last switch tell whose a reply is.
        outside = inside._replace(client=client, server=server)
        rival = self._by_outside.peek((visit, side, outside), now_s)
        if rival and rival.inside != inside and not rival.is_closed and now_s - rival.used_s < _UDP_OPEN_S:
            raise _UnattributedError("another of the flow's connections has this port", inside)
        return self._add_leg(visit, side, outside, inside, now_s)

    def _add_leg(self, visit: _Visit, side: int, outside: Ends, inside: Ends, now_s: float) -> _Leg:
        leg = self._by_outside.put((visit, side, outside), _Leg(visit, side, outside, inside, now_s), now_s)
        others = (self._by_inside.peek((side, inside), now_s) or {}).values()
        legs = {each.visit: each for each in (*others, leg) if not each.visit.is_over and not each.is_closed}
        self._by_inside.put((side, inside), legs, now_s)
        return leg

    def _use(self, leg: _Leg, now_s: float, closes: bool) -> None:
        if int(now_s) != int(leg.used_s):  # Once a second is enough to keep it in the tables.
            self._by_outside.put((leg.visit, leg.side, leg.outside), leg, now_s)
            legs = self._by_inside.peek((leg.side, leg.inside), now_s) or {}
            self._by_inside.put((leg.side, leg.inside), legs | {leg.visit: leg}, now_s)
            if leg.side == LEFT and leg.inside.protocol == UDP and self._has_command:
                self._serve(leg)
        leg.used_s = now_s
        if closes:
            leg.is_closed = True
            self._served.pop(leg, None)

    def _end_here(self, leg: _Leg) -> None:
        if not leg.ends_here:
            leg.ends_here = True
            leg.visit.kept[leg.side] -= leg.entered
            self._serve(leg)

    def _serve(self, leg: _Leg) -> None:
        self._served[leg] = None
        if len(self._served) > self._limit:
            del self._served[next(iter(self._served))]

    def _still_served(self, now_s: float) -> list[_Leg]:
        legs = [
            leg
            for leg in self._served
            if not leg.visit.is_over
            and now_s - leg.used_s < (self._idle_s if leg.inside.protocol == TCP else _UDP_OPEN_S)
        ]
        if len(legs) < len(self._served):
            self._served = dict.fromkeys(legs)
        return legs

    def _count_unattributed(self, reason: str, ends: Ends | None, now_s: float) -> None:
        self._counters["unattributed"] += 1
        if not self._explained.peek((reason, ends), now_s):
            self._explained.put((reason, ends), True, now_s)
            self._log("unattributed", reason=reason, **(ends.describe() if ends else {}))


def _opens(flags: int | None) -> bool:
    return flags is not None and flags & (SYN | ACK) == SYN
