"""Makes the memory through which the link loop and ovs-vswitchd pass frames."""

import os
import socket
from pathlib import Path
from typing import Any

from emulation.network.links.library import library_path, load_library


class SharedTrunk:
    """What the loop and ovs-vswitchd have in common: the memory of shared_trunk.h, and a way to wake each other."""

    def __init__(self) -> None:
        size_bytes = load_library().links_shared_bytes()
        self.memory = os.memfd_create("trunk")
        os.ftruncate(self.memory, size_bytes)
        self.doorbell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self.knocks, self._knocker = (end.detach() for end in socket.socketpair(type=socket.SOCK_DGRAM))

    def for_the_switch(self, directory: Path) -> dict[str, Any]:
        """How to start ovs-vswitchd so that in_switch.c runs inside it."""
        library = directory / "loop.so"  # LD_PRELOAD cannot hold a path with a space
        library.symlink_to(library_path())
        descriptors = {"MEMORY": self.memory, "DOORBELL": self.doorbell, "KNOCKER": self._knocker}
        variables = {f"CLUSPR_TRUNK_{name}": str(number) for name, number in descriptors.items()}
        return {"variables": variables | {"LD_PRELOAD": str(library)}, "pass_fds": list(descriptors.values())}

    def close(self) -> None:
        for descriptor in self.memory, self.doorbell, self.knocks, self._knocker:
            os.close(descriptor)
