import json
from collections import Counter

import networkx as nx
import pytest

from cluspr.formats import load_network, load_scenario
from cluspr.model import PAPER_NF_TYPES
from tests.cluspr.formats import samples
from tests.cluspr.formats.samples import links_of
from topologies.named import names

STATED = {("Bonn", "Köln"): (1, 100), ("Bonn", "Trier"): (2.5, 40)}


def test_as1221_is_the_papers_network(caplog):
    network = load_network("as1221")
    assert Counter((node.role, node.cores, node.memory_gb) for node in network.nodes) == {
        ("access", 0, 0): 51,
        ("edge", 4, 8): 17,
        ("core", 4, 8): 36,
    }
    assert Counter(links_of(network).values()) == {(3, 1000): 51, (10, 1000): 51, (40, 1000): 49}
    assert links_of(network)["Adelaide,+Australia1722", "Perth,+Australia4156"] == (40, 1000)
    assert (network.nf_types, network.flows, caplog.messages) == (PAPER_NF_TYPES, (), [])


@pytest.mark.parametrize("form", ["graphml", "gml", "node-link", "table", "edgelist", "miniedit", "repetita"])
def test_a_format_is_told_by_content_and_gives_what_it_states(form, write):
    assert links_of(load_network(write("network", samples.NETWORKS[form]))) == STATED


@pytest.mark.parametrize("text", ["Köln,Bonn,1,100\nBonn,Trier,2.5,40", "Köln;Bonn;1;100\nBonn;Trier;2,5;40"])
def test_a_table_of_links_needs_no_header(text, write, caplog):
    assert links_of(load_network(write("links.csv", text))) == STATED
    assert "no header: a,b,delay_ms,capacity_mbps assumed" in caplog.text


@pytest.mark.parametrize("text", ["a,b,3\nb,c,3", "a,b\na,b\nb,c", "a\tb\t3\nb\tc\t3", "Network: x\na,b\na,b\nb,c"])
def test_nodes_called_a_and_b_are_not_taken_for_a_header(text, write):
    assert set(links_of(load_network(write("links.csv", text)))) == {("a", "b"), ("b", "c")}


@pytest.mark.parametrize("form", ["sndlib", "sndlib-xml"])
def test_sndlib_has_longitude_first_and_capacities_in_modules(form, write):
    # Köln to Bonn is 25.3 km and Bonn to Trier 113.8 km. With the axes swapped they would be 27.9 and 119.7.
    links = links_of(load_network(write("network", samples.NETWORKS[form])))
    assert links == {("Bonn", "Köln"): (0.127, 100), ("Bonn", "Trier"): (0.569, 40)}


@pytest.mark.parametrize(
    "text", [samples.SNDLIB.replace("6.96 50.94", "283.00 248.00"), samples.SNDLIB_XML.replace("geographical", "pixel")]
)
def test_pixels_give_no_delays(text, write, caplog, refusal):
    assert {link.delay_ms for link in load_network(write("network", text)).links} == {10}
    assert "not degrees" in caplog.text
    assert "has no coordinates in degrees" in refusal(load_network, "network", delays="coordinates")


def test_rocketfuel_directions_merge_and_weights_are_no_delays(write, caplog):
    text = samples.LATENCIES + "Far,+Away1 Far,+Away2 1\n"
    assert [link.delay_ms for link in load_network(write("latencies.intra", text)).links] == [1, 2.5]
    assert "merged the two directions of 2 links (1 differ" in caplog.text
    assert "dropped 2 nodes in 1 other: 'Far,+Away1', 'Far,+Away2'" in caplog.text
    assert len(caplog.messages) == len(set(caplog.messages))
    assert [link.delay_ms for link in load_network(write("weights.intra", text)).links] == [10, 10]


def test_a_router_map_keeps_only_listed_routers(write, caplog):
    assert set(links_of(load_network(write("1.r0.cch", samples.CCH)))) == {("10", "11"), ("11", "12")}
    assert "dropped 1 link to routers that have no line" in caplog.text


