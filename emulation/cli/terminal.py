"""What a run prints: its steps as they happen, and planned beside measured delay."""

import math
import time
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from cluspr.measurements import FlowMeasurement, Measurements, bounds_held, bounds_predicted, summarise
from cluspr.model import Plan, Scenario

_NOTE = "Note: "
_MOST_ROWS = 40
_STATUS_LINE_EVERY_S = 10


def printable(text: str) -> str:
    """Names come from users' files, and must not be able to steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


class Terminal:
    def __init__(self) -> None:
        self._console = Console(markup=False, highlight=False, emoji=False)
        if not self._console.is_terminal:
            self._console.width = 160
        self._began = self._last_line = time.monotonic()
        self._noted: set[str] = set()
        self._spinner = self._console.status(Text(""), refresh_per_second=4)
        if self._console.is_terminal:
            self._spinner.start()

    def step(self, text: str) -> None:
        if text.startswith(_NOTE):
            self.notes([text.removeprefix(_NOTE)])
            return
        self._last_line = time.monotonic()
        self._console.print(f"[{self._last_line - self._began:5.1f} s] {printable(text)}", soft_wrap=True)
        self._spinner.update(Text(" "))

    def status(self, text: str) -> None:
        """Progress within a step: in place on a terminal, and now and then in a log."""
        if self._console.is_terminal:
            self._spinner.update(Text(text))
        elif time.monotonic() - self._last_line >= _STATUS_LINE_EVERY_S:
            self.step(text)

    def notes(self, notes: Iterable[str]) -> None:
        """Each only once."""
        for note in notes:
            if note not in self._noted:
                self._noted.add(note)
                self._console.print(f"{_NOTE}{printable(note)}", style="yellow", soft_wrap=True)

    def results(self, scenario: Scenario, plan: Plan, measurements: Measurements) -> None:
        self.notes(measurements.notes)
        self._console.print()
        if by_packets := [flow for flow in measurements.flows if not flow.tcp]:
            self._console.print(_packet_table(by_packets))
        if by_tcp := [flow for flow in measurements.flows if flow.tcp]:
            self._console.print(_tcp_table(by_tcp))
        lines = [f"rejected {printable(each.id)}: {printable(each.reason)}" for each in plan.rejected[:5]]
        lines += [f"at {each.at_s:.3g} s: {printable(each.what)}" for each in measurements.events[:_MOST_ROWS]]
        lines += _summary(scenario, plan, measurements)
        self._console.print("\n" + "\n".join(lines), soft_wrap=True)
        if measurements.partial:
            self._console.print(f"PARTIAL: cut short after {measurements.duration_s:g} s.", style="bold yellow")
        if not measurements.fidelity.trustworthy:
            reasons = "; ".join(measurements.fidelity.reasons)
            advice = f"Try a --dilation above {measurements.dilation:g}, or a quieter machine."
            self._console.print(f"UNTRUSTWORTHY: {reasons}. {advice}", style="bold red", soft_wrap=True)
        self._console.print()

    def close(self) -> None:
        self._spinner.stop()


def _packet_table(flows: list[FlowMeasurement]) -> Table:
    caption, has_predictions = None, any(flow.predicted_delay_ms is not None for flow in flows)
    if len(flows) > _MOST_ROWS:
        expected = "predicted" if has_predictions else "planned"
        caption = f"The {_MOST_ROWS // 2} of {len(flows)} flows that are furthest above their {expected} delay."
        flows = sorted(
            flows,
            key=lambda flow: (flow.predicted_delay_ms or flow.planned_delay_ms) - (flow.measured_delay_ms or math.inf),
        )
        del flows[_MOST_ROWS // 2 :]
    columns: dict[str, Sequence[float | None]] = {
        "planned ms": [float(flow.planned_delay_ms) for flow in flows],
    }
    if has_predictions:
        columns["predicted ms"] = [flow.predicted_delay_ms for flow in flows]
    columns["measured ms"] = [flow.measured_delay_ms for flow in flows]
    if any(flow.traffic != "constant" for flow in flows):
        columns["99th pct ms"] = [flow.spread.p99_ms if flow.spread else None for flow in flows]
        columns["jitter ms"] = [flow.spread.jitter_ms if flow.spread else None for flow in flows]
    columns |= {"sent": [flow.sent for flow in flows], "lost": [flow.lost for flow in flows]}
    return _table(flows, columns, caption)


def _tcp_table(flows: list[FlowMeasurement]) -> Table:
    caption = f"The first {_MOST_ROWS} of {len(flows)} TCP flows." if len(flows) > _MOST_ROWS else None
    flows = flows[:_MOST_ROWS]
    fields = {"goodput Mbit/s": "goodput_mbps", "round trip ms": "round_trip_ms", "resent": "retransmissions"}
    fields |= {"requests": "requests", "failed": "failed_requests"}
    fields |= {"median response ms": "response_p50_ms", "95th pct ms": "response_p95_ms"}
    columns = {heading: [getattr(flow.tcp, name) for flow in flows] for heading, name in fields.items()}
    return _table(flows, {name: cells for name, cells in columns.items() if set(cells) != {None}}, caption)


def _table(flows: Sequence[FlowMeasurement], columns: dict[str, Sequence[float | None]], caption: str | None) -> Table:
    table = Table("flow", box=None, pad_edge=False, caption=caption, caption_justify="left")
    for heading in columns:
        table.add_column(heading, justify="right")
    table.add_column("seen by")
    for flow, *figures in zip(flows, *columns.values(), strict=True):
        table.add_row(*(Text(printable(cell)) for cell in (flow.id, *map(_figure, figures), " > ".join(flow.seen_by))))
    return table


def _figure(value: float | None, decimals: int = 1) -> str:
    """Small figures keep three digits, so that a data centre's delays are not all 0.2."""
    if value is None or isinstance(value, int):
        return "none" if value is None else str(value)
    return f"{value:.{decimals if abs(value) >= 10 or not value else decimals + 1 + (abs(value) < 1)}f}"


