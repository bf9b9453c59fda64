"""Starts the engine's process. This imports next to nothing, so that the engine can load while the controller does."""

import socket
import subprocess
import sys

# At most. The testbed puts the controller ahead of the switches. An algorithm may think for minutes, and must not be.
ENGINE_NICENESS = -10

Launched = tuple["subprocess.Popen[bytes]", int]  # with the descriptor of the socket that leads to it

_started_ahead: list[Launched] = []


def start_ahead() -> None:
    _started_ahead.append(launch())


def launch() -> Launched:
    if _started_ahead:
        return _started_ahead.pop()
    ours, theirs = socket.socketpair()
    with ours, theirs:
        # Detached, so that Ctrl-C does not reach it. It ends with us.
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "controller.engine.worker", str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            process_group=0,
        )
        return process, ours.detach()
