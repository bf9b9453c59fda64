import json
import subprocess
import sys
from pathlib import Path

import pytest

import cluspr

pytestmark = pytest.mark.live
EXAMPLES = Path(__file__).parents[2] / "examples"


def test_a_trained_policy_steers_real_packets(tmp_path):
    scenario, example = EXAMPLES / "five-nodes.yaml", EXAMPLES / "learn_placement.py"
    subprocess.run([sys.executable, example, scenario, "--rounds=5"], cwd=tmp_path, check=True)
    weights = tmp_path / "policy.json"
    command = [sys.executable, "-m", "emulation.cli.main", "--api-port=0", "--openflow-port=0", "--name=learned"]
    command += ["--scenario", scenario, "--algorithm", f"{example}:Learned", "-O", f"weights={weights}"]
    subprocess.run([*command, "--duration=1", "--dilation=1", "--out=out"], cwd=tmp_path, check=True, timeout=200)

    simulated = cluspr.simulate(cluspr.load_scenario(scenario), f"{example}:Learned", weights=str(weights))
    measured = json.loads((tmp_path / "out" / "measurements.json").read_text())["flows"]
    assert len(simulated.flows) >= 2
    assert {one["id"]: tuple(one["seen_by"]) for one in measured} == {one.id: one.instances for one in simulated.flows}
    assert all(one["lost"] < one["sent"] and one["measured_delay_ms"] >= one["planned_delay_ms"] for one in measured)
