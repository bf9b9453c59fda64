"""Takes the tag off the frames that enter a program, and puts it back on those that leave (RFC 7665, section 4.6).

A frame that the program passes on still has its ticket. What the program makes itself, such as a proxy's segments or a
firewall's resets, has none. It is recognised by its connection, or dropped.

This is given the time and a frame, and opens no socket.
"""

import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv4Address

from nf_containers.packets.packet import ACK, FIN, IP_AT, RST, STAGE_AT, SYN, TCP, UDP, dotted
from nf_containers.programs.frames.advisor import Advisor
from nf_containers.programs.frames.ends import Ends, EndsReader, readdress, stream_of
from nf_containers.programs.frames.legs import LEFT, RIGHT, UDP_OPEN_S, Leg, Legs, Visit
from nf_containers.programs.frames.tickets import Ticket, Tickets
from nf_containers.programs.manifest import Manifest
from nf_containers.runtime.table import Table

# The router's address and the aliases are from the range that is set aside for testing network devices (RFC 2544).
ROUTER_ADDRESS = IPv4Address("198.18.0.1")
_ALIASES, _ALIAS_COUNT = int(IPv4Address("198.19.0.0")), 1 << 16
_PUBLIC_NETWORK = int(IPv4Address("100.64.0.0"))
IPV4 = b"\x08\x00"
_PUT_OFF_S = 0.5
_FITS_NO_FLOW = "it fits no flow"
_MEMO_S, _MEMO_STREAMS = 1, 4096
_SWITCH = 2  # with LEFT and RIGHT, where a frame can come from


@dataclass(frozen=True, slots=True)
class _Passage:
    """What is done to a frame, and to those that follow it in its stream. They are counted in `kept[direction]`."""

    macs: bytes
    kept: list[int]
    direction: int
    change: tuple[Ends, Ends] | None
    entering: Leg | None = None
    is_made: bool = False


@dataclass
class _UnattributedError(Exception):
    reason: str
    ends: Ends | None = None


