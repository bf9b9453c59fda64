"""Kernighan-Lin partitioning of instances over many nodes of unequal size, for E2."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_MOST_PASSES = 30
_LEAST_GAIN = 1e-6
_SLACK = 1e-10


class Partition:
    """Puts vertices on nodes so as to minimise traffic times distance.

    `traffic[a][b]` joins two vertices, and `fixed_cost[vertex, node]` is what a vertex costs there apart from that.
    `needs` and `room` have a column for each resource. `node[vertex]` is -1 for a vertex that fits nowhere.
    """

    def __init__(
        self, distance: Floats, traffic: Sequence[Mapping[int, float]], fixed_cost: Floats, needs: Floats, room: Floats
    ) -> None:
        self.node = np.full(len(traffic), -1)
        self._distance = distance
        self._peers = [np.array(list(row), dtype=np.intp) for row in traffic]
        self._weights = [np.array(list(row.values()), dtype=float) for row in traffic]
        self._cost = fixed_cost.copy()  # Of each vertex on each node, given where the others are.
        self._needs = np.ascontiguousarray(needs.T)
        self._room = np.ascontiguousarray(room.T) + _SLACK

    def nodes_with_room(self, vertex: int) -> list[int]:
        """Where the vertex fits, cheapest first."""
        fits = self._has_room(vertex).nonzero()[0]
        return fits[np.argsort(self._cost[vertex, fits], kind="stable")].tolist()

    def improve(self) -> None:
        for _ in range(_MOST_PASSES):
            if not self._pass():
                return

    def _pass(self) -> bool:
        """Exchange every vertex once, even at a loss, then keep the best prefix of the exchanges. O(V (V + N))."""
        free = self.node >= 0
        hope = self._cost[np.arange(len(free)), self.node] - self._cost.min(1, initial=np.inf)
        undo: list[tuple[int, int]] = []
        total, best, kept = 0.0, _LEAST_GAIN, 0
        for vertex in np.argsort(-hope, kind="stable").tolist():
            if not free[vertex]:
                continue
            gain, moves = self._best_exchange(vertex, free)
            for mover, node in moves:
                undo.append((mover, self.node[mover]))
                self.move(mover, node)
                free[mover] = False
            total += gain
            if total > best:
                best, kept = total, len(undo)
        for mover, node in reversed(undo[kept:]):
            self.move(mover, node)
        return kept > 0

    def _best_exchange(self, vertex: int, free: NDArray[np.bool_]) -> tuple[float, list[tuple[int, int]]]:
        """The best move to a node with room, or swap with a free vertex: its gain, and who goes where."""
        home, cost, nodes = self.node[vertex], self._cost, self.node
        alone = cost[vertex, home] - cost[vertex]
        moving = np.where(self._has_room(vertex), alone, -np.inf)
        moving[home] = -np.inf
        swapping = alone[nodes] + cost[np.arange(len(nodes)), nodes] - cost[:, home]
        peers = self._peers[vertex]
        swapping[peers] -= 2 * self._weights[vertex] * self._distance[home, nodes[peers]]
        growth = self._needs - self._needs[:, vertex, None]
        fits = ((growth <= self._room[:, home, None]) & (-growth <= self._room.take(nodes, 1))).all(0)
        swapping[~(free & fits) | (nodes == home)] = -np.inf
        node, other = int(moving.argmax()), int(swapping.argmax())
        if swapping[other] > moving[node]:
            return swapping[other], [(vertex, nodes[other]), (other, home)]
        return (moving[node], [(vertex, node)]) if moving[node] > -np.inf else (0.0, [])

    def _has_room(self, vertex: int) -> NDArray[np.bool_]:
        return np.logical_and.reduce(self._room >= self._needs[:, vertex, None])

    def move(self, vertex: int, node: int) -> None:
        change = self._distance[node]
        if (home := self.node[vertex]) >= 0:
            change = change - self._distance[home]
            self._room[:, home] += self._needs[:, vertex]
        self._room[:, node] -= self._needs[:, vertex]
        self._cost[self._peers[vertex]] += np.outer(self._weights[vertex], change)
        self.node[vertex] = node
