import csv
import json
import re
from dataclasses import fields, replace
from importlib.metadata import version
from pathlib import Path

import pytest

import cluspr
from cluspr.commands.inputs import Inputs
from cluspr.model import Move
from cluspr.network import Network
from tests.cluspr.formats import samples
from tests.cluspr.samples import diamond, flow

EXAMPLE = Path(__file__).parents[3] / "examples" / "on_path.py"


def test_plan_then_check_then_explain(run):
    status, out, _ = run("plan", "offline.json", "--out", "plan.json", "--sizing", "per-group", "--k", "2")
    assert status == 0 and "2 of 3 flows" in out and "per-group" in out
    status, out, _ = run("check", "offline.json", "plan.json", "--json")
    assert status == 0 and json.loads(out)["met"] == pytest.approx(1 / 3)
    assert "Late by 1 ms" in run("explain", "offline.json", "plan.json", "late")[1]
    assert "Rejected: its 11 Mbit/s" in run("explain", "offline.json", "plan.json", "big")[1]


def test_check_lists_faults_and_exits_1(run):
    plan = cluspr.plan(cluspr.load_scenario("offline.json"))
    cluspr.save(replace(plan, rejected=()), "plan.json")
    status, out, err = run("check", "offline.json", "plan.json")
    assert (status, out, err) == (1, "flow big: is neither admitted nor rejected\n", "cluspr: plan.json has 1 fault\n")


def test_simulate_takes_its_slot(run):
    assert run("simulate", "online.json", "--slot", "4", "--alpha", "0.2", "--out", "plan.json")[0] == 0
    instance = cluspr.load_plan("plan.json").instances[0]
    assert (instance.start_s, instance.stop_s) == (4, 13)


def test_a_network_by_name_with_generated_flows(run):
    assert "5 of 5 flows" in run("plan", "as1221", "--flows", "5")[1]


def test_compare_mixes_built_in_and_own_algorithms(run):
    names = ["cluspr,k=1", "ilp", f"{EXAMPLE}:largest_first", f"{EXAMPLE}:OnPath,slot_s=2"]
    status, out, _ = run("compare", "offline.json", "--out", "table.csv", *(f"--algorithm={name}" for name in names))
    assert status == 0 and len(out.split("\n\n")[0].splitlines()) == 5
    rows = list(csv.DictReader(Path("table.csv").read_text("utf-8-sig").splitlines()))
    assert [round(3 * float(row["admitted"])) for row in rows] == [2, 1, 2, 2]


def test_a_crash_in_a_users_algorithm_names_their_line_and_spares_the_other_rows(run):
    Path("mine.py").write_text("def mine(flows, allocation):\n    allocation.free_mbps('nothing')\n")
    status, out, err = run("compare", "offline.json", "--algorithm", "mine.py:mine", "--algorithm", "e2")
    assert status == 1 and "e2" in out and "mine.py, line 2: KeyError" in err


