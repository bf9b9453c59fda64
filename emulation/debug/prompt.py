"""Mininet's prompt, with nodes under their own names, and with no command that can end the run."""

import os
import re
import select
import shlex
import signal
import sys
import termios
import tty
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import typer
from mininet.cli import CLI
from mininet.log import setLogLevel

from cluspr.errors import InputError, unknown
from cluspr.traffic import ACTIONS
from emulation.debug.fault_commands import add_fault_commands
from emulation.debug.quick_tests import flows_carrying, iperf, ping
from emulation.emulator import Emulator
from emulation.network.hosts import TestbedHost

_IPERF_S = 5
_RATE_UNITS_MBPS = {"": 1e-6, "k": 1e-3, "m": 1, "g": 1e3}
_SHELL_CHECK_MS = 200


class _CommandInterrupted(BaseException):
    """Ctrl-C during a command. SIGTERM and SIGHUP raise KeyboardInterrupt, and end the prompt."""


class Prompt(CLI):
    """Making one runs it, until `exit`, Ctrl-D, or Ctrl-C at the prompt itself. It needs the main thread."""

    def __init__(self, emulator: Emulator) -> None:
        self._emulator, self._datapath = emulator, emulator.datapath
        # Mininet's own would kill every iperf on the machine.
        self._datapath.mininet.iperf = self._iperf
        faults = typer.Typer(add_completion=False, rich_markup_mode=None)
        add_fault_commands(faults, lambda _, event: emulator.apply(event))
        self._faults = typer.main.get_command(faults)
        setLogLevel("output")
        super().__init__(self._datapath.mininet, stdin=sys.stdin)

    @classmethod
    def initReadline(cls) -> None:
        """Keep no history file: it would be root's, and left behind."""

    def run(self) -> None:
        with self._datapath.ovs.as_default(), self._emulator.home.entered():
            self.cmdloop()

    def getLocals(self) -> dict[str, Any]:
        names = super().getLocals()
        names.update({node: host for node, host in self._datapath.hosts.items() if node not in names})
        # The built-in ones close standard input before they raise SystemExit.
        names.update(exit=sys.exit, quit=sys.exit)
        return names

    def onecmd(self, line: str) -> object:
        try:
            with _own_interrupt():
                first, _ = _first_word(line)
                if first in self._datapath.switches and line.strip() != first:
                    self.default(line)  # a node may have the name of a command, such as x
                    return None
                if first in ACTIONS:
                    self._fault(shlex.split(line))
                    return None
                return super().onecmd(line)
        except _CommandInterrupted:
            print("\nInterrupt")
        except SystemExit:
            print("Type exit, or Ctrl-D, to end the run.")
        except Exception as error:
            print(str(error) or type(error).__name__)
        return None

    def default(self, line: str) -> None:
        name, command = _first_word(line)
        node = self._datapath.hosts.get(name) or self.mn.nameToNode.get(name)
        if node is None:
            commands = [method[3:] for method in self.get_names() if method.startswith("do_")]
            raise InputError(unknown("command or node", name, [*commands, *ACTIONS, *self._datapath.hosts]))
        if not command:
            raise InputError(f"Give a command to run on {name}, such as: {shlex.quote(name)} ip address")
        node.sendCmd(" ".join(map(self._address_for, command.split(" "))))
        self.waitForNode(node)

    def waitForNode(self, node: Any) -> None:
        """Show what the node's command prints, and pass it the keys, until it or its shell ends."""
        sources = select.poll()
        sources.register(node.stdout, select.POLLIN)
        with _keys_one_by_one() as keyboard:
            if keyboard is not None:
                sources.register(keyboard, select.POLLIN)
            while node.waiting:
                try:
                    ready = dict(sources.poll(_SHELL_CHECK_MS))
                    if node.stdout.fileno() in ready:
                        print(node.monitor(), end="", flush=True)
                    elif node.shell.poll() is not None:
                        return
                    if keyboard in ready:
                        os.write(node.stdin.fileno(), os.read(keyboard, 1024))
                except _CommandInterrupted:
                    node.sendInt()

    def do_help(self, line: str) -> None:
        """Describe the commands, or one of them. Usage: help [COMMAND]"""
        if line.strip() in ACTIONS:
            self._fault([line.strip(), "--help"])
            return
        super().do_help(line)
        if not line:
            print(f"Faults, as in scenarios and in cluspr-testbed: {' '.join(ACTIONS)}")

    def do_nodes(self, _line: str) -> None:
        """List each node with its switch, its hosts and its address."""
        for node, switch in self._datapath.switches.items():
            host, nf_host = self._datapath.hosts[node], self._datapath.nf_hosts.get(node, "")
            print(
                f"{switch.name:6}{host.name:6}{nf_host!s:6}{host.IP():14}{node if node.isprintable() else repr(node)}"
            )

    def do_link(self, line: str) -> None:
        """Cut or restore a link. Usage: link NODE NODE down|up"""
        self._choose(line, 2, self.do_link, down="cut-link", up="restore-link")

    def do_switch(self, line: str) -> None:
        """Kill or restore a switch. Usage: switch NODE stop|start"""
        self._choose(line, 1, self.do_switch, stop="kill-switch", start="restore-switch")

    def do_reload(self, line: str) -> None:
        """Put an NF's changed settings in force. Usage: reload TYPE|INSTANCE|SERVICE"""
        names = shlex.split(line)
        for name in names:
            print(f"Reloaded {', '.join(self._emulator.middleboxes.reload(name)) or 'none, as none runs'}")
        if not names:
            print(self.do_reload.__doc__)

    def do_dpctl(self, line: str) -> None:
        """Run ovs-ofctl on all switches. Usage: dpctl dump-flows"""
        super().do_dpctl(f"{line} -OOpenFlow13" if line.strip() else line)

    def do_iperf(self, line: str) -> None:
        """Measure TCP between two nodes, through their flow if they have one. Usage: iperf [NODE NODE]"""
        print(f"*** Results: {self._iperf(shlex.split(line))}")

    def do_iperfudp(self, line: str) -> None:
        """The same for UDP at a rate such as 10M. Usage: iperfudp [RATE [NODE NODE]]"""
        rate, *nodes = shlex.split(line) or ["10M"]
        print(f"*** Results: {self._iperf(nodes, 'UDP', rate)}")

    def do_pingall(self, _line: str) -> None:
        """Ping along each flow that carries ICMP. Between other hosts, the switches drop it."""
        flows = list(flows_carrying(self._emulator, "icmp"))
        if not flows:
            print("No flow carries ICMP. Add one with `cluspr flows add NODE NODE --protocol icmp`.")
        for flow in flows:
            times_ms = ping(self._emulator, flow["src"], flow["dst"], 1, 1)
            print(f"{flow['src']!r} -> {flow['dst']!r}: {f'{times_ms[0]:.1f} ms' if times_ms else 'no answer'}")

    do_pingallfull = do_pingpair = do_pingpairfull = do_pingall

    def _iperf(
        self, hosts: Sequence[object] = (), l4Type: str = "TCP", udpBw: str = "10M", seconds: float = _IPERF_S
    ) -> str:
        nodes = list(self._datapath.hosts)
        names = [str(host) for host in hosts] or [nodes[0], nodes[-1]]
        if len(names) != 2:
            raise InputError("iperf takes two nodes")
        if not (rate := re.fullmatch(r"(\d+\.?\d*)([kmg]?)", udpBw.lower())):
            raise InputError(f"{udpBw!r} is no rate such as 10M")
        udp_mbps = float(rate[1]) * _RATE_UNITS_MBPS[rate[2]] if l4Type == "UDP" else None
        print(f"*** Iperf: testing {l4Type} bandwidth between {names[0]} and {names[1]}", flush=True)
        return f"{iperf(self._emulator, names[0], names[1], seconds, udp_mbps):.3g} Mbits/sec"

    def _address_for(self, word: str) -> str:
        """As in Mininet, h7 stands for its address. A node's id could be any word, so /etc/hosts resolves those."""
        host = None if word in self._datapath.hosts else self.mn.nameToNode.get(word)
        return (host.IP() if isinstance(host, TestbedHost) else None) or word

    def _fault(self, words: list[str]) -> None:
        with suppress(SystemExit):  # It has printed what was wrong.
            self._faults.main(words, prog_name="")

    def _choose(self, line: str, names: int, command: object, **actions: str) -> None:
        """Mininet's words for our actions."""
        *words, verb = shlex.split(line) or [""]
        if len(words) == names and verb in actions:
            self._fault([actions[verb], "--", *words])
        else:
            print(command.__doc__)


def _first_word(line: str) -> tuple[str, str]:
    """A line's first word, which may be in quotes, and the rest."""
    parts = re.fullmatch(r"""\s*(?:"([^"]*)"|'([^']*)'|(\S*))\s*(.*)""", line, re.DOTALL)
    assert parts
    return parts[1] or parts[2] or parts[3] or "", parts[4].rstrip()


@contextmanager
def _own_interrupt() -> Iterator[None]:
    def interrupt(*_: object) -> None:
        raise _CommandInterrupted

    before = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is interrupt:  # SIGTERM replaces it, to protect the clean-up
            signal.signal(signal.SIGINT, before)


@contextmanager
def _keys_one_by_one() -> Iterator[int | None]:
    """Yield the terminal's descriptor. Lines from a pipe are further commands, and not for the one that runs."""
    if not sys.stdin.isatty():
        yield None
        return
    keyboard = sys.stdin.fileno()
    before = termios.tcgetattr(keyboard)
    during = list(before)
    during[tty.LFLAG] &= ~termios.ICANON
    termios.tcsetattr(keyboard, termios.TCSANOW, during)
    try:
        yield keyboard
    finally:
        termios.tcsetattr(keyboard, termios.TCSANOW, before)
