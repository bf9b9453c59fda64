"""Runs the logic in real time: steps it when something happens, and delivers its messages."""

import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from eventlet import tpool

from controller.engine.process import EngineProcess
from controller.logic import Controller
from controller.messages import Decide
from controller.network.messages import SwitchMessage
from controller.state.store import StoreError

_log = logging.getLogger("controller")


class Service:
    """Its threads are eventlet's. None of them yields inside the logic, so the logic needs no lock."""

    def __init__(self, logic: Controller, engine: EngineProcess, send: Callable[[SwitchMessage], None]) -> None:
        self.logic, self.engine, self._send = logic, engine, send
        self._woken = threading.Event()
        self._next_step_at = 0.0
        self._questions: queue.Queue[Decide] = queue.Queue()
        self._waiting: dict[threading.Event, Callable[[], bool]] = {}

    def start(self) -> None:
        for job in self._keep_time, self._consult_engine:
            threading.Thread(target=job, daemon=True).start()

    def wake(self) -> None:
        """Step soon. Events that come before then are dealt with together."""
        self._woken.set()

    def step(self) -> None:
        """Step now. When this returns, all changes so far are in the state file."""
        with _or_exit():
            for message in self.logic.step(time.monotonic()):
                if isinstance(message, Decide):
                    self._questions.put(message)
                else:
                    self._send(message)
            for waiter, condition in list(self._waiting.items()):
                if condition():
                    waiter.set()
            if self.logic.wake_at(time.monotonic()) < self._next_step_at:  # a slot's end, say
                self.wake()

    def acknowledge(self) -> None:
        """Step, and return once the changes are on the disk."""
        self.step()
        if self.logic.store.synced:
            with _or_exit():
                tpool.execute(self.logic.store.sync)  # meanwhile the engine decides, and switches get their rules

    def wait_for(self, condition: Callable[[], bool], timeout_s: float) -> None:
        if timeout_s and not condition():
            waiter = threading.Event()
            self._waiting[waiter] = condition
            try:
                waiter.wait(timeout_s)
            finally:
                del self._waiting[waiter]

    def _keep_time(self) -> None:
        while True:
            self._woken.clear()
            self._next_step_at = 0
            self.step()
            now = time.monotonic()
            self._next_step_at = self.logic.wake_at(now)
            self._woken.wait(max(0.001, self._next_step_at - now))

    def _consult_engine(self) -> None:
        while True:
            question = self._questions.get()
            with _or_exit():
                decision = self.engine.decide(question)
                self.logic.decided(question, decision, time.monotonic())
            self.step()


@contextmanager
def _or_exit() -> Iterator[None]:
    """Going on from a step that half happened could break promises. Stopping cannot: the switches keep forwarding."""
    try:
        yield
    except Exception as error:
        advice = "Traffic goes on, and a restart takes up every acknowledged flow."
        _log.error("The controller stops: %s. %s", error, advice, exc_info=not isinstance(error, StoreError))
        os._exit(1)
