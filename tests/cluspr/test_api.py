"""The public API, and users' own algorithms."""

import os
import pkgutil
import re
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import cluspr
from cluspr.algorithms import online_algorithm
from tests.cluspr.samples import diamond, flow
from tests.controller.networks import request, square
from tests.controller.rig import PATIENCE_S, Rig

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "on_path.py"


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True).stdout


def test_every_public_name_resolves_is_documented_and_is_no_submodule():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in cluspr.__all__:
        assert callable(getattr(cluspr, name))
        assert f"`{name}" in manual
    assert not {module.name for module in pkgutil.iter_modules(cluspr.__path__)} & set(cluspr.__all__)


def test_the_manuals_first_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL)[1], {})
    assert "Flow f0" in capsys.readouterr().out


def test_importing_the_package_and_its_commands_loads_nothing_heavy():
    loaded = python("import sys, cluspr.commands; cluspr.commands.build(); print(*sys.modules)").split()
    assert not {"numpy", "scipy", "numba", "networkx", "matplotlib", "highspy"} & set(loaded)


def test_the_same_seed_gives_the_same_plan_in_another_process():
    code = """
import cluspr
scenario = cluspr.generate(cluspr.load_network("as1221"), flows=150, seed=3)
print([cluspr.plan(scenario, name, seed=5) for name in ("cluspr", "e2", "deploying")], cluspr.simulate(scenario))
print(cluspr.plan(scenario, sizing="per-group", weights="unserved"))
print(cluspr.plan(cluspr.generate(scenario, flows=3), "ilp", seed=5))
"""
    assert python(code, PYTHONHASHSEED="1") == python(code, PYTHONHASHSEED="2")


def test_the_worked_example(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    assert capsys.readouterr().out.count("admitted") == 2
    scenario = cluspr.generate(cluspr.load_network("as1221"), flows=150, online=True)
    plan = cluspr.simulate(scenario, f"{EXAMPLE}:OnPath", slot_s=5)
    found = cluspr.evaluate(scenario, plan)
    assert cluspr.check_plan(scenario, plan) == []
    assert found.admitted > 0.5 and found.worst_normalised_delay == 1 and 4 < found.longest_wait_s <= 5


def test_an_algorithm_by_module_and_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "my_package.py").write_text("def run(flows, allocation, *, seed, size=0):\n return {seed: size}\n")
    (metadata := tmp_path / "my_package-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: my-package\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[cluspr.algorithms]\nmine = my_package:run\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("my_package:run", "mine"):
        plan = cluspr.plan(diamond(flow()), name, seed=4, size=2)
        assert plan.details == {4: 2}
        assert "gave no reason" in plan.rejected[0].reason


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def mine(:", "SyntaxError"),
        ("import nothing_of_the_kind", "nothing_of_the_kind"),
        ("def mien(flows, allocation): pass", "did you mean 'mien'"),
        ("def mine(flows): pass", "first two arguments"),
        ("def mine(flows, allocation, *, size): pass", "needs the option 'size'"),
        ("def mine(flows, allocation): return []", "must return a dict"),
    ],
)
def test_a_faulty_plug_in_is_explained(tmp_path, source, message):
    (tmp_path / "plug.py").write_text(source)
    with pytest.raises(cluspr.InputError, match=message):
        cluspr.plan(diamond(), f"{tmp_path}/plug.py:mine")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "clusper"}, "did you mean 'cluspr'"),
        ({"algorithm": "icluspr"}, "run it with simulate"),
        ({"algorithm": "missing.py:f"}, "no such file"),
        ({"algorithm": "mine.py"}, "which function or class"),
        ({"treshold": 1}, "did you mean 'threshold'"),
        ({"k": 0}, "k must be a whole number from 1"),
        ({"clusters": 1.5}, "clusters must be a whole number"),
        ({"threshold": float("nan")}, "threshold must be a number"),
        ({"balance": "no"}, "true or false"),
        ({"sizing": "pergroup"}, "did you mean 'per-group'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(cluspr.InputError, match=message):
        cluspr.plan(diamond(), **options)


@pytest.mark.parametrize(
    "options", [{"alpha": 2}, {"alpha": "0.4"}, {"slot_s": -1}, {"slot_s": float("inf")}, {"name": 1}]
)
def test_bad_online_options_are_refused(options):
    with pytest.raises(cluspr.InputError, match=next(iter(options))):
        online_algorithm("icluspr", **options)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("scenario.yaml", "expected a Scenario"),
        (diamond(flow(dst="quik")), "did you mean 'quick'"),
        (diamond(flow(chain=("vpn",))), "unknown NF type 'vpn'"),
        (diamond(replace(flow(), chain="nat")), "tuple of names"),
        (diamond(flow(), flow()), "flow f is listed 2 times"),
        (diamond(flow(rate_mbps=float("nan"))), "rate_mbps"),
        (diamond(flow(), flow("g", arrival_s=1)), "every flow has an arrival_s"),
        (diamond(quick_mbps=0), "capacity_mbps"),
    ],
)
def test_a_scenario_built_in_python_is_checked(scenario, message):
    for run in (cluspr.plan, cluspr.simulate):
        with pytest.raises(cluspr.InputError, match=message):
            run(scenario)


def test_the_worked_example_runs_in_the_controller(tmp_path):
    with Rig(tmp_path, CLUSPR_ALGORITHM=f"{EXAMPLE}:OnPath") as rig:
        rig.connect(square())
        (served,) = rig.client.add_flows([request("f")], wait_s=PATIENCE_S)["flows"]
        assert served["state"] == "active"
        assert rig.client.plan()["algorithm"].endswith("on_path.py:OnPath")


def test_an_online_algorithm_sees_no_durations_and_gets_its_turn_between_decisions(tmp_path, capsys):
    (tmp_path / "plug.py").write_text("""
class Mine:
    slot_s = 0
    def decide(self, flows, allocation): print([flow.duration_s for flow in flows])
    def background(self, allocation): print("between")
""")
    flows = (flow(f"f{time_s}", arrival_s=time_s, duration_s=5) for time_s in (1, 2))
    cluspr.simulate(diamond(*flows), f"{tmp_path}/plug.py:Mine")
    assert capsys.readouterr().out.split() == ["[None]", "between"] * 2
