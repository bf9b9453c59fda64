"""Waits for the threads of ovs-vswitchd that check its cache against the rules, in rounds.

It speaks to the daemon's control socket itself, as starting ovs-appctl takes longer than a round.
"""

import json
import os
import select
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from emulation.system.scheduling import favour

_TIMEOUT_S = 120
_LOOK_EVERY_MS = 5


class Revalidators:
    def __init__(self, control_socket: Path) -> None:
        self._control_socket = control_socket
        self._lock = threading.Lock()
        self._callers = 0
        self._usual_niceness: dict[int, int] = {}
        self._unanswered: list[socket.socket] = []

    def catch_up(self, threads: Sequence[int]) -> None:
        """Wait for a whole round that knows of every rule confirmed so far. Raises OSError if the daemon fails."""
        with self._favoured(threads):
            # They hear of a change in the main loop's next turn, before it serves any command that is sent after this.
            self._await_turn()
            if _are_asleep(threads):
                self._await_turn()  # that may wake them, and the main loop should not stand still for a long round
            for _ in range(2):  # the first round to end may have begun before they heard
                if not self._await_end_of_round(threads):
                    self._run_round()
                    return

    def close(self) -> None:
        for connection in self._unanswered:
            connection.close()

    @contextmanager
    def _favoured(self, threads: Sequence[int]) -> Iterator[None]:
        """They give way to all else, unless someone waits for them."""
        with self._lock:
            self._callers += 1
        try:
            with self._lock:
                for thread in set(threads) - self._usual_niceness.keys():
                    self._usual_niceness[thread] = os.getpriority(os.PRIO_PROCESS, thread)
                    favour(thread)
            yield
        finally:
            with self._lock:
                self._callers -= 1
                while self._usual_niceness and not self._callers:
                    favour(*self._usual_niceness.popitem())

    def _await_turn(self) -> None:
        """The main loop accepts connections once a turn."""
        with self._connect() as connection:
            _send(connection, "version")
            _read_replies(connection, 1)

    def _await_end_of_round(self, threads: Sequence[int]) -> bool:
        """False if none is under way. The next may then be seconds off."""
        if _are_asleep(threads):
            return False
        with self._connect() as connection:
            _send(connection, "revalidator/wait")
            answer, deadline = select.poll(), time.monotonic() + _TIMEOUT_S
            answer.register(connection, select.POLLIN)
            while not answer.poll(_LOOK_EVERY_MS):
                if _are_asleep(threads) or time.monotonic() > deadline:
                    return False
            return not _read_replies(connection, 1)  # it refuses if someone has added another type of datapath

    def _run_round(self) -> None:
        """A pause takes hold between rounds, so a whole one lies between two. It is short if no rule has changed.

        After Ctrl-C the connection stays open. If we hung up, the daemon could pause and drop the command to resume.
        """
        commands = ["revalidator/pause", "revalidator/resume"] * 2
        self._unanswered.append(connection := self._connect())
        _send(connection, *commands)
        errors = _read_replies(connection, len(commands))
        self._unanswered.remove(connection)
        connection.close()
        if errors:
            raise OSError(errors[0])

    def _connect(self) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.connect(str(self._control_socket))
        except OSError:
            connection.close()
            raise
        connection.settimeout(_TIMEOUT_S)
        return connection


def _are_asleep(threads: Sequence[int]) -> bool:
    """Only chooses the cheaper way to wait. Either way is right."""
    return all(Path(f"/proc/{each}/task/{each}/stat").read_text().rpartition(") ")[2][0] == "S" for each in threads)


def _send(connection: socket.socket, *commands: str) -> None:
    connection.sendall("".join(json.dumps({"id": 0, "method": name, "params": []}) for name in commands).encode())


def _read_replies(connection: socket.socket, count: int) -> list[str]:
    """Returns their errors. Each is a flat JSON object, with nothing between them."""
    data = b""
    while data.count(b"}") < count:
        if not (part := connection.recv(4096)):
            raise ConnectionResetError("it has hung up")
        data += part
    replies = [json.loads(reply + b"}") for reply in data.split(b"}")[:count]]
    return [reply["error"] for reply in replies if reply.get("error")]
