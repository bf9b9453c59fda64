"""What a scenario asks of the testbed alone: each flow's kind of traffic, and timed events. Planning ignores both."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, fields
from numbers import Real
from typing import Literal, NamedTuple

from cluspr.errors import unknown

# A flow's `traffic` is one of these, or the path of a capture file to replay.
TRAFFIC_KINDS = ("constant", "poisson", "tcp", "http")
CAPTURE_SUFFIXES = (".pcap", ".pcapng", ".cap")

Action = Literal[
    "set-link", "cut-link", "restore-link", "kill-instance", "kill-switch", "disconnect-switch", "restore-switch",
    "kill-controller", "freeze-controller", "disconnect-controller", "restore-controller", "drain", "undrain",
]  # fmt: skip
LINK_SETTINGS = ("delay_ms", "capacity_mbps", "loss_percent", "jitter_ms")


class Usage(NamedTuple):
    """Of an action: the field that names what it acts on, the others that it may state, and its scenario version."""

    target: str | None
    meaning: str
    options: tuple[str, ...] = ()
    since: int = 2


ACTIONS: dict[Action, Usage] = {
    "set-link": Usage("link", "Change a link. What is not given stays as it is.", (*LINK_SETTINGS, "one_way")),
    "cut-link": Usage("link", "Cut the link between two nodes.", ("silent",)),
    "restore-link": Usage("link", "Mend a cut link."),
    "kill-instance": Usage("instance", "Kill an NF instance's process. A type stands for its busiest instance."),
    "kill-switch": Usage("node", "Make a node's switch lose its rules, its links and its controller."),
    "disconnect-switch": Usage("node", "Make a switch lose its controller only. It goes on forwarding.", since=3),
    "restore-switch": Usage("node", "Bring a switch back. One that was killed has empty tables."),
    "kill-controller": Usage(None, "Kill the controller's process.", since=3),
    "freeze-controller": Usage(None, "Stop the controller's process, leaving its connections open.", since=3),
    "disconnect-controller": Usage(None, "Cut the controller off from every switch.", ("silent",), since=3),
    "restore-controller": Usage(None, "Undo whatever was done to the controller.", since=3),
    "drain": Usage("node", "Begin to move every flow off a node's NFs.", since=3),
    "undrain": Usage("node", "Let a drained node host NFs again.", since=3),
}


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happens to the network, `at_s` seconds of the scenario after traffic starts.

    `instance` is an instance's id, or an NF type for the instance of that type that carries the most flows.
    A `silent` cut drops frames while both ports stay up. With `one_way`, a link changes only from its first end.
    """

    at_s: float
    action: Action
    link: tuple[str, str] | None = None
    node: str | None = None
    instance: str | None = None
    delay_ms: float | None = None
    capacity_mbps: float | None = None
    loss_percent: float | None = None
    jitter_ms: float | None = None
    silent: bool | None = None
    one_way: bool | None = None

    @property
    def target(self) -> tuple[str, ...]:
        """The names of what it acts on."""
        return tuple(self.link or (name for name in (self.node, self.instance) if name is not None))

    @property
    def version(self) -> int:
        """The first version of scenarios that can state it."""
        return ACTIONS[self.action].since if self.one_way is None and self.action in ACTIONS else 3

    @property
    def link_settings(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in LINK_SETTINGS if getattr(self, name) is not None}

    def __str__(self) -> str:
        named = f"{self.action} {(' > ' if self.one_way else ' - ').join(self.target)}".rstrip()
        settings = "".join(f", {name} {value:g}" for name, value in self.link_settings.items())
        return f"{named}{settings}{', silently' if self.silent else ''}"


def is_capture(traffic: str | None) -> bool:
    return traffic is not None and traffic.lower().endswith(CAPTURE_SUFFIXES)


def traffic_kind(traffic: str | None) -> str:
    """One of TRAFFIC_KINDS, or "pcap"."""
    return "pcap" if is_capture(traffic) else traffic or "constant"


def traffic_faults(traffic: str | None, response_bytes: int | None) -> Iterator[str]:
    if traffic is not None and not isinstance(traffic, str):
        yield f"traffic must be text, such as 'poisson' or 'call.pcap', not a {type(traffic).__name__}"
    elif traffic is not None and traffic not in TRAFFIC_KINDS and not is_capture(traffic):
        yield unknown("kind of traffic", traffic, (*TRAFFIC_KINDS, "FILE.pcap"))
    if response_bytes is not None and traffic != "http":
        yield "response_bytes needs `traffic: http`"
    elif response_bytes is not None and not 0 < response_bytes <= 10**9:
        yield "response_bytes must be from 1 to 1,000,000,000"


def event_faults(event: Event, nodes: Collection[str], links: Collection[frozenset[str]]) -> Iterator[str]:
    """`links` holds each link's two ends. Instances exist only once there is a plan, so they are not checked here."""
    if event.action not in ACTIONS:
        yield unknown("action", str(event.action), ACTIONS)
        return
    target, _, optional, _ = ACTIONS[event.action]
    stated = [field.name for field in fields(event)[2:] if getattr(event, field.name) is not None]
    if target and target not in stated:
        yield f"{event.action} needs `{target}`"
    yield from (f"{event.action} takes no `{name}`" for name in stated if name != target and name not in optional)
    if event.action == "set-link" and not event.link_settings:
        yield f"set-link needs one of {', '.join(LINK_SETTINGS)}"
    for name, value in {"at_s": event.at_s, **event.link_settings}.items():
        if not (isinstance(value, Real) and 0 <= value < math.inf):
            yield f"{name} must be finite and not negative"
    if event.capacity_mbps == 0:
        yield "capacity_mbps must be above 0; cut-link takes a link down"
    if (event.loss_percent or 0) > 100:
        yield "loss_percent must be at most 100"
    if event.link is not None and (isinstance(event.link, str) or len(event.link) != 2):
        yield "link must be the names of its two ends, as in [a, b]"
    elif strangers := [name for name in (*(event.link or ()), event.node) if name is not None and name not in nodes]:
        yield unknown("node", str(strangers[0]), nodes)
    elif event.link is not None and frozenset(event.link) not in links:
        yield f"no link joins {event.link[0]} and {event.link[1]}"
