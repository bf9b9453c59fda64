"""Starts NF instances from spare processes that have the runtime loaded, which is far quicker than starting Python.

Usage: python -m nf_containers.fork_server SOCKET_FD PADDING

Each message on the socket is a JSON object with `arguments`, `environment` and `folder`, and carries three descriptors:
a network namespace, the control socket and a file for output. The answer is the instance's process id, with a pidfd.
"""

import ctypes
import gc
import json
import os
import select
import signal
import socket
import sys
import tomllib  # noqa: F401 (an instance with a config file would import it)
import traceback
from contextlib import suppress
from typing import Any, NoReturn

from nf_containers.__main__ import main as run_instance
from nf_containers.__main__ import make_parser
from nf_containers.runtime.catalogue import load_built_in_functions, nf_names
from nf_containers.runtime.function import NetworkFunction
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.settings import Limits, Settings

_SPARES = 6  # more than a chain of all five takes
_REFILL_AFTER_MS = 50  # While some are left, the flow that took one has the processor first.
_LEAST_NICENESS = -10  # The server may be favoured more, but not a user's code or program.
_CLONE_NEWNET = 0x40000000
_MAX_REQUEST_BYTES = 1 << 20
_setns = ctypes.CDLL(None, use_errno=True).setns


def serve(requests: socket.socket) -> None:
    """Keep up the number of spares, which take the requests. Returns when the other end closes."""
    load_built_in_functions()
    _rehearse()
    gc.freeze()  # A collection in an instance would otherwise copy every page that it shares with us.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The kernel reaps them.
    watch = select.poll()
    watch.register(requests, 0)
    spares: set[int] = set()  # for each, a pipe that closes when it is taken or dies
    while True:
        while len(spares) < _SPARES:
            ours, theirs = os.pipe()
            if not os.fork():
                for descriptor in ours, *spares:
                    os.close(descriptor)
                _wait_as_spare(requests, theirs)
            os.close(theirs)
            spares.add(ours)
            watch.register(ours, 0)
        timeout_ms = None
        while spares and (events := watch.poll(timeout_ms)):
            for descriptor, _ in events:
                if descriptor not in spares:
                    return
                spares.remove(descriptor)
                watch.unregister(descriptor)
                os.close(descriptor)
            timeout_ms = _REFILL_AFTER_MS


def _rehearse() -> None:
    """A forked process copies each page when it first touches it. That is most of a start, so a spare does it early."""
    make_parser().parse_args(["nat", "--interface=none", "--number=1", "--rate-mbps=1", "--delay-ms=0"])
    json.loads(json.dumps(dict(os.environ)))
    with suppress(ValueError):  # A user's broken folder is for the instance to report.
        nf_names()
    Instance(NetworkFunction(Settings()), Limits(Settings()), 1, 0, len).stats()


def _wait_as_spare(requests: socket.socket, while_spare: int) -> NoReturn:
    try:
        _rehearse()
        message, descriptors, _, _ = socket.recv_fds(requests, _MAX_REQUEST_BYTES, 3)
        if message:
            os.setpgid(0, 0)
            socket.send_fds(requests, [b"%d" % os.getpid()], [handle := os.pidfd_open(os.getpid())])
            requests.close()
            os.close(handle)
            os.close(while_spare)
            _become_instance(json.loads(message), *descriptors)
    finally:
        os._exit(0)


def _become_instance(request: dict[str, Any], namespace: int, control: int, output: int) -> NoReturn:
    status = 1
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        os.setpriority(os.PRIO_PROCESS, 0, max(os.getpriority(os.PRIO_PROCESS, 0), _LEAST_NICENESS))
        os.dup2(output, 1)
        os.dup2(output, 2)
        if _setns(namespace, _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "cannot enter the NF host's network namespace")
        os.close(output)
        os.close(namespace)
        os.set_inheritable(control, False)
        with suppress(OSError):
            os.chdir(request["folder"])
        if os.environ != request["environment"]:
            os.environ.clear()
            os.environ.update(request["environment"])
        sys.argv[1:] = [*request["arguments"], f"--control-fd={control}"]
        _show_as([sys.executable, "-m", "nf_containers", *sys.argv[1:]])
        status = run_instance()
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else 1
        if isinstance(ending.code, str):
            print(ending.code, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)


def _show_as(command: list[str]) -> None:
    """Overwrite our command line, padding included, so that `ps` tells the instances apart."""
    with suppress(OSError), open("/proc/self/stat", "rb") as stat, open("/proc/self/mem", "r+b", 0) as memory:
        start, end = map(int, stat.read().rpartition(b")")[2].split()[45:47])
        memory.seek(start)
        memory.write(b"\0".join(map(os.fsencode, command))[: end - start - 1].ljust(end - start, b"\0"))


if __name__ == "__main__":
    with suppress(ConnectionError):
        serve(socket.socket(fileno=int(sys.argv[1])))
