"""The results as CSV: every number behind the page and the figures."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from cluspr.experiments.evidence.findings import Finding
from cluspr.experiments.evidence.verdicts import Judgement
from cluspr.experiments.runs.suite import Results, all_measures
from cluspr.experiments.runs.trials import SLOT_S, Outcome
from cluspr.formats import write_csv
from cluspr.sweeps.estimates import Estimate, estimate

TABLES = ("claims", "summary", "runs", "flows", "instances", "timeline")
_RUN = ("experiment", "arm", "seed")
_ESTIMATE = ("mean", "ci95_low", "ci95_high")
_STATED = ("claim", "quantity", "relation", "paper", "unit")
_JUDGED = (*_ESTIMATE, "verdict", "close_call", "likely_reason", "choices_low", "choices_high", "turns_on_choice")


def write_tables(results: Results, findings: Sequence[Finding], folder: Path) -> None:
    runs = list(_runs(results))
    measures = list(dict.fromkeys(name for _, outcome in runs for name in all_measures(outcome)))
    tables: dict[str, tuple[Sequence[str], Sequence[Sequence[object]]]] = {
        "claims": (
            (*_STATED, *_JUDGED, *(f"printed_{name}" for name in _JUDGED), "paper_up_to", "by_construction"),
            list(map(_claim_row, findings)),
        ),
        "summary": (("experiment", "arm", "measure", "seeds", *_ESTIMATE), list(_summary(results))),
        "runs": ((*_RUN, *measures), [(*run, *map(all_measures(outcome).get, measures)) for run, outcome in runs]),
        "flows": (
            (*_RUN, "flow", "delay_ms", "shortest_delay_ms"),
            [(*run, *flow) for run, outcome in runs for flow in outcome.flows],
        ),
        "instances": (
            (*_RUN, "type", "node", "utilisation_percent"),
            [(*run, *instance) for run, outcome in runs for instance in outcome.instances],
        ),
        "timeline": (
            (*_RUN, "time_s", "flows", "instances"),
            [(*run, slot * SLOT_S, *row) for run, outcome in runs for slot, row in enumerate(outcome.timeline, 1)],
        ),
    }
    for name in TABLES:
        header, rows = tables[name]
        write_csv(folder / f"{name}.csv", header, ([_short(value) for value in row] for row in rows))


def _runs(results: Results) -> Iterator[tuple[tuple[str, str, int], Outcome]]:
    for experiment in results.experiments:
        for arm in experiment.arms_and_variants:
            for seed, outcome in zip(results.seeds, results.outcomes(experiment.name, arm.label), strict=True):
                yield (experiment.name, arm.label, seed), outcome


def _summary(results: Results) -> Iterator[tuple[object, ...]]:
    for experiment in results.experiments:
        for arm in experiment.arms_and_variants:
            by_seed = [all_measures(outcome) for outcome in results.outcomes(experiment.name, arm.label)]
            for name in dict.fromkeys(name for measures in by_seed for name in measures):
                values = [measures[name] for measures in by_seed if name in measures]
                yield experiment.name, arm.label, name, len(values), *_cells(estimate(values))


def _claim_row(finding: Finding) -> tuple[object, ...]:
    claim = finding.claim
    stated = (claim.id, claim.quantity, claim.relation, claim.paper, claim.unit)
    default = _judged(finding.default, finding.default_reason)
    printed = _judged(finding.printed, finding.printed_reason)
    return *stated, *default, *printed, claim.up_to, claim.by_construction


def _judged(one: Judgement, reason: str) -> tuple[object, ...]:
    span = one.span or (None, None)
    return *_cells(one.ours), one.status, int(one.close_call), reason, *span, int(one.turns_on_choice)


def _cells(found: Estimate | None) -> tuple[float | None, ...]:
    return (None, None, None) if found is None else (found.mean, *found.interval)


def _short(value: object) -> object:
    if isinstance(value, float):
        return int(value) if value.is_integer() else round(value, 6)
    return value
