"""The online engine that the simulator and the controller share: arrivals go in, decisions come out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from cluspr.algorithms.common.refusals import despite_refusals
from cluspr.allocation import Allocation
from cluspr.model import Flow, Instance, Rejection, Route


class OnlineAlgorithm(Protocol):
    """Decides on flows as they come. `allocation.network` is replaced when a link or a node fails."""

    slot_s: float
    """Arrivals wait for the next multiple of this. Zero decides on arrival."""

    def decide(self, flows: Sequence[Flow], allocation: Allocation) -> None:
        """Open instances as needed, and admit or reject each flow. It may also move running flows."""


@dataclass(frozen=True, slots=True)
class Decisions:
    """`moved` has the new routes of running flows. They and `admitted` fit together, once the old ones are let go."""

    opened: tuple[Instance, ...]
    admitted: tuple[Route, ...]
    rejected: tuple[Rejection, ...]
    moved: tuple[Route, ...] = ()


class Engine:
    """Runs an online algorithm over an allocation. It keeps no clock: the caller says when a slot ends."""

    def __init__(self, allocation: Allocation, algorithm: OnlineAlgorithm) -> None:
        self.allocation = allocation
        self.algorithm = algorithm

    def decide(self, flows: Sequence[Flow]) -> Decisions:
        """Decide on one slot's arrivals. The algorithm is not told how long they will stay.

        The instances that moved flows leave stay open until `finish_move` or `depart`.
        """
        allocation = self.allocation
        before = set(allocation.instances)
        allocation.take_moves()
        arrivals = [replace(flow, duration_s=None) for flow in flows]
        despite_refusals(self.algorithm.decide, arrivals, allocation, offline=False)
        routes, moved_from = allocation.routes, allocation.take_moves()
        for flow in flows:  # One that has yet to start has nothing to hand over.
            if moved_from.pop(flow.id, None):
                allocation.finish_move(flow.id)
        allocation.close_idle()
        return Decisions(
            tuple(instance for name, instance in allocation.instances.items() if name not in before),
            tuple(routes[flow.id] for flow in flows if flow.id in routes),
            tuple(Rejection(flow.id, allocation.take_rejection(flow.id)) for flow in flows if flow.id not in routes),
            tuple(routes[name] for name in moved_from),
        )

    def background(self) -> None:
        """Between decisions, run the algorithm's `background(allocation)` if it has one. That changes no allocation."""
        if work := getattr(self.algorithm, "background", None):
            work(self.allocation)

    def finish_move(self, flow_id: str) -> list[Instance]:
        """End a flow's hand-over, and return the instances that closed because it was their last."""
        return self.allocation.close_idle(self.allocation.finish_move(flow_id))

    def depart(self, flow_id: str) -> list[Instance]:
        """Release a flow, and return the instances that closed because it was their last."""
        return self.finish_move(flow_id) + self.allocation.close_idle(self.allocation.release(flow_id).instances)
