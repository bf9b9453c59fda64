"""Starts NF instances by forking a process that has the runtime loaded, which is far quicker than starting Python.

Usage: python -m nf_containers.fork_server SOCKET_FD PADDING

Each message on the socket is a JSON object with `arguments`, `environment` and `folder`, and carries three descriptors:
a network namespace, the control socket and a file for output. The answer is the instance's process id, with a pidfd.
"""

import ctypes
import gc
import json
import os
import signal
import socket
import sys
import tomllib  # noqa: F401 (an instance with a config file would import it)
import traceback
from contextlib import suppress
from typing import Any, NoReturn

from nf_containers.__main__ import main as run_instance
from nf_containers.runtime.catalogue import load_built_in_functions

_CLONE_NEWNET = 0x40000000
_MAX_REQUEST_BYTES = 1 << 20
_setns = ctypes.CDLL(None, use_errno=True).setns


def serve(requests: socket.socket) -> None:
    """Returns when the other end closes. The instances run on."""
    load_built_in_functions()
    gc.freeze()  # A collection in an instance would otherwise copy every page that it shares with us.
    signal.signal(signal.SIGCHLD, _reap)
    while (received := socket.recv_fds(requests, _MAX_REQUEST_BYTES, 3))[0]:
        message, descriptors, _, _ = received
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGCHLD})  # Until we have the pidfd, the id must stay taken.
        _reap()
        if not (pid := os.fork()):
            requests.close()
            _become_instance(json.loads(message), *descriptors)
        handle = os.pidfd_open(pid)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGCHLD})
        socket.send_fds(requests, [b"%d" % pid], [handle])
        for descriptor in *descriptors, handle:
            os.close(descriptor)


def _reap(*_: object) -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _become_instance(request: dict[str, Any], namespace: int, control: int, output: int) -> NoReturn:
    status = 1
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGCHLD})
        os.setpgid(0, 0)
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
