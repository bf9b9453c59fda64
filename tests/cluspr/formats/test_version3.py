"""Named resources, growing cores, strict flows and the servers' price in files, and the manual's examples of them."""

import json
import re
from dataclasses import replace
from pathlib import Path

import networkx as nx
import pytest
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

import cluspr
from cluspr import NFType, Node, Prices, load_network, load_scenario
from cluspr.commands import build
from cluspr.formats import scenario_from_json, to_json
from cluspr.formats.fields import scenario_schema
from tests.cluspr.samples import diamond, flow

PAGE = (Path(__file__).parents[3] / "docs" / "resources.md").read_text(encoding="utf-8")
LINE = "links: [[a, b, 1]]\n"


def with_gpus(written):
    return f"{LINE}nodes: [{{id: a, resources: {written}}}, b]\n"


@pytest.mark.parametrize(
    "written",
    ["{gpu: 1, ssd: 2.5}", "[gpu, ssd: 2.5]", "'gpu; ssd=2.5'", "'gpu 1, ssd: 2,5'", """'{"gpu": 1, "ssd": 2.5}'"""],
)
def test_amounts_are_read_as_people_write_them(write, written):
    assert load_network(write("s.yaml", with_gpus(written))).nodes[0].resources == {"gpu": 1, "ssd": 2.5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_gpus("{gpu: -1}"), "nodes[0].resources.gpu: must not be negative"),
        (with_gpus("{gpu: many}"), "nodes[0].resources.gpu: must be a number"),
        (with_gpus("{gpu: .inf}"), "must be a finite number"),
        (with_gpus("{cores: 2}"), "cores has a key of its own"),
        (with_gpus("'2 gpu'"), "must be a resource's name and then its amount"),
        (with_gpus("[gpu, gpu]"), "gives gpu a second time"),
        (with_gpus("2"), "as in gpu=2"),
        (
            with_gpus("gpu") + "nf_types: {dpi: {needs: gpus}}",
            "dpi needs 'gpus', which no node has; did you mean 'gpu'?",
        ),
        (with_gpus("gpu") + "nf_types: {dpi: {needs: ssd}}", "which no node has; nodes have 'gpu'"),
        (with_gpus("{gpu: 0}") + "nf_types: {dpi: {needs: gpu}}", "which no node has among its `resources`"),
        (LINE + "nf_types: {dpi: {cores_per_mbps: -1}}", "must not be negative"),
        (LINE + "flows: [{src: a, dst: b, chain: nat, rate: 1, strict: very}]", "strict: must be true or false"),
    ],
)
def test_a_slip_is_named(write, refusal, text, message):
    assert message in refusal(load_scenario, write("s.yaml", text))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nf_types": (NFType("nat", needs={"gpu": 1}),)}, "needs 'gpu', which no node has"),
        ({"nf_types": (NFType("nat", needs=["gpu"]),)}, "needs must map names to amounts"),
        ({"nf_types": (NFType("nat", needs={"cores": 1}),)}, "needs cannot hold cores"),
        ({"nf_types": (NFType("nat", cores_per_mbps=-1),)}, "finite and not negative"),
        ({"nodes": (Node("a", "edge", resources={"gpu": "2"}),), "links": ()}, "gpu is '2'"),
    ],
)
def test_a_scenario_built_in_python_is_checked_too(refusal, change, message):
    assert message in refusal(cluspr.plan, replace(diamond(), **change))


def test_own_amounts_add_to_the_defaults_and_to_a_named_networks_nodes(write):
    text = """
        network: sndlib/polska
        defaults: {node: {resources: {slot: 1, gpu: 1}}, edge: {resources: ssd}, nf_type: {needs: slot}}
        nodes: [{id: Warsaw, resources: {gpu: 4}}]
        nf_types: {dpi: {needs: gpu}}
        flows: {generate: 3, strict: true}
    """
    scenario = load_scenario(write("s.yaml", text))
    resources = {node.id: node.resources for node in scenario.nodes}
    assert (resources["Warsaw"], resources["Gdansk"]) == (
        {"slot": 1, "gpu": 4, "ssd": 1},
        {"slot": 1, "gpu": 1, "ssd": 1},
    )
    assert [kind.needs for kind in scenario.nf_types[:2]] == [{"slot": 1}, {"slot": 1, "gpu": 1}]
    assert [one.strict for one in scenario.flows] == [True] * 3


