"""One switch's tables: what they should hold, what they do hold, and the difference."""

import math
from collections.abc import Callable, Iterable, Mapping

from controller.network.messages import Disconnect, ReadTable, SwitchMessage, UpdateTable
from controller.network.tampering import find_tampering
from controller.steering.rules import Key, Rule, Table
from controller.steering.standing import DEFAULT_ROUTE

_BATCH_RULES = 400
_ANSWER_TIMEOUT_S = 20
_QUIET_S = 1
_RETRY_REFUSED_S = 5
_POLL_S = 3  # between readings of a switch that does not tell of changes
_READING_PAUSE_S = 0.25  # so that someone who never stops changing rules cannot take all of a switch's turns

# The switches of which one must change before this one may be given this rule, or lose the one that it has.
Obstacles = Callable[["Switch", Key, Rule | None], list["Switch"]]


class Switch:
    """At most one request is on its way to a switch. Changes made meanwhile go out together in the next."""

    def __init__(self, dpid: int, pipeline: Iterable[Rule], busy: dict["Switch", None]) -> None:
        """The switch enters itself in `busy` whenever it may have work, so that the idle ones cost nothing."""
        self.dpid, self._busy = dpid, busy
        self.connected = False
        self.known = False  # its tables have been read at some time. It keeps forwarding while disconnected.
        self.reconciled = False  # they have been read, and brought in step, on this connection
        self.can_probe = False  # it has all of its pipeline but the default route, which waits for other switches
        self.has_pipeline = False
        self.wanted: dict[Key, Rule] = {rule.key: rule for rule in pipeline}
        self.refused: dict[Key, str] = {}
        self._pipeline = tuple(place for place in self.wanted if place != DEFAULT_ROUTE)
        self._installed: dict[Key, Rule] = {}
        self._differing = dict.fromkeys(self.wanted)
        self._must_read = False
        self._doubted = False  # someone else has changed its tables since they were read
        self._is_monitored = False
        self._read_at, self._poll_at = 0.0, math.inf
        self._foreign: list[Key] = []  # at the last reading
        self.lost: dict[Key, Rule | None] = {}  # the places where others took our rule, and what they left
        self._request: SwitchMessage | None = None
        self._in_flight: dict[Key, Rule | None] = {}
        self.held: set[Key] = set()  # differing standing rules whose change could make a loop as yet
        self._holding_up: dict[Switch, None] = {}
        self._asked_at = self._refused_at = 0.0

    @property
    def reading(self) -> bool:
        return isinstance(self._request, ReadTable)

    def may_answer_soon(self, now: float) -> bool:
        """With its tables. One that has gone quiet must not keep the others from being read."""
        return self.reading and now - self._asked_at < _QUIET_S

    @property
    def has_work(self) -> bool:
        will_read = self._must_read or self._doubted or not self._is_monitored
        return self.connected and (self._request is not None or will_read or len(self._differing) > len(self.held))

    @property
    def lacks_only_its_default(self) -> bool:
        """Of its pipeline and its standing rules."""
        return self.can_probe and all(place == DEFAULT_ROUTE for place in self._differing if place[0] == Table.ROUTE)

    def may_hold(self, place: Key) -> list[Rule | None]:
        """What the switch held here when it last said, and what it has been sent since."""
        return [self._installed.get(place), *([self._in_flight[place]] if place in self._in_flight else [])]

    def reconsider_held(self) -> None:
        if self.held:
            self.held.clear()
            self._busy[self] = None

    def want(self, place: Key, rule: Rule | None) -> None:
        if rule is None:
            self.wanted.pop(place, None)
        else:
            self.wanted[place] = rule
        self.refused.pop(place, None)
        if place[0] == Table.ROUTE:
            self.reconsider_held()
        self._compare(place)
        if self.can_probe and not self.reconciled and self._request is None:
            self._take_stock()  # its last difference may have gone, and then no answer will follow

    def confirmed(self, place: Key) -> bool:
        """Whether the switch has said that it holds what is wanted here, be that a rule or none."""
        return place not in self._differing and place not in self._in_flight

    def connect(self) -> None:
        self.disconnect()
        self.connected = self._must_read = True
        self._busy[self] = None

    def disconnect(self) -> None:
        self.connected = self.reconciled = self.can_probe = False
        self._request = None  # whether it was carried out shows at the next reading, so `_in_flight` stays

    def doubt(self) -> None:
        """Someone else has changed its tables. Until that is put right, a lost probe says nothing about a link."""
        self._doubted, self.can_probe, self._busy[self] = True, False, None

    def poll_soon(self) -> None:
        if not self._is_monitored:
            self._poll_at = 0

    def take_table(self, rules: Iterable[Rule], is_monitored: bool, now: float) -> list[Rule]:
        """Returns the rules that someone else has added since the last reading."""
        if not self.reading:
            return []
        found, is_first = {rule.key: rule for rule in rules}, self._must_read
        self._request, self._must_read, self._doubted, self._is_monitored = None, False, False, is_monitored
        self._read_at, self._poll_at = now, math.inf if is_monitored else now + _POLL_S
        foreign: list[Rule] = []
        if is_first or found != self._installed:
            foreign, lost = find_tampering(found, self.wanted, self.may_hold if self.known else None)
            self._installed, self._foreign, self.lost = found, [rule.key for rule in foreign], self.lost | lost
            self._differing, self._in_flight, self.refused, self.known = {}, {}, {}, True
            self.reconciled = self.can_probe = self.has_pipeline = False
            self.held.clear()
            for place in self._installed | self.wanted:
                self._compare(place)
        self._take_stock()
        return foreign

    def take_restored(self) -> dict[Key, Rule | None]:
        """What was `lost`, once all of it is back."""
        if not all(map(self.confirmed, self.lost)):
            return {}
        restored, self.lost = self.lost, {}
        return {place: rule for place, rule in restored.items() if place in self.wanted}

    def take_confirmation(self, refused: Mapping[Key, str], now: float) -> None:
        if not isinstance(self._request, UpdateTable):
            return
        sent, self._request, self._in_flight = self._in_flight, None, {}
        for place, rule in sent.items():
            if place in refused:
                if self.wanted.get(place) == rule:
                    self.refused[place], self._refused_at = refused[place], now
            elif rule is None:
                self._installed.pop(place, None)
            else:
                self._installed[place] = rule
            self._compare(place)
        self._take_stock()

    def next_request(self, now: float, may_read: bool, obstacles: Obstacles) -> SwitchMessage | None:
        if self._request is not None:
            if now - self._asked_at < _ANSWER_TIMEOUT_S:
                return None
            self._request = Disconnect(self.dpid)
        elif self._must_read:
            self._request = ReadTable(self.dpid) if may_read else None
        elif may_read and (self._doubted or now >= self._poll_at) and now >= self._read_at + _READING_PAUSE_S:
            self._request = ReadTable(self.dpid)
        else:
            self._request = self._next_update(now, obstacles)
        self._asked_at = now
        return self._request

    def _next_update(self, now: float, obstacles: Obstacles) -> UpdateTable | None:
        if self.refused and now - self._refused_at >= _RETRY_REFUSED_S:
            self.refused = {}
        changes: dict[Key, Rule | None] = {}
        for place in self._differing:
            if len(changes) == _BATCH_RULES:
                break
            if place in self.refused or place in self.held:
                continue
            # A wrong default route goes first. Two of them could each keep the other from being put right.
            rule = None if place == DEFAULT_ROUTE and place in self._installed else self.wanted.get(place)
            if place[0] == Table.ROUTE and (others := obstacles(self, place, rule)):
                self.held.add(place)
                for other in others:
                    other._holding_up[self] = None
            else:
                changes[place] = rule
        if not changes:
            return None
        self._in_flight = changes
        removed = tuple(place for place, rule in changes.items() if rule is None)
        return UpdateTable(self.dpid, removed, tuple(rule for rule in changes.values() if rule is not None))

    def _compare(self, place: Key) -> None:
        if self.wanted.get(place) == self._installed.get(place):
            self._differing.pop(place, None)
            self.held.discard(place)
        else:
            self._differing[place] = self._busy[self] = None

    def _take_stock(self) -> None:
        if not (self.can_probe or self._doubted):
            cleared = all(self.confirmed(place) or place in self.refused for place in self._foreign)
            self.can_probe = cleared and all(map(self.confirmed, self._pipeline))
        self.has_pipeline = self.has_pipeline or (self.can_probe and self.confirmed(DEFAULT_ROUTE))
        self.reconciled = self.reconciled or (self.has_pipeline and self._differing.keys() <= self.refused.keys())
        while self._holding_up:
            self._holding_up.popitem()[0].reconsider_held()
