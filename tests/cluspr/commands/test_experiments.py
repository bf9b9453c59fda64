import csv
import json
import sys

import pytest

from cluspr.commands import main
from cluspr.experiments.runs.presets import PRESETS
from cluspr.experiments.runs.suite import EXPERIMENTS
from cluspr.formats import load_scenario


@pytest.fixture
def cluspr(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["cluspr", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_is_the_workload_that_reproduce_runs(cluspr, preset):
    assert cluspr(f"generate --preset {preset} --seed 3 --out made.json")[0] == 0
    assert load_scenario("made.json") == PRESETS[preset].scenario(3)


def test_options_change_a_preset_on_a_users_network(cluspr):
    cluspr("generate --preset nine-node --out own.json")
    status, printed, _ = cluspr(
        "generate own.json --flows 7 --chain-length 1 --rate 2 --sigma 0 --delay-factor 3 --online --arrival-rate 0.001"
    )
    made = json.loads(printed)
    assert (status, len(made["nodes"]), len(made["flows"])) == (0, 9, 7)
    assert {(len(flow["chain"]), flow["rate_mbps"]) for flow in made["flows"]} == {(1, 2)}
    assert {flow["max_delay_ms"] for flow in made["flows"]} <= {3 * 6, 3 * 16}
    assert made["flows"][-1]["arrival_s"] > 1000


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("generate --preset chian2", "did you mean 'chain2'"),
        ("generate --chain-length two", "a number or a range"),
        ("generate --chain-length 1-2-3", "a number or a range"),
        ("generate --chain-length 6", "the network has 5"),
        ("generate --mean-duration 5", "add --online"),
        ("generate as1221 --preset nine-node", "a network of its own"),
        ("generate index.html --out index.html", "would overwrite"),
        ("reproduce --only edge,onlin", "did you mean 'online'"),
        ("reproduce --seeds 0", "--seeds"),
        ("reproduce --jobs 2 --scheduler tcp://127.0.0.1:1", "give one of them"),
        ("reproduce --out index.html", "takes a folder"),
        ("reproduce --out .", "is not from `cluspr reproduce`"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(cluspr, tmp_path, line, cause):
    (tmp_path / "index.html").write_text("mine")
    status, _, said = cluspr(line)
    assert status == 2
    assert cause in said
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"index.html": "mine"}


def test_help_names_every_preset_and_experiment(cluspr):
    assert all(name in "".join(cluspr("generate --help")[1].split()) for name in PRESETS)
    assert all(experiment.name in cluspr("reproduce --help")[1] for experiment in EXPERIMENTS)


def test_reproduce_writes_its_page_and_a_second_run_reuses_the_trials(cluspr, tmp_path):
    status, printed, said = cluspr("reproduce --only edge --seeds 1 --jobs 1")
    assert status == 0
    assert "reproduction/index.html" in printed
    assert "[####################] 4/4" in said and "3/4 about 0:" in said
    assert "not reproduced: edge-mean." in printed  # One seed cannot show an order.
    written = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with open("reproduction/claims.csv", encoding="utf-8-sig") as file:
        judged = {row["claim"] for row in csv.DictReader(file) if row["verdict"] != "not run"}
    assert {name.split("-")[0] for name in judged} == {"edge"}

    assert "4 of 4 trials are done already" in cluspr("reproduce --only edge --seeds 1")[2]
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == written
