"""What makes a flow valid, wherever it comes from, and checks on a scenario that was built in Python."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import astuple
from numbers import Real

from cluspr.errors import InputError, unknown
from cluspr.model import Flow, NFType, Node, Scenario
from cluspr.traffic import event_faults, traffic_faults
from topologies.errors import FormatError, nearest, some
from topologies.parsing.amounts import BUILT_IN_RESOURCES


def flow_fault(
    flow: Flow, nodes: Collection[str], nf_types: Collection[str], longest_chain: float = math.inf
) -> FormatError | None:
    """The first thing that is wrong with `flow`, if any. As text, it names the field and then the cause."""
    for end, node in ("src", flow.src), ("dst", flow.dst):
        if node not in nodes:
            return FormatError(unknown("node", str(node), nodes), end)
    if isinstance(flow.chain, str):
        return FormatError(f"must be a tuple of names, as in ({flow.chain!r},)", "chain")
    if len(flow.chain) > longest_chain:
        return FormatError(f"too many NFs in a chain: the limit is {longest_chain}", "chain")
    for position, name in enumerate(flow.chain):
        if name not in nf_types:
            return FormatError(unknown("NF type", str(name), nf_types), "chain", position)
    finite = 0 <= flow.rate_mbps < math.inf and 0 <= (flow.arrival_s or 0) < math.inf
    if not (finite and flow.max_delay_ms >= 0 and (flow.duration_s or 0) >= 0):
        return FormatError("rate_mbps and arrival_s must be finite, and none of its numbers negative")
    if flow.traffic is not None or flow.response_bytes is not None:
        return next(map(FormatError, traffic_faults(flow.traffic, flow.response_bytes)), None)
    return None


def unmet_need(nf_types: Iterable[NFType], nodes: Iterable[Node]) -> str | None:
    """Names the first resource that an NF type needs and no node has, which is most likely a slip."""
    there = dict.fromkeys(name for node in nodes for name, amount in node.resources.items() if amount)
    for kind in nf_types:
        for name, amount in kind.needs.items():
            if amount and name not in there:
                fault = f"NF type {kind.name} needs {name!r}, which no node has"
                if meant := nearest(name, there):
                    return f"{fault}; did you mean {meant!r}?"
                return f"{fault}; nodes have {some(there, 14)}" if there else f"{fault} among its `resources`"
    return None


def validate(scenario: Scenario) -> None:
    """Raises InputError for the first repeated name, dangling name or impossible number. O(N + L + F)."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"expected a Scenario, as from load_scenario, and got a {type(scenario).__name__}")
    if fault := next(_faults(scenario), None):
        raise InputError(fault)


def _faults(scenario: Scenario) -> Iterator[str]:
    nodes, kinds = {node.id for node in scenario.nodes}, {kind.name for kind in scenario.nf_types}
    yield from _repeats("node", (node.id for node in scenario.nodes))
    yield from _repeats("NF type", (kind.name for kind in scenario.nf_types))
    yield from _repeats("flow", (flow.id for flow in scenario.flows))
    yield from _repeats("link", (" - ".join(sorted(map(str, (link.a, link.b)))) for link in scenario.links))
    for node in scenario.nodes:
        if not (0 <= node.cores < math.inf and node.memory_gb >= 0):
            yield f"node {node.id}: cores must be finite, and neither they nor memory_gb negative"
        yield from (f"node {node.id}: resources {fault}" for fault in _amount_faults(node.resources))
    for kind in scenario.nf_types:
        numbers = kind.cores, kind.memory_gb, kind.delay_ms, kind.cores_per_mbps
        if not (kind.rate_mbps > 0 and all(0 <= number < math.inf for number in numbers)):
            yield f"NF type {kind.name}: rate_mbps must be above 0, and its other numbers finite and not negative"
        yield from (f"NF type {kind.name}: needs {fault}" for fault in _amount_faults(kind.needs))
    if unmet := unmet_need(scenario.nf_types, scenario.nodes):
        yield unmet
    for link in scenario.links:
        yield from (f"link {link.a} - {link.b}: {unknown('node', str(end), nodes)}" for end in {link.a, link.b} - nodes)
        if not (0 <= link.delay_ms < math.inf and link.capacity_mbps > 0):
            yield f"link {link.a} - {link.b}: delay_ms must be finite and not negative, and capacity_mbps above 0"
    for flow in scenario.flows:
        if fault := flow_fault(flow, nodes, kinds):
            yield f"flow {flow.id}: {fault}"
        if (flow.arrival_s is None) != (scenario.flows[0].arrival_s is None):
            yield f"flow {flow.id}: either every flow has an arrival_s, or none has"
    ends = {frozenset((link.a, link.b)) for link in scenario.links} if scenario.events else set()
    for index, event in enumerate(scenario.events):
        yield from (f"events[{index}]: {fault}" for fault in event_faults(event, nodes, ends))
    if scenario.prices and not all(0 <= price < math.inf for price in astuple(scenario.prices)):
        yield "prices must be finite and not negative"


def _amount_faults(amounts: object) -> Iterator[str]:
    if not isinstance(amounts, Mapping) or not all(isinstance(name, str) for name in amounts):
        yield "must map names to amounts, as in {'gpu': 2}"
        return
    for name, amount in amounts.items():
        if name in BUILT_IN_RESOURCES:
            yield f"cannot hold {name}, which has a field of its own"
        if not (isinstance(amount, Real) and 0 <= float(amount) < math.inf):
            yield f"must be finite numbers and not negative, and {name} is {amount!r}"


def _repeats(kind: str, names: Iterable[str]) -> Iterator[str]:
    return (f"{kind} {name} is listed {times} times" for name, times in Counter(names).items() if times > 1)
