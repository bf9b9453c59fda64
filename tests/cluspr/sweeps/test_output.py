import json
import sys
from pathlib import Path

import pytest
from scipy import stats

from cluspr.commands import main
from cluspr.sweeps import sweep
from cluspr.sweeps.output import plots
from scripts.rigs.sweeping import table

# Seeds differ far more than the algorithms do, so only a comparison in pairs can tell `more` from the first.
PLUGIN = """
def opens(flows, allocation, seed, instances, more=0, sign=0):
    if more and instances == 1 and seed == 3:
        raise ValueError("<script>")
    for _ in range(instances + 2 * seed + more + sign * (-1) ** seed):
        allocation.open("nat", "e")
"""
LABEL = r"=<b>$\50% & _x"


def test_the_command_writes_rows_intervals_pairs_plots_and_a_record(folder, monkeypatch, capsys):
    Path("opens.py").write_text(PLUGIN)
    algorithms = ["opens.py:opens", {"name": "opens.py:opens", "label": LABEL, "options": {"more": 1}}]
    described = {"scenario": "net.yaml", "algorithms": [*algorithms, "opens.py:opens,sign=1"]}
    Path("s.json").write_text(json.dumps(described))
    draw = plots.draw_plots
    monkeypatch.setattr(
        plots, "draw_plots", lambda outcomes, names: draw(outcomes, [n for n in names if n in ("instances", "met")])
    )
    line = "sweep s.json --flows 2 --set nodes.e.cores=20 --vary instances=1,2 --seeds 4 --metric instances --jobs 1"
    monkeypatch.setattr(sys, "argv", ["cluspr", *line.split()])
    with pytest.raises(SystemExit) as ended:
        main()
    printed, said = capsys.readouterr()
    assert ended.value.code == 1 and "1 of 24 trials failed" in said
    assert f"against {LABEL}: lower throughout" in printed and "sign=1: within chance throughout" in printed

    runs = table("sweep/runs.csv")
    assert [(row["options.instances"], row["instances"]) for row in runs[:5]] == [*zip("11112", "13572", strict=True)]
    assert runs[8]["algorithm"] == f"'{LABEL}"
    first = next(row for row in table("sweep/summary.csv") if row["metric"] == "instances")
    low, high = stats.ttest_1samp([1, 3, 5, 7], 0).confidence_interval()
    assert (float(first["mean"]), float(first["ci95"])) == pytest.approx((4, (high - low) / 2))
    pairs = [row for row in table("sweep/pairs.csv") if row["metric"] == "instances"]
    assert [(row["difference"], row["seeds"], row["verdict"]) for row in pairs[:3]] == [
        ("-1.0", "3", "lower"),
        ("-1.0", "4", "lower"),
        ("0.0", "4", "within chance"),
    ]
    assert float(pairs[2]["ci95"]) == pytest.approx(
        stats.ttest_rel([1, 3, 5, 7], [2, 2, 6, 6]).confidence_interval()[1]
    )

    for extension, start in {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}.items():
        assert Path(f"sweep/plots/instances.{extension}").read_bytes().startswith(start)
    assert b"/Type3" not in Path("sweep/plots/met.pdf").read_bytes()
    page, latex = Path("sweep/index.html").read_text(), Path("sweep/table.tex").read_text()
    assert "<b>" not in page and "<script>" not in page and "ValueError: &lt;script&gt;" in page
    assert r"=\textless{}b\textgreater{}\$\textbackslash{}50\% \& \_x (3 of 4 seeds) & $4.00 \pm 4.97$" in latex
    assert [path.read_text() for path in Path("sweep/plugins").glob("*/*")] == [PLUGIN]

    monkeypatch.chdir("/")
    repeated = sweep(folder / "sweep" / "repeat.json", jobs=1)
    assert [str(row["instances"] or "") for row in repeated] == [row["instances"] for row in runs]
