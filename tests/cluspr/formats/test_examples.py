"""The examples, the JSON Schema, and `cluspr topology`."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

from cluspr.commands import build
from cluspr.formats import load_network, load_scenario, scenario_from_json, to_json
from cluspr.judging.check import check
from cluspr.running.planning import plan
from cluspr.running.simulator import simulate
from tests.cluspr.formats import samples

ROOT = Path(__file__).parents[3]
EXAMPLES = sorted(set((ROOT / "examples").rglob("*.yaml")) - {ROOT / "examples" / "sweep.yaml"})  # which is no scenario
SCHEMA = json.loads((ROOT / "examples" / "scenario.schema.json").read_text())


def cluspr(*arguments):
    return CliRunner().invoke(build(), arguments, catch_exceptions=False).stdout


def python(*arguments):
    return subprocess.run([sys.executable, "-c", *arguments], capture_output=True, text=True, timeout=300, check=False)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_fits_the_schema_and_is_served_in_full(example):
    scenario = load_scenario(example)
    Draft202012Validator(SCHEMA).validate(yaml.safe_load(example.read_text(encoding="utf-8")))
    Draft202012Validator(SCHEMA).validate(to_json(scenario))
    result = simulate(scenario) if scenario.online else plan(scenario)
    assert check(scenario, result) == []
    assert len(result.flows) == len(scenario.flows) > 0


def test_the_manuals_scenarios_load(write):
    write("topology", samples.BARI)
    write("middlebox-spec", samples.MIDDLEBOXES)
    write("traffic-request", samples.REQUESTS)
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / "formats.md").read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    for block in blocks:
        assert load_scenario(write("s.yaml", block)).flows


def test_the_shipped_schema_is_the_readers():
    Draft202012Validator.check_schema(SCHEMA)
    assert json.loads(cluspr("schema")) == SCHEMA, "run: cluspr schema > examples/scenario.schema.json"


@pytest.mark.parametrize(
    "document",
    [{}, {"network": "as1221", "flow": []}, {"links": [{"a": "x"}]}, {"links": [{"a": "x", "b": "y", "delay": -1}]}],
)
def test_the_schema_refuses_what_the_reader_does(document, write, refusal):
    assert not Draft202012Validator(SCHEMA).is_valid(document)
    refusal(load_scenario, write("s.json", json.dumps(document)))


def test_topology_describes_and_draws(write):
    described = cluspr("topology", write("links.csv", samples.TABLE), "--draw", "map.svg")
    for line in ("links.csv (table of links)", "3: 0 access, 3 edge, 0 core", "1 to 2.5 ms", "Diameter    3.5 ms"):
        assert line in described
    assert "<svg" in Path("map.svg").read_text(encoding="utf-8")
    assert cluspr("topology", "--list", "geant201").split() == ["topozoo/Geant2010", "topozoo/Geant2012"]


def test_topology_works_on_an_ascii_terminal(write, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = python("from cluspr.commands import main; main()", "topology", write("links.csv", samples.TABLE))
    assert done.returncode == 0 and "'K\\xf6ln'" in done.stdout


def test_topologys_json_is_a_scenario_and_a_network(write):
    printed = cluspr("topology", "Geant2012", "--json", "--delays", "tiers", "--roles", "tiers")
    expected = load_network("Geant2012", delays="tiers", roles="tiers")
    assert scenario_from_json(json.loads(printed)) == expected
    write("geant.json", printed)
    assert load_scenario(write("s.yaml", "network: geant.json")) == expected


def test_bad_input_gives_one_message_status_2_and_no_output(write):
    write("links.csv", samples.TABLE)
    write("flows.csv", samples.FLOWS.replace("nat", "nta"))
    write("s.yaml", "network: links.csv\nflows: flows.csv")
    done = python("from cluspr.commands import main; main()", "plan", "s.yaml", "--out", "plan.json")
    assert (done.returncode, done.stdout, Path("plan.json").exists()) == (2, "", False)
    assert done.stderr == "cluspr: flows.csv, line 2, chain: unknown NF 'nta'; did you mean 'nat'?\n"


def test_a_spelled_out_scenario_loads_no_heavy_library():
    code = "import sys; from cluspr.formats import load_scenario; load_scenario(sys.argv[1]); print(*sys.modules)"
    loaded = set(python(code, str(Path(__file__).parent / "version1" / "scenario.json")).stdout.split())
    assert "cluspr.formats" in loaded
    assert not loaded & {"networkx", "numpy", "openpyxl", "pydantic", "scipy", "yaml"}
