"""Keeps an algorithm going that was written for the paper's problem, and does not expect the other rules' refusals.

It may well trust `free_mbps` and `can_host`, though two stages can grow on one node, and a strict flow can be late.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import Flow, Instance, Route

Result = TypeVar("Result")


def despite_refusals(
    run: Callable[[Sequence[Flow], Allocation], Result], flows: Sequence[Flow], allocation: Allocation, *, offline: bool
) -> Result:
    """Call `run(flows, allocation)`. If it lets a refusal through, call it once more, with refusals as rejections.

    An offline algorithm then starts again from nothing, and an online one gets the flows that it has not admitted.
    In the paper's problem a refusal that gets through is the algorithm's fault, and is raised.
    """
    try:
        return run(flows, allocation)
    except CapacityError:
        if allocation.is_plain([*flows, *allocation.flows.values()]):
            raise
    if offline:
        for name in list(allocation.routes):
            allocation.release(name)
    allocation.close_idle()
    left = [flow for flow in flows if flow.id not in allocation.routes]
    return run(left, cast(Allocation, _Quiet(allocation)))


class _Quiet:
    """An allocation that books only what keeps to the rules, and answers the rest as if it had."""

    def __init__(self, allocation: Allocation) -> None:
        self._allocation = allocation
        self._unopened: dict[str, tuple[Instance, str]] = {}  # each with the reason

    def __getattr__(self, name: str) -> Any:
        return getattr(self._allocation, name)

    def open(self, nf_type: str, node: str, instance_id: str | None = None) -> Instance:
        try:
            return self._allocation.open(nf_type, node, instance_id)
        except CapacityError as refusal:
            instance = Instance(instance_id or f"{nf_type}-refused-{len(self._unopened)}", nf_type, node)
            self._unopened[instance.id] = instance, str(refusal)
            return instance

    def load_mbps(self, instance_id: str) -> float:
        return 0.0 if instance_id in self._unopened else self._allocation.load_mbps(instance_id)

    def free_mbps(self, instance_id: str) -> float:
        return 0.0 if instance_id in self._unopened else self._allocation.free_mbps(instance_id)

    def admit(self, flow: Flow, instances: Sequence[str], *args: Any, **options: Any) -> Route:
        allocation = self._allocation
        try:
            self._check_opened(instances)
            return allocation.admit(flow, instances, *args, **options)
        except CapacityError as refusal:
            allocation.reject(flow, str(refusal))
        chain = (allocation.instances.get(name) or self._unopened[name][0] for name in instances)
        stops = (flow.src, *(instance.node for instance in chain), flow.dst)
        return Route(flow.id, tuple(instances), stops, math.inf)  # It is served never.

    def move(self, flow_id: str, instances: Sequence[str], *args: Any, **options: Any) -> Route:
        try:
            self._check_opened(instances)
            return self._allocation.move(flow_id, instances, *args, **options)
        except CapacityError:
            return self._allocation.routes[flow_id]

    def _check_opened(self, instances: Sequence[str]) -> None:
        for name in instances:
            if name in self._unopened:
                raise CapacityError(self._unopened[name][1])
