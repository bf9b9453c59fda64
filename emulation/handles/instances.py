"""NF instances."""

import json
import subprocess
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cluspr.formats.writing import StrPath
from emulation.debug.actions import counters
from emulation.emulator import Emulator
from emulation.handles.base import Handle
from emulation.handles.hosts import NFHost, run_to_end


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
        return events_in(self._running().instances.log_of(self.id))

    def run(
        self, command: str | Sequence[str], *, input: str = "", timeout_s: float | None = None, check: bool = False
    ) -> "subprocess.CompletedProcess[str]":
        """As a host's, but beside the instance's program: in its network, with its files, among its processes."""
        return run_to_end(self.popen, command, input, timeout_s, check)

    def popen(self, command: str | Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        """The same without waiting. For a Python function, the command runs on its NF host."""
        return start_beside(self._running(), self.id, command, options)

    def reload(self) -> None:
        """As `Testbed.reload`, for this instance alone."""
        self._running().middleboxes.reload(self.id)

    def capture(self, file: StrPath, duration_s: float = 10, count: int | None = None) -> int:
        """As a link's, of the frames that enter and leave it."""
        return self._capture(file, duration_s, count, self.id)

    def counters(self) -> dict[str, Any]:
        """What the NF has counted, as `cluspr-testbed counters` prints it. One that has stopped keeps its last."""
        return counters(self._running(), self.id)

    def kill(self) -> None:
        """SIGKILL its process. The controller has it started again. Of a tap, only the program dies."""
        self._apply("kill-instance", instance=self.id)


def events_in(log: Path) -> list[dict[str, Any]]:
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    return [json.loads(line) for line in lines if line.endswith("\n")]


def start_beside(
    emulator: Emulator, name: str, command: str | Sequence[str], options: dict[str, Any]
) -> "subprocess.Popen[Any]":
    """In the sandbox of an instance or a service. An image may lack bash, so a string goes to sh."""
    words = ["sh", "-c", command] if isinstance(command, str) else list(map(str, command))
    if entrance := emulator.middleboxes.entrance(name):
        with closing(entrance):
            inherited = [*entrance.namespaces.values(), *options.pop("pass_fds", ())]
            process = emulator.home.spawn(entrance.command_line(words), pass_fds=inherited, **options)
    else:
        process = NFHost(lambda: emulator, emulator.instances.find(name).instance.node, "").popen(words, **options)
    process.args = command
    return process


def instances_of(running: Callable[[], Emulator]) -> dict[str, LiveInstance]:
    """Those that the controller wants or, while it is down, those that run."""
    emulator = running()
    if emulator.faults.controller_is_down:
        wanted = [asdict(each.instance) for each in emulator.instances.running()]
    else:
        wanted = emulator.client.instances()["instances"]
    return {each["id"]: LiveInstance(running, each["id"], each["type"], each["node"]) for each in wanted}
