"""Makes results follow links that a script has changed. The controller takes seconds to notice, and only estimates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from cluspr.model import Link, Plan, Scenario, directions_of
from emulation.network.links.shape import LinkShape

Shapes = Mapping[tuple[str, str], LinkShape]


def corrected_ms(
    planned_ms: float, scenario: Scenario, shapes: Shapes, path: Sequence[str], chain: Sequence[str]
) -> float:
    """A planned delay that is right stays as it is, to its last digit."""
    in_nfs_ms = {kind.name: kind.delay_ms for kind in scenario.nf_types}
    delay_ms = sum(shapes[hop].delay_ms for hop in pairwise(path)) + sum(in_nfs_ms[name] for name in chain)
    return planned_ms if math.isclose(planned_ms, delay_ms, abs_tol=1e-6) else delay_ms


def with_links_as_set(scenario: Scenario, plan: Plan, shapes: Shapes) -> tuple[Scenario, Plan]:
    scenario = replace(scenario, links=tuple(_as_set(link, shapes) for link in scenario.links))
    stated = {ends: LinkShape(link.delay_ms) for link in scenario.links for ends in directions_of(link)}
    types = {instance.id: instance.type for instance in plan.instances}
    routes = []
    for route in plan.flows:
        chain = [types[name] for name in route.instances]
        routes.append(replace(route, delay_ms=corrected_ms(route.delay_ms, scenario, stated, route.path, chain)))
    return scenario, replace(plan, flows=tuple(routes))


def link_notes(scenario: Scenario, shapes: Shapes) -> Iterator[str]:
    """For what a scenario cannot state: loss, jitter, and directions that differ."""
    for link in scenario.links:
        stated = _as_set(link, shapes)
        for here, there in directions_of(link):
            if (shape := shapes[here, there]) != LinkShape(stated.delay_ms, stated.capacity_mbps):
                yield (
                    f"The link from {here} to {there} was set to {shape.delay_ms:g} ms, {shape.capacity_mbps:g} "
                    f"Mbit/s, {shape.loss_percent:g}% loss and {shape.jitter_ms:g} ms of jitter."
                )


def _as_set(link: Link, shapes: Shapes) -> Link:
    there, back = (shapes[ends] for ends in directions_of(link))
    delay_ms, capacity_mbps = (there.delay_ms + back.delay_ms) / 2, max(there.capacity_mbps, back.capacity_mbps)
    return replace(link, delay_ms=delay_ms, capacity_mbps=capacity_mbps)
