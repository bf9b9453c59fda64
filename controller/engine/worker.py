"""The engine's process. It takes pickled requests from its parent over a private socket, and ends with its parent."""

import gc
import os
import pickle
import select
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cluspr.algorithms import ONLINE, online_algorithm
from cluspr.errors import InputError
from controller.engine.launching import ENGINE_NICENESS

if TYPE_CHECKING:
    from controller.engine.decider import Decider

# How long rules get the processor to themselves before an algorithm's background work starts.
_QUIET_S = 0.05


def _end_with_parent(parent: int) -> None:
    # End of file would tell too, but not while an algorithm is at work.
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _load() -> "Decider":
    """With the libraries of the built-in algorithms, which the controller would otherwise wait for."""
    gc.disable()  # loading makes many objects, and no garbage
    from controller.engine.decider import Decider

    if (os.environ.get("CLUSPR_ALGORITHM") or "icluspr") in ONLINE:
        with suppress(Exception):  # the first request will meet it again, and carry the message
            import_module("scipy.sparse.csgraph")
            online_algorithm("icluspr")
    gc.freeze()
    gc.enable()
    return Decider()


def main() -> None:
    os.nice(max(0, ENGINE_NICENESS - os.nice(0)))
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    connection = socket.socket(fileno=int(sys.argv[1]))
    connection.setblocking(True)  # eventlet made it otherwise
    stream = connection.makefile("rwb")
    decider = _load()
    try:
        while True:
            method, arguments = pickle.load(stream)
            try:
                answer: tuple[Any, str | None] = getattr(decider, method)(*arguments), None
            except InputError as error:
                answer = None, str(error)
            except Exception as error:
                traceback.print_exc()
                answer = None, f"{type(error).__name__}: {error}"
            stream.write(pickle.dumps(answer))
            stream.flush()
            if not select.select([connection], [], [], _QUIET_S)[0]:
                decider.background()
    except (EOFError, OSError):
        os._exit(0)


if __name__ == "__main__":
    main()
