"""Started by `Generator` as `python -m emulation.measure.senders.generator packets|connections DESCRIPTOR`."""

import os
import signal
import sys
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection


def _leave_real_time(*_: object) -> None:
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


if __name__ == "__main__":
    signal.signal(signal.SIGXCPU, _leave_real_time)
    control = Connection(os.dup(int(sys.argv[2])))  # the copy has a low number, as select() needs
    with suppress(EOFError, ConnectionError):  # the testbed has gone
        import_module(f"{__package__}.{sys.argv[1]}").serve(control)