def test_flags_reach_the_algorithm(run):
    Path("mine.py").write_text("def mine(flows, allocation, **options):\n    return options\n")
    flags = "--seed 3 --instances 9 --effort 2 --time-limit 5 --bound --no-balance -O size=[1,2] -O mode=fast --json"
    details = json.loads(run("plan", "offline.json", "--algorithm", "mine.py:mine", *flags.split())[1])["details"]
    assert details == dict(  # noqa: C408
        seed=3, instances=9, effort=2, time_limit_s=5, bound=True, balance=False, size=[1, 2], mode="fast"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan offline.json --out offline.json", "would overwrite"),
        ("plan offline.json --out .", "is a directory"),
        ("plan offline.json --effort 2 --out plan.json", "unknown option 'effort'"),
        ("plan offline.json -O k", "NAME=VALUE"),
        ("plan offline.json -O k=1 --k 2", "given twice"),
        ("simulate online.json --alpha 7 --out plan.json", "alpha must be"),
        ("simulate online.json --algorithm e2", "run it with plan"),
        ("compare offline.json --algorithm cluspr,e2", "repeat --algorithm"),
    ],
)
def test_bad_usage_exits_2_and_writes_nothing(run, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, err = run(*line.split())
    assert status == 2 and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_text_in_a_plan_cannot_drive_the_terminal(run):
    plan = cluspr.plan(cluspr.load_scenario("offline.json"))
    cluspr.save(replace(plan, details={"note": "[bold]\x1b[2J"}), "plan.json")
    assert "[bold]\\x1b[2J" in run("check", "offline.json", "plan.json")[1]


def test_version(run):
    assert run("--version") == (0, f"cluspr {version('cluspr')}\n", "")


@pytest.mark.parametrize("command", ["plan", "simulate", "compare", "check", "explain", "frontier"])
def test_every_command_takes_the_same_input_options(run, command):
    shown = run(command, "--help")[1]
    assert all(f"--{field.name.replace('_', '-')} " in shown for field in fields(Inputs))


def test_a_matrix_is_planned_and_checked_with_the_same_options(run):
    Path("links.csv").write_text(samples.TABLE)
    Path("matrix.csv").write_text(samples.DEMANDS["matrix"])
    given = ["--flows", "matrix.csv", "--total", "21", "--seed", "3"]
    status, out, _ = run("plan", "links.csv", *given, "--out", "plan.json")
    assert status == 0 and "3 of 3 flows" in out
    assert run("check", "links.csv", "plan.json", *given)[0] == 0
    assert run("check", "links.csv", "plan.json", *given[:-1], "4")[0] == 1


def test_a_plan_ends_in_plain_words(run):
    assert "Flows: 1 on time, 1 late, 1 rejected." in run("plan", "offline.json")[1].splitlines()[-2]


@pytest.mark.parametrize("command", ["plan", "simulate", "compare"])
def test_no_flows_are_never_a_hundred_percent(run, command):
    cluspr.save(diamond(), "empty.json")
    options = ["--algorithm", "e2"] if command == "compare" else []
    status, out, _ = run(command, "empty.json", *options)
    assert status == 0 and "no flows" in out and "100" not in out
    assert '"met": null' in run(command, "empty.json", *options, "--json")[1]


def test_moves_are_counted_and_a_flow_that_they_make_late_is_named(run):
    scenario = diamond(flow(chain=(), arrival_s=0, duration_s=10, max_delay_ms=2))
    plan = cluspr.simulate(scenario, slot_s=0)
    (route,) = plan.flows
    path = (route.path[0], "slow", route.path[-1])
    move = Move(5, (), path, Network(scenario.nodes, scenario.links).path_delay_ms(path))
    cluspr.save(scenario, "s.json")
    cluspr.save(replace(plan, flows=(replace(route, moves=(move,)),)), "plan.json")
    out = run("check", "s.json", "plan.json")[1]
    assert "1, made by 1 flow" in out and "1 late at times" in out


def test_compare_runs_each_batch_and_shows_what_it_costs(run):
    Path("topology").write_text("2 1\n0 0\n1 16\n0 1 100000 1\n")
    Path("spec").write_text(samples.MIDDLEBOXES)
    Path("requests").write_text("0,0,1,10000,99,0,ids\n0,1,0,30000,99,0,ids\n10,0,1,5000,99,0,firewall\n")
    line = ["compare", "topology", "--nf-types", "spec", "--flows", "requests", "--batches", "--algorithm", "e2"]
    rows = json.loads(run(*line, "--core-price", "1", "--hop-price", "2", "--json")[1])
    names = ("batch_s", "servers", "traffic_hops_mbps", "fullest_link", "cost")
    assert [[row[name] for name in names] for row in rows] == [[0, 1, 40, 0.4, 88], [600, 1, 5, 0.05, 14]]
    table, legend, _ = run(*line)[1].split("\n\n")
    assert "10min" in table and "0.0655" in table  # 8 cores and 40 Mbit/s, at the prices of Bari et al.
    titles = set(re.split(r"  +", table.splitlines()[0])) - {"algorithm"}
    assert titles == {re.split(r"  +", entry)[0] for entry in legend.splitlines()}
