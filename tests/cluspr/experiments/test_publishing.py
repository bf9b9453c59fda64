"""The whole suite, on few flows, through to its files."""

import csv
import shutil
from dataclasses import replace
from statistics import fmean

import pytest

from cluspr.experiments import reasons
from cluspr.experiments.evidence.claims import CLAIMS
from cluspr.experiments.evidence.verdicts import Judgement, judge
from cluspr.experiments.output.publishing import publish
from cluspr.experiments.runs.suite import EXPERIMENTS, PRINTED, Results, trials_of
from cluspr.experiments.runs.trials import run_trial
from cluspr.sweeps.estimates import Estimate


def small(arm):
    workload = replace(arm.workload, flows=max(10, arm.workload.flows // 30))
    return replace(
        arm, workload=workload, options=(("effort", 0.02),) if arm.algorithm == "cluspr-plus" else arm.options
    )


@pytest.fixture(scope="module")
def results():
    experiments = [replace(experiment, arms=tuple(map(small, experiment.arms))) for experiment in EXPERIMENTS]
    return Results(experiments, (0, 1), {trial: run_trial(trial) for trial in trials_of(experiments, (0, 1))})


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reproduction")
    publish(results, folder, "0123abcd")
    return folder


def table(folder, name):
    with open(folder / f"{name}.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_every_figure_is_drawn(folder):
    names = [f"fig{number}" for number in (3, 4, "4d", 5, 7, 8, 9, 10, 11)]
    assert {path.name for path in (folder / "figures").iterdir()} == {
        f"{name}.{extension}" for name in names for extension in ("png", "svg")
    }
    assert "cluspr-plus" in (folder / "figures/fig3.svg").read_text(encoding="utf-8")
    assert "icluspr-plus" in (folder / "figures/fig10.svg").read_text(encoding="utf-8")


def test_a_claim_can_be_recomputed_from_the_flows_table(folder):
    def mean_delay(arm, seed):
        run = ("chain2", arm, seed)
        rows = [row for row in table(folder, "flows") if (row["experiment"], row["arm"], row["seed"]) == run]
        return fmean(float(row["delay_ms"]) / float(row["shortest_delay_ms"]) for row in rows)

    ratios = [mean_delay("E2", seed) / mean_delay("ClusPR", seed) for seed in "01"]
    (claim,) = (row for row in table(folder, "claims") if row["claim"] == "chain2-mean-e2")
    margin = 12.7062 * abs(ratios[0] - ratios[1]) / 2
    assert float(claim["mean"]) == pytest.approx(fmean(ratios), abs=1e-5)
    assert float(claim["ci95_high"]) == pytest.approx(fmean(ratios) + margin, abs=1e-4)


def test_exactly_the_failed_claims_carry_a_reason(folder):
    assert {(row["verdict"], bool(row["likely_reason"])) for row in table(folder, "claims")} == {
        ("reproduced", False),
        ("not reproduced", True),
    }


@pytest.mark.parametrize(("variants", "known"), [((), reasons._DEFAULT), ((PRINTED,), reasons._AS_PRINTED)])
def test_a_reason_covers_only_a_known_miss_and_needs_only_its_claims_experiments(results, variants, known):
    assert set(known) < {claim.id for claim in CLAIMS}
    results = replace(results, variants=variants)
    for claim in CLAIMS:
        own = replace(results, experiments=[one for one in results.experiments if one.name in claim.needs])
        assert judge(claim, own).ours == judge(claim, results).ours
        regression = Estimate(1e9 if claim.relation == "at most" else -1e9, None)
        assert reasons.reason(Judgement(claim, regression), own) == "unexplained"
        if miss := known.get(claim.id):
            text = reasons.reason(Judgement(claim, Estimate((miss.lowest + miss.highest) / 2, None)), own)
            assert len(text) > 40 and not set(text) & set("{|}")


@pytest.mark.browser
def test_the_page_stands_alone_and_agrees_with_the_table(folder, tmp_path):
    from playwright.sync_api import sync_playwright

    alone = tmp_path / "index.html"
    shutil.copy(folder / "index.html", alone)
    claims, requests, messages = table(folder, "claims"), [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 375, "height": 700})
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))
        page.goto(alone.as_uri())
        shown = page.eval_on_selector_all(
            ".claims tbody",
            "rows => rows.map(row => [row.id, ...[...row.querySelectorAll('b')].map(b => b.textContent)])",
        )
        assert shown == [[row["claim"], row["verdict"], row["printed_verdict"]] for row in claims]
        counted = [row for row in claims if not row["by_construction"]]
        default, printed = (sum(row[key] == "reproduced" for row in counted) for key in ("verdict", "printed_verdict"))
        lead = page.inner_text(".lead")
        assert f"{default} of {len(counted)} claims are reproduced with our default, and {printed} with" in lead
        assert f"apart are {len(claims) - len(counted)} " in lead
        given = [{row["likely_reason"], row["printed_likely_reason"]} - {""} for row in claims]
        assert page.locator(".reason").count() == sum(map(len, given))
        assert page.locator(".range").count() == sum(
            int(row["turns_on_choice"]) + int(row["printed_turns_on_choice"]) for row in claims
        )
        assert page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth > 0)") == [True] * 9
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
    assert not messages
