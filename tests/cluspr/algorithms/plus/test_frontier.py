import csv
import json

import pytest
from typer.testing import CliRunner

from cluspr import formats
from cluspr.commands import build
from cluspr.errors import InputError
from cluspr.judging.check import check
from cluspr.judging.metrics import metrics, minimum_instances
from tests.cluspr.algorithms.plus.cases import as1221
from tests.cluspr.samples import diamond, flow


def frontier(scenario, folder, *flags):
    formats.save(scenario, folder / "scenario.json")
    arguments = ["frontier", str(folder / "scenario.json"), "--out", str(folder / "out"), *flags]
    return CliRunner().invoke(build(), arguments, catch_exceptions=False).stdout


def test_the_table_never_falls_and_matches_the_plans(tmp_path):
    # So little effort makes searches uneven, so that earlier plans have to be carried on.
    scenario = as1221(150)
    rows = json.loads(frontier(scenario, tmp_path, "--effort", "0.001", "--json"))
    assert len(rows) == 7 and rows[0]["budget"] == minimum_instances(scenario)
    assert [row["met"] for row in rows] == sorted(row["met"] for row in rows) and rows[0]["met"] < rows[-1]["met"]
    for row in rows:
        result = formats.load_plan(tmp_path / "out" / f"plan-{row['budget']}.json")
        assert check(scenario, result) == [] and len(result.instances) <= row["budget"]
        assert metrics(scenario, result).met == row["met"]
    with open(tmp_path / "out" / "frontier.csv") as table:
        assert [float(row["met"]) for row in csv.DictReader(table)] == [row["met"] for row in rows]
    assert (tmp_path / "out" / "frontier.png").read_bytes().startswith(b"\x89PNG")


def test_chosen_budgets_with_the_bound(tmp_path):
    scenario = diamond(flow("up", dst="quick", max_delay_ms=1), flow("down", dst="slow", max_delay_ms=10))
    shown = frontier(scenario, tmp_path, "--bound", "--effort", "0.01", *("--instances=3", "--instances=1"))
    assert [line.split()[:6] for line in shown.splitlines()[1:3]] == [
        ["1", "1", "100.0%", "50.0%", "50.0%", "-"],
        ["3", "2", "100.0%", "100.0%", "100.0%", "+0.50"],
    ]
    assert "Proven bound" in (tmp_path / "out" / "frontier.svg").read_text()


def test_bad_input(tmp_path):
    with pytest.raises(InputError, match="no flows"):
        frontier(diamond(), tmp_path)
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="must be a folder"):
        frontier(diamond(flow()), tmp_path)
    assert (tmp_path / "out").read_text() == "mine"


@pytest.mark.parametrize("flags", [("--queueing", "p99"), ("-O", "queueing=p99")])
def test_with_queueing_the_table_starts_at_the_fewest_and_counts_gains_with_waiting(tmp_path, flags):
    # Without waiting one instance meets all. With it, each flow needs an instance nearly to itself.
    scenario = diamond(*(flow(f"f{number}", rate_mbps=3, max_delay_ms=4.5) for number in range(3)))
    rows = json.loads(frontier(scenario, tmp_path, "--effort", "0.005", "--json", *flags))
    assert (rows[0]["budget"], rows[0]["met"]) == (1, 1) and rows[0]["met_by_99_percent"] < 0.5
    assert rows[-1]["met_by_99_percent"] == rows[-1]["met_on_average"] == 1
    assert sum(row["met_per_instance"] for row in rows[1:]) == pytest.approx(3 - 3 * rows[0]["met_by_99_percent"])


def test_a_budget_is_not_an_option(tmp_path):
    with pytest.raises(InputError, match="--instances N"):
        frontier(diamond(flow()), tmp_path, "-O", "instances=3")
