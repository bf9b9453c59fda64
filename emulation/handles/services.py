"""Services."""

import subprocess
from collections.abc import Sequence
from typing import Any

from emulation.handles.hosts import NamedHost
from emulation.handles.instances import events_in, start_beside


class Service(NamedHost):
    """A program with an address and a name of its own, which flows can start and end at.

    Its commands run beside the program, and see the program's files.
    """

    def popen(self, command: str | Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        return start_beside(self._running(), self.name, command, options)

    def events(self) -> list[dict[str, Any]]:
        """What its program has printed, and when it ended or was reloaded."""
        return events_in(self._running().middleboxes.services.find(self.name).log)

    def reload(self) -> None:
        """Run its manifest's `reload` commands. Raises InputError if one fails."""
        self._running().middleboxes.reload(self.name)

    def kill(self) -> None:
        """SIGKILL its program, which is then started again."""
        self._running().middleboxes.services.find(self.name).nf.call("crash")

    def remove(self) -> None:
        """End it, and remove its flows."""
        self._running().middleboxes.services.remove(self.name)
