"""The controller, when the testbed starts it: `ryu-manager controller/app.py` in a process of its own."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil

from cluspr.algorithms import ONLINE
from cluspr.errors import ClusprError
from controller.engine.launching import ENGINE_NICENESS
from emulation.system.containment import end_processes, last_lines
from emulation.system.namespaces import NetworkNamespace
from emulation.system.scheduling import favour

_START_TIMEOUT_S = 300
_LISTENING = re.compile(rb"API on http://[\d.]+:(\d+)\s")


class ControllerProcess:
    """Port 0 takes any free port. After `kill`, `start` brings it back on the same ports with the same state."""

    def __init__(self, home: NetworkNamespace, directory: Path, api_port: int, openflow_port: int) -> None:
        self._home, self._state = home, directory / "controller.db"
        self.api_port, self.openflow_port = api_port, openflow_port
        self.log = directory / "controller.log"
        # The state goes away with the testbed, so it need not survive a power cut.
        self._environment = {"CLUSPR_STATE": str(self._state), "CLUSPR_STATE_SYNC": "0"}
        self._process: subprocess.Popen[Any] | None = None
        self._earlier_bytes = 0  # of the log

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.api_port}"

    def launch_for(self, algorithm: str) -> None:
        """Returns before it listens.

        A controller runs a user's algorithm only if it was started with its name, so it may need a fresh start.
        """
        if algorithm not in (*ONLINE, self._environment.get("CLUSPR_ALGORITHM")):
            self.kill()
            for file in self._state.parent.glob(f"{self._state.name}*"):
                file.unlink()
            self._environment["CLUSPR_ALGORITHM"] = algorithm
        self._launch()

    def start(self) -> None:
        self._launch()
        self.await_listening()

    def await_listening(self) -> None:
        self._favour()  # not before, or its loading would hold up the building of the network
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not (listening := _LISTENING.search(self.log.read_bytes(), self._earlier_bytes)):
            self.check_alive()
            if time.monotonic() > deadline:
                raise ClusprError(f"the controller did not start:\n{last_lines(self.log)}")
            time.sleep(0.02)
        self.api_port = int(listening[1])
        self._favour()  # its engine has started by now

    def _favour(self) -> None:
        if process := self._process:
            favour(process.pid, niceness=-19)  # ahead of ovs-vswitchd, which is busy after each change
            with suppress(psutil.Error):
                for engine in psutil.Process(process.pid).children():
                    favour(engine.pid, niceness=ENGINE_NICENESS)

    def _launch(self) -> None:
        if self._process and self._process.poll() is None:
            return
        _require_free(self.api_port, "--api-port")
        _require_free(self.openflow_port, "--openflow-port")
        app = find_spec("controller.app")
        assert app and app.origin
        # This is what the ryu-manager script runs. Going by module finds it however we were installed.
        command = [sys.executable, "-P", "-m", "controller.manager", app.origin]
        command += ["--ofp-tcp-listen-port", str(self.openflow_port)]
        environment = {**os.environ, **self._environment, "CLUSPR_LISTEN": f"127.0.0.1:{self.api_port}"}
        with self.log.open("ab") as log:
            self._earlier_bytes = log.tell()
            self._process = self._home.spawn(command, stdout=log, stderr=log, env=environment)

    def check_alive(self) -> None:
        if (process := self._process) and process.poll() is not None:
            raise ClusprError(f"the controller ended with status {process.returncode}:\n{last_lines(self.log)}")

    def freeze(self) -> None:
        """Stop it in its tracks. Its connections stay open."""
        self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    def _signal(self, number: int) -> None:
        if self._process and self._process.poll() is None:
            os.killpg(self._process.pid, number)

    def kill(self) -> None:
        if self._process:
            self.thaw()  # a frozen engine process would not notice that its controller has gone
            process, self._process = self._process, None
            end_processes([process])


def _require_free(port: int, flag: str) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise ClusprError(
            f"port {port} is taken ({os.strerror(error.errno or 0)}). Choose another with {flag} N (0 takes any "
            "free one), or, if a cluspr controller is running there, use it with --controller URL."
        ) from None
