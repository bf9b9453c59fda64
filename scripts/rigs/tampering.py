"""Changes a switch's tables behind the controller's back, and judges what the controller does about it."""

import time
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from emulation import Testbed
from scripts.rigs.observing import rule_ages_s

_FOREIGN = "priority=54321"
_STANDING_TABLE = 2
_NETWORK_NEWS = "link_down", "link_up", "link_delay_changed", "switch_down", "switch_up"

Rule = tuple[int, str]  # a table's number, and the rule as Open vSwitch prints it
Events = Sequence[dict[str, Any]]


class Tampering:
    """Empties the tables or, given a match such as `table=0,udp`, adds a rule that drops those packets.

    `within_s` is how long the controller may take. It is None if the controller cannot reach the switch for now.
    If `another_is_away`, a new standing rule may have to wait for that switch, and so may the news that all are back.
    """

    def __init__(
        self, net: Testbed, node: str, match: str | None, within_s: float | None, another_is_away: bool = False
    ) -> None:
        self._net, self.node, self._within_s = net, node, within_s
        self._kind = "rules_restored" if match is None else "foreign_rules"
        self._before = self._written_at().keys()
        self._late: set[Rule] = set()
        self.told_after_s: float | None = None
        self._may_be_held = match is None and another_is_away
        self._begun_at = time.time()  # on the clock of the controller's events
        net.switch(node).ofctl(*(["del-flows"] if match is None else ["add-flow", f"{_FOREIGN},{match},actions=drop"]))
        self._at = time.time()

    def is_over(self, events: Events) -> bool:
        """Whether all is as it was and has been reported, or the time for that is up. Call it until it is."""
        assert self._within_s is not None
        due_at = self._at + self._within_s
        is_due, written_at = time.time() > due_at, self._written_at()
        self._late = {rule for rule in self._before if written_at.get(rule, float("inf")) > due_at}
        self._late |= {rule for rule in written_at if _FOREIGN in rule[1]}
        return is_due or not (self._late or self._report(events) is None)

    def remains(self, pipeline: Collection[Rule], events: Events) -> Iterator[str]:
        """What must come right in the end, however long the controller was away."""
        rules = self._written_at().keys()
        if wrong := {rule for rule in rules if _FOREIGN in rule[1]} | (set(pipeline) - rules):
            yield f"the tables of {self.node} still differ in {sorted(wrong)}"
        if self._report(events) is None and (self._within_s is not None or self._kind == "foreign_rules"):
            yield f"no event {self._kind} tells of {self.node}"

    def failings(self, events: Events, faulty_links: Collection[frozenset[str]]) -> Iterator[str]:
        """For when all has settled. `events` are those since before it, when all was last settled."""
        if self._within_s is None:
            return
        report = self._report(events)
        assert report is not None
        self.told_after_s = max(0.0, report["time"] - self._at)
        rerouted = any(event["kind"] in _NETWORK_NEWS for event in events)
        if self.told_after_s > self._within_s and not (rerouted and self._may_be_held):
            yield f"the event {self._kind} for {self.node} came after {self.told_after_s:.1f} s"
        # A rule that has gone for good was an old route's. A standing rule may also go and return with a link.
        late = {rule for rule in self._late if _FOREIGN in rule[1]} | (self._late & self._written_at().keys())
        if rerouted:
            late = {rule for rule in late if rule[0] != _STANDING_TABLE or _FOREIGN in rule[1]}
        if late:
            yield f"after {self._within_s:g} s the tables of {self.node} still differed in {sorted(late)}"
        for event in events:
            ends = frozenset(event["message"].split()) & {node.id for node in self._net.scenario.nodes}
            is_healthy = event["kind"] == "switch_down" or (event["kind"] == "link_down" and ends not in faulty_links)
            if is_healthy and self.node in ends and event["time"] >= self._begun_at:
                yield f"only the tables of {self.node} were changed, but the controller said: {event['message']}"

    def _report(self, events: Events) -> dict[str, Any] | None:
        since = (event for event in events if event["kind"] == self._kind and event["time"] >= self._begun_at)
        return next((event for event in since if f"switch {self.node} " in event["message"]), None)

    def _written_at(self) -> dict[Rule, float]:
        now = time.time()
        return {rule[1:]: now - age_s for rule, age_s in rule_ages_s(self._net).items() if rule[0] == self.node}


def pipelines(net: Testbed) -> dict[str, set[Rule]]:
    """Of a testbed with no flows: the rules that each switch holds whatever fails."""
    rules = [rule for rule in rule_ages_s(net) if rule[1] != _STANDING_TABLE]
    return {node.id: {rule[1:] for rule in rules if rule[0] == node.id} for node in net.scenario.nodes}
