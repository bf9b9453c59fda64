"""Seeded properties of the readers: what is written is read back, and damage ends in an InputError or a sound value."""

import csv
import io
import json
import math
from dataclasses import replace
from pathlib import Path
from xml.sax.saxutils import quoteattr

import networkx as nx
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cluspr.errors import InputError
from cluspr.formats import load_network, load_plan, load_scenario, plan_from_json, save, scenario_from_json, to_json
from cluspr.model import PAPER_NF_TYPES, Flow, Link, Node, Scenario
from tests.cluspr.formats import samples
from tests.cluspr.formats.samples import links_of

FROZEN = Path(__file__).parent / "version1"
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)

names = st.text("abcXYZ019éß東,;\"'=+&<> ", max_size=6).map(lambda middle: f"n{middle}.")
amounts = st.integers(1, 10**7).map(lambda thousandths: thousandths / 1000)
chains = st.lists(st.sampled_from([nf.name for nf in PAPER_NF_TYPES]), max_size=4).map(tuple)


@st.composite
def scenarios(draw):
    ids = draw(st.lists(names, min_size=2, max_size=6, unique_by=lambda name: name.casefold().replace(" ", "")))
    nodes = tuple(Node(name, draw(st.sampled_from(["access", "edge", "core"])), draw(amounts), 0) for name in ids)
    links = tuple(
        Link(draw(st.sampled_from(ids[:i])), ids[i], draw(amounts), draw(amounts)) for i in range(1, len(ids))
    )
    ends, bounds = st.sampled_from(ids), amounts | st.just(math.inf)
    flows = st.lists(
        st.builds(Flow, names, ends, ends, chains, amounts, bounds, st.none(), st.none()),
        unique_by=lambda f: f.id,
        max_size=4,
    )
    return Scenario(nodes, links, PAPER_NF_TYPES, tuple(draw(flows)))


def table(rows, delimiter, decimal_mark):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(
        [str(cell).replace(".", decimal_mark) if isinstance(cell, float) else cell for cell in row] for row in rows
    )
    return text.getvalue()


@seeded
@given(scenarios())
def test_a_saved_scenario_reads_back_as_json_and_as_yaml(write, scenario):
    save(scenario, "s.json")
    assert load_scenario("s.json") == scenario
    assert load_scenario(write("s.yaml", Path("s.json").read_text())) == scenario


