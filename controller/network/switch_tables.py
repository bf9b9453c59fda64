"""One switch's tables: what they should hold, what they do hold, and the difference."""

from collections.abc import Iterable, Mapping
from itertools import islice

from controller.network.messages import Disconnect, ReadTable, SwitchMessage, UpdateTable
from controller.steering.rules import Key, Rule

_BATCH_RULES = 400
_ANSWER_TIMEOUT_S = 20
_RETRY_REFUSED_S = 5


class Switch:
    """At most one request is on its way to a switch. Changes made meanwhile go out together in the next."""

    def __init__(self, dpid: int, pipeline: Iterable[Rule], busy: dict["Switch", None]) -> None:
        """The switch enters itself in `busy` whenever it may have work, so that the idle ones cost nothing."""
        self.dpid, self._busy = dpid, busy
        self.connected = False
        self.known = False  # its tables have been read at some time. It keeps forwarding while disconnected.
        self.reconciled = False  # they have been read, and brought in step, on this connection
        self.has_pipeline = False
        self.wanted: dict[Key, Rule] = {rule.key: rule for rule in pipeline}
        self.refused: dict[Key, str] = {}
        self._pipeline = tuple(self.wanted)
        self._installed: dict[Key, Rule] = {}
        self._differing = dict.fromkeys(self.wanted)
        self._must_read = False
        self._request: SwitchMessage | None = None
        self._in_flight: set[Key] = set()
        self._asked_at = self._refused_at = 0.0

    @property
    def reading(self) -> bool:
        return isinstance(self._request, ReadTable)

    @property
    def has_work(self) -> bool:
        return self.connected and (self._request is not None or self._must_read or bool(self._differing))

    def want(self, place: Key, rule: Rule | None) -> None:
        if rule is None:
            self.wanted.pop(place, None)
        else:
            self.wanted[place] = rule
        self.refused.pop(place, None)
        self._compare(place)

    def confirmed(self, place: Key) -> bool:
        """Whether the switch has said that it holds what is wanted here, be that a rule or none."""
        return place not in self._differing and place not in self._in_flight

    def connect(self) -> None:
        self.disconnect()
        self.connected = self._must_read = True
        self._busy[self] = None

    def disconnect(self) -> None:
        self.connected = self.reconciled = False
        self._request = None  # whether it was carried out shows at the next reading, so `_in_flight` stays

    def take_table(self, rules: Iterable[Rule]) -> None:
        if not self.reading:
            return
        self._request, self._must_read, self.known = None, False, True
        self._installed = {rule.key: rule for rule in rules}
        self._differing, self._in_flight, self.refused, self.has_pipeline = {}, set(), {}, False
        for place in self._installed | self.wanted:
            self._compare(place)
        self._take_stock()

    def take_confirmation(self, refused: Mapping[Key, str], now: float) -> None:
        if not isinstance(update := self._request, UpdateTable):
            return
        self._request, self._in_flight = None, set()
        for place, rule in [*((place, None) for place in update.remove), *((rule.key, rule) for rule in update.add)]:
            if place in refused:
                if self.wanted.get(place) == rule:
                    self.refused[place], self._refused_at = refused[place], now
            elif rule is None:
                self._installed.pop(place, None)
            else:
                self._installed[place] = rule
            self._compare(place)
        self._take_stock()

    def next_request(self, now: float, may_read: bool) -> SwitchMessage | None:
        if self._request is not None:
            if now - self._asked_at < _ANSWER_TIMEOUT_S:
                return None
            self._request = Disconnect(self.dpid)
        elif self._must_read:
            self._request = ReadTable(self.dpid) if may_read else None
        else:
            self._request = self._next_update(now)
        self._asked_at = now
        return self._request

    def _next_update(self, now: float) -> UpdateTable | None:
        if self.refused and now - self._refused_at >= _RETRY_REFUSED_S:
            self.refused = {}
        places = list(islice((place for place in self._differing if place not in self.refused), _BATCH_RULES))
        if not places:
            return None
        self._in_flight = set(places)
        return UpdateTable(
            self.dpid,
            tuple(place for place in places if place not in self.wanted),
            tuple(self.wanted[place] for place in places if place in self.wanted),
        )

    def _compare(self, place: Key) -> None:
        if self.wanted.get(place) == self._installed.get(place):
            self._differing.pop(place, None)
        else:
            self._differing[place] = self._busy[self] = None

    def _take_stock(self) -> None:
        self.has_pipeline = self.has_pipeline or all(map(self.confirmed, self._pipeline))
        self.reconciled = self.reconciled or (self.has_pipeline and self._differing.keys() <= self.refused.keys())
