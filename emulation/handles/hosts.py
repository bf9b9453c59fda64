"""Hosts, and running programs on them."""

import os
import signal
import socket
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from socket import socket as Socket  # Inside Host, the name is a method's.
from typing import Any

from emulation.debug.quick_tests import iperf, ping
from emulation.handles.base import Handle
from emulation.network.hosts import with_host_names
from emulation.system.namespaces import NetworkNamespace


@dataclass(frozen=True)
class Host(Handle):
    """A node's traffic host. It shares the machine's files, and reaches other hosts by address or by node id."""

    node: str
    ip: str

    @property
    def name(self) -> str:
        """By which other hosts, and flows, know it."""
        return self.node

    def run(
        self, command: str | Sequence[str], *, input: str = "", timeout_s: float | None = None, check: bool = False
    ) -> "subprocess.CompletedProcess[str]":
        """Like `subprocess.run`, with the output captured as text. A string goes to a shell, and a list does not."""
        return run_to_end(self.popen, command, input, timeout_s, check)

    def cmd(self, command: str) -> str:
        """As in Mininet: run a shell command, and return what it printed. One that ends in & is left running."""
        with tempfile.TemporaryFile("a+", errors="replace") as output:  # a pipe would wait for the background
            process = self.popen(command, stdout=output, stderr=output)
            try:
                process.wait()
            except BaseException:
                _end_group(process)
                raise
            output.seek(0)
            return output.read()

    def popen(self, command: str | Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        """Start a program, with the options of `subprocess.Popen`. It ends with the testbed at the latest."""
        words = ["bash", "-c", command] if isinstance(command, str) else list(map(str, command))
        process = self._namespace().spawn(with_host_names(self._running().datapath.hosts_file, words), **options)
        process.args = command
        return process

    def socket(self, kind: int = socket.SOCK_STREAM, family: int = socket.AF_INET, protocol: int = 0) -> Socket:
        """A socket on this host, for use in the script itself."""
        with self._namespace().entered():
            return socket.socket(family, kind, protocol)

    def ping(self, other: "Host | str", count: int = 3, interval_s: float = 0.2) -> list[float]:
        """The round trip, in ms, of each ping that was answered. It needs a flow that carries ICMP."""
        return ping(self._running(), self.name, name_of(other), count, interval_s)

    def iperf(self, other: "Host | str", duration_s: float = 5, *, udp_mbps: float | None = None) -> float:
        """The Mbit/s of payload that reach the other host, over TCP or, given a rate, over UDP.

        It takes the two hosts' flow or, if they have none, a way without NFs.
        """
        return iperf(self._running(), self.name, name_of(other), duration_s, udp_mbps)

    def _namespace(self) -> NetworkNamespace:
        return self._running().datapath.hosts[self.node].namespace


class NFHost(Host):
    """Where a node's instances run. It has no address."""

    def _namespace(self) -> NetworkNamespace:
        return self._running().datapath.nf_hosts[self.node].namespace


@dataclass(frozen=True)
class NamedHost(Host):
    """A further host at a node: a service or a guest."""

    _name: str

    @property
    def name(self) -> str:
        return self._name

    def _namespace(self) -> NetworkNamespace:
        return self._running().namespace_of(self._name)


def name_of(host: Host | str) -> str:
    return host.name if isinstance(host, Host) else host


def node_of(host: Host | str) -> str:
    return host.node if isinstance(host, Host) else host


def run_to_end(
    popen: Callable[..., "subprocess.Popen[Any]"],
    command: str | Sequence[str],
    input: str,
    timeout_s: float | None,
    check: bool,
) -> "subprocess.CompletedProcess[str]":
    pipes: dict[str, Any] = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with popen(command, **pipes, text=True, errors="replace") as process:
        try:
            output, errors = process.communicate(input, timeout_s)
        except BaseException:
            _end_group(process)
            raise
    done = subprocess.CompletedProcess(command, process.returncode, output, errors)
    if check:
        done.check_returncode()
    return done


def _end_group(process: "subprocess.Popen[Any]") -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