def test_baris_three_files(write, refusal):
    files = {"nf_types": write("spec", samples.MIDDLEBOXES), "flows": write("requests", samples.REQUESTS)}
    scenario = load_scenario(write("topology", samples.BARI), **files)
    assert [node.cores for node in scenario.nodes] == [0, 16, 8]
    assert links_of(scenario) == {("0", "1"): (1, 100), ("1", "2"): (2.5, 40)}
    assert [(nf.name, nf.cores, nf.delay_ms, nf.rate_mbps) for nf in scenario.nf_types] == [
        ("firewall", 4, 45, 900),
        ("ids", 8, 1, 600),
    ]
    assert [(f.src, f.chain, f.rate_mbps, f.max_delay_ms, f.arrival_s, f.duration_s) for f in scenario.flows] == [
        ("0", ("firewall", "ids"), 2.776, 2017, 0, 600),
        ("2", ("ids",), 0.5, 30, 0, 600),
        ("0", ("ids", "firewall"), 83.488, 700, 600, 600),
    ]
    batch = load_scenario(write("s.yaml", "network: topology\nflows: {file: requests, batch: 10min}"))
    assert [(flow.rate_mbps, flow.arrival_s) for flow in batch.flows] == [(83.488, None)]
    assert "no flow arrives at 10 s" in refusal(
        load_scenario, write("s.yaml", "network: topology\nflows: {file: requests, batch: 10}")
    )
    assert not load_scenario("topology", flows=write("one", samples.REQUESTS.replace("10,0,1", "0,0,1"))).online


def zoo_graph():
    graph = nx.MultiGraph()
    graph.add_node(0, label="Twin", Latitude=0.0, Longitude=10.0)
    graph.add_node(1, label="Twin", Latitude=0.0, Longitude=19.0)
    graph.add_node(2, label="Nowhere")
    graph.add_node(3, label="Island")
    graph.add_edges_from([(0, 1, {"delay_ms": 8.0}), (1, 2, {}), (2, 2, {})])
    return graph


def test_graphml_and_gml_and_json_agree_with_the_graph_that_networkx_wrote(write):
    nx.write_graphml(zoo_graph(), "a.graphml")
    write("a.json", json.dumps(nx.node_link_data(zoo_graph(), edges="links")))
    expected = load_network(zoo_graph())
    assert [node.id for node in expected.nodes] == ["Twin#0", "Twin#1", "Nowhere"]
    assert load_network("a.graphml") == load_network("a.json") == expected
    nx.write_gml(named := nx.Graph([("São Paulo", "A & B"), ("A & B", "Z")]), "a.gml")
    assert load_network("a.gml") == load_network(named)
    write("grid.json", json.dumps(nx.node_link_data(grid := nx.grid_2d_graph(2, 3), edges="edges")))
    assert load_network("grid.json") == load_network(grid)


@pytest.mark.parametrize(
    ("delays", "expected_ms"),
    [(None, 8), ("file", 8), ("coordinates", 5.004), ("tiers", 10), ("0.002 s", 2), (0, 0)],  # 9 degrees: 1000.8 km
)
def test_the_user_chooses_the_delays(delays, expected_ms):
    assert [link.delay_ms for link in load_network(zoo_graph(), delays=delays).links] == [expected_ms] * 2


def test_each_assumption_is_reported_once(caplog):
    load_network(zoo_graph())
    for words in ("to itself", "add their id", "'Island'", "no roles", "no cores", "the median, 8 ms", "no capacity"):
        assert sum(words in message for message in caplog.messages) == 1, words


def test_a_drawings_positions_are_not_degrees():
    graph = nx.cycle_graph(5)
    nx.set_node_attributes(graph, nx.circular_layout(graph, scale=0.9), "pos")
    assert {link.delay_ms for link in load_network(graph).links} == {10}


@pytest.mark.parametrize("graph", [nx.cycle_graph(6), nx.path_graph(2), nx.lollipop_graph(5, 2), nx.star_graph(6)])
def test_without_tiers_every_node_sends_and_hosts(graph):
    scenario = load_scenario(graph, flows=100)
    assert all(node.cores == 4 for node in scenario.nodes)
    assert {flow.src for flow in scenario.flows} == {node.id for node in scenario.nodes}


