"""A scenario's timed events, checked against its network."""

from collections.abc import Iterable, Mapping
from typing import Any

from cluspr.formats.scenario.names import Names
from cluspr.model import Scenario
from cluspr.traffic import Event, event_faults
from topologies.errors import FormatError, inside


def listed_events(listed: Iterable[Mapping[str, Any]], network: Scenario, dropped: Iterable[str]) -> tuple[Event, ...]:
    nodes = Names("node", (node.id for node in network.nodes), dropped)
    links = {frozenset((link.a, link.b)) for link in network.links}
    events = []
    for index, stated in enumerate(listed):
        with inside("events", index):
            values = dict(stated)
            if "node" in values:
                values["node"] = nodes.find(values["node"], "node")
            if "link" in values:
                values["link"] = tuple(nodes.find(end, "link") for end in values["link"])
            events.append(Event(**values))
            if fault := next(event_faults(events[-1], nodes.exact, links), None):
                raise FormatError(fault)
    return tuple(events)
