"""NF instances."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from cluspr.formats.writing import StrPath
from emulation.debug.actions import counters
from emulation.emulator import Emulator
from emulation.handles.base import Handle


@dataclass(frozen=True)
class LiveInstance(Handle):
    id: str
    type: str
    node: str

    @property
    def pid(self) -> int | None:
        """Its process's id, while one runs."""
        alive = (each for each in self._running().instances.running() if each.nf.state != "failed")
        return next((each.nf.process.pid for each in alive if each.instance.id == self.id), None)

    def events(self) -> list[dict[str, Any]]:
        """What the NF has written to its log."""
        log = self._running().instances.log_of(self.id)
        lines = log.read_text().splitlines(keepends=True) if log.exists() else []
        return [json.loads(line) for line in lines if line.endswith("\n")]

    def capture(self, file: StrPath, duration_s: float = 10, count: int | None = None) -> int:
        """As a link's, of the frames that enter and leave it."""
        return self._capture(file, duration_s, count, self.id)

    def counters(self) -> dict[str, Any]:
        """What the NF has counted, as `cluspr-testbed counters` prints it. One that has stopped keeps its last."""
        return counters(self._running(), self.id)

    def kill(self) -> None:
        """SIGKILL its process. The controller has it started again."""
        self._apply("kill-instance", instance=self.id)


def instances_of(running: Callable[[], Emulator]) -> dict[str, LiveInstance]:
    """Those that the controller wants or, while it is down, those that run."""
    emulator = running()
    if emulator.faults.controller_is_down:
        wanted = [asdict(each.instance) for each in emulator.instances.running()]
    else:
        wanted = emulator.client.instances()["instances"]
    return {each["id"]: LiveInstance(running, each["id"], each["type"], each["node"]) for each in wanted}
