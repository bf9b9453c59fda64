import pytest

from cluspr.experiments.evidence.claims import CLAIMS
from cluspr.experiments.evidence.verdicts import Claim, Judgement, judge
from cluspr.experiments.runs.suite import PRINTED, Results, choose
from cluspr.experiments.runs.trials import Outcome
from cluspr.sweeps.estimates import Estimate, estimate

BY_ID = {claim.id: claim for claim in CLAIMS}


def test_the_interval_is_students():
    found = estimate([1, 2, 3, 4, 5])
    assert (found.mean, found.margin) == pytest.approx((3, 2.776 * 2.5**0.5 / 5**0.5), abs=1e-3)
    assert found.text(1) == "3.0 ± 2.0"


def test_one_seed_has_no_interval():
    assert estimate([4]) == Estimate(4, None)
    assert estimate([-0.01]).text(1) == "0.0"


@pytest.mark.parametrize(
    ("relation", "paper", "unit", "passing", "failing"),
    [
        ("at least", 95, "%", (93, 100), (92.9,)),
        ("about", 60, "%", (58, 62), (57.9, 62.1)),
        ("about", 74, "", (70.3, 77.7), (70.2, 77.8)),
        ("at most", 5, "times", (1, 5.25), (5.3,)),
        ("at most", 0, "", (0,), (0.2,)),
        ("between", 1.2, "times", (1.14, 1.68), (1.13, 1.69)),
    ],
)
def test_the_rule(relation, paper, unit, passing, failing):
    claim = Claim("claim", (), "", relation, paper, unit, None, up_to=1.6 if relation == "between" else None)
    assert {Judgement(claim, Estimate(mean, None)).status for mean in passing} == {"reproduced"}
    assert {Judgement(claim, Estimate(mean, None)).status for mean in failing} == {"not reproduced"}


def test_an_order_counts_only_if_its_interval_excludes_zero():
    found = [Estimate(3, 2.9), Estimate(3, 3.1), Estimate(3, None), Estimate(1e-13, 0), Estimate(-3, 1)]
    assert [Judgement(BY_ID["edge-mean"], one).status == "reproduced" for one in found] == [True] + [False] * 4


@pytest.mark.parametrize(("other", "turns"), [(64, False), (70, True), (79, True)])
def test_a_verdict_turns_on_a_choice_that_reaches_or_passes_the_papers_figure(other, turns):
    judged = Judgement(BY_ID["chain2-met-deploying"], Estimate(65, 1), {"stretch = 1": Estimate(other, 1)})
    assert (judged.turns_on_choice, judged.span) == (turns, tuple(sorted((65, other))))


def test_a_wide_interval_marks_a_close_call_but_rescues_no_claim():
    wide, narrow = (Judgement(BY_ID["chain2-met"], Estimate(90, margin)) for margin in (10, 1))
    assert (wide.status, wide.close_call) == ("not reproduced", True)
    assert (narrow.status, narrow.close_call) == ("not reproduced", False)


def test_arms_are_compared_seed_by_seed_and_missing_experiments_are_not_judged():
    (edge,) = choose(["edge"])
    met = {"Core": (50, 80), "Edge + core": (62, 92), "Core, as printed": (50, 80), "Edge + core, as printed": (53, 83)}
    outcomes = {
        arm.trial(seed): Outcome({"met_percent": met[arm.label][seed]}, [], [], [], 0)
        for arm in edge.arms_and_variants
        for seed in (0, 1)
    }
    results = Results([edge], (0, 1), outcomes)
    gain = judge(BY_ID["edge-gain"], results)
    assert (gain.ours, gain.status) == (Estimate(12, 0), "reproduced")
    printed = judge(BY_ID["edge-gain"], results.under(PRINTED))
    assert (printed.ours, printed.status) == (Estimate(3, 0), "not reproduced")
    assert judge(BY_ID["chain2-met"], results).status == "not run"
