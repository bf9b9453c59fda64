"""Flows, and their traffic."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from cluspr.errors import ClusprError
from cluspr.measurements import Measurements
from emulation.debug.trace import Hop, trace
from emulation.handles.base import Handle
from emulation.handles.instances import LiveInstance, instances_of
from emulation.measure.running.recording import Recording
from emulation.measure.running.runner import Runner


@dataclass(frozen=True)
class LiveFlow(Handle):
    """Its properties are the controller's present view, so they follow repairs and moves."""

    id: str
    src: str
    dst: str
    chain: tuple[str, ...]

    @property
    def state(self) -> str:
        """pending, active, rejected, failed or unserved."""
        return str(self._view()["state"])

    @property
    def reason(self) -> str | None:
        """Why it is not active."""
        return self._view()["reason"]

    @property
    def delay_ms(self) -> float:
        """The planned one-way delay. It is infinite while the flow has no route."""
        delay_ms = self._view()["delay_ms"]
        return math.inf if delay_ms is None else float(delay_ms)

    @property
    def path(self) -> tuple[str, ...]:
        return tuple(self._view()["path"])

    @property
    def instances(self) -> tuple[LiveInstance, ...]:
        ids, known = self._view()["instances"], instances_of(self._running)
        return tuple(known[each] for each in ids if each in known)

    @property
    def priorities(self) -> tuple[int, ...]:
        """One for each of its instances, which serves the lowest number first."""
        return tuple(self._view()["priorities"])

    @property
    def match(self) -> dict[str, Any]:
        """The protocol, addresses and ports of the packets that belong to it."""
        return dict(self._view()["match"])

    def trace(self) -> list[Hop]:
        """Its way through the rules that the switches really hold."""
        return list(trace(self._running(), self.id))

    def wait_until(self, condition: Callable[["LiveFlow"], object], timeout_s: float = 30) -> None:
        """Wait for the controller to act, as in `flow.wait_until(lambda flow: "m" not in flow.path)`."""
        deadline = time.monotonic() + timeout_s
        while not condition(self):
            if time.monotonic() > deadline:
                raise TimeoutError(f"after {timeout_s:g} s, flow {self.id} is {self.state} on the path {self.path}")
            time.sleep(0.05)

    def remove(self) -> None:
        """Returns when its rules are gone."""
        self._running().client.remove_flows([self.id], wait_s=30)

    def _view(self) -> dict[str, Any]:
        return self._running().client.flow(self.id)


class Background:
    """Traffic that goes on while the script does other things. A `with` block stops it at its end."""

    def __init__(self, _runner: Runner, _recording: Recording) -> None:
        self._runner, self._recording = _runner, _recording

    @property
    def measurements(self) -> Measurements:
        if not self._recording.ended.is_set():
            raise ClusprError("the traffic still runs. Call stop() or wait() first.")
        return self._recording.measurements()

    def stop(self) -> Measurements:
        """End it now. Returns when its last packets have arrived."""
        self._recording.stop()
        return self.measurements

    def wait(self) -> Measurements:
        """Until its duration is over."""
        return self._runner.wait(self._recording)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if error is None:
            self.stop()
        else:
            self._recording.stop(f"the script ended with {type(error).__name__}")
