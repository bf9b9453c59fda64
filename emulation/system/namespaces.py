"""Linux namespaces. Each thread has its own network namespace, which its sockets and children inherit."""

import ctypes
import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError

CLONE_NEWNS = 0x00020000
CLONE_NEWUTS = 0x04000000
CLONE_NEWPID = 0x20000000
CLONE_NEWNET = 0x40000000

_libc = ctypes.CDLL(None, use_errno=True)


def system_call(name: str, *arguments: object) -> None:
    """Call a libc function that Python 3.11's `os` lacks."""
    if getattr(_libc, name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


def unshare(flags: int) -> None:
    with _explaining_refusal():
        system_call("unshare", flags)


@contextmanager
def _explaining_refusal() -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise ClusprError(
            "this root may not create namespaces. If this is a container, start it with --privileged."
        ) from error


def run(command: Sequence[str], *, stdin: str = "", environment: dict[str, str] | None = None) -> str:
    """Run a tool in the calling thread's namespace, and return its output. Raises ClusprError if it fails."""
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, check=False, env=environment, process_group=0
    )
    if done.returncode:
        raise ClusprError(f"{' '.join(command)[:200]} failed: {(done.stderr or done.stdout).strip()[-1000:]}")
    return done.stdout


class NetworkNamespace:
    """A handle on a namespace that has no name, and so goes away with its last process and handle.

    `badge` is the UTS namespace that is entered along with it, by which janitor.py knows a testbed's processes.
    """

    def __init__(self, descriptor: int, badge: int | None = None) -> None:
        self.descriptor, self.badge = descriptor, badge

    @classmethod
    def of(cls, process: int | str = "thread-self") -> "NetworkNamespace":
        return cls(*(os.open(f"/proc/{process}/ns/{kind}", os.O_RDONLY) for kind in ("net", "uts")))

    @classmethod
    def create(cls, kind: int = CLONE_NEWNET) -> "NetworkNamespace":
        """A new network with the calling thread's badge or, for CLONE_NEWUTS, its network with a new badge."""
        with _returning():
            unshare(kind)
            return cls.of()

    @contextmanager
    def entered(self) -> Iterator[None]:
        with _returning():
            self._enter()
            yield

    def run(self, command: Sequence[str], *, stdin: str = "") -> str:
        with self.entered():
            return run(command, stdin=stdin)

    def spawn(self, command: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        """Start a process in a group of its own, so that Ctrl-C reaches only us, and we end it in order."""
        with self.entered():
            return subprocess.Popen(command, **{"stdin": subprocess.DEVNULL, "process_group": 0, **options})

    def configure(self, settings: dict[str, int]) -> None:
        """Set this namespace's own values under /proc/sys/net, where the kernel has them."""
        with self.entered():
            for name, value in settings.items():
                if (setting := Path("/proc/sys/net", name)).exists():
                    setting.write_text(str(value))

    def close(self) -> None:
        os.close(self.descriptor)
        if self.badge is not None:
            os.close(self.badge)

    def _enter(self) -> None:
        system_call("setns", self.descriptor, CLONE_NEWNET)
        if self.badge is not None:
            system_call("setns", self.badge, CLONE_NEWUTS)


@contextmanager
def _returning() -> Iterator[None]:
    with closing(NetworkNamespace.of()) as home:
        try:
            yield
        finally:
            with _explaining_refusal():
                home._enter()


# Router solicitations and the like would be traffic that nobody asked for.
WITHOUT_IPV6 = {"ipv6/conf/all/disable_ipv6": 1, "ipv6/conf/default/disable_ipv6": 1}
