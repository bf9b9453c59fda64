"""No file is guessed wrongly, and nothing in one is passed over in silence."""

import json

import networkx as nx
import openpyxl
import pytest
from mininet.topo import Topo

from cluspr.formats import load_network, load_scenario
from cluspr.workloads import generate
from tests.cluspr.formats import samples
from tests.cluspr.formats.samples import links_of
from topologies.fields import NETWORK_FORMATS

FOREIGN = {
    "a.brite": "Topology: ( 2 Nodes, 1 Edges )\nModel (1 - RTWaxman): 2 9 9 1\n\nNodes: ( 2 )\n0 1 1 1 1 -1 RT_NODE\n"
    "1 4 5 1 1 -1 RT_NODE\n\nEdges: ( 1 )\n0 0 1 5.0 0.02 15.0 -1 -1 E_RT U\n",
    "a.clab.yml": 'name: lab\ntopology:\n  nodes: {x: {}, y: {}}\n  links:\n    - endpoints: ["x:e1", "y:e1"]\n',
    "compose.yaml": "version: 3\nservices: {web: {image: x}}\n",
    "a.dot": "graph { x -- y [delay=2]; }\n",
    "ndnsim.txt": "router\nx NA 0 0\ny NA 0 1\nlink\nx y 2Mbps 1 1500us 20\n",
    "a.gexf": '<gexf><graph><nodes><node id="x"/></nodes></graph></gexf>',
    "libvirt.xml": "<network><name>default</name></network>",
    "cytoscape.json": '{"elements": {"nodes": []}}',
    "cores.txt": "x 4\ny 4\nz 8\n",
    "cores.csv": "x,4\ny,4\nz,8\n",
    "words.txt": "good morning\ndear reader\n",
}


@pytest.mark.parametrize("name", FOREIGN)
def test_an_unknown_format_gets_the_one_message(name, write, refusal):
    message = refusal(load_scenario, write(name, FOREIGN[name]))
    assert message.startswith(f"{name}: is in no known network format: GraphML, GML,")
    assert message in refusal(load_scenario, write("s.yaml", f"network: {name}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y 1 0\ny,x 2 0\ny,z 3 0\nz,y 4 0\n", "only 1 of its 4 lines would join up"),
        ("v,w,1,1\nw,v,1,1\nx,y,1,1\nz,u,1,1\ns,t,1,1\n", "only 1 of its 5 lines would join up"),
        ("".join(f"r{n} r{n + 1} {n}\n" for n in range(9)), "its third column counts the lines"),
        ("0 5 2\n5 0 1\n2 1 0\n", "is a matrix"),
        ("0,5,2,1\n5,0,1,1\n2,1,0,1\n1,1,1,0\n", "is a matrix"),
        (samples.DEMANDS["matrix"], "is a matrix"),
        (samples.DEMANDS["xml"], "holds demands and no links"),
        (samples.DEMANDS["repetita-demands"], "holds REPETITA's demands"),
        ("from to cost\nx y 1\ny z 2\n", "line 1: expected two nodes and a number"),
        ("x y {'delay': 2}\ny z {'delay': open('f')}\n", "line 2: expected attributes such as"),
    ],
)
def test_a_doubtful_guess_is_a_refusal(text, message, write, refusal):
    assert message in refusal(load_network, write("network", text))


def test_the_user_settles_a_doubt(write, refusal):
    assert links_of(load_network(write("n", "0 5 2\n5 0 1\n2 1 0\n"), format="edgelist")) == {("0", "5"): (1.5, 1000)}
    assert len(load_network(write("n", "x,y\ny,z\n"), format="edgelist").links) == 2
    assert len(load_scenario(write("s.yaml", "network: n\nformat: edgelist")).links) == 2
    assert "did you mean 'graphml'?" in refusal(load_network, "n", format="grafml")
    assert "one format for the network" in refusal(load_scenario, "n", format="gml,table")