def test_roles_follow_the_tiers_unless_the_user_chooses():
    tree = nx.balanced_tree(2, 2)
    assert [node.role for node in load_network(tree).nodes] == ["core", "edge", "edge"] + ["access"] * 4
    assert {node.role for node in load_network(tree, roles="flat").nodes} == {"edge"}
    assert [node.role for node in load_network(nx.path_graph(3), roles="tiers").nodes] == ["access", "edge", "access"]


def test_every_zoo_and_sndlib_network_loads_connected_and_with_earthly_delays():
    published = [name for name in names() if name.startswith(("topozoo/", "sndlib/"))]
    assert len(published) > 200
    for name in published:
        network = load_network(name)
        graph = nx.Graph((link.a, link.b) for link in network.links)
        assert nx.is_connected(graph) and len(graph) == len(network.nodes), name
        assert max(link.delay_ms for link in network.links) < 101, name


def test_topohubs_distances_between_pixels_are_not_used():
    assert {link.delay_ms for link in load_network("sndlib/atlanta").links} == {10}
    assert links_of(load_network("polska"))["Gdansk", "Warsaw"][0] == 1.37


def test_names_of_networks(write, refusal):
    assert load_network("geant2012") == load_network("topozoo/Geant2012")
    assert (len(load_network("Abilene").nodes), len(load_network("abilene").nodes)) == (11, 12)
    assert "may be sndlib/abilene or topozoo/Abilene" in refusal(load_network, "ABILENE")
    assert "did you mean 'topozoo/Geant2012'?" in refusal(load_network, "Gaent2012")
    assert "did you mean 'links.csv'?" in refusal(load_network, write("links.csv", samples.TABLE)[1:])
    assert "no file or network" in refusal(load_network, "topozoo/../sndlib/polska")


@pytest.mark.parametrize(
    ("form", "old", "new", "message"),
    [
        ("graphml", 'id="2"', 'id="1"', "line 9: the node id '1' is used twice"),
        ("graphml", 'target="2"', 'target="22"', "line 11: unknown node '22'; did you mean '2'?"),
        ("graphml", ">2.5<", ">NaN<", "line 11, delay_ms: must be a number, not 'NaN'"),
        ("graphml", "</graphml>", "", "not valid XML: no element found"),
        ("gml", "target 2", "target 5", "undefined target 5"),
        ("gml", "delay 7", "delay -7", "link 0-1.delay: must not be negative"),
        ("gml", "id 2", "id @", "line 5: not valid GML"),
        ("node-link", '"target": "Trier"', '"target": "Tier"', "line 4, edges[1]: unknown node 'Tier'; did you mean"),
        ("table", "delay_ms", "dealy_ms", "line 1: unknown column 'dealy_ms'; did you mean 'delay_ms'?"),
        ("table", "\nBonn", "\nBONN", "line 3: is 'BONN' the 'Bonn' of line 2?"),
        ("table", "2.5", "2,5", "line 3: has more cells than the header"),
        ("table", samples.TABLE, "Dear reader,\nhello.", "is in no known network format"),
        ("table", samples.TABLE, samples.FLOWS, "holds flows, not a network"),
        ("table", samples.TABLE, samples.REQUESTS, "give this file as --flows or --nf-types"),
        ("bari", "3 2", "3 3", "line 1: promises 3 nodes and 3 links, but 3 and 2 follow"),
        ("latencies", "Trier 2", "Trier", "line 3: expected two nodes and a number"),
        ("cch", "<10> <12>", "<10> <1", "line 2: expected 'uid @place"),
        ("sndlib", "( Bonn Trier )", "( Bonn Trer )", "line 13: unknown node 'Trer'; did you mean 'Trier'?"),
        ("sndlib", "  )\n)\n", "  )\n", "line 18: the section ADMISSIBLE_PATHS is never closed"),
        ("sndlib-xml", ">100.0<", ">-1<", "line 9: must not be negative"),
    ],
)
def test_a_faulty_network_names_its_place_and_cause(form, old, new, message, write, refusal):
    assert old in samples.NETWORKS[form]
    found = refusal(load_network, write("network", samples.NETWORKS[form].replace(old, new)))
    assert found.startswith("network") and message in found