@seeded
@given(scenarios(), st.sampled_from([",.", ";,", "\t.", "|."]), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_tables_read_back_in_any_dialect(write, scenario, dialect, encoding):
    links = [
        ("a", "b", "delay_ms", "capacity_mbps"),
        *((k.a, k.b, k.delay_ms, k.capacity_mbps) for k in scenario.links),
    ]
    flows = [("id", "src", "dst", "chain", "rate_mbps", "max_delay_ms")]
    flows += [(f.id, f.src, f.dst, ",".join(f.chain), f.rate_mbps, f.max_delay_ms) for f in scenario.flows]
    write("links.csv", table(links, *dialect).encode(encoding))
    read = load_scenario("links.csv", flows=write("flows.csv", table(flows, *dialect).encode(encoding)))
    assert (links_of(read), read.flows) == (links_of(scenario), scenario.flows)


@seeded
@given(scenarios(), st.data(), st.sampled_from([",.", ";,", "\t.", "|."]), st.sampled_from(["utf-8", "utf-16"]))
def test_a_matrix_reads_back_in_any_dialect_and_order(write, scenario, data, dialect, encoding):
    ids = [node.id for node in scenario.nodes]
    rates = {(a, b): data.draw(st.sampled_from([0, ""]) | amounts) for a in ids for b in ids if a != b}
    columns, title = data.draw(st.permutations(ids)), data.draw(st.sampled_from([[], [["Busy hour"], []]]))
    rows = [*title, ["", *columns], *([a, *(rates.get((a, b), 0) for b in columns)] for a in ids)]
    save(replace(scenario, flows=()), "s.json")
    read = load_scenario("s.json", flows=write("m.csv", table(rows, *dialect).encode(encoding)), chain=[])
    assert {(f.src, f.dst): f.rate_mbps for f in read.flows} == {pair: rate for pair, rate in rates.items() if rate}


@seeded
@given(st.lists(st.integers(1, 300_000), min_size=2, max_size=2), st.integers(0, 99))
def test_split_demands_keep_their_sums_and_fit_an_instance(write, rates_kbps, seed):
    text = "DEMANDS 2\nlabel src dest bw\nd0 0 2 {}\nd1 2 1 {}\n".format(*rates_kbps)
    flows = load_scenario(write("graph", samples.REPETITA), flows=write("demands", text), seed=seed).flows
    for src, rate_kbps in zip(("Köln", "Trier"), rates_kbps, strict=True):
        parts = [flow for flow in flows if flow.src == src]
        assert len(parts) == math.ceil(rate_kbps / 10_000)
        assert len({(flow.rate_mbps, flow.chain, flow.max_delay_ms) for flow in parts}) == 1
        assert sum(flow.rate_mbps for flow in parts) == pytest.approx(rate_kbps / 1000)


@seeded
@given(st.integers(2, 9), st.integers(0, 999), st.sampled_from([" ", "\t", ","]), st.sampled_from([True, False]))
def test_edge_lists_agree_with_the_graph_that_networkx_wrote(write, size, seed, delimiter, with_data):
    graph = nx.random_labeled_tree(size, seed=seed)
    if with_data:
        nx.set_edge_attributes(graph, {ends: {"delay_ms": sum(ends) / 8, "bw": seed + 1} for ends in graph.edges})
    nx.write_edgelist(graph, write("a.edgelist", ""), delimiter=delimiter, data=with_data)
    assert links_of(load_network("a.edgelist", roles="flat")) == links_of(load_network(graph, roles="flat"))


def as_text(form, size, edges):
    nodes = range(size)
    if form == "latencies":
        return "".join(f"{a} {b} 1\n" for a, b in edges)
    if form == "a.edgelist":
        return "".join(f"{a} {b}\n" for a, b in edges)
    if form == "repetita":
        links = (f"e {a} {b} 1 1 1" for a, b in edges)
        listed = (f"{n} 0 0" for n in nodes)
        return "\n".join([f"NODES {size}", "label x y", *listed, f"EDGES {len(edges)}", *links])
    if form == "miniedit":
        links = [{"src": a, "dest": b} for a, b in edges]
        return json.dumps({"hosts": [], "switches": [{"opts": {"hostname": str(n)}} for n in nodes], "links": links})
    if form == "cch":
        return "".join(f"{n} @x (1) -> {' '.join(f'<{b}>' for a, b in edges if a == n)} =x r0\n" for n in nodes)
    if form == "bari":
        return "\n".join([f"{size} {len(edges)}", *(f"{n} 4" for n in nodes), *(f"{a} {b} 1000 1" for a, b in edges)])
    if form == "sndlib":
        links = (f"L ( {a} {b} ) 1 0 0 0 ( )" for a, b in edges)
        return "\n".join(["NODES (", *map(str, nodes), ")", "LINKS (", *links, ")"])
    if form == "node-link":
        return json.dumps(
            {"nodes": [{"id": n} for n in nodes], "edges": [{"source": a, "target": b} for a, b in edges]}
        )
    listed = "".join(f"<node id={quoteattr(str(n))}/>" for n in nodes)
    if form == "graphml":
        links = "".join(f'<edge source="{a}" target="{b}"/>' for a, b in edges)
        return f"<graphml><graph>{listed}{links}</graph></graphml>"
    links = "".join(f"<link><source>{a}</source><target>{b}</target></link>" for a, b in edges)
    return f"<network><networkStructure>{listed}{links}</networkStructure></network>"


@seeded
@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=16))
def test_every_reader_keeps_the_largest_component_that_networkx_finds(write, edges):
    edges = [(0, 1), *edges]
    graph = nx.Graph((str(a), str(b)) for a, b in edges if a != b)
    largest = max(map(len, nx.connected_components(graph)))
    for form in (
        "latencies",
        "cch",
        "bari",
        "sndlib",
        "sndlib-xml",
        "node-link",
        "graphml",
        "a.edgelist",
        "repetita",
        "miniedit",
    ):
        network = load_network(write(form, as_text(form, 12, edges)))
        kept = {node.id for node in network.nodes}
        assert len(kept) == largest, form
        assert sorted(sorted((k.a, k.b)) for k in network.links) == sorted(map(sorted, graph.edges(kept))), form


