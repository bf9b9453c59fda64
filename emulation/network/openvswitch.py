"""An Open vSwitch of our own: its database and daemon live in the run's folder and network namespace."""

import os
import shlex
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError
from emulation.system.containment import end_processes, last_lines
from emulation.system.namespaces import NetworkNamespace, run

_TIMEOUT_S = 120


class OpenVSwitch:
    def __init__(self, directory: Path, namespace: NetworkNamespace) -> None:
        self.directory = directory
        self._namespace = namespace
        self._daemons: dict[str, subprocess.Popen[Any]] = {}

    @contextmanager
    def running(self, settings: dict[str, object]) -> Iterator[None]:
        """Run the daemons with these `other_config` settings, and point every ovs-* tool that we start at them."""
        with ExitStack() as stack:
            for variable in "OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR":
                stack.enter_context(_environment(variable, str(self.directory)))
            stack.callback(lambda: end_processes(self._daemons.values()))
            run(["ovsdb-tool", "create"])
            self._start("ovsdb-server", f"--remote=punix:{self.directory}/db.sock", wait_for="db.sock")
            options = [f"other_config:{name}={value}" for name, value in settings.items()]
            self.vsctl("--no-wait", "init", "--", "set", "Open_vSwitch", ".", *options)
            self._start("ovs-vswitchd", "--mlockall", wait_for="ovs-vswitchd.pid")
            yield

    def vsctl(self, *arguments: str) -> str:
        return self._tool(["ovs-vsctl", f"--timeout={_TIMEOUT_S}", *arguments])

    def run_mininet_batch(self, commands: str, **_: object) -> None:
        """Stands in for the runner of `OVSSwitch.batchStartup`, which would ignore a failure."""
        self.vsctl(*shlex.split(commands)[1:])

    def ofctl(self, *arguments: str, stdin: str = "") -> str:
        return self._tool(["ovs-ofctl", f"--timeout={_TIMEOUT_S}", "-OOpenFlow13", "--no-names", *arguments], stdin)

    def appctl(self, *arguments: str) -> str:
        return self._tool(["ovs-appctl", f"--timeout={_TIMEOUT_S}", *arguments])

    def wake(self) -> None:
        """Turn ovs-vswitchd's main loop once. It sets no timer for reconnecting to a controller, and sleeps on."""
        if daemon := self._daemons.get("ovs-vswitchd"):
            with suppress(OSError), socket.socket(socket.AF_UNIX) as knock:
                knock.setblocking(False)
                knock.connect(str(self.directory / f"ovs-vswitchd.{daemon.pid}.ctl"))

    def threads(self, prefix: str) -> list[int]:
        """The ids of ovs-vswitchd's threads whose name starts so."""
        tasks = Path(f"/proc/{self._daemons['ovs-vswitchd'].pid}/task")
        return [int(task.name) for task in tasks.iterdir() if (task / "comm").read_text().startswith(prefix)]

    def check_alive(self) -> None:
        for name, daemon in self._daemons.items():
            if daemon.poll() is not None:
                raise ClusprError(f"{name} ended with status {daemon.returncode}:\n{last_lines(self._log(name))}")

    def _tool(self, command: Sequence[str], stdin: str = "") -> str:
        self.check_alive()
        return run(command, stdin=stdin)

    def _log(self, name: str) -> Path:
        return self.directory / f"{name}.log"

    def _start(self, name: str, *arguments: str, wait_for: str) -> None:
        command = [name, *arguments, "--pidfile", "-vsyslog:off", "-vconsole:warn"]
        with self._log(name).open("w") as log:
            self._daemons[name] = self._namespace.spawn(command, stdout=log, stderr=log)
        deadline = time.monotonic() + _TIMEOUT_S
        while not (self.directory / wait_for).exists():
            self.check_alive()
            if time.monotonic() > deadline:
                raise ClusprError(f"{name} did not start:\n{last_lines(self._log(name))}")
            time.sleep(0.01)


@contextmanager
def _environment(variable: str, value: str) -> Iterator[None]:
    before = os.environ.get(variable)
    os.environ[variable] = value
    try:
        yield
    finally:
        if before is None:
            del os.environ[variable]
        else:
            os.environ[variable] = before
