"""Oddities of public data sets, and of tables as people keep them."""

from pathlib import Path

import networkx as nx
import pytest

from cluspr import load_network, load_scenario

LINKS = "a,b,delay_ms\nx,y,1\n"


def repetita(first="London", delay=29):
    nodes = f"NODES 2\nlabel x y\n{first} 0.0 0.0\nNewYork 0.0 0.0\n"
    return f"{nodes}\nEDGES 1\nlabel src dest weight bw delay\nLink_0 0 1 200 10000000 {delay}\n"


@pytest.mark.parametrize(
    ("name", "text", "delay_ms", "note"),
    [
        ("rf1221_real_hard.graph", repetita(), 29, "delays as ms"),
        ("renamed.graph", repetita("Austin,+TX136"), 29, "delays as ms"),
        ("rf1221_in_microseconds.graph", repetita(delay=29000), 29, "delays as microseconds"),
        ("own.graph", repetita(), 0.029, "check that they are not ms"),
    ],
)
def test_repetitas_rocketfuel_graphs_hold_milliseconds(write, caplog, name, text, delay_ms, note):
    assert load_network(write(name, text)).links[0].delay_ms == delay_ms
    assert note in caplog.text


@pytest.mark.parametrize(("delay_ms", "noted"), [(0.029, True), (29, False), (70, False), (29000, True)])
def test_delays_that_are_implausible_for_their_distances_get_a_note(write, caplog, delay_ms, noted):
    graph = nx.Graph([("London", "New York", {"delay_ms": delay_ms})])
    nx.set_node_attributes(graph, {"London": {"lat": 51.5, "lon": -0.1}, "New York": {"lat": 40.7, "lon": -74.0}})
    load_network(graph)
    load_network(write("links.csv", f"a,b,delay_ms,length_km\nx,y,{delay_ms},5570\n"))
    assert caplog.text.count("implausible for their distances") == 2 * noted


def sndlib_matrix(time, demands=""):
    meta = f"<meta><time>20050504-{time}</time><unit>MBITPERSEC</unit></meta>"
    return f'<?xml version="1.0"?><network>{meta}<networkStructure/><demands>{demands}</demands></network>'


def test_an_empty_matrix_in_a_series_is_a_time_without_flows(write, caplog, refusal):
    Path("series").mkdir()
    demand = "<demand><source>x</source><target>y</target><demandValue>5</demandValue></demand>"
    for time, demands in ("1500", ""), ("1515", demand), ("1530", ""), ("1545", demand):
        write(f"series/{time}.xml", sndlib_matrix(time, demands))
    flows = load_scenario(write("links.csv", LINKS), flows="series", chain="nat").flows
    assert [(flow.arrival_s, flow.duration_s) for flow in flows] == [(900, 900), (2700, 900)]
    assert "no demands in 2 files, so no flows for that time: '1500.xml', '1530.xml'" in caplog.text
    assert refusal(load_scenario, "links.csv", flows="series/1500.xml") == "series/1500.xml: holds no demands"


def test_a_row_of_totals_is_no_nf_type(write, caplog):
    write("nfs.csv", "name,cores,rate_mbps\nfirewall,1,10\nnat,1,20\nTotal,2,30\n")
    kinds = load_scenario(write("links.csv", LINKS), nf_types="nfs.csv").nf_types
    assert [kind.name for kind in kinds] == ["firewall", "nat"]
    assert "line 4 is a row of totals" in caplog.text


def test_the_fence_around_a_pasted_table_is_no_row(write):
    write("nfs.csv", "```csv\nname,cores\nnat,1\n```\n")
    assert [kind.name for kind in load_scenario(write("links.csv", LINKS), nf_types="nfs.csv").nf_types] == ["nat"]
