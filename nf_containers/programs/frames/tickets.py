"""A frame enters a program with a *ticket* in its MACs: a number that stands for its tag.

A bridge copies the MACs. In a router the kernel carries the ticket across; see interfaces.py.
"""

from dataclasses import dataclass

from nf_containers.packets.packet import STAGE_AT
from nf_containers.programs.frames.legs import LEFT, RIGHT, Visit

ROUTER_MAC = bytes.fromhex("0e0000000000")
TICKET_MARK = b"\xc1\x05"  # the middle two bytes of a MAC whose last two are a ticket
_NUMBERS = 1 << 16


@dataclass(frozen=True, slots=True)
class Ticket:
    """Both MACs, for each direction: `tags` as the switch has them, and `macs` as the program gets them."""

    visit: Visit
    tags: tuple[bytes, bytes]
    macs: tuple[bytes, bytes]


class Tickets:
    def __init__(self, is_router: bool) -> None:
        self.visits: dict[tuple[int, int], Visit] = {}  # by flow and position
        self._is_router = is_router
        self._by_number: dict[bytes, Ticket] = {}
        self._by_tag: dict[bytes, Ticket] = {}
        self._issued = 0

    def for_frame(self, frame: bytes) -> Ticket:
        """For a frame from the switch. When the numbers run out, the oldest is used again."""
        if (ticket := self._by_tag.get(frame[:12])) and not ticket.visit.is_over:
            return ticket
        flow, position = int.from_bytes(frame[10:12]), frame[STAGE_AT] >> 1
        visit = self.visits.setdefault((flow, position), Visit(flow, position))
        self._issued += 1
        number = (self._issued % _NUMBERS).to_bytes(2)
        if (oldest := self._by_number.get(number)) and self._by_tag.get(oldest.tags[0]) is oldest:
            del self._by_tag[oldest.tags[0]], self._by_tag[oldest.tags[1]]
        forward, reply = (frame[:STAGE_AT] + bytes([position << 1 | bit]) + frame[8:12] for bit in (0, 1))
        client, server = (bytes([ROUTER_MAC[0], side]) + TICKET_MARK + number for side in (LEFT, RIGHT))
        # A bridge sees two stations that talk to each other, so it may learn their MACs, or swap them to answer.
        macs = (ROUTER_MAC + client, ROUTER_MAC + server) if self._is_router else (server + client, client + server)
        ticket = Ticket(visit, (forward, reply), macs)
        self._by_number[number] = self._by_tag[forward] = self._by_tag[reply] = ticket
        return ticket

    def in_mac(self, source_mac: bytes) -> Ticket | None:
        return self._by_number.get(source_mac[4:]) if source_mac[2:4] == TICKET_MARK else None

    def forget(self, flow: int) -> None:
        """If the flow comes back, or its number does, that is a new visit. Safe to call from another thread."""
        for key, visit in self.visits.copy().items():
            if visit.flow == flow:
                self.visits[key] = Visit(*key, kept=visit.kept)
                visit.is_over = True
