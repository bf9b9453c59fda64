"""An Open vSwitch of our own: its database and daemon live in the run's folder and network namespace."""

import os
import shlex
import socket
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError
from emulation.network.revalidators import Revalidators
from emulation.system.containment import end_processes, last_lines
from emulation.system.namespaces import NetworkNamespace, run

_TIMEOUT_S = 120
_environment_lock = threading.RLock()


class OpenVSwitch:
    def __init__(self, directory: Path, namespace: NetworkNamespace) -> None:
        self.directory = directory
        self.variables = dict.fromkeys(["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"], str(directory))
        self._namespace = namespace
        self._daemons: dict[str, subprocess.Popen[Any]] = {}

    @contextmanager
    def running(self, settings: dict[str, object], **for_the_switch: Any) -> Iterator[None]:
        """Run the daemons with these `other_config` settings. The rest is for starting ovs-vswitchd."""
        with ExitStack() as stack:
            stack.callback(lambda: end_processes(self._daemons.values()))
            self._tool(["ovsdb-tool", "create"])
            self._start("ovsdb-server", f"--remote=punix:{self.directory}/db.sock", wait_for="db.sock")
            options = [f"other_config:{name}={value}" for name, value in settings.items()]
            self.vsctl("--no-wait", "init", "--", "set", "Open_vSwitch", ".", *options)
            self._start("ovs-vswitchd", "--mlockall", wait_for="ovs-vswitchd.pid", **for_the_switch)
            self._revalidators = stack.enter_context(closing(Revalidators(self._control_socket())))
            yield

    @contextmanager
    def as_default(self) -> Iterator[None]:
        """Point the ovs-* tools that others start, such as Mininet, at these daemons. One testbed at a time can."""
        with _environment_lock:
            before = {name: os.environ[name] for name in self.variables if name in os.environ}
            os.environ.update(self.variables)
            try:
                yield
            finally:
                for name in self.variables:
                    del os.environ[name]
                os.environ.update(before)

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
        if "ovs-vswitchd" in self._daemons:
            with suppress(OSError), socket.socket(socket.AF_UNIX) as knock:
                knock.setblocking(False)
                knock.connect(str(self._control_socket()))

    def await_cache(self) -> None:
        """Wait until packets follow every rule that a switch has confirmed, and the rules' counters are up to date."""
        deadline = time.monotonic() + _TIMEOUT_S
        while True:
            try:
                return self._revalidators.catch_up(self.threads("revalidator"))
            except OSError as error:
                self.check_alive()
                # Its threads are replaced when it is set up anew.
                if not isinstance(error, FileNotFoundError | ProcessLookupError) or time.monotonic() > deadline:
                    raise ClusprError(f"ovs-vswitchd did not check its cache: {error}") from None
                time.sleep(0.01)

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
        return run(command, stdin=stdin, environment=os.environ | self.variables)

    def _control_socket(self) -> Path:
        return self.directory / f"ovs-vswitchd.{self._daemons['ovs-vswitchd'].pid}.ctl"

    def _log(self, name: str) -> Path:
        return self.directory / f"{name}.log"

    def _start(
        self,
        name: str,
        *arguments: str,
        wait_for: str,
        variables: dict[str, str] | None = None,
        pass_fds: Sequence[int] = (),
    ) -> None:
        command = [name, *arguments, "--pidfile", "-vsyslog:off", "-vconsole:warn"]
        environment = os.environ | self.variables | (variables or {})
        with self._log(name).open("w") as log:
            self._daemons[name] = self._namespace.spawn(
                command, stdout=log, stderr=log, env=environment, pass_fds=pass_fds
            )
        deadline = time.monotonic() + _TIMEOUT_S
        while not (self.directory / wait_for).exists():
            self.check_alive()
            if time.monotonic() > deadline:
                raise ClusprError(f"{name} did not start:\n{last_lines(self._log(name))}")
            time.sleep(0.01)