class SfcProxy:
    def __init__(
        self, manifest: Manifest, counters: Counter[str], log: Callable[..., None], limit: int, idle_s: float
    ) -> None:
        """It remembers `limit` connections. One that has been idle for `idle_s` stands in no other's way."""
        self._rewrites_source, self._has_command = manifest.rewrites_source, manifest.has_program
        self._advisor = Advisor(manifest.rewrites_source, log)
        self._follows_aliases = False  # whether the program has been seen to connect to one
        self._counters, self._log = counters, log
        counters.update(made=0, unattributed=0, unmapped=0, aliased=0, put_off=0)
        self._reader, self._tickets, self._legs = (
            EndsReader(),
            Tickets(manifest.mode == "router"),
            Legs(2 * limit, idle_s),
        )
        self._real_addresses: dict[int, int] = {}  # by alias
        self._aliases_issued = 0
        self._explained: Table[bool] = Table(1024, idle_s)
        # The passages of plain TCP and UDP streams, by where the frames come from.
        self._memos: tuple[dict[object, _Passage], ...] = {}, {}, {}
        self._memos_end_s = 0.0

    def enter(self, frame: bytes, now_s: float) -> bytes | None:
        """A tagged frame as the program is to get it, on the left or, for a reply, on the right. None drops it."""
        if now_s > self._memos_end_s:
            self._clear_memos(now_s)
        stream = stream_of(frame)
        if (passage := self._memos[_SWITCH].get(stream)) is None:
            if (passage := self._admit(frame, now_s)) is None:
                return None
            self._memorise(_SWITCH, stream, passage, now_s)
        if passage.entering:
            passage.entering.entered += 1
            passage.kept[passage.direction] += 1
        return passage.macs + (readdress(frame, *passage.change) if passage.change else frame)[12:]

    def leave(self, frame: bytes, side: int, now_s: float) -> tuple[bytes, bool] | None:
        """A frame from the program with its tag, and whether the program made it rather than passed it on."""
        if now_s > self._memos_end_s:
            self._clear_memos(now_s)
        stream = stream_of(frame)
        if (passage := self._memos[side].get(stream)) is None:
            if (passage := self._attribute(frame, side, now_s)) is None:
                return None
            self._memorise(side, stream, passage, now_s)
        if passage.is_made:
            self._counters["made"] += 1
        else:
            passage.kept[passage.direction] -= 1
        return passage.macs + (readdress(frame, *passage.change) if passage.change else frame)[12:], passage.is_made

    def tag_for(self, source_mac: bytes) -> bytes | None:
        """The MACs with which a frame came that is inside the program, and still has this source."""
        ticket = self._tickets.in_mac(source_mac)
        return ticket.tags[source_mac[1] & 1] if ticket else None

    def forget(self, flow: int) -> None:
        """The flow is gone, so its connections stand in no other's way. Safe to call from another thread."""
        self._tickets.forget(flow)
        self._memos_end_s = 0.0

    def kept(self) -> dict[tuple[int, int], int]:
        """For each flow and position, the packets that the program took and neither passed on nor received itself."""
        return {key: sum(max(count, 0) for count in visit.kept) for key, visit in self._tickets.visits.copy().items()}

    def _admit(self, frame: bytes, now_s: float) -> _Passage | None:
        side, ticket = frame[STAGE_AT] & 1, self._tickets.for_frame(frame)
        if (visit := ticket.visit).tags != ticket.tags:
            visit.tags = ticket.tags
            self._clear_memos(now_s)
        try:
            ends, flags = self._reader.read(frame, side == RIGHT, now_s)
        except (struct.error, IndexError):
            return self._refuse(visit, side, "malformed")
        leg = self._legs.outside(visit, side, ends)
        if leg is None or (leg.is_closed and _opens(flags)):
            if side == RIGHT and self._rewrites_source:
                return self._refuse(visit, side, "unmapped")
            inside = self._told_apart(visit, ends, now_s) if side == LEFT and _opens(flags) else ends
            if inside is None:
                return self._refuse(visit, side, "put_off")
            leg = self._add(Leg(visit, side, ends, inside, now_s))
            self._advisor.entered(inside)
        leg.is_closed |= bool(flags and flags & RST)
        self._use(leg, now_s)
        entering = None if leg.ends_here else leg
        return _Passage(ticket.macs[side], visit.kept, side, _change(ends, leg.inside), entering)

    def _refuse(self, visit: Visit, side: int, counter: str) -> _Passage | None:
        visit.kept[side] += 1
        self._counters[counter] += 1
        return None

    def _attribute(self, frame: bytes, side: int, now_s: float) -> _Passage | None:
        try:
            if frame[12:IP_AT] != IPV4:
                raise _UnattributedError("it is not IPv4")
            ends, flags = self._reader.read(frame, side == LEFT, now_s)
            ticket = self._tickets.in_mac(frame[6:12])
            if ticket:
                passage = self._by_ticket(ticket, side, ends, flags, now_s)
            else:
                passage = self._by_connection(side, ends, flags, now_s)
            if side == RIGHT and not passage.direction and flags is not None:
                self._advisor.left(ends, is_passed_on=bool(ticket))
            return passage
        except _UnattributedError as error:
            self._count_unattributed(error.reason, error.ends, now_s)
            if error.reason == _FITS_NO_FLOW and side == RIGHT and (_opens(flags) or ends.protocol == UDP):
                self._advisor.opened_its_own(ends)
        except (struct.error, IndexError):
            self._count_unattributed("it is cut short", None, now_s)
        return None

    def _by_ticket(self, ticket: Ticket, side: int, ends: Ends, flags: int | None, now_s: float) -> _Passage:
        visit, outside = ticket.visit, ends
        if (self._rewrites_source and side == RIGHT) or visit.aliases:
            leg = self._legs.inside(side, ends).get(visit) or self._open_leg(visit, side, ends, now_s)
            self._note_leaving(leg, flags, now_s)
            outside = leg.outside
        return _Passage(ticket.tags[1 - side], visit.kept, 1 - side, _change(ends, outside))

    def _by_connection(self, side: int, ends: Ends, flags: int | None, now_s: float) -> _Passage:
        # The kernel routes its answers by connection tracking, which a program's rules can turn off.
        if not self._fitting(side, ends, flags) and self._fitting(1 - side, ends.reversed(), flags):
            side, ends = 1 - side, ends.reversed()
        own, opposite = self._fitting(side, ends, flags), self._fitting(1 - side, ends, flags)
        causes = own or opposite
        if not causes and side == RIGHT and (_opens(flags) or (ends.protocol == UDP and flags is not None)):
            causes = self._requests_for(ends, now_s)
            for request in causes:
                self._end_here(request)
        visits = {leg.visit for leg in causes}
        if len(visits) != 1:
            raise _UnattributedError("it fits several flows" if visits else _FITS_NO_FLOW, ends)
        visit = visits.pop()
        leg = own[0] if own else self._open_leg(visit, side, ends, now_s)
        # With the same connection on both sides, the program passes it on and has only lost the ticket.
        is_passed = not leg.ends_here and any(other.visit is visit and not other.ends_here for other in opposite)
        is_refusal = flags is None or flags & RST
        if not is_passed and not is_refusal:
            self._end_here(leg)
        self._note_leaving(leg, flags, now_s)
        return _Passage(visit.tags[1 - side], visit.kept, 1 - side, _change(ends, leg.outside), is_made=not is_passed)

    def _fitting(self, side: int, ends: Ends, flags: int | None) -> list[Leg]:
        legs = self._legs.inside(side, ends).values()
        return [leg for leg in legs if not leg.visit.is_over and not (leg.is_closed and _opens(flags))]

    def _told_apart(self, visit: Visit, ends: Ends, now_s: float) -> Ends | None:
        """The ends to show a proxy, such that the connection that it opens for them fits no other flow or position.

        Its connection repeats the server's address and port, and the client's address unless it rewrites sources.
        """
        rivals = [
            leg
            for leg in self._legs.served(now_s)
            if leg.visit is not visit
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
        if (alias := visit.aliases.get(real)) is None:
            self._aliases_issued += 1
            alias = visit.aliases[real] = _ALIASES + self._aliases_issued % _ALIAS_COUNT
            self._real_addresses[alias] = real
            self._log("aliased", flow=visit.flow, position=visit.position, ip=dotted(real), alias=dotted(alias))
        self._counters["aliased"] += 1
        return ends._replace(server=alias) if self._rewrites_source else ends._replace(client=alias)

    def _requests_for(self, ends: Ends, now_s: float) -> list[Leg]:
        """The clients' open connections that could have caused the program to open this one."""
        asked = [
            leg
            for leg in self._legs.served(now_s)
            if leg.side == LEFT
            and (leg.inside.protocol, leg.inside.server_port) == (ends.protocol, ends.server_port)
            and ends.client in (int(ROUTER_ADDRESS), leg.inside.client)
        ]
        exact = [leg for leg in asked if leg.inside.server == ends.server]
        self._follows_aliases |= any(leg.outside.server != ends.server for leg in exact)
        if self._follows_aliases:
            return exact
        # A proxy with a fixed server would come here for a client that was shown an alias, too.
        return [leg for leg in asked if ends.server in (leg.inside.server, leg.outside.server)]

    def _open_leg(self, visit: Visit, side: int, inside: Ends, now_s: float) -> Leg:
        """For a connection whose first packet on this side comes from the program."""
        client, server = (self._real_addresses.get(address, address) for address in (inside.client, inside.server))
        if side == RIGHT and self._rewrites_source:
            client = _PUBLIC_NETWORK | visit.flow  # Only by this can the last switch tell whose a reply is.
        outside = inside._replace(client=client, server=server)
        rival = self._legs.outside(visit, side, outside)
        if rival and rival.inside != inside and not rival.is_closed and now_s - rival.used_s < UDP_OPEN_S:
            raise _UnattributedError("another of the flow's connections has this port", inside)
        return self._add(Leg(visit, side, outside, inside, now_s))

    def _add(self, leg: Leg) -> Leg:
        if self._legs.outside(leg.visit, leg.side, leg.outside) or self._legs.inside(leg.side, leg.inside):
            self._clear_memos(leg.used_s)
        return self._legs.put(leg)

    def _use(self, leg: Leg, now_s: float) -> None:
        leg.used_s = now_s
        self._legs.put(leg)
        # A UDP proxy answers only after it has asked the server, so any datagram may be a request.
        is_request = leg.side == LEFT and leg.inside.protocol == UDP and self._has_command
        if is_request or (leg.ends_here and not leg.is_closed):
            self._legs.serve(leg)

    def _note_leaving(self, leg: Leg, flags: int | None, now_s: float) -> None:
        if flags and flags & (FIN | RST):
            leg.is_closed = True
            self._legs.finish(leg)
        self._use(leg, now_s)

    def _end_here(self, leg: Leg) -> None:
        if not leg.ends_here:
            leg.ends_here = True
            leg.visit.kept[leg.side] -= leg.entered
            self._memos[_SWITCH].clear()

    def _memorise(self, origin: int, stream: object, passage: _Passage, now_s: float) -> None:
        if len(self._memos[origin]) >= _MEMO_STREAMS:
            self._clear_memos(now_s)
        if stream is not None:
            self._memos[origin][stream] = passage

    def _clear_memos(self, now_s: float) -> None:
        self._memos_end_s = now_s + _MEMO_S
        for memo in self._memos:
            memo.clear()

    def _count_unattributed(self, reason: str, ends: Ends | None, now_s: float) -> None:
        self._counters["unattributed"] += 1
        if not self._explained.peek((reason, ends), now_s):
            self._explained.put((reason, ends), True, now_s)
            self._log("unattributed", reason=reason, **(ends.describe() if ends else {}))


def _opens(flags: int | None) -> bool:
    return flags is not None and flags & (SYN | ACK) == SYN


def _change(old: Ends, new: Ends) -> tuple[Ends, Ends] | None:
    return None if old == new else (old, new)
