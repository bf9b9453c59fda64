"""What a policy sees and chooses. Training and the online algorithm share it, so a policy behaves alike in both."""

import math
from collections.abc import Callable, Sequence
from operator import index

import numpy as np
from numpy.typing import NDArray

from cluspr.algorithms.common.admission import Servers, Walk, servable, server_at, take
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError
from cluspr.model import TOLERANCE, Flow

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

    def __init__(self, flow: Flow, allocation: Allocation) -> None:
        self.flow, self._allocation, network = flow, allocation, allocation.network
        self.done = False
        self._served: Servers = ()
        self._here, self._delay_ms = network.index[flow.src], sum(allocation.nf_types[n].delay_ms for n in flow.chain)
        self._to_end_ms = network.delay_ms[:, network.index[flow.dst]]
        free_cores, free_gb = [node.cores for node in network.nodes], [node.memory_gb for node in network.nodes]
        self._cores = np.array(free_cores, float)
        free_mbps = {name: [-math.inf] * len(free_cores) for name in flow.chain}
        for instance in allocation.instances.values():
            kind, node = allocation.nf_types[instance.type], network.index[instance.node]
            free_cores[node] -= kind.cores
            free_gb[node] -= kind.memory_gb
            if (most := free_mbps.get(instance.type)) is not None:
                most[node] = max(most[node], allocation.free_mbps(instance.id))
        self._free_cores, self._free_gb = np.array(free_cores, float), np.array(free_gb, float)
        self._free_mbps = np.array([free_mbps[name] for name in flow.chain])  # The most on any instance, by stage.
        if flow.chain:
            self._look()
        else:
            self._finish()

    def choose(self, action: int) -> None:
        """Put the next NF on the node with this index. The last action, or one that is not legal, rejects the flow."""
        nodes = self._allocation.network.nodes
        if action == len(nodes):
            return self._reject(
                "the policy rejected it" if self.mask[:-1].any() else "no node has room for its next NF"
            )
        if not self.mask[action] or (server := self._server(nodes[action].id)) is None:
            return self._reject(f"the policy chose {nodes[action].id}, which cannot serve its next NF")
        if server == len(self._served):
            kind = self._allocation.nf_types[self.flow.chain[len(self._served)]]
            self._free_cores[action] -= kind.cores
            self._free_gb[action] -= kind.memory_gb
        self._served += ((nodes[action].id, server),)
        self._delay_ms += self._allocation.network.delay_ms.item(self._here, action)
        self._here = action
        return self._look() if len(self._served) < len(self.flow.chain) else self._finish()

    def _server(self, node: str) -> str | int | None:
        return server_at(self.flow, self._allocation, node, self._served)

    def _look(self) -> None:
        flow, network, stage = self.flow, self._allocation.network, len(self._served)
        kind = self._allocation.nf_types[flow.chain[stage]]
        has_room = self._free_mbps[stage:] + TOLERANCE >= flow.rate_mbps
        reuses = has_room[0]
        opens = (self._free_cores + TOLERANCE >= kind.cores) & (self._free_gb + TOLERANCE >= kind.memory_gb) & ~reuses
        for node, _ in self._served if kind.name in flow.chain[:stage] else ():  # It has loaded these itself.
            server = self._server(node)
            reuses[network.index[node]], opens[network.index[node]] = server not in (None, stage), server == stage
        onward_ms = network.delay_ms[self._here] + self._to_end_ms
        legal = (reuses | opens) & (self._cores > 0) & (onward_ms < math.inf)
        least_ms, onward_ms = onward_ms[self._here], np.where(legal, onward_ms, onward_ms[self._here])
        detour_ms, total_ms = onward_ms - least_ms, self._delay_ms + onward_ms

        seen = np.zeros((len(FEATURES), len(legal) + 1), np.float32)
        seen[_REUSES, :-1], seen[_OPENS, :-1] = reuses, opens
        seen[_FREE_RATE, :-1] = np.where(reuses, self._free_mbps[stage], 0) / min(kind.rate_mbps, 1e30)
        seen[_FREE_CORES, :-1] = self._free_cores / np.maximum(self._cores, TOLERANCE)
        seen[_DETOUR, :-1] = detour_ms / (total_ms + TOLERANCE)
        seen[_IN_TIME, :-1] = total_ms <= flow.max_delay_ms + TOLERANCE
        seen[_SLACK, :-1] = 1 - total_ms / (flow.max_delay_ms + TOLERANCE)
        seen[_REST_HERE, :-1] = has_room[1:].sum(axis=0) / max(len(has_room) - 1, 1)
        seen[:, :-1] *= legal
        seen[_RATE], seen[_STAGES_LEFT] = flow.rate_mbps / kind.rate_mbps, len(has_room) / len(flow.chain)
        seen[_REJECTS, -1] = 1
        self.observation: Observation = np.ascontiguousarray(np.minimum(np.maximum(seen, 0), 1).T)
        self.mask: Mask = np.ones(len(legal) + 1, np.int8)
        self.mask[:-1] = legal

    def _finish(self) -> None:
        self.done, flow, network = True, self.flow, self._allocation.network
        try:
            path = network.walk([flow.src, *(node for node, _ in self._served), flow.dst])
            take(flow, self._allocation, Walk(self._served, path, self._delay_ms + self._to_end_ms.item(self._here)))
        except CapacityError as error:
            self._reject(str(error))

    def _reject(self, reason: str) -> None:
        self.done = True
        self._allocation.reject(self.flow, reason)


class PolicyAlgorithm:
    """An online algorithm that asks `policy(observation, mask)` for each choice, as the environment does."""

    slot_s = 0.0

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def decide(self, flows: Sequence[Flow], allocation: Allocation) -> None:
        for flow in servable(flows, allocation):
            choices = Choices(flow, allocation)
            while not choices.done:
                choices.choose(checked(self.policy(choices.observation, choices.mask), len(choices.mask)))


def checked(action: int, actions: int) -> int:
    try:
        if 0 <= index(action) < actions:
            return index(action)
    except TypeError:
        pass
    raise InputError(f"an action is a whole number from 0 to {actions - 1}, not {action!r}")
