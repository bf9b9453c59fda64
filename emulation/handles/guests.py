"""A user's own namespace or machine, attached to a node."""

import os
from collections.abc import Callable

from emulation.emulator import Emulator
from emulation.handles.hosts import NamedHost
from emulation.network import guests


class Guest(NamedHost):
    """It can be a flow's end. A machine behind a spare interface must take `ip` itself, and runs no commands for us."""

    def detach(self) -> None:
        """Leave it as it was before, and remove its flows."""
        guests.detach(self._running(), self.name)


def attach_guest(
    running: Callable[[], Emulator],
    node: str,
    netns: str | None,
    pid: int | None,
    interface: str | None,
    name: str | None,
) -> Guest:
    emulator, usual_name = running(), guests.default_name(netns, pid, interface)
    descriptor = guests.open_namespace(netns, pid)
    try:
        host = guests.attach(emulator, node, usual_name if name is None else name, descriptor, interface)
    finally:
        if descriptor is not None:
            os.close(descriptor)
    return Guest(running, host.node, host.ip, host.name)