def _summary(scenario: Scenario, plan: Plan, measurements: Measurements) -> list[str]:
    from cluspr.judging.metrics import metrics  # it loads NumPy, which the subcommands do not need

    summary, count = summarise(measurements.flows), len(scenario.flows)
    moves = sum(len(route.moves) for route in plan.flows)
    lines = [
        f"{printable(plan.algorithm)}: {len(plan.flows)} of {count} flows admitted, "
        f"{round(metrics(scenario, plan).met * count)} planned within their delay bound, {len(plan.instances)} "
        f"instances, {f'{moves} moves, ' if moves else ''}rate scale {measurements.rate_scale:g}"
        + (f", dilation {measurements.dilation:g}" if measurements.dilation != 1 else "")
    ]
    if summary.median_error_ms is not None and summary.p95_error_ms is not None:
        digits = 2 if summary.median_error_ms >= 0.2 else 3
        timed = sum(flow.tcp is None for flow in measurements.flows)
        by_mean, by_p99 = bounds_held(scenario.flows, measurements.flows)
        lines += [
            f"measured minus planned delay: median {summary.median_error_ms:.{digits}f} ms, "
            f"95th percentile {summary.p95_error_ms:.{digits}f} ms",
            f"within their delay bound as measured: {by_mean} of {timed} flows on average, {by_p99} for 99% of packets",
        ]
    if summary.prediction_errors_ms:
        by_mean, by_p99 = bounds_predicted(scenario.flows, measurements.flows)
        lines += [
            f"within their delay bound as predicted with queues: {by_mean} on average, {by_p99} for 99% of packets",
            f"measured minus predicted delay: median {summary.median_prediction_error_ms:.2f} ms; "
            f"half of the flows are within {summary.prediction_disagreement_ms:.2f} ms",
        ]
    if summary.iperf_differences_ms:
        lines.append(
            f"iperf ran beside the built-in sender on {len(summary.iperf_differences_ms)} flows: their delays differ "
            f"by a median of {summary.iperf_disagreement_ms:.3f} ms"
        )
    if not summary.sent and measurements.flows:
        return lines
    causes = ", ".join(f"{count} {cause.replace('_', ' ')}" for cause, count in measurements.losses.items() if count)
    lost = f"lost {summary.lost} of {summary.sent} packets ({summary.loss_share:.2%})"
    return [*lines, f"{lost}: {causes}" if causes else lost]
