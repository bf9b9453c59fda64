"""Makes results follow links that a script has changed. The controller takes seconds to notice, and only estimates."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from cluspr.model import Link, Plan, Scenario, directions_of, route_delay_ms
from emulation.network.links.shape import LinkShape


class ChangedLinks:
    def __init__(self, scenario: Scenario, shapes: Mapping[tuple[str, str], LinkShape]) -> None:
        self._shapes, self._nf_types = shapes, {kind.name: kind for kind in scenario.nf_types}
        self.scenario = replace(scenario, links=tuple(map(self._as_stated, scenario.links)))

    def corrected(self, view: Mapping[str, Any]) -> dict[str, Any]:
        """A flow as the API gives it, with the delay that its packets will have."""
        delay_ms = self._delay_ms(view["delay_ms"], view["path"], view["chain"], self._one_way_ms)
        return {**view, "delay_ms": delay_ms}

    def stated(self, plan: Plan) -> tuple[Scenario, Plan]:
        """As files can state them: a link has one delay, the mean of its directions'."""
        types, routes = {instance.id: instance.type for instance in plan.instances}, []
        for route in plan.flows:
            chain = [types[name] for name in route.instances]
            routes.append(replace(route, delay_ms=self._delay_ms(route.delay_ms, route.path, chain, self._mean_ms)))
        return self.scenario, replace(plan, flows=tuple(routes))

    def notes(self) -> Iterator[str]:
        """For what a scenario cannot state: loss, jitter, and directions that differ."""
        for link in self.scenario.links:
            for here, there in directions_of(link):
                if (shape := self._shapes[here, there]) != LinkShape(link.delay_ms, link.capacity_mbps):
                    yield (
                        f"The link from {here} to {there} was set to {shape.delay_ms:g} ms, {shape.capacity_mbps:g} "
                        f"Mbit/s, {shape.loss_percent:g}% loss and {shape.jitter_ms:g} ms of jitter."
                    )

    def _delay_ms(
        self, planned_ms: float, path: Sequence[str], chain: Sequence[str], link_ms: Callable[[str, str], float]
    ) -> float:
        """A planned delay that is right stays as it is, to its last digit."""
        delay_ms = route_delay_ms(path, chain, link_ms, self._nf_types)
        return planned_ms if math.isclose(planned_ms, delay_ms, abs_tol=1e-6) else delay_ms

    def _one_way_ms(self, a: str, b: str) -> float:
        return self._shapes[a, b].delay_ms

    def _mean_ms(self, a: str, b: str) -> float:
        return (self._one_way_ms(a, b) + self._one_way_ms(b, a)) / 2

    def _as_stated(self, link: Link) -> Link:
        capacity_mbps = max(self._shapes[ends].capacity_mbps for ends in directions_of(link))
        return replace(link, delay_ms=self._mean_ms(link.a, link.b), capacity_mbps=capacity_mbps)
