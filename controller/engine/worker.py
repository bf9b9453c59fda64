"""The engine's process. It takes pickled requests from its parent over a private socket, and ends with its parent."""

import os
import pickle
import select
import socket
import sys
import threading
import time
import traceback
from typing import Any

from cluspr.errors import InputError
from cluspr.model import Flow, Instance, Route
from controller.engine.decider import Decider, live_algorithm
from controller.messages import Decide, Decision, Setup
from controller.network.outage import Outage

# How long rules get the processor to themselves before an algorithm's background work starts.
_QUIET_S = 0.05

_Placed = dict[str, tuple[Flow, Route]]


class _Worker:
    def __init__(self) -> None:
        self._decider: Decider | None = None
        self._setup: Setup | None = None
        self._placed: _Placed = {}

    def check(self, setup: Setup) -> float:
        """Returns the algorithm's slot. A trial decision gets imports and compilation done before a flow waits."""
        slot_s = live_algorithm(setup.algorithm, setup.options).slot_s
        if setup.nf_types:
            kind = setup.nf_types[0]
            trial = Flow("trial", setup.nodes[0].id, setup.nodes[-1].id, (kind.name,), kind.rate_mbps / 10)
            try:
                Decider(setup).decide(Decide(setup, Outage(), {}, {}, (trial,)))
            except Exception:  # a real flow will show it, and carry the message
                traceback.print_exc()
        return slot_s

    def set_up(self, setup: Setup) -> None:
        self._setup, self._decider, self._placed = setup, None, {}

    def decide(
        self, outage: Outage, instances: dict[str, Instance], changed: _Placed, gone: list[str], flows: tuple[Flow, ...]
    ) -> Decision:
        assert self._setup is not None
        self._placed.update(changed)
        for name in gone:
            del self._placed[name]
        self._decider = self._decider or Decider(self._setup)
        return self._decider.decide(Decide(self._setup, outage, instances, self._placed, flows))

    def background(self) -> None:
        try:
            if self._decider:
                self._decider.background()
        except Exception:
            traceback.print_exc()
            self._decider = None


def _end_with_parent(parent: int) -> None:
    # End of file would tell too, but not while an algorithm is at work.
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def main() -> None:
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    connection = socket.socket(fileno=int(sys.argv[1]))
    connection.setblocking(True)  # eventlet made it otherwise
    stream = connection.makefile("rwb")
    worker = _Worker()
    try:
        while True:
            method, arguments = pickle.load(stream)
            try:
                answer: tuple[Any, str | None] = getattr(worker, method)(*arguments), None
            except InputError as error:
                answer = None, str(error)
            except Exception as error:
                traceback.print_exc()
                answer = None, f"{type(error).__name__}: {error}"
            stream.write(pickle.dumps(answer))
            stream.flush()
            if not select.select([connection], [], [], _QUIET_S)[0]:
                worker.background()
    except (EOFError, OSError):
        os._exit(0)


if __name__ == "__main__":
    main()
