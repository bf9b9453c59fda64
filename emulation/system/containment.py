"""Makes sure that a run leaves nothing behind, however it ends.

The command runs inside a PID namespace. When its first process ends, even by SIGKILL, the kernel ends every
other one, and the network namespaces, bridges and interfaces go with them. In a script, a janitor process does that.
"""

import fcntl
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from emulation.system.namespaces import CLONE_NEWNS, CLONE_NEWPID, CLONE_NEWUTS, NetworkNamespace, system_call, unshare
from emulation.system.scheduling import favour

_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
_RUN_ROOT, _RUN_PREFIX, _RUN_MARKER = Path("/run"), "cluspr-", "made-by-cluspr-testbed"
_PR_SET_PDEATHSIG = 1
_MS_REC_SLAVE = 0x4000 | 0x80000
_SI_KERNEL = 0x80
_ECHO_S = 0.3  # A signal to a whole process group comes here several times, as sudo and our parents pass theirs on.


def contain() -> None:
    """Return in a new process inside the namespace. The calling one waits, and exits with its status.

    Call this before starting any thread.
    """
    sys.stdout.flush()
    caller = os.pidfd_open(os.getpid())
    unshare(CLONE_NEWPID)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS | {signal.SIGCHLD})
    if first := os.fork():
        status = _wait_for(first)
        _remove_abandoned_directories()
        os._exit(status)
    system_call("prctl", _PR_SET_PDEATHSIG, signal.SIGKILL)
    if select.select([caller], [], [], 0)[0]:  # it died before the line above took effect
        os._exit(1)
    os.close(caller)
    unshare(CLONE_NEWNS)
    system_call("mount", None, b"/", None, _MS_REC_SLAVE, None)
    system_call("mount", b"proc", b"/proc", b"proc", 0, None)
    if worker := os.fork():
        os._exit(_wait_for(worker))
    for number in _STOP_SIGNALS:
        signal.signal(number, _interrupt_once)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _wait_for(child: int) -> int:
    """Pass signals on to a child and reap orphans, until it ends."""
    favour(os.getpid(), niceness=-20)  # or a signal passed on late would count as a second one
    while True:
        received = signal.sigwaitinfo(_STOP_SIGNALS | {signal.SIGCHLD})
        if received.si_signo == signal.SIGCHLD:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == child:
                    return os.WEXITSTATUS(ended[1]) if os.WIFEXITED(ended[1]) else 1
        elif received.si_signo != signal.SIGINT or received.si_code != _SI_KERNEL:  # a terminal tells all of us
            os.kill(child, received.si_signo)


def _interrupt_once(*_: object) -> None:
    """The first signal lets the run save its results and clean up. After a second, the namespace does the cleaning."""
    first_at = time.monotonic()

    def end_at_once(*_: object) -> None:
        if time.monotonic() - first_at > _ECHO_S:
            with suppress(OSError):  # It also shows the cursor, which the progress display hides.
                os.write(2, b"\x1b[?25h" * os.isatty(2) + b"\ncluspr-testbed: interrupted again, so ended at once\n")
            os._exit(1)

    for number in _STOP_SIGNALS:
        signal.signal(number, end_at_once if number != signal.SIGHUP else lambda *_: None)
    raise KeyboardInterrupt


@contextmanager
def run_directory() -> Iterator[Path]:
    """A private folder for sockets and logs. It is locked while in use, so a killed run's can be told apart."""
    _remove_abandoned_directories()
    directory = Path(tempfile.mkdtemp(prefix=_RUN_PREFIX, dir=_RUN_ROOT))
    lock = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        (directory / _RUN_MARKER).touch()
        yield directory
    finally:
        shutil.rmtree(directory, ignore_errors=True)
        os.close(lock)


@contextmanager
def janitor_watching(directory: Path) -> Iterator[NetworkNamespace]:
    """Yield the caller's own network, with a new badge.

    What is started in it is ended, and the folder removed, when the block or this process ends.
    """
    with closing(NetworkNamespace.create(CLONE_NEWUTS)) as home:
        assert home.badge is not None
        owner = os.pidfd_open(os.getpid())
        arguments = map(str, (Path(__file__).with_name("janitor.py"), os.getpid(), owner, home.badge, directory))
        try:
            janitor = subprocess.Popen(
                [sys.executable, "-I", "-S", *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[owner, home.badge],
                start_new_session=True,
            )
        finally:
            os.close(owner)
        try:
            yield home
        finally:
            janitor.communicate(b"\n")


def _remove_abandoned_directories() -> None:
    for marker in list(_RUN_ROOT.glob(f"{_RUN_PREFIX}*/{_RUN_MARKER}")):
        with suppress(OSError):
            lock = os.open(marker.parent, os.O_RDONLY)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(marker.parent)
            finally:
                os.close(lock)


def end_processes(processes: Iterable["subprocess.Popen[Any]"]) -> None:
    """Kill and reap processes that we started."""
    started = list(processes)
    for process in started:
        process.kill()
    for process in started:
        process.wait()


def last_lines(log: Path, count: int = 5) -> str:
    """The end of a log, for an error message: the log itself goes away with the run."""
    try:
        return "\n".join(log.read_text(errors="replace").splitlines()[-count:])
    except OSError:
        return ""