@pytest.mark.parametrize("format", NETWORK_FORMATS)
def test_every_format_can_be_named_and_refuses_what_is_not_its_own(format, write, refusal):
    text = samples.NETWORKS[{"rocketfuel": "latencies", "rocketfuel-cch": "cch"}.get(format, format)]
    assert load_network(write("n", text), format=format) == load_network("n")
    assert refusal(load_network, write("n", FOREIGN["a.brite"]), format=format).startswith("n")


@pytest.mark.parametrize(
    ("text", "delays_ms"),
    [
        ("0 1\n1 2\n2 0\n", [10, 10, 10]),
        ("a b\nb c\nc a\n", [10, 10, 10]),
        ("0 1 5\n1 2 3\n2 0 4\n", [5, 4, 3]),
        ("Our backbone in May\nx y 2\ny z 3,5\n", [2, 3.5]),
        ("a b {'delay': 2}\nb c {}\n", [2, 2]),
        ("(0, 0) (0, 1) {}\n(0, 1) (1, 1) {}\n", [10, 10]),
        ("Site A,Hub,3\nSite B,Hub,4\n", [3, 4]),
        ("Site A,Hub,3,100\nSite B,Hub,4,100\n", [3, 4]),
        ("a,b,{'delay': 2}\nb,c,{'delay': 3, 'bw': 1}\n", [2, 3]),
        ("(0, 0) (0, 1)\n(0, 1) (1, 1)\n", [10, 10]),
        ("New York\tBoston\nBoston\tSan Jose\n", [10, 10]),
    ],
)
def test_plain_lists_of_links(text, delays_ms, write):
    assert [link.delay_ms for link in load_network(write("network", text)).links] == delays_ms


class Dumbbell(Topo):
    def build(self):
        left, middle, right = map(self.addSwitch, ("s1", "s2", "s3"))
        self.addLink(self.addHost("h1", cpu=0.5), left, bw=10, delay="5ms", loss=2)
        self.addLink(self.addHost("h2"), right, bw=20, delay="1ms")
        for end in left, right:
            self.addLink(end, middle, bw=30, delay="250us")


def test_a_mininet_topo(caplog, refusal):
    network = load_network(Dumbbell())
    assert [(node.role, node.cores) for node in network.nodes] == [
        *(("access", 0), ("access", 0), ("edge", 4), ("core", 4), ("edge", 4))
    ]
    assert links_of(network) == {
        ("h1", "s1"): (5, 10),
        ("h2", "s3"): (1, 20),
        **dict.fromkeys((("s1", "s2"), ("s2", "s3")), (0.25, 30)),
    }
    assert "host option ignored: 'cpu'" in caplog.text and "1 link option ignored: 'loss'" in caplog.text
    assert "give an instance, as in Dumbbell()" in refusal(load_network, Dumbbell)


def pair(x, y, link=None):
    graph = nx.Graph()
    graph.add_nodes_from([("x", x), ("y", y)])
    graph.add_edge("x", "y", **link or {})
    return graph


def test_coord_sims_and_b_jointsps_attributes(write, caplog):
    nodes = {"NodeCap": 0, "NodeType": "Ingress"}, {"NodeCap": 7, "NodeType": "Normal"}
    nx.write_graphml(pair(*nodes, {"LinkBkwdCap": 15, "LinkFwdCap": 30, "LinkDelay": 2}), write("a.graphml", ""))
    network = load_network("a.graphml")
    assert [(node.role, node.cores) for node in network.nodes] == [("access", 0), ("edge", 7)]
    assert links_of(network) == {("x", "y"): (2, 30)} and "'LinkBkwdCap'" in caplog.text
    network = load_network(pair({"cpu": 3, "mem": 5}, {"mem": "large"}, {"dr": 60}))
    assert ([node.memory_gb for node in network.nodes], network.links[0].capacity_mbps) == ([5, 8], 60)
    assert load_network(pair({}, {}, {"cap": 1, "capacity": 2})).links[0].capacity_mbps == 2


