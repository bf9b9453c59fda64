"""One self-contained HTML page that sets each claim of the paper beside our result."""

from base64 import b64encode
from collections.abc import Sequence
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from cluspr.experiments.evidence.findings import Finding, tally
from cluspr.experiments.evidence.verdicts import RULE
from cluspr.experiments.output.figures import Picture
from cluspr.experiments.runs.suite import Experiment, Results, all_measures
from cluspr.sweeps.estimates import estimate

# The measures that an experiment's table shows if it has them: heading and decimals.
_COLUMNS = {
    "instances": ("Instances", 1),
    "mean_instances": ("Mean instances", 1),
    "admitted_percent": ("Admitted (%)", 2),
    "met_percent": ("Met (%)", 1),
    "mean_normalised_delay": ("Mean normalised delay", 2),
    "worst_normalised_delay": ("Worst normalised delay", 1),
    "utilisation_deviation_percent": ("Utilisation, standard deviation (points)", 1),
    "objective": ("Paper's objective", 2),
    "elapsed_s": ("Time (s)", 2),
}


def render_page(results: Results, findings: Sequence[Finding], pictures: Sequence[Picture], code: str) -> str:
    environment = Environment(
        loader=PackageLoader("cluspr.experiments"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("paper.html").render(
        sections=[_section(experiment, results, findings, pictures) for experiment in results.experiments],
        tally=tally(findings),
        by_construction=tally(findings, by_construction=True),
        not_run=sum(one.default.ours is None for one in findings),
        seeds=len(results.seeds),
        rule=RULE,
        version=version("cluspr"),
        code=code,
    )


def _section(
    experiment: Experiment, results: Results, findings: Sequence[Finding], pictures: Sequence[Picture]
) -> dict[str, object]:
    own = [one for one in findings if one.claim.needs[0] == experiment.name]
    by_arm = {arm.label: results.outcomes(experiment.name, arm.label) for arm in experiment.arms_and_variants}
    known = [all_measures(outcome) for outcomes in by_arm.values() for outcome in outcomes]
    columns = [name for name in _COLUMNS if all(name in measures for measures in known)]
    if "mean_instances" in columns:  # Online, the other counts every instance that ever ran.
        columns.remove("instances")
    if experiment.name != "ilp" and "objective" in columns:
        columns.remove("objective")
    return {
        "experiment": experiment,
        "tally": tally(own),
        "by_construction": tally(own, by_construction=True),
        "findings": own,
        "headings": [_COLUMNS[name][0] for name in columns],
        "rows": {
            arm: [estimate(results.values(experiment.name, arm, name)).text(_COLUMNS[name][1]) for name in columns]
            for arm in by_arm
        },
        "unproven": sum(measures.get("proven_optimal_percent") == 0 for measures in known),
        "pictures": [
            (picture.title, b64encode(picture.files["svg"]).decode())
            for picture in pictures
            if picture.experiment == experiment.name
        ],
    }
