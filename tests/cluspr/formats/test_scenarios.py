import math

import pytest

from cluspr.formats import load_network, load_scenario
from cluspr.judging.check import check
from cluspr.model import NFType
from cluspr.running.planning import plan
from cluspr.running.simulator import simulate
from cluspr.workloads import generate
from tests.cluspr.formats import samples
from tests.cluspr.formats.samples import links_of

SCENARIO = """links:
  - [Köln, Bonn, 1ms]
  - [Bonn, Trier, 2ms]
  - [Far, Away, 1ms]
flows:
  - {id: web, src: Köln, dst: Trier, chain: [nat, ids], rate: 1}
  - id: voice
    src: Trier
    dst: Bonn
    chain: [firewall]
    rate: 2
"""


@pytest.mark.parametrize(
    ("stated", "field", "expected"),
    [
        ("rate: 500kbps", "rate_mbps", 0.5),
        ("rate: 1.5 Gbit/s", "rate_mbps", 1500),
        ("rate: 64 kb/s", "rate_mbps", 0.064),
        ("rate: 1e3", "rate_mbps", 1000),
        ("rate: 010", "rate_mbps", 10),
        ("rate: '0,5'", "rate_mbps", 0.5),
        ("rate_kbps: 250", "rate_mbps", 0.25),
        ("Rate (kbit/s): 2M", "rate_mbps", 2),
        ("max_delay: 0.07 s", "max_delay_ms", 70),
        ("maxDelayMs: 250 µs", "max_delay_ms", 0.25),
        ("max_delay: .inf", "max_delay_ms", math.inf),
        ("max_delay: null", "max_delay_ms", math.inf),
        ("arrival: 1.5min, duration: 1h", "arrival_s", 90),
        ("chain: NAT -> ids", "chain", ("nat", "ids")),
        ("chain: [' Nat ', IDS]", "chain", ("nat", "ids")),
    ],
)
def test_units_and_spellings(stated, field, expected, write):
    text = f"links: [[a, b]]\ndefaults: {{flow: {{rate: 9, chain: []}}}}\nflows: [{{src: a, dst: b, {stated}}}]"
    assert getattr(load_scenario(write("s.yaml", text)).flows[0], field) == expected


def test_names_stay_text_in_yaml(write):
    scenario = load_scenario(write("s.yaml", "links: [[NO, 007], [1e3, on], [2020-01-01, '12:30']]"))
    assert [node.id for node in scenario.nodes] == ["NO", "007", "1e3", "on", "2020-01-01", "12:30"]


def test_anchors_and_merges(write):
    text = "links: [[a, b]]\nflows:\n- &usual {src: a, dst: b, chain: [nat], rate: 1}\n- {<<: *usual, rate: 2}\n"
    assert [(flow.id, flow.rate_mbps) for flow in load_scenario(write("s.yaml", text)).flows] == [("f0", 1), ("f1", 2)]


def test_a_change_beats_a_choice_which_beats_the_file_which_beats_a_default(write):
    write("links.csv", "a,b,delay_ms,capacity_mbps\nx,y,1,10\ny,z,,\n")
    text = "network: links.csv\ndefaults: {link: {delay: 7, capacity: 70}, node: {cores: 2}}\n"
    assert links_of(load_scenario(write("s.yaml", text))) == {("x", "y"): (1, 10), ("y", "z"): (7, 70)}
    text += "delays: 5ms\ncapacities: 50\nlinks: [{a: z, b: y, delay: 9}]\n"
    text += "nodes: [{id: x, role: access}, {id: y, cores: 8}]"
    scenario = load_scenario(write("s.yaml", text))
    assert links_of(scenario) == {("x", "y"): (5, 50), ("y", "z"): (9, 50)}
    assert [(node.cores, node.memory_gb) for node in scenario.nodes] == [(0, 0), (8, 16), (2, 4)]
    assert links_of(load_scenario("s.yaml", delays="file"))["x", "y"] == (1, 50)


def test_nf_types_by_name_change_the_papers_and_a_list_replaces_them(write):
    changed = load_scenario(write("s.yaml", "network: as1221\nnf_types: {DPI: {rate: 5}, cache: {cores: 2}}")).nf_types
    assert (len(changed), changed[1], changed[5]) == (6, NFType("dpi", rate_mbps=5), NFType("cache", cores=2))
    text = "links: [[a, b]]\nnf_types: [load balancer, nat]\nflows: [{src: a, dst: b, chain: Load Balancer, rate: 1}]"
    listed = load_scenario(write("s.yaml", text))
    assert (len(listed.nf_types), listed.flows[0].chain) == (2, ("load balancer",))
    table = load_scenario("as1221", nf_types=write("nfs.csv", "Name;Cores;Delay (us)\nNAT;0,5;200"))
    assert table.nf_types == (NFType("nat", cores=0.5, delay_ms=0.2),)


def test_generated_flows_are_the_generators(write):
    text = "network: as1221\nflows: {generate: 9, seed: 4, chain_length: 3, mean_rate: 100kbps, online: yes}"
    expected = generate(load_network("as1221"), flows=9, seed=4, chain_length=(3, 3), mean_rate_mbps=0.1, online=True)
    assert load_scenario(write("s.yaml", text)) == expected


def test_a_scenarios_paths_start_at_its_folder_and_an_options_at_ours(write, tmp_path):
    (tmp_path / "study" / "data").mkdir(parents=True)
    write("study/data/links.csv", samples.TABLE)
    write("study/flows.csv", samples.FLOWS)
    write("flows.csv", samples.FLOWS.replace("web", "ours"))
    scenario = write("study/s.yaml", "network: data\\links.csv\nflows: flows.csv")
    assert load_scenario(scenario).flows[0].id == "web"
    assert load_scenario(scenario, flows="flows.csv").flows[0].id == "ours"


