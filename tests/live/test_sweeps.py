import pytest

from scripts.rigs.sweeping import single_run, table
from tests.live.command import finished

pytestmark = pytest.mark.live

NETWORK = """
nodes: [{id: a, role: access}, {id: z, role: access}, {id: e, role: edge, cores: 2}]
links: [[a, e, 50ms, 1Gbps], [e, z, 50ms, 1Gbps]]
flows: {generate: 3, chain: [nat], delay_factor: 3, mean_rate: 2}
"""


def test_a_sweep_adds_what_real_packets_measured_to_the_plans_figures(tmp_path):
    (tmp_path / "net.yaml").write_text(NETWORK)
    options = ["--algorithm=e2", "--seeds=1", "--seed=2", "--duration=1", "--sender=builtin", "--attempts=5"]
    finished("sweep", "net.yaml", *options, "--dilation=20", cwd=tmp_path)
    (row,) = table(tmp_path / "sweep" / "runs.csv")
    alone = single_run(tmp_path / "net.yaml", "e2", 2)
    assert row["status"] == "ok" and float(row["admitted_mbps"]) == pytest.approx(alone["admitted_mbps"])
    assert float(row["planned_delay_ms"]) == 100 < float(row["measured_delay_ms"]) < 115
    assert (row["measured_met_on_average"], row["loss_share"]) == ("1.0", "0.0")
    assert (tmp_path / "sweep" / "plots" / "measured_delay_ms.pdf").exists()
