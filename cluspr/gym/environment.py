"""Episodes of arriving and leaving flows, in which each step is one placement choice."""

import heapq
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common import options as checks
from cluspr.algorithms.common.admission import obstacle
from cluspr.allocation import Allocation
from cluspr.errors import ClusprError, InputError
from cluspr.formats import load_network, load_scenario
from cluspr.gym.choices import FEATURES, Choices, Mask, Observation, Room, checked
from cluspr.model import Flow, Route, Scenario
from cluspr.network import Network
from cluspr.validation import validate
from cluspr.workloads import generate

_GENERATED_FLOWS = 1000


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of one flow. `route` is None if it was rejected, and `opened` counts the instances started for it."""

    flow: Flow
    route: Route | None
    opened: int
    allocation: Allocation

    @property
    def met(self) -> bool:
        return self.route is not None and self.flow.is_met_by(self.route.delay_ms)


def default_reward(outcome: Outcome) -> float:
    return -1.0 if outcome.route is None else outcome.met - 0.5 * outcome.opened


class PlacementEnv(gymnasium.Env[Observation, int]):
    """Action n puts the next NF of the waiting flow on node n, and the last action rejects the flow.

    A scenario's own requests are dealt out anew over its arrival times in each episode, unless `shuffle` is false.
    A network without flows gets the paper's online workload, drawn anew. `flows` ends an episode after that many.

    `info["legal"]` marks the legal actions as booleans. `info["action_mask"]` does so as int8, which Gymnasium's
    `sample` wants, but with which NumPy's `~` and indexing mean something else.
    """

    def __init__(
        self,
        scenario: Scenario | str | PathLike[str] = "as1221",
        *,
        flows: int | None = None,
        shuffle: bool = True,
        reward: Callable[[Outcome], float] = default_reward,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(f"the environment draws nothing, so render_mode must be None, not {render_mode!r}")
        if not isinstance(scenario, Scenario):
            scenario = load_scenario(scenario) if Path(scenario).exists() else load_network(scenario)
        self.scenario = self._given = scenario
        validate(self._given)
        self._most_flows = None if flows is None else checks.whole_number("flows", flows, 1)
        self._shuffle, self._reward = checks.switch("shuffle", shuffle), reward
        self._network = Network(self._given.nodes, self._given.links)
        self._choices: Choices | None = None
        self._actions = len(self._network.delay_ms) + 1  # Finds the shortest paths here, and not in the first step.
        self.action_space = gymnasium.spaces.Discrete(self._actions)  # type: ignore[assignment]
        self.observation_space = gymnasium.spaces.Box(0, 1, (self._actions, len(FEATURES)), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self.scenario = self._draw()
        self._allocation = Allocation(self._network, self.scenario.nf_types)
        self._room = Room(self._allocation)
        self._waiting = deque(self.scenario.flows)
        self._departures: list[tuple[float, str]] = []
        self._admitted = self._met = 0
        self._advance()
        if self._choices is None:
            raise InputError("the episode has no choice to make: none of its flows has a chain that could be served")
        return self._seen()

    def step(self, action: int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if (choices := self._choices) is None:
            raise ClusprError("no episode is under way: call reset first")
        running, reward = len(self._allocation.instances), 0.0
        choices.choose(checked(action, self._actions))
        if choices.done:
            reward = float(self._reward(self._settle(choices.flow, len(self._allocation.instances) - running)))
            self._advance()
        observation, info = self._seen()
        return observation, reward, self._choices is None, False, info

    def action_masks(self) -> NDArray[np.bool_]:
        """The legal actions, under the name that maskable agents such as sb3-contrib's look for."""
        return self._seen()[1]["legal"]

    def _draw(self) -> Scenario:
        if not self._given.flows:
            seed = int(self.np_random.integers(2**31))
            return generate(self._given, flows=self._most_flows or _GENERATED_FLOWS, seed=seed, online=True)
        flows = sorted(self._given.flows, key=lambda flow: flow.arrival_s or 0.0)
        chosen = flows[: self._most_flows]
        if self._shuffle:
            order = self.np_random.permutation(len(flows)).tolist()
            chosen = [replace(flows[n], arrival_s=slot.arrival_s) for n, slot in zip(order, chosen, strict=False)]
        return replace(self._given, flows=tuple(chosen))

    def _advance(self) -> None:
        """Go on to the next flow that needs a choice."""
        allocation, self._choices = self._allocation, None
        while self._waiting and self._choices is None:
            flow = self._waiting.popleft()
            while self._departures and self._departures[0][0] <= (flow.arrival_s or 0.0):
                left = allocation.release(heapq.heappop(self._departures)[1]).instances
                nodes = {allocation.instances[name].node for name in left}
                allocation.close_idle(left)
                self._room.refresh(nodes)
            if not obstacle(flow, allocation):
                if (choices := Choices(flow, self._room)).done:
                    self._settle(flow, 0)
                else:
                    self._choices = choices

    def _settle(self, flow: Flow, opened: int) -> Outcome:
        outcome = Outcome(flow, self._allocation.routes.get(flow.id), opened, self._allocation)
        if outcome.route:
            self._admitted, self._met = self._admitted + 1, self._met + outcome.met
            if flow.arrival_s is not None and flow.duration_s is not None and flow.duration_s < math.inf:
                heapq.heappush(self._departures, (flow.arrival_s + flow.duration_s, flow.id))
        return outcome

    def _seen(self) -> tuple[Observation, dict[str, Any]]:
        if self._choices:
            return self._choices.observation, _masks(self._choices.mask)
        mask, count = np.eye(1, self._actions, self._actions - 1, np.int8)[0], len(self.scenario.flows)
        ending = {"admitted": self._admitted / count, "met": self._met / count}
        return np.zeros((self._actions, len(FEATURES)), np.float32), _masks(mask) | ending


def _masks(mask: Mask) -> dict[str, Any]:
    return {"action_mask": mask, "legal": mask.astype(bool)}
