"""The folder in which NF processes keep their flows' state. See `nf_containers.runtime.state_store`."""

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from emulation.system.namespaces import system_call
from nf_containers.runtime.state_store import flow_of

_MNT_DETACH = 2


class StateFolder:
    """It is in memory, so that no packet waits for a disk, and mounted nowhere, so that it goes with its last user."""

    def __init__(self, place: Path) -> None:
        place.mkdir(0o700)
        with suppress(OSError):  # Without the right to mount, the disk will do.
            system_call("mount", b"nf-state", bytes(place), b"tmpfs", 0, b"mode=700")
        self.descriptor = os.open(place, os.O_RDONLY)
        with suppress(OSError):
            system_call("umount2", bytes(place), _MNT_DETACH)
        self.path = Path(f"/proc/self/fd/{self.descriptor}")  # in any process that inherits the descriptor

    def flows(self) -> set[int]:
        return set(map(flow_of, os.listdir(self.path)))

    def forget(self, flows: Collection[int]) -> None:
        for name in os.listdir(self.path):
            if flow_of(name) in flows:
                (self.path / name).unlink(missing_ok=True)

    def close(self) -> None:
        os.close(self.descriptor)
