"""Mininet gives each node a shell. The testbed enters namespaces directly, so here a node gets one only when used."""

import os
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mininet.node import Node

from emulation.system.namespaces import NetworkNamespace


class ShellOnDemand(Node):
    """Goes before a node class of Mininet's. The shell's command line is passed through `wrap`."""

    shell: Any

    def __init__(
        self, name: str, namespace: NetworkNamespace, wrap: Callable[[list[str]], list[str]] = list, **params: Any
    ) -> None:
        self.namespace, self._wrap, self._made = namespace, wrap, False
        # Mininet must not make a namespace of its own.
        super().__init__(name, **params | {"inNamespace": False})
        self._made = True

    def startShell(self, mnopts: str | None = None) -> None:
        """Not yet."""

    def cmd(self, *arguments: Any, **options: Any) -> str:
        if not self._made:  # a new switch would bring up the loopback, which is up
            return ""
        self._need_shell()
        return str(super().cmd(*arguments, **options))

    def sendCmd(self, *arguments: Any, **options: Any) -> None:
        self._need_shell()
        super().sendCmd(*arguments, **options)

    def popen(self, *arguments: Any, **options: Any) -> Any:
        if self.shell is None or self.shell.poll() is not None:
            self._need_shell()
        return super().popen(*arguments, **options)

    def end_shell(self) -> None:
        if self.shell:
            if self.shell.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(self.shell.pid, signal.SIGKILL)
            # Mininet keeps every node in these for good.
            for by_descriptor in self.inToNode, self.outToNode:
                by_descriptor.pop(self.master, None)
            self.cleanup()

    def _need_shell(self) -> None:
        """One that was told to exit, or was left busy by an interrupted command, is replaced."""
        if self.shell is None or self.shell.poll() is not None or self.waiting:
            self.end_shell()
            with self.namespace.entered():
                super().startShell()

    def _popen(self, cmd: list[str], **params: Any) -> Any:
        return super()._popen(cmd if self.shell else self._wrap(cmd), **params)