def assert_sound(scenario):
    """Sound is whatever survives the strictest way in: spelled out, through JSON, and back."""
    assert scenario_from_json(json.loads(json.dumps(to_json(scenario), allow_nan=False))) == scenario


SPLINTERS = [
    b"",
    b"\n",
    b" ",
    b"-",
    b"1e999",
    b"nan",
    b"\xff",
    b"\0",
    b"null",
    *(bytes([c]) for c in b'"[]{}()<>,;:&*#0'),
]
damages = st.lists(
    st.tuples(st.integers(0, 997), st.integers(0, 9), st.sampled_from(SPLINTERS)), min_size=1, max_size=3
)
DAMAGEABLE = {
    **{form: (text, load_network) for form, text in samples.NETWORKS.items()},
    **{
        form: (text, lambda name: load_scenario("graph", flows=name, chain="nat"))
        for form, text in samples.DEMANDS.items()
    },
    "flows": (samples.FLOWS, lambda name: load_scenario("links", flows=name)),
    "requests": (samples.REQUESTS, lambda name: load_scenario("topology", flows=name)),
    "middleboxes": (samples.MIDDLEBOXES, lambda name: load_scenario("topology", nf_types=name)),
    "short.yaml": ((FROZEN / "short.yaml").read_text(), load_scenario),
    "scenario.json": ((FROZEN / "scenario.json").read_text(), load_scenario),
}


@pytest.mark.parametrize("name", DAMAGEABLE)
@seeded
@given(damages)
def test_a_damaged_file_is_refused_by_name_or_still_sound(write, name, damage):
    text, load = DAMAGEABLE[name]
    write("links", samples.TABLE)
    write("topology", samples.BARI)
    write("graph", samples.REPETITA)
    data = text.encode()
    for place, length, splinter in damage:
        start = place * 7919 % len(data)
        data = data[:start] + splinter + data[start + length :]
    try:
        scenario = load(write(name, data))
    except InputError as error:
        assert str(error).startswith(name) and str(error).isprintable()
    else:
        assert_sound(scenario)


json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=4)
    | st.sampled_from(["a", "nat", "1ms"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "a", "nat", "cores"]), inner),
    max_leaves=4,
)


def with_one_value_replaced(name, data):
    parent = document = json.loads((FROZEN / name).read_text())
    while True:
        key = data.draw(st.sampled_from(list(parent) if isinstance(parent, dict) else range(len(parent))))
        if not isinstance(parent[key], dict | list) or data.draw(st.integers(0, 3)) == 3:
            parent[key] = data.draw(json_values)
            return document
        parent = parent[key]


@settings(seeded, max_examples=100)
@given(st.data())
def test_a_scenario_with_any_value_anywhere_is_refused_or_sound(data):
    try:
        scenario = scenario_from_json(with_one_value_replaced("scenario.json", data))
    except InputError:
        return
    assert_sound(scenario)


@settings(seeded, max_examples=100)
@given(st.data())
def test_a_plan_with_any_value_anywhere_is_refused_or_can_be_saved(write, data):
    try:
        plan = plan_from_json(with_one_value_replaced("plan.json", data))
    except InputError:
        return
    save(plan, "plan.json")
    assert load_plan("plan.json").flows == plan.flows
