"""The controller's handle on the engine's process. Its calls block, which under eventlet lets everything else run."""

import pickle
import socket
import threading
from contextlib import suppress
from typing import Any

from cluspr.algorithms import OFFLINE, ONLINE
from cluspr.errors import ClusprError, InputError, unknown
from controller.engine.launching import launch
from controller.messages import Decide, Decision, Setup

_TIMEOUT_S = 600


class EngineProcess:
    """`own_algorithm` is the one algorithm, besides those built in, whose code may be loaded."""

    def __init__(self, own_algorithm: str | None = None) -> None:
        self._allowed = list(dict.fromkeys([*ONLINE, *filter(None, [own_algorithm])]))
        self._lock = threading.Lock()
        self._start()

    def check(self, setup: Setup) -> float:
        """Returns the algorithm's slot in seconds. Raises InputError if it or its options are wrong."""
        self._require_allowed(setup.algorithm)
        with self._lock:
            self._revive()
            try:
                return self._call("check", setup)
            except InputError as error:
                raise InputError(f"{'options' if setup.options else 'algorithm'}: {error}") from None

    def decide(self, question: Decide) -> Decision:
        with self._lock:
            self._revive()
            try:
                if question.setup:  # a state file may name any algorithm
                    self._require_allowed(question.setup.algorithm)
                return self._call("decide", question)
            except ClusprError as error:
                return Decision(error=str(error))

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._stream.close()
        self._socket.close()

    def _require_allowed(self, name: str) -> None:
        if name in OFFLINE:
            raise InputError(f"algorithm: {name} is an offline algorithm; send its plan along with the flows")
        if name not in self._allowed:
            advice = "to run your own, start the controller with CLUSPR_ALGORITHM set to it"
            raise InputError(f"algorithm: {unknown('algorithm', name, self._allowed)} ({advice})")

    def _revive(self) -> None:
        """A process that died while idle should cost no flow its decision."""
        if self._process.poll() is not None:
            self.close()
            self._start()

    def _start(self) -> None:
        self._process, descriptor = launch()
        ours = socket.socket(fileno=descriptor)
        ours.settimeout(_TIMEOUT_S)
        self._socket, self._stream = ours, ours.makefile("rwb")

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            self._stream.write(pickle.dumps((method, arguments)))
            self._stream.flush()
            answer, error = pickle.load(self._stream)
        except (OSError, EOFError, pickle.UnpicklingError) as failure:
            self.close()
            self._start()
            what = f"took more than {_TIMEOUT_S} s" if isinstance(failure, TimeoutError) else "ended"
            raise ClusprError(f"the engine's process {what}, and has been restarted") from None
        if error is not None:
            raise InputError(error)
        return answer