def test_tables_hold_all_of_it(write):
    write("nodes.csv", 'Node;Cores;Resources\na;4;"gpu=2; ssd=0,5"\nb;2;-\nTotal;6;\n')
    write("nfs.csv", "name,cores,Cores per Mbit/s,needs\ndpi,0.1,0.005,gpu\nnat,1,,\n")
    write("flows.csv", "src,dst,chain,rate,Strict\na,b,dpi,1,TRUE\na,b,nat,1,0\na,b,nat,1,\n")
    scenario = load_scenario(write("s.yaml", LINE + "nodes: nodes.csv\nnf_types: nfs.csv\nflows: flows.csv"))
    assert [node.resources for node in scenario.nodes] == [{"gpu": 2, "ssd": 0.5}, {}]
    assert scenario.nf_types == (NFType("dpi", 0.1, cores_per_mbps=0.005, needs={"gpu": 1}), NFType("nat"))
    assert [one.strict for one in scenario.flows] == [True, False, False]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("id,cores\n", "nodes.csv: has a header, and no nodes under it"),
        ("id,cores\na,1\na,2\n", "nodes.csv, line 3: duplicate node id 'a'"),
        ("id,cores\n,1\n", "nodes.csv, line 2: id is missing"),
        ("a\nb\n", "nodes.csv: has no header such as id,cores,resources"),
    ],
)
def test_a_faulty_table_of_nodes_is_refused(write, refusal, table, message):
    write("nodes.csv", table)
    assert refusal(load_network, write("s.yaml", LINE + "nodes: nodes.csv")) == message


def test_a_graphs_nodes_have_resources_and_topology_prints_them(write):
    graph = nx.path_graph("abc")
    nx.set_node_attributes(graph, {"a": "gpu=2", "b": 7}, "resources")
    nx.write_graphml(graph, "net.graphml")
    assert "2 gpu on 1 host" in CliRunner().invoke(build(), ["topology", "net.graphml"]).stdout
    printed = json.loads(CliRunner().invoke(build(), ["topology", "net.graphml", "--json"]).stdout)
    assert (printed["version"], [node.get("resources") for node in printed["nodes"]]) == (3, [{"gpu": 2}, None, None])


@pytest.mark.parametrize(
    ("change", "version"),
    [
        ({}, 1),
        ({"prices": Prices(1, 1)}, 2),
        ({"prices": Prices(1, 1, 5)}, 3),
        ({"flows": (flow(strict=True),)}, 3),
        ({"nf_types": (NFType("nat", cores_per_mbps=0.1),)}, 3),
        (
            {
                "nodes": (Node("a", "edge", 1, 2, {"gpu": 1}),),
                "links": (),
                "nf_types": (NFType("x", needs={"gpu": 1}),),
            },
            3,
        ),
    ],
)
def test_a_scenario_gets_version_3_only_for_what_needs_it(change, version):
    scenario = replace(diamond(), **change)
    document = to_json(scenario)
    assert (document["version"], scenario_from_json(document)) == (version, scenario)
    Draft202012Validator(scenario_schema()).validate(document)


def test_demands_are_split_and_scaled_by_the_cores_of_their_load(write):
    write("matrix.csv", "Mbit/s,a,b\na,0,70\nb,0,0\n")
    text = LINE + "nf_types: {nat: {rate: 1000, cores_per_mbps: 0.1}}\nflows: {file: matrix.csv, chain: nat}"
    assert len(load_scenario(write("s.yaml", text)).flows) == 3  # Four cores serve 30 Mbit/s.
    assert sum(one.rate_mbps for one in load_scenario("s.yaml", total="fit").flows) == pytest.approx(30)


@pytest.fixture
def example(write):
    """The scenario that follows a heading of the manual."""
    return lambda title: load_scenario(write("s.yaml", re.search(rf"# {title}\n.*?```yaml\n(.*?)```", PAGE, re.S)[1]))


def places(plan):
    return sorted((instance.type, instance.node) for instance in plan.instances)


def test_the_manual_on_named_resources(example):
    plan = cluspr.plan(example("GPUs and storage"))
    assert places(plan) == [("dpi", "far"), ("proxy", "near")]
    assert [f"\n{rejection.reason}\n" in PAGE for rejection in plan.rejected] == [True]
    assert places(cluspr.plan(example("Only on these nodes"))) == [("firewall", "Bern")]
    assert places(cluspr.plan(example("At most one a node"))) == [("nat", "a"), ("nat", "b"), ("nat", "c")]


def test_the_manual_on_growing_cores(example):
    plan = cluspr.plan(example("Cores that grow with load"))
    assert len(plan.flows) == 3 and plan.rejected[0].reason.endswith("for lack of cores")


def test_the_manual_on_strict_bounds(example):
    plan = cluspr.simulate(example("Strict bounds"))
    assert [route.id for route in plan.flows] == ["f1"] and f"\n{plan.rejected[0].reason}\n" in PAGE


def test_the_manual_on_energy(example):
    scenario = example("Energy")
    used = cluspr.usage(scenario, cluspr.plan(scenario, "ilp", objective="cost"), scenario.prices)
    assert (used.servers, used.cost) == (1, pytest.approx(174.2))
    assert cluspr.usage(scenario, cluspr.plan(scenario, "ilp", objective="cost", server_price=0)).servers == 2
