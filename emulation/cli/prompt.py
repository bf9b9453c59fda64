"""Mininet's prompt, for `--hold`."""

import os
import signal
import stat
import sys
from collections.abc import Callable

from mininet.cli import CLI
from mininet.log import setLogLevel

from cluspr.errors import ClusprError
from emulation.emulator import Emulator


def hold_open(emulator: Emulator) -> None:
    """Return when the user leaves the prompt or, with nothing on standard input, sends a signal."""
    print(f"Live map: {emulator.client.url}/   NF logs: {emulator.instances.log_directory}")
    try:
        if not sys.stdin.isatty() and stat.S_ISCHR(os.fstat(0).st_mode):
            print("Holding until SIGINT or SIGTERM.", flush=True)
            while True:
                signal.pause()
        print("Ctrl-D ends the run. In another terminal, `cluspr-testbed --help` lists what you can do to it.")
        setLogLevel("output")
        _Prompt(emulator)
    except KeyboardInterrupt:
        print()


class _Prompt(CLI):
    def __init__(self, emulator: Emulator) -> None:
        self._datapath = emulator.datapath
        super().__init__(emulator.datapath.mininet)

    @classmethod
    def initReadline(cls) -> None:
        """Keep no history file: it would be root's, and left behind."""

    def run(self) -> None:
        """Unlike Mininet's, this one ends on Ctrl-C at the prompt."""
        self.cmdloop()

    def onecmd(self, line: str) -> object:
        """While a command runs, Ctrl-C interrupts only that command."""
        ending = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            return super().onecmd(line)
        except KeyboardInterrupt:
            if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:  # it was SIGTERM or SIGHUP
                raise
            print("\nInterrupt")
        except ClusprError as error:
            print(error)
        finally:
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                signal.signal(signal.SIGINT, ending)
        return None

    def waitForNode(self, node: object) -> None:
        # Mininet's own passes any interrupt on to the command, and would so swallow SIGTERM.
        super().waitForNode(node)
        if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            raise KeyboardInterrupt

    def do_link(self, line: str) -> None:
        """Cut or restore a link. Usage: link s1 s2 down|up"""
        self._choose(line, 2, self.do_link, down=self._datapath.cut_link, up=self._datapath.restore_link)

    def do_switch(self, line: str) -> None:
        """Kill or restore a switch. Usage: switch s1 stop|start"""
        self._choose(line, 1, self.do_switch, stop=self._datapath.kill_switch, start=self._datapath.restore_switch)

    def do_dpctl(self, line: str) -> None:
        """Run ovs-ofctl on all switches. Usage: dpctl dump-flows"""
        super().do_dpctl(f"{line} -OOpenFlow13" if line.strip() else line)

    @staticmethod
    def _choose(line: str, names: int, command: object, **actions: Callable[..., None]) -> None:
        *words, verb = line.split() or [""]
        if len(words) == names and verb in actions:
            actions[verb](*words)
        else:
            print(command.__doc__)
