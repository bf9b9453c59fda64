"""A seed means the same flows to every command."""

import json
import os
import threading
from dataclasses import replace
from pathlib import Path

import pytest

import cluspr
from cluspr.client import Client
from cluspr.commands.inputs import Inputs
from cluspr.network import Network

GENERATED = ("as1221", "--flows", "12")


def drawn(seed, **options):
    return cluspr.generate(cluspr.load_network("as1221"), flows=12, seed=seed, **options)


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize("command", ["plan", "simulate"])
def test_a_plan_is_for_the_flows_of_its_seed(run, command, seed):
    given = ("--flows", "12", "--seed", str(seed))
    assert run(command, "as1221", *given, "--out", "plan.json")[0] == 0
    assert cluspr.check_plan(drawn(seed), cluspr.load_plan("plan.json")) == []
    assert run("check", "as1221", "plan.json", *given)[0] == 0
    flow = drawn(seed).flows[0]
    assert f"{flow.src} to {flow.dst}" in run("explain", "as1221", "plan.json", "f0", *given)[1]


@pytest.mark.parametrize(
    "command", ["compare --algorithm cluspr --json", "frontier --instances 9 --effort 0.01 --json"]
)
def test_tables_are_of_the_flows_that_generate_writes(run, command):
    def table(*source):
        rows = json.loads(run(*command.split(), *source)[1])
        return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]

    assert run("generate", *GENERATED, "--seed", "3", "--out", "three.json")[0] == 0
    assert table(*GENERATED, "--seed", "3") == table("three.json", "--seed", "3") != table(*GENERATED)


def test_the_controller_is_sent_the_flows_of_the_seed_and_no_plan_for_others(run, monkeypatch):
    sent = []
    monkeypatch.setattr(Client, "add_flows", lambda self, flows, **_: sent.extend(flows) or {"flows": []})
    cluspr.save(cluspr.plan(drawn(0)), "plan.json")
    status, _, said = run("flows", "load", *GENERATED, "--seed", "3", "--plan", "plan.json", "--json")
    assert status == 2 and "Leave --seed out" in said and not sent
    assert run("flows", "load", *GENERATED, "--seed", "3", "--json")[0] == 0
    assert [(each["src"], each["rate_mbps"]) for each in sent] == [(f.src, f.rate_mbps) for f in drawn(3).flows]


def test_a_scenario_takes_the_seed_unless_it_states_one(tmp_path, caplog):
    file = tmp_path / "scenario.yaml"
    file.write_text("network: as1221\nflows: {generate: 12, online: true}")
    assert Inputs(seed=3).load(str(file)) == drawn(3, online=True)
    file.write_text("network: as1221\nflows: {generate: 12, seed: 1}")
    assert Inputs().load(str(file)) == Inputs(seed=1).load(str(file)) == drawn(1) and not caplog.text
    assert Inputs(seed=3).load(str(file)) == drawn(1) and "keep their own seed, 1" in caplog.text
    assert Inputs(seed=3, flows="12").load(str(file)) == drawn(3)


@pytest.mark.parametrize("total", ["12", "fit"])
def test_a_chain_and_a_total_change_nothing_else_of_a_seeds_flows(total):
    given = Inputs(flows="12", chain="nat,ids", total=total)
    first, flows = (replace(given, seed=seed).load("as1221").flows for seed in (0, 3))
    assert [flow.src for flow in first] == [flow.src for flow in drawn(0, chain=["nat", "ids"]).flows]
    factor = sum(flow.rate_mbps for flow in first) / sum(flow.rate_mbps for flow in drawn(3).flows)
    assert list(flows) == [
        replace(flow, chain=("nat", "ids"), rate_mbps=pytest.approx(flow.rate_mbps * factor)) for flow in drawn(3).flows
    ]


def test_a_bound_allows_for_the_given_chain_on_a_network_of_few_types(tmp_path):
    (types := tmp_path / "nfs.csv").write_text("name,delay_ms\nnat,0\nids,500\n")
    scenario = Inputs(flows="12", chain="ids,ids", nf_types=str(types), seed=3).load("as1221")
    network = Network(scenario.nodes, scenario.links)
    factors = [(flow.max_delay_ms - 1000) / network.shortest_delay_ms(flow.src, flow.dst) for flow in scenario.flows]
    assert 1 <= min(factors) < max(factors) <= 2.501


def test_simulate_seeds_its_algorithm(run):
    def seed_of(*given):
        assert run("simulate", *GENERATED, "--algorithm", "own.py:Own", *given)[0] == 0
        return Path("seed").read_text()

    Path("own.py").write_text(
        "from pathlib import Path\n"
        "from cluspr.algorithms import online_algorithm\n"
        "class Own(type(online_algorithm('icluspr'))):\n"
        "    def __init__(self, seed=0):\n"
        "        super().__init__()\n"
        "        Path('seed').write_text(str(seed))\n"
    )
    assert (seed_of(), seed_of("--seed", "3"), seed_of("--seed", "3", "-O", "seed=5")) == ("0", "3", "5")


@pytest.mark.parametrize(("command", "status"), [("check as1221 plan.json", 1), ("explain as1221 plan.json f0", 2)])
class TestAPlanForOtherFlows:
    def test_of_an_earlier_release_is_used_without_the_seed(self, run, command, status):
        cluspr.save(cluspr.plan(drawn(0), seed=3), "plan.json")
        found, _, said = run(*command.split(), "--flows", "12", "--seed", "3")
        assert found == status and "Leave --seed out to use this plan, or plan again with --seed 3" in said
        assert run(*command.split(), "--flows", "12")[0] == 0

    @pytest.mark.parametrize("seed", ["0", "4"])
    def test_asks_for_its_seed(self, run, command, status, seed):
        cluspr.save(cluspr.plan(drawn(3)), "plan.json")
        found, _, said = run(*command.split(), "--flows", "12", "--seed", seed)
        assert found == status and f"other flows than those of seed {seed}. Give the --seed" in said

    def test_is_not_what_a_faulty_plan_is_called(self, run, command, status):
        plan = cluspr.plan(drawn(3))
        cluspr.save(replace(plan, flows=(replace(plan.flows[0], path=()), *plan.flows[1:])), "plan.json")
        found, _, said = run(*command.split(), "--flows", "12", "--seed", "3")
        assert found == status and "seed" not in said

    def test_is_not_blamed_on_a_seed_that_drew_nothing(self, run, command, status):
        cluspr.save(drawn(4), "four.json")
        cluspr.save(cluspr.plan(drawn(3)), "plan.json")
        found, _, said = run(*command.replace("as1221", "four.json").split(), "--seed", "3")
        assert found == status and "seed" not in said


def test_a_named_pipe_is_not_opened_again_to_look_for_a_seed(run):
    cluspr.save(cluspr.plan(drawn(3)), "plan.json")
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_text, args=["network: as1221\nflows: 12"], daemon=True).start()
    assert run("check", "pipe", "plan.json")[0] == 1
