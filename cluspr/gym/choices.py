"""What a policy sees and chooses. Training and the online algorithm share it, so a policy behaves alike in both."""

import math
from collections.abc import Callable, Sequence
from operator import index

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common.admission import Servers, Walk, servable, server_at, take
from cluspr.algorithms.common.obstacles import shortages
from cluspr.algorithms.common.resources import Room as Room
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError
from cluspr.model import TOLERANCE, Flow, chain_delay_ms

# An observation's columns, each from 0 to 1. It has a row for each action: every node, and last the rejection.
FEATURES = (
    "reuses",
    "opens",
    "free_rate",
    "free_cores",
    "detour",
    "in_time",
    "slack",
    "rest_here",
    "rate",
    "stages_left",
    "rejects",
)
_REUSES, _OPENS, _FREE_RATE, _FREE_CORES, _DETOUR, _IN_TIME, _SLACK, _REST_HERE, _RATE, _STAGES_LEFT, _REJECTS = range(
    len(FEATURES)
)

Observation = NDArray[np.float32]
Mask = NDArray[np.int8]
Policy = Callable[[Observation, Mask], int]


class Choices:
    """Places one flow: a node for each NF of its chain in turn. The allocation changes only with the last choice."""

    def __init__(self, flow: Flow, room: Room) -> None:
        self.flow, self._room, self._allocation = flow, room, room.allocation
        self.done = False
        self._served: Servers = ()
        network, kinds = room.allocation.network, room.allocation.nf_types
        self._here, self._delay_ms = network.index[flow.src], chain_delay_ms(flow.chain, kinds)
        self._to_end_ms = network.delay_ms[network.index[flow.dst]]
        self._reachable = self._to_end_ms < math.inf
        self._has_room = room.mbps[[room.row_of[name] for name in flow.chain]] >= flow.rate_mbps - TOLERANCE
        if flow.chain:
            self._look()
        else:
            self._finish()

    def choose(self, action: int) -> None:
        """Put the next NF on the node with this index. The last action, or one that is not legal, rejects the flow."""
        nodes = self._allocation.network.nodes
        if action == len(nodes):
            if self.mask[:-1].any():
                return self._reject("the policy rejected it")
            near = " within its strict bound" * self.flow.strict
            cause = shortages(self.flow, self.flow.chain[len(self._served)], self._allocation)
            return self._reject(f"no node{near} has room for its next NF{cause}")
        if not self.mask[action] or (server := self._server(nodes[action].id)) is None:
            return self._reject(f"the policy chose {nodes[action].id}, which cannot serve its next NF")
        if (opens := server == len(self._served)) or self._allocation.grows:
            held = self._room.held(self.flow.chain[len(self._served)], self.flow.rate_mbps, opens)
            self._room.free[:, action] -= held[:, 0]
        self._served += ((nodes[action].id, server),)
        self._delay_ms += self._allocation.network.delay_ms.item(self._here, action)
        self._here = action
        return self._look() if len(self._served) < len(self.flow.chain) else self._finish()

    def _server(self, node: str) -> str | int | None:
        return server_at(self.flow, self._allocation, node, self._served)

    def _look(self) -> None:
        flow, room, network, stage = self.flow, self._room, self._allocation.network, len(self._served)
        kind = self._allocation.nf_types[flow.chain[stage]]
        reuses, later = self._has_room[stage], self._has_room[stage + 1 :]
        opens = np.logical_and.reduce(room.free >= room.held(kind.name, flow.rate_mbps, 1) - TOLERANCE) & ~reuses
        loaded = kind.cores_per_mbps or kind.name in flow.chain[:stage]
        for node, _ in self._served if loaded else ():  # It has taken some of their room itself.
            server = self._server(node)
            reuses[network.index[node]], opens[network.index[node]] = server not in (None, stage), server == stage
        legal = (reuses | opens) & self._reachable
        onward_ms = np.where(legal, network.delay_ms[self._here] + self._to_end_ms, 0)
        total_ms = onward_ms + self._delay_ms
        in_time = total_ms <= flow.max_delay_ms + TOLERANCE
        if flow.strict:
            legal &= in_time

        seen = np.zeros((len(FEATURES), len(legal) + 1))
        nodes = seen[:, :-1]
        nodes[_REUSES], nodes[_OPENS] = reuses, opens
        nodes[_FREE_RATE] = (
            reuses if kind.rate_mbps == math.inf else reuses * room.mbps[room.row_of[kind.name]] / kind.rate_mbps
        )
        nodes[_FREE_CORES] = room.free[0] * room.per_core
        nodes[_DETOUR] = (onward_ms - self._to_end_ms.item(self._here)) / (total_ms + TOLERANCE)
        nodes[_IN_TIME] = in_time
        nodes[_SLACK] = 1 - total_ms / (flow.max_delay_ms + TOLERANCE)
        if len(later):
            nodes[_REST_HERE] = later[0] if len(later) == 1 else np.add.reduce(later) / len(later)
        nodes *= legal.astype(float)
        seen[_RATE], seen[_STAGES_LEFT] = flow.rate_mbps / kind.rate_mbps, 1 - stage / len(flow.chain)
        seen[_REJECTS, -1] = 1
        np.minimum(np.maximum(seen, 0, out=seen), 1, out=seen)
        self.observation: Observation = seen.T.astype(np.float32, order="C")
        self.mask: Mask = np.empty(len(legal) + 1, np.int8)
        self.mask[:-1], self.mask[-1] = legal, 1

    def _finish(self) -> None:
        flow, network = self.flow, self._allocation.network
        try:
            path = network.walk([flow.src, *(node for node, _ in self._served), flow.dst])
            take(flow, self._allocation, Walk(self._served, path, self._delay_ms + self._to_end_ms.item(self._here)))
        except CapacityError as error:
            self._allocation.reject(flow, str(error))
        self._end()

    def _reject(self, reason: str) -> None:
        self._allocation.reject(self.flow, reason)
        self._end()

    def _end(self) -> None:
        self.done = True
        self._room.refresh({node for node, _ in self._served})


class PolicyAlgorithm:
    """An online algorithm that asks `policy(observation, mask)` for each choice, as the environment does.

    The mask is int8, so `mask.astype(bool)` comes before `~` or indexing.
    """

    slot_s = 0.0

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def decide(self, flows: Sequence[Flow], allocation: Allocation) -> None:
        room = Room(allocation)
        for flow in servable(flows, allocation):
            choices = Choices(flow, room)
            while not choices.done:
                choices.choose(checked(self.policy(choices.observation, choices.mask), len(choices.mask)))


def checked(action: int, actions: int) -> int:
    try:
        if 0 <= index(action) < actions:
            return index(action)
    except TypeError:
        pass
    raise InputError(f"an action is a whole number from 0 to {actions - 1}, not {action!r}")