@pytest.mark.parametrize("run", [plan, simulate])
@pytest.mark.parametrize(
    ("flows", "instances", "delay_ms"),
    [
        ("", [], []),
        ("{src: a, dst: c, chain: [], rate: 1}", [0], [2]),
        ("{src: a, dst: c, chain: [nat, nat], rate: 1}", [2], [2]),
        ("{src: a, dst: a, chain: [], rate: 1}", [0], [0]),
        ("{src: c, dst: c, chain: [nat], rate: 1}", [1], [4]),
        ("{src: a, dst: b, chain: [nat], rate: 1, max_delay: 0}", [1], [0]),
    ],
)
def test_corner_cases_have_sensible_plans(run, flows, instances, delay_ms, write):
    network = "nodes: [{id: a, role: access}, b, {id: c, role: access}]\nlinks: [[a, b, 0], [b, c, 2]]\n"
    scenario = load_scenario(write("s.yaml", f"{network}flows: [{flows}]"))
    result = run(scenario)
    assert check(scenario, result) == []
    assert [len(route.instances) for route in result.flows] == instances
    assert [route.delay_ms for route in result.flows] == delay_ms


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("src: Trier", "src: Tier", "line 8, flows[1].src: unknown node 'Tier'; did you mean 'Trier'?"),
        ("[firewall]", "[firewal]", "line 10, flows[1].chain: unknown NF 'firewal'; did you mean 'firewall'?"),
        ("rate: 2", "rate_mpbs: 2", "line 11, flows[1].rate_mpbs: unknown key 'rate_mpbs'; did you mean 'rate_mbps'?"),
        ("flows:", "flow:", "line 5, flow: unknown key 'flow'; did you mean 'flows'?"),
        ("id: voice", "id: web", "line 7, flows[1].id: duplicate flow id 'web': flows[0] has it too"),
        ("rate: 2", "rate: -2", "line 11, flows[1].rate: must be above zero, not '-2'"),
        ("rate: 2", "rate: .nan", "line 11, flows[1].rate: must be a number, not '.nan'"),
        ("rate: 2", "rate: 2ms", "line 11, flows[1].rate: unknown unit 'ms'"),
        ("rate: 2", "rate: 2MB/s", "line 11, flows[1].rate: 'MB/s' may mean bytes"),
        ("rate: 2", "rate: 1,500", "line 11, flows[1].rate: '1,500' may mean 1500 or 1.50"),
        ("rate: 2", "rate: 2\n    rate: 3", "line 12: the key 'rate' is given twice"),
        ("rate: 2", "rate: 2\n    bw: 3", "line 12, flows[1].bw: gives rate_mbps a second time"),
        ("    rate: 2\n", "", "line 7, flows[1]: rate_mbps is missing"),
        ("rate: 2", "rate: 2\n    arrival: 3", "line 7, flows[1]: arrival_s and duration_s go together"),
        ("rate: 1", "rate: 1, arrival: 0, duration: 1", "line 7, flows[1]: either every flow has arrival_s"),
        ("dst: Bonn", "dst: Away", "line 9, flows[1].dst: 'Away' is unreachable: no path leads there from 'Trier'"),
        ("Far, Away", "Bonn, Köln", "line 4, links[2]: duplicate link: links[0] joins"),
        ("Far, Away", "Far, Far", "line 4, links[2]: joins 'Far' to itself"),
        ("Trier, 2ms", "Trier, -2ms", "line 3, links[1].delay_ms: must not be negative"),
        ("links:", "nodes: [Bonn, Bonn]\nlinks:", "line 1, nodes[1]: duplicate node id 'Bonn'"),
        ("links:", "delays: tier\nlinks:", "line 1, delays: unknown source of delays 'tier'; did you mean 'tiers'?"),
        ("links:", "network: as1212\nlinks:", "line 1, network: there is no file or network 'as1212'; did you mean"),
        ("id: voice", 'id: "\\e[2J"', "line 7, flows[1].id: '\\x1b[2J' holds a line break or a control character"),
        ("id: voice", "id: !!python/name:os.getcwd ''", "line 7: the YAML tag"),
        ("    src: Trier", "\tsrc: Trier", "line 8: not valid YAML"),
        ("flows:", "---\nflows:", "line 6: a second YAML document begins"),
    ],
)
def test_a_faulty_scenario_names_its_line_field_and_cause(old, new, message, write, refusal):
    assert refusal(load_scenario, write("s.yaml", SCENARIO.replace(old, new))).startswith(f"s.yaml, {message}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"links": [["a", "b"],\n["b", "c", NaN]]}', "line 2, links[1].delay_ms: must be a finite number, not nan"),
        ('{"links": [["a", "b", true]]}', "line 1, links[0].delay_ms: must be a number, not True"),
        ('{"links": [],\n"links": []}', "line 2: the key 'links' is given twice"),
        ('{"links": [["a", "b"]],\n}', "not valid JSON"),
    ],
)
def test_faulty_json(text, message, write, refusal):
    assert message in refusal(load_scenario, write("s.json", text))


def test_an_error_in_a_named_file_names_that_file(write, refusal):
    write("links.csv", samples.TABLE + "Far,Away,1,1\n")
    write("flows.csv", samples.FLOWS.replace("Bonn", "Far"))
    assert refusal(load_scenario, write("s.yaml", "network: links.csv\nflows: flows.csv")) == (
        "flows.csv, line 3, dst: 'Far' is unreachable: it lies outside the network's largest component"
    )
