"""What `--hold` does."""

import os
import signal
import stat
import sys

from emulation.debug.prompt import Prompt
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
        Prompt(emulator)
    except KeyboardInterrupt:
        print()
