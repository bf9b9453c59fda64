"""Tells a user when a program in a chain does something that cannot work there. Each thing is said once."""

from collections.abc import Callable

from nf_containers.packets.packet import dotted
from nf_containers.programs.frames.ends import Ends

_MOST_ADDRESSES = 4096
_NODE_BITS = 8  # each node has a /24
_AS_A_SERVICE = (
    "A chain leads only to its flow's destination. A load balancer, an explicit proxy or a program with connections of "
    'its own must run as a service (mode = "service"), with flows to it and from it'
)


class Advisor:
    def __init__(self, rewrites_source: bool, log: Callable[..., None]) -> None:
        self._log = log
        self._clients: set[int] = set()
        self._servers: set[tuple[int, int]] = set()
        self._nodes: set[int] = set()
        self._said = {"source"} if rewrites_source else set()

    def entered(self, ends: Ends) -> None:
        """A connection, as the program gets it."""
        if len(self._clients) + len(self._servers) >= _MOST_ADDRESSES:
            self._said |= {"source", "service"}  # It can no longer tell what was asked for.
            return
        self._clients.add(ends.client)
        self._servers.add((ends.server, ends.server_port))
        self._nodes.add(ends.server >> _NODE_BITS)

    def left(self, ends: Ends, is_passed_on: bool) -> None:
        """A packet of a flow's, on its way to the server."""
        if ends.client not in self._clients:
            self._say("source", f"it sends from {dotted(ends.client)}, so replies need rewrites_source = true")
        if is_passed_on and ends.server >> _NODE_BITS not in self._nodes:
            self._say("service", f"it redirects packets to {dotted(ends.server)}, in vain. {_AS_A_SERVICE}")

    def opened_its_own(self, ends: Ends) -> None:
        """A connection that fits no flow. It may only have come too late for its client."""
        if (ends.server, ends.server_port) not in self._servers:
            server = ends.describe()["server"]
            self._say("service", f"it turns to {server}, which no client asked for, and is dropped. {_AS_A_SERVICE}")

    def _say(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._log("advice", text=text)
