"""How busy and how large a program is, and its priority. Each covers all the processes that descend from it."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_NICENESS = -15
_REVIEW_S = 1.0
_BUSY_SHARE, _CALM_SHARE = 0.5, 0.3  # of one processor


class Priority:
    """Packets should not wait for iperf or the controller, so the program runs in real time, as instances do.

    A busy one would starve the machine there. It has a large ordinary share until it calms down.
    """

    def __init__(self, pid: int) -> None:
        self._pid = pid
        for thread in _threads(pid):
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, int(thread.name), _NICENESS)
                # Linux may share the processors among sessions first, and the program has one of its own.
                if os.getsid(int(thread.name)) != os.getsid(0):
                    Path("/proc", thread.name, "autogroup").write_text(str(_NICENESS))
        self._set_real_time(True)

    def review(self) -> float:
        """Returns when to call it again, in seconds."""
        if (elapsed_s := time.monotonic() - self._reviewed_s) < _REVIEW_S:
            return _REVIEW_S - elapsed_s
        before_s = self._used_s
        self._measure()
        share = (self._used_s - before_s) / elapsed_s
        if share > _BUSY_SHARE if self._is_real_time else share < _CALM_SHARE:
            self._set_real_time(not self._is_real_time)
        return _REVIEW_S

    def _set_real_time(self, is_real_time: bool) -> None:
        policy, priority = (os.SCHED_RR, 1) if is_real_time else (os.SCHED_OTHER, 0)
        threads = list(_threads(self._pid))
        for thread in threads:
            with suppress(OSError):
                os.sched_setscheduler(int(thread.name), policy | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
        self._is_real_time, self._processes = is_real_time, {str(thread.parent.parent / "stat") for thread in threads}
        self._measure()

    def _measure(self) -> None:
        self._reviewed_s = time.monotonic()
        self._used_s = sum(_status(path)[1] for path in self._processes) / os.sysconf("SC_CLK_TCK")


def activity(pid: int) -> tuple[int, bool, bool]:
    """Processor time in ticks, whether a thread runs or waits for a disk, and whether a socket is open."""
    ticks, is_running = 0, False
    for thread in _threads(pid):
        state, used = _status(str(thread / "stat"))
        ticks += used
        is_running |= state in (b"R", b"D")
    has_socket = any(target.startswith("socket:") for each in family(pid) for target in descriptors(each).values())
    return ticks, is_running, has_socket


def family(pid: int) -> list[int]:
    """The process, and then its descendants, generation by generation."""
    processes = [pid]
    for process in processes:
        with suppress(OSError):
            for thread in os.listdir(f"/proc/{process}/task"):
                processes += map(int, _content(f"/proc/{process}/task/{thread}/children").split())
    return processes


def descriptors(pid: int) -> dict[int, str]:
    """What each of its open files is."""
    targets = {}
    with suppress(OSError):
        for name in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                targets[int(name)] = os.readlink(f"/proc/{pid}/fd/{name}")
    return targets


def is_stopped(pid: int) -> bool:
    """By a signal. One that a debugger holds is not."""
    return _status(f"/proc/{pid}/stat")[0] == b"T"


def resident_bytes(pid: int) -> int:
    return int((_content(f"/proc/{pid}/statm") or b"0 0").split()[1]) * os.sysconf("SC_PAGE_SIZE")


def shared_out_bytes(pid: int) -> int:
    """A page that several processes share counts in equal parts."""
    return int((_content(f"/proc/{pid}/smaps_rollup").partition(b"Pss:")[2] or b"0").split()[0]) * 1024


def _content(path: str) -> bytes:
    """Of a file in /proc. It is empty if the process has gone."""
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        return file.read()
    return b""


def _status(path: str) -> tuple[bytes, int]:
    """The state and the ticks in a `stat` file of /proc."""
    with suppress(IndexError):
        fields = _content(path).rpartition(b")")[2].split()
        return fields[0], int(fields[11]) + int(fields[12])
    return b"", 0


def _threads(pid: int) -> Iterator[Path]:
    """Each thread's folder in /proc."""
    for process in family(pid):
        with suppress(OSError):
            yield from Path(f"/proc/{process}/task").iterdir()
