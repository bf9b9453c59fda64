"""Each claim with both of its verdicts, as the page, the tables and the command show them."""

from collections.abc import Iterable
from dataclasses import dataclass

from cluspr.experiments.evidence.claims import CLAIMS
from cluspr.experiments.evidence.reasons import reason
from cluspr.experiments.evidence.verdicts import Claim, Judgement, judge
from cluspr.experiments.runs.suite import PRINTED, Results


@dataclass(frozen=True, slots=True)
class Finding:
    """`default` judges our ClusPR and iClusPR, and `printed` those that follow the paper's text."""

    claim: Claim
    default: Judgement
    printed: Judgement
    default_reason: str
    printed_reason: str


def findings_of(results: Results) -> list[Finding]:
    as_printed, found = results.under(PRINTED), []
    for claim in CLAIMS:
        default, printed = judge(claim, results), judge(claim, as_printed)
        found.append(Finding(claim, default, printed, reason(default, results), reason(printed, as_printed)))
    return found


def tally(findings: Iterable[Finding], by_construction: bool = False) -> tuple[int, int, int]:
    """How many such claims were judged, and how many are reproduced by default and as printed."""
    judged = [one for one in findings if one.default.ours and bool(one.claim.by_construction) == by_construction]
    return (
        len(judged),
        sum(one.default.status == "reproduced" for one in judged),
        sum(one.printed.status == "reproduced" for one in judged),
    )
