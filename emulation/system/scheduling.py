"""Puts what packets wait for ahead of everything else on the machine."""

import os
import resource
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_LINKS_PRIORITY, _NF_PRIORITY = 2, 1
_LONGEST_NF_TURN_US = 200_000


def prioritise(thread_id: int) -> None:
    """For the two threads that every frame passes: the highest priority that the machine allows."""
    favour(thread_id, niceness=-20)
    _make_real_time(thread_id, _LINKS_PRIORITY)


def prioritise_nf(pid: int) -> None:
    """A packet never waits for iperf or the controller. An NF that hangs gets SIGXCPU, and then leaves real time."""
    favour(pid)
    with suppress(PermissionError, ProcessLookupError, FileNotFoundError):
        resource.prlimit(pid, resource.RLIMIT_RTTIME, (_LONGEST_NF_TURN_US, resource.RLIM_INFINITY))
        # Its control thread too, which would otherwise be pre-empted while it holds the interpreter's lock.
        for thread_id in os.listdir(f"/proc/{pid}/task"):
            _make_real_time(int(thread_id), _NF_PRIORITY)


def _make_real_time(thread_id: int, priority: int) -> None:
    with suppress(PermissionError):
        os.sched_setscheduler(thread_id, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))


def favour(thread_id: int, niceness: int = -10) -> None:
    """A larger share of the processors, short of real time."""
    with suppress(PermissionError, ProcessLookupError):
        os.setpriority(os.PRIO_PROCESS, thread_id, niceness)


def run_in_bursts(thread_id: int, niceness: int) -> None:
    """For a thread whose every turn is costly: it does not pre-empt the sender of a burst at its first message."""
    with suppress(PermissionError):
        os.sched_setscheduler(thread_id, os.SCHED_BATCH, os.sched_param(0))
    favour(thread_id, niceness)


@contextmanager
def processors_awake() -> Iterator[None]:
    """Idle cores poll instead of halting. In a busy host's virtual machine, a halted one takes milliseconds to wake.

    The kernel drops the request when the file closes, so it cannot outlive this process.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            request = os.open("/dev/cpu_dma_latency", os.O_WRONLY)
            stack.callback(os.close, request)
            os.write(request, struct.pack("i", 0))
        yield
