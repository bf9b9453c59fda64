"""What version 2 of scenarios adds: shared links, prices, kinds of traffic and timed events."""

from pathlib import Path

import pytest

from cluspr.formats import load_network, load_scenario, save, scenario_from_json, to_json
from cluspr.model import Prices
from cluspr.traffic import Event
from tests.cluspr.formats import samples

SCENARIO = """links: [{a: x, b: y, shared: yes}, [y, z]]
prices: {core: 2, hop_price: 0.5}
defaults: {flow: {src: x, dst: z, chain: nat, rate: 1}}
flows:
  - {traffic: Poisson}
  - {traffic: http, response_bytes: 2000}
  - {traffic: calls/one.pcap}
events:
  - {at: 2min, action: set-link, link: [X, y], delay: 1 s, loss: 1%, jitter: 2}
  - {at: 130, action: kill-switch, node: y}
"""


def test_the_new_keys_are_read_and_saved(write):
    Path("study").mkdir()
    scenario = load_scenario(write("study/s.yaml", SCENARIO))
    assert ([link.shared for link in scenario.links], scenario.prices) == ([True, False], Prices(2, 0.5))
    assert [flow.traffic for flow in scenario.flows] == ["poisson", "http", str(Path("study/calls/one.pcap").resolve())]
    assert scenario.events == (
        Event(120, "set-link", ("x", "y"), delay_ms=1000, loss_percent=1, jitter_ms=2),
        Event(130, "kill-switch", node="y"),
    )
    save(scenario, "s.json")
    assert load_scenario("s.json") == scenario
    assert not load_network("s.json").events
    generated = load_scenario(write("s.yaml", "network: as1221\nflows: {generate: 3, traffic: tcp}"))
    assert [flow.traffic for flow in generated.flows] == ["tcp"] * 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Poisson", "poison", "line 5, flows[0].traffic: unknown kind of traffic 'poison'; did you mean 'poisson'?"),
        ("http", "tcp", "line 6, flows[1]: response_bytes needs `traffic: http`"),
        ("[X, y]", "[x, z]", "line 9, events[0]: no link joins x and z"),
        ("node: y", "node: w", "line 10, events[1].node: unknown node 'w'"),
        (", hop_price: 0.5", "", "line 2, prices: hop_price is missing"),
    ],
)
def test_faults_in_them_are_named(old, new, message, write, refusal):
    assert refusal(load_scenario, write("s.yaml", SCENARIO.replace(old, new))).startswith(f"s.yaml, {message}")


def test_an_untrusted_document_names_no_capture(write, refusal):
    assert "a capture file cannot be used" in refusal(
        scenario_from_json, to_json(load_scenario(write("s.yaml", SCENARIO)))
    )


def test_a_column_with_one_of_their_names_may_mean_something_else(write, caplog):
    write("links.csv", samples.TABLE)
    table = "src,dst,chain,rate,traffic\nBonn,Trier,nat,1,{}\n"
    assert load_scenario("links.csv", flows=write("f.csv", table.format("tcp"))).flows[0].traffic == "tcp"
    assert load_scenario("links.csv", flows=write("f.csv", table.format("12"))).flows[0].traffic is None
    assert "column 'traffic' ignored, because of line 2" in caplog.text


def test_baris_networks_bring_shared_links_and_prices(write):
    network = load_network(write("topology", samples.BARI))
    assert all(link.shared for link in network.links) and network.prices == Prices(0.0016590625, 0.0013055556)
    own = load_scenario(write("s.yaml", "network: topology\nshared: false\nprices: {core: 1, hop: 0}"))
    assert not any(link.shared for link in own.links) and own.prices == Prices(1, 0)
