"""That each limit holds. scripts/benchmark_inputs.py measures how soon."""

import os
import zipfile

import pytest

from cluspr.formats import load_network, load_plan, load_scenario
from tests.cluspr.formats import samples
from topologies import limits

ALIASES = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))
ENTITIES = '<!ENTITY e0 "x">' + "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 9}">' for n in range(12))
CHAIN = "links: [[a, b]]\nflows: [{src: a, dst: b, rate: 1, chain: %s}]"

OVERSIZED = {
    "aliases.yaml": (ALIASES, "too many values once aliases are expanded: the limit is 400,000"),
    "long.yaml": ("#" * (6 * limits.MIB + 1), "too large for YAML (CSV and JSON hold more): the limit is 6 MiB"),
    "circle.yaml": ("flows: &f [*f]", "the alias *f has no finished anchor"),
    "entities.xml": (f"<!DOCTYPE graphml [{ENTITIES}]><graphml>&e12;</graphml>", "entity declarations are not allowed"),
    "outside.xml": ('<!DOCTYPE a [<!ENTITY e SYSTEM "secret">]><a>&e;</a>', "entity declarations are not allowed"),
    "deep.json": ("[" * 33 + "]" * 33, "nested too deeply: the limit is 32 levels"),
    "deeper.json": ("[" * 100_000, "nested too deeply"),
    "deep.yaml": ("flows: " + "[" * 100_000, "nested too deeply"),
    "deep.xml": ("<graphml>" + "<graph>" * 1000, "nested too deeply"),
    "deep.gml": ("graph [ " + "a [ " * 1000, "nested too deeply"),
    "count.yaml": ("network: as1221\nflows: 250001", "too many flows: the limit is 250,000"),
    "nodes.intra": ("".join(f"r{n} r{n + 1} 1\n" for n in range(5000)), "too many nodes: the limit is 5,000"),
    "promise": ("999999999 1\n0 0\n0 1 1 1\n", "too many nodes"),
    "chain.yaml": (CHAIN % ("nat " * 33), "too many NFs in a chain: the limit is 32"),
    "delay.yaml": ("links: [[a, b, 101 s]]", "the limits are 100,000 ms"),
    "name.yaml": (f"links: [[a, {'b' * 201}]]", "is too long: the limit is 200 characters"),
    "number.json": (f'{{"links": [["a", "b", 1{"0" * 400}]]}}', "is too large: the limit is 1e+12"),
    "digits.json": (f'{{"links": [["a", "b", 1{"0" * 5000}]]}}', "a number has thousands of digits"),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_oversized_input_is_refused(name, write, refusal):
    text, message = OVERSIZED[name]
    found = refusal(load_scenario, write(name, text))
    assert found.startswith(name) and message in found and len(found) < 250


def test_plain_yaml_values_count_too(write, refusal, monkeypatch):
    monkeypatch.setattr(limits, "MARKUP_VALUES", 5)
    assert load_scenario(write("s.yaml", "nodes: [a, b]")).nodes
    assert "too many values for YAML" in refusal(load_scenario, write("s.yaml", "nodes: [a, b, c]"))


def test_large_files_are_refused_unread(write, refusal):
    os.truncate(write("large", b""), 2**40)
    assert refusal(load_scenario, "large") == "large: too large: the limit is 64 MiB"
    assert refusal(load_plan, "large") == "large: too large: the limit is 256 MiB"


def test_an_endless_stream_is_refused(refusal):
    assert "too large" in refusal(load_scenario, "/dev/zero")


def test_a_workbook_counts_by_its_unpacked_size(write, refusal):
    with zipfile.ZipFile("flows.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", " " * (limits.NETWORK_BYTES + 1))
    assert "too large: the limit is 16 MiB" in refusal(load_scenario, "as1221", flows="flows.xlsx")


def test_an_outside_dtd_is_not_opened(write):
    write("graphml.dtd", "this would not parse")
    text = samples.GRAPHML.replace("<graphml ", '<!DOCTYPE graphml SYSTEM "graphml.dtd"><graphml ')
    assert len(load_network(write("a.graphml", text)).links) == 2


@pytest.mark.parametrize("form", samples.NETWORKS)
@pytest.mark.parametrize(("limit", "things"), [("NODES", "nodes"), ("LINKS", "links")])
def test_every_network_reader_counts(form, limit, things, write, refusal, monkeypatch):
    monkeypatch.setattr(limits, limit, 1)
    assert f"too many {things}" in refusal(load_network, write("network", samples.NETWORKS[form]))


@pytest.mark.parametrize(
    ("network", "flows", "count"), [(samples.TABLE, samples.FLOWS, 2), (samples.BARI, samples.REQUESTS, 3)]
)
def test_flows_up_to_the_limit_are_read(network, flows, count, write, refusal, monkeypatch):
    monkeypatch.setattr(limits, "FLOWS", count)
    assert len(load_scenario(write("network", network), flows=write("flows", flows)).flows) == count
    monkeypatch.setattr(limits, "FLOWS", count - 1)
    assert "too many flows" in refusal(load_scenario, "network", flows="flows")
