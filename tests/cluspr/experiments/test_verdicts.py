import pytest

from cluspr.experiments.claims import CLAIMS
from cluspr.experiments.estimates import Estimate, estimate
from cluspr.experiments.suite import Results, choose
from cluspr.experiments.trials import Outcome
from cluspr.experiments.verdicts import Claim, Verdict, judge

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
        ("above", 0, "points", (0.01,), (0, 1e-13, -1)),
    ],
)
def test_the_rule(relation, paper, unit, passing, failing):
    claim = Claim("claim", (), "", relation, paper, unit, None)
    assert {Verdict(claim, Estimate(mean, None)).status for mean in passing} == {"reproduced"}
    assert {Verdict(claim, Estimate(mean, None)).status for mean in failing} == {"not reproduced"}


def test_a_wide_interval_marks_a_close_call_but_rescues_no_claim():
    wide, narrow = (Verdict(BY_ID["chain2-met"], Estimate(90, margin)) for margin in (10, 1))
    assert (wide.status, wide.close_call) == ("not reproduced", True)
    assert (narrow.status, narrow.close_call) == ("not reproduced", False)


def test_arms_are_compared_seed_by_seed_and_missing_experiments_are_not_judged():
    (edge,) = choose(["edge"])
    met = {"Core": (50, 80), "Edge + core": (62, 92)}
    outcomes = {
        arm.trial(seed): Outcome({"met_percent": met[arm.label][seed]}, [], [], [], 0)
        for arm in edge.arms
        for seed in (0, 1)
    }
    results = Results([edge], (0, 1), outcomes)
    gain = judge(BY_ID["edge-gain"], results)
    assert (gain.ours, gain.status) == (Estimate(12, 0), "reproduced")
    assert judge(BY_ID["chain2-met"], results).status == "not run"
