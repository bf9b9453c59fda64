"""The SFC proxy's memory of connections. A *leg* is a connection on one side of the program."""

from dataclasses import dataclass, field
from math import inf

from nf_containers.packets.packet import TCP
from nf_containers.programs.frames.ends import Ends
from nf_containers.runtime.table import Table

LEFT, RIGHT = 0, 1  # Forward packets enter on the left and leave on the right.
# A UDP exchange has no end, so it counts as open for this long after its last packet.
UDP_OPEN_S = 30
# A proxy may still act on a request for a moment after the client has reset its connection.
_AFTER_RESET_S = 1


@dataclass(slots=True, eq=False)
class Visit:
    """One flow at one position of its chain. `tags` are its latest MACs, forward and reply."""

    flow: int
    position: int
    tags: tuple[bytes, bytes] = b"", b""
    kept: list[int] = field(default_factory=lambda: [0, 0])  # packets that went in and not out, forward and reply
    aliases: dict[int, int] = field(default_factory=dict)
    put_off_s: float = 0.0
    is_over: bool = False


@dataclass(slots=True, eq=False)
class Leg:
    """`outside` are its ends as the network sees them, and `inside` as the program does."""

    visit: Visit
    side: int
    outside: Ends
    inside: Ends
    used_s: float
    entered: int = 0
    ends_here: bool = False  # the program is one end of it, and does not pass its packets on
    is_closed: bool = False


class Legs:
    """Finds legs by either ends. A connection may be silent for days, so only a full table forgets one."""

    def __init__(self, limit: int, idle_s: float) -> None:
        self._limit, self._idle_s = limit, idle_s
        self._by_outside: Table[Leg] = Table(limit, inf)
        self._by_inside: Table[dict[Visit, Leg]] = Table(limit, inf)
        self._served: dict[Leg, None] = {}

    def outside(self, visit: Visit, side: int, ends: Ends) -> Leg | None:
        return self._by_outside.peek((visit, side, ends), 0)

    def inside(self, side: int, ends: Ends) -> dict[Visit, Leg]:
        """A flow that passes twice may show the program the same ends twice."""
        return self._by_inside.peek((side, ends), 0) or {}

    def put(self, leg: Leg) -> Leg:
        """Add it, or mark it as the last to be forgotten."""
        others = self.inside(leg.side, leg.inside)
        legs = {visit: other for visit, other in others.items() if not visit.is_over and not other.is_closed}
        self._by_inside.put((leg.side, leg.inside), legs | {leg.visit: leg}, 0)
        return self._by_outside.put((leg.visit, leg.side, leg.outside), leg, 0)

    def serve(self, leg: Leg) -> None:
        """The program may open or use a connection of its own on this leg's behalf."""
        self._served[leg] = None
        if len(self._served) > self._limit:
            del self._served[next(iter(self._served))]

    def finish(self, leg: Leg) -> None:
        self._served.pop(leg, None)

    def served(self, now_s: float) -> list[Leg]:
        legs = [leg for leg in self._served if not leg.visit.is_over and now_s - leg.used_s < self._lasts_s(leg)]
        if len(legs) < len(self._served):
            self._served = dict.fromkeys(legs)
        return legs

    def _lasts_s(self, leg: Leg) -> float:
        return _AFTER_RESET_S if leg.is_closed else self._idle_s if leg.inside.protocol == TCP else UDP_OPEN_S
