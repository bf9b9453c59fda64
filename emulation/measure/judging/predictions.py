"""Sets the delays that queueing formulas predict beside those that a run with random traffic measured."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from statistics import fmean

from cluspr.judging.waiting import ways_at
from cluspr.measurements import FlowMeasurement, Measurements
from cluspr.model import Flow, Move, Plan, Route, Scenario
from cluspr.network import Network
from cluspr.queueing import FRAME_BYTES, RUN_S, Wait, predict_waits
from emulation.measure.senders.streams import BURSTY_KINDS

_REPLAY_MOMENTS = 30
_SETTLING_TIMES = 3  # A run should be this many times as long as its queues take to settle.
# The formulas leave out a run's first quarter. A whole run waits as the rest of one that is this much shorter.
_WHOLE_RUN = 0.7


def with_predictions(
    scenario: Scenario, plan: Plan, measurements: Measurements, frame_bytes: Mapping[str, float]
) -> Measurements:
    """`frame_bytes` has, for each flow that sent packets, the mean size of the frame that a byte was in."""
    kinds = {flow.traffic for flow in measurements.flows}
    if not (kinds & BURSTY_KINDS and frame_bytes):
        return measurements
    network, nf_types = Network(scenario.nodes, scenario.links), {kind.name: kind for kind in scenario.nf_types}
    instances, flows = {each.id: each for each in plan.instances}, {flow.id: flow for flow in scenario.flows}
    waits_ms, unsettled = defaultdict[str, list[tuple[float, float]]](list), set[str]()
    run_s = (measurements.duration_s or RUN_S) / measurements.dilation
    full_bytes = FRAME_BYTES / measurements.rate_scale  # Lower rates act as larger frames. Dilation cancels out.
    for ways in _snapshots(scenario, plan, measurements):
        waits = predict_waits(network, nf_types, instances, flows, ways, full_bytes, _WHOLE_RUN * run_s)
        for name, factor in _size_factors(waits, flows, frame_bytes):
            waits_ms[name].append((factor * waits[name].mean_ms, factor * waits[name].p99_ms))
        for place in {place for wait in waits.values() for place in wait.places}:
            if isinstance(place.at, str):
                service_s = full_bytes * 8e-6 / nf_types[instances[place.at].type].rate_mbps
                if _SETTLING_TIMES * service_s > run_s * (1 - place.load) ** 2:
                    unsettled.add(place.at)

    def predicted(flow: FlowMeasurement) -> FlowMeasurement:
        if flow.id not in frame_bytes or flow.id not in waits_ms:
            return flow
        mean_ms, p99_ms = (round(flow.planned_delay_ms + fmean(ms), 5) for ms in zip(*waits_ms[flow.id], strict=True))
        return replace(flow, predicted_delay_ms=mean_ms, predicted_p99_ms=p99_ms)

    notes = []
    if others := sorted(kinds - {"poisson"}):
        notes.append(f"Predicted delays are for Poisson traffic at the booked rates, and this run has {others[0]}.")
    if unsettled:
        notes.append(
            f"The run covers {run_s:.3g} s of the scenario, too little for the queues of {len(unsettled)} of its "
            f"instances to settle, such as {min(unsettled)}. Their flows would wait longer in a longer run."
        )
    flows_measured = tuple(map(predicted, measurements.flows))
    return replace(measurements, flows=flows_measured, notes=(*measurements.notes, *notes))


def _snapshots(scenario: Scenario, plan: Plan, measurements: Measurements) -> Iterator[dict[str, Route | Move]]:
    """The routes that carry traffic at once. HTTP's goes the other way, where it has queues of its own."""
    sending = {flow.id for flow in measurements.flows if flow.traffic != "http"}
    plan = replace(plan, flows=tuple(route for route in plan.flows if route.id in sending))
    if not measurements.time_scale:
        yield {route.id: route for route in plan.flows}
        return
    end_s = (measurements.duration_s or 0) / measurements.time_scale
    moments_s = [end_s * (step + 0.5) / _REPLAY_MOMENTS for step in range(_REPLAY_MOMENTS)]
    durations_s = {flow.id: flow.duration_s or 0 for flow in scenario.flows}
    for route in plan.flows:
        start_s, duration_s = route.start_s or 0, durations_s[route.id]
        if not any(start_s <= moment_s < start_s + duration_s for moment_s in moments_s):
            moments_s.append(start_s + duration_s / 2)
    for moment_s in moments_s:
        yield ways_at(scenario, plan, moment_s)


def _size_factors(
    waits: Mapping[str, Wait], flows: Mapping[str, Flow], frame_bytes: Mapping[str, float]
) -> Iterator[tuple[str, float]]:
    """How each flow's wait differs from that with full frames. At a queue it grows as the mean size of all there."""
    rates_mbps, weighted = defaultdict[object, float](float), defaultdict[object, float](float)
    for name, wait in waits.items():
        for place in wait.places:
            rates_mbps[place.at] += flows[name].rate_mbps
            weighted[place.at] += flows[name].rate_mbps * frame_bytes.get(name, FRAME_BYTES) / FRAME_BYTES
    for name, wait in waits.items():
        mean_ms = sum(each.mean_ms * weighted[each.at] / rates_mbps[each.at] for each in wait.places if each.mean_ms)
        yield name, mean_ms / wait.mean_ms if wait.mean_ms else 1
