"""The testbed's side of a generator process."""

import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection

from cluspr.errors import ClusprError
from emulation.emulator import Emulator
from emulation.measure.senders.generator.packets import PRIMER_GAP_S
from emulation.measure.senders.sockets import force_buffers
from emulation.measure.senders.streams import Observation, StreamSpec
from emulation.system.containment import end_processes, last_lines
from emulation.system.scheduling import favour, prioritise_nf

_PATIENCE_S = 120
_NOTICE_S = 0.02


class Generator:
    """A `Sender`. The process answers each "prepare" with None, or with what is wrong, and sends results as they come.

    `job` is packets or connections. `captures` are the files that its streams will replay, which it reads now
    rather than while it sends.
    """

    def __init__(self, emulator: Emulator, job: str, captures: Sequence[str] = ()) -> None:
        self._job, self._log = job, emulator.directory / f"generator-{job}-{id(self):x}.log"
        self._results: dict[int, Observation] = {}
        self._real_time = False
        ours, theirs = socket.socketpair()
        force_buffers(theirs, 256 << 20)  # so that it never waits for us to read
        hosts = [host.namespace for host in emulator.datapath.hosts.values()]
        namespaces = {each for host in hosts for each in (host.descriptor, host.badge) if each is not None}
        with theirs, self._log.open("w") as log:
            command = [sys.executable, "-P", "-m", str(__package__), job, str(theirs.fileno())]
            self._process = emulator.datapath.namespace.spawn(
                command, pass_fds=[theirs.fileno(), *namespaces], stdout=log, stderr=log
            )
        favour(self._process.pid)
        self._control = Connection(ours.detach())
        if job == "packets":
            self._send("set up", (captures, emulator.clock))

    def prepare(self, streams: Sequence[StreamSpec]) -> float:
        self._send("prepare", streams)
        while True:
            if not self._control.poll(_PATIENCE_S):
                raise ClusprError("the traffic generator does not answer")
            if not self._receive():
                return _NOTICE_S + (PRIMER_GAP_S * len(streams) if self._job == "packets" else 0)

    def start(self, streams: Sequence[StreamSpec], at: float) -> None:
        # On a par with the NFs it is not starved by them, and its lateness shows theirs.
        if self._job == "packets" and not self._real_time:
            prioritise_nf(self._process.pid)
            self._real_time = True
        self._send("start", ([stream.number for stream in streams], at))

    def stop(self) -> None:
        self._send("stop")

    def finished(self) -> dict[int, Observation]:
        try:
            while self._control.poll():
                self._receive()
        except ClusprError:
            if not self._results:  # or else the next call raises it
                raise
        results, self._results = self._results, {}
        return results

    def close(self) -> None:
        end_processes([self._process])
        self._control.close()
        self._log.unlink(missing_ok=True)

    def _send(self, *command: object) -> None:
        with suppress(ConnectionError):  # the next read says why
            self._control.send(command)

    def _receive(self) -> bool:
        """Take one message, and return whether it was a result."""
        try:
            message = self._control.recv()
        except (EOFError, ConnectionError):
            raise ClusprError(f"the traffic generator ended: {last_lines(self._log, 1) or 'it was killed'}") from None
        if isinstance(message, str):
            raise ClusprError(message)
        self._results.update(message or {})
        return message is not None