def test_x_and_y_are_degrees_unless_there_are_better_ones(write, caplog):
    places = {"x": "10.5", "y": "50.5"}, {"x": "10.5", "y": "51.5"}
    nx.write_gml(pair(*places), write("a.gml", ""))
    assert load_network("a.gml").links[0].delay_ms == 0.556
    drawn = {"x": 700, "y": 20, "lat": 50.5, "lon": 10.5}, {"x": 5, "y": 9, "lat": 52.5, "lon": 10.5}
    assert load_network(pair(*drawn)).links[0].delay_ms == 1.112
    assert "node attributes ignored: 'x', 'y'" in caplog.text


def test_junctions_neither_send_nor_host(write):
    graph = nx.cycle_graph(5)
    graph.nodes[2]["hyperedge"], graph.nodes[3]["hyperedge"] = 1, 0
    nx.write_graphml(graph, write("a.graphml", ""))
    network = load_network("a.graphml")
    assert [node.cores for node in network.nodes] == [4, 4, 0, 4, 4]
    assert {end for flow in generate(network, flows=99).flows for end in (flow.src, flow.dst)} == set("0134")


@pytest.mark.parametrize(
    ("form", "old", "new", "passed_over"),
    [
        ("graphml", "</node>", '<data key="owner">us</data></node>', ["owner"]),
        ("gml", "delay", 'colour "red" delay', ["colour", "Note"]),
        ("node-link", '"directed"', '"author": "us", "directed"', ["author"]),
        ("node-link", '{"id"', '{"owner": "us", "name": "Dom", "id"', ["owner", "name"]),
        ("edgelist", "{", "{'colour': 'red', ", ["colour"]),
        ("miniedit", "", "", ["application", "cpu", "cores", "loss", "x"]),
        ("repetita", "", "", ["weight"]),
        ("sndlib", "", "", ["origin", "ADMISSIBLE_PATHS"]),
        ("table", "capacity_mbps", "capacity_mbps,p,q,r,s", ["p", "q", "r", "s"]),
    ],
)
def test_what_is_passed_over_is_named_once(form, old, new, passed_over, write, caplog):
    load_scenario(write("network", samples.NETWORKS[form].replace(old, new)))
    for name in passed_over:
        assert sum(repr(name) in message and "ignored" in message for message in caplog.messages) == 1, name


def test_thousands_are_told_by_the_other_numbers(write, caplog):
    text = 'a,b,delay_ms,capacity_mbps\nx,y,1.5,"1,000"\ny,z,2.5,"10,000"\n'
    assert [link.capacity_mbps for link in load_network(write("links.csv", text)).links] == [1000, 10000]
    assert "parts thousands" in caplog.text


def test_the_one_sheet_that_fits_is_read_and_named(write, caplog, refusal):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title, text in ("Links", samples.TABLE), ("Flows", samples.FLOWS):
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append(line.split(","))
    book.save("a.xlsx")
    scenario = load_scenario("a.xlsx", flows="a.xlsx")
    assert (len(scenario.links), [flow.id for flow in scenario.flows]) == (2, ["web", "voice"])
    assert "only the sheet 'Flows' is read" in caplog.text
    book.copy_worksheet(sheet)
    book.save("a.xlsx")
    assert "any of the sheets 'Flows', 'Flows Copy'" in refusal(load_scenario, "a.xlsx", flows="a.xlsx")


def test_flows_without_any_nf_get_one_warning(write, caplog):
    load_scenario(write("links.csv", samples.TABLE), flows=write("flows.csv", samples.FLOWS))
    assert "no flow has an NF" not in caplog.text
    load_scenario("links.csv", flows=write("flows.csv", samples.FLOWS.replace("nat ids", "")))
    assert caplog.text.count("no flow has an NF") == 1


def test_a_slip_in_a_scenarios_only_key_is_still_a_scenario(write, refusal):
    assert "did you mean 'network'?" in refusal(load_scenario, write("s.json", json.dumps({"netwrk": "as1221"})))
