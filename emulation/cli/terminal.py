"""What a run prints: its steps as they happen, and planned beside measured delay."""

import time
from collections.abc import Iterable

from rich.console import Console
from rich.table import Table
from rich.text import Text

from cluspr.measurements import Measurements, summarise
from cluspr.model import Plan, Scenario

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
        self._spinner = self._console.status(Text(""), refresh_per_second=4)
        if self._console.is_terminal:
            self._spinner.start()

    def step(self, text: str) -> None:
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
        for note in notes:
            self._console.print(f"Note: {printable(note)}", style="yellow", soft_wrap=True)

    def results(self, scenario: Scenario, plan: Plan, measurements: Measurements) -> None:
        self._console.print()
        if measurements.flows:
            self._console.print(_table(measurements))
        lines = [f"rejected {printable(each.id)}: {printable(each.reason)}" for each in plan.rejected[:5]]
        lines += _summary(scenario, plan, measurements)
        self._console.print("\n" + "\n".join(lines), soft_wrap=True)
        if not measurements.fidelity.trustworthy:
            reasons = "; ".join(measurements.fidelity.reasons)
            advice = "Try a lower --rate-scale, or a quieter machine."
            self._console.print(f"UNTRUSTWORTHY: {reasons}. {advice}", style="bold red", soft_wrap=True)
        self._console.print()

    def close(self) -> None:
        self._spinner.stop()


def _table(measurements: Measurements) -> Table:
    flows = list(measurements.flows)
    table = Table(box=None, pad_edge=False, caption_justify="left")
    if len(flows) > _MOST_ROWS:
        table.caption = f"The {_MOST_ROWS // 2} of {len(flows)} flows that are furthest above their planned delay."
        flows.sort(key=lambda flow: flow.planned_delay_ms - (flow.measured_delay_ms or float("inf")))
        del flows[_MOST_ROWS // 2 :]
    table.add_column("flow")
    for heading in "planned ms", "measured ms", "sent", "lost":
        table.add_column(heading, justify="right")
    table.add_column("seen by")
    for flow in flows:
        measured = "none" if flow.measured_delay_ms is None else f"{flow.measured_delay_ms:.1f}"
        cells = flow.id, f"{flow.planned_delay_ms:.1f}", measured, flow.sent, flow.lost, " > ".join(flow.seen_by)
        table.add_row(*(Text(printable(str(cell))) for cell in cells))
    return table


def _summary(scenario: Scenario, plan: Plan, measurements: Measurements) -> list[str]:
    summary, flows = summarise(measurements.flows), {flow.id: flow for flow in scenario.flows}
    met = sum(flows[route.id].is_met_by(route.delay_ms) for route in plan.flows)
    lines = [
        f"{printable(plan.algorithm)}: {len(plan.flows)} of {len(flows)} flows admitted, {met} planned within their "
        f"delay bound, {len(plan.instances)} instances, rate scale {measurements.rate_scale:g}"
    ]
    if summary.median_error_ms is not None:
        lines.append(
            f"measured minus planned delay: median {summary.median_error_ms:.2f} ms, "
            f"95th percentile {summary.p95_error_ms:.2f} ms"
        )
    causes = ", ".join(f"{count} {cause.replace('_', ' ')}" for cause, count in measurements.losses.items() if count)
    lost = f"lost {summary.lost} of {summary.sent} packets ({summary.loss_share:.2%})"
    return [*lines, f"{lost}: {causes}" if causes else lost]
