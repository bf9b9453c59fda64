"""A process that outlives a testbed for just long enough to end all that the testbed started.

A script or a notebook cannot be moved into a PID namespace, as the command is (see containment.py). So a testbed's
processes share a UTS namespace, which serves only as a badge: children inherit it, and daemons keep it.

This file is run as a program, with the standard library only: janitor.py OWNER_PID OWNER_PIDFD BADGE_FD FOLDER
"""

import os
import select
import shutil
import signal
import sys
import time
from contextlib import suppress

_PATIENCE_S = 30


def _kill_wearers(badge: os.stat_result, owner: str) -> int:
    """Send SIGKILL to each process in the namespace, and return how many there were."""
    killed = 0
    for pid in os.listdir("/proc"):
        if pid.isdecimal() and pid != owner:
            with suppress(OSError):
                # Taken before the check, so that the signal cannot reach a later process of the same number.
                process = os.pidfd_open(int(pid))
                try:
                    if os.path.samestat(os.stat(f"/proc/{pid}/ns/uts"), badge):
                        signal.pidfd_send_signal(process, signal.SIGKILL)
                        killed += 1
                finally:
                    os.close(process)
    return killed


def main(owner: str, owner_descriptor: str, badge_descriptor: str, folder: str) -> None:
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, signal.SIG_IGN)
    end = select.poll()
    for descriptor in int(owner_descriptor), sys.stdin.fileno():
        end.register(descriptor, select.POLLIN)
    end.poll()
    badge = os.fstat(int(badge_descriptor))
    # Otherwise it would mark strangers, or /proc would give the numbers of another PID namespace.
    if not os.path.samestat(os.stat("/proc/self/ns/uts"), badge) and os.readlink("/proc/self") == str(os.getpid()):
        deadline = time.monotonic() + _PATIENCE_S
        while _kill_wearers(badge, owner) and time.monotonic() < deadline:
            time.sleep(0.01)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
