"""Files as people save them give what clean ones give."""

import unicodedata

import openpyxl
import pytest

from cluspr.formats import load_network, load_scenario
from cluspr.model import Flow
from tests.cluspr.formats import samples

EXPECTED = (Flow("web", "Köln", "Trier", ("nat", "ids"), 0.5, 80), Flow("voice", "Trier", "Bonn", (), 1.25))

SAVES = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "empty lines and spaces": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
}


@pytest.fixture
def flows_of(write):
    write("links.csv", samples.TABLE)
    return lambda content: load_scenario("links.csv", flows=write("flows.csv", content)).flows


@pytest.mark.parametrize("save", SAVES)
def test_encodings_and_line_ends(save, write, flows_of):
    assert flows_of(SAVES[save](samples.FLOWS)) == EXPECTED
    for name, text in samples.NETWORKS.items():
        assert load_network(write(name, SAVES[save](text))) == load_network(write(name, text)), name


@pytest.mark.parametrize(
    "text",
    [
        samples.FLOWS.replace(",", ";").replace(".", ","),
        samples.FLOWS.replace(",", "\t"),
        samples.FLOWS.replace(",", "\t").replace(".", ","),
        samples.FLOWS.replace(",", " , ").replace("nat ids", '"NAT, Ids"'),
        samples.FLOWS.replace("\n", ",,\n,,,,,,,\n"),
        "sep=;\nFlows, by source and destination;;\n;;\n" + samples.FLOWS.replace(",", ";"),
        samples.FLOWS.replace("web", "# the first\nweb").replace("voice", samples.FLOWS.split()[0] + "\nvoice"),
        " Name ,FROM,To,Service Chain,Rate [kbit/s],Max. delay (s),Owner\n"
        "web,köln,Trier,nat>ids,500,0.08,x\nvoice,Trier,Bonn,-,1 250,,y",
        ",id,src,dst,chain,rate,max_delay\n0,web,Köln,Trier,\"['nat', 'ids']\",500kbps,80ms\n"
        "1,voice,Trier,Bonn,[],1.25,inf",
    ],
)
def test_tables(text, flows_of):
    assert flows_of(text) == EXPECTED


@pytest.mark.parametrize(
    ("delimiter", "rates", "expected"),
    [
        (",", ["1.602"], [1.602]),
        (";", ["1,602"], [1.602]),
        (";", ["1.602", "0.5"], [1.602, 0.5]),
        (";", ["1.602,5", "1.000.000"], [1602.5, 1e6]),
        ("\t", ["1,602", "0,438"], [1.602, 0.438]),
        (",", ['"1,602.5"'], [1602.5]),
        (";", ["1.602"], None),
        (";", ["1.602", "0,5"], [1602, 0.5]),
        (",", ['"1,602"', "0.5"], [1602, 0.5]),
        ("\t", ["1,602", "0,5", "0.5"], None),
        (",", ['"1,602"'], None),
        ("\t", ["1,602"], None),
    ],
)
def test_a_thousand_is_never_taken_for_one(delimiter, rates, expected, flows_of, refusal):
    rows = [("src", "dst", "chain", "rate_mbps"), *(("Bonn", "Trier", "nat", rate) for rate in rates)]
    text = "\n".join(map(delimiter.join, rows))
    if expected:
        assert [flow.rate_mbps for flow in flows_of(text)] == expected
    else:
        assert "may mean 1602 or 1.6020" in refusal(flows_of, text)


def test_what_is_assumed_of_a_table_is_reported(flows_of, caplog):
    flows_of("Title\nsrc,dst,chain,rate,owner\nKöln,Bonn,nat,1\n".encode("cp1252"))
    for words in ("Windows-1252", "line 2 is the header", "'owner'", "'rate' names no unit: Mbit/s", "1 short row"):
        assert words in caplog.text


def test_a_header_alone_is_no_flows(flows_of):
    assert flows_of(samples.FLOWS.split()[0]) == ()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (samples.FLOWS.replace("max_delay_ms", "max_dealy"), "line 1: unknown column 'max_dealy'; did you mean"),
        (samples.FLOWS.replace("rate_mbps", "rate (MB/s)"), "line 2, rate (MB/s): 'MB/s' may mean bytes"),
        (samples.FLOWS.replace("rate_mbps", "rate (pps)"), "line 1: unknown column 'rate (pps)'"),
        (samples.FLOWS.replace("chain", "stops"), "line 1: the header has no column 'chain'; it has the unknown"),
        (samples.FLOWS.replace("max_delay_ms", "bw"), "line 1: the columns 'rate_mbps' and 'bw' both give"),
        (samples.FLOWS.replace("nat ids", "nat,ids"), "line 2: has more cells than the header"),
        (samples.FLOWS.replace("web", '"web'), "line 2: a quotation mark is unpaired"),
        (samples.FLOWS.replace("voice", "\nweb"), "line 4, id: duplicate flow id 'web': line 2 has it too"),
        (samples.FLOWS.replace("1.25", "#DIV/0!"), "line 3, rate_mbps: must be a number"),
        (samples.FLOWS + "Total,,,,1.75,", "line 4: src is missing"),
        (samples.FLOWS.encode().replace(b"voice", b"voi\xe7e"), "line 3: is not valid UTF-8 text"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not a text file"),
        (b"\x1f\x8b\x08", "is compressed"),
        (b"PK\x03\x04cut short", "is not a readable Excel workbook"),
        (b" \r\n", "is empty"),
    ],
)
def test_a_faulty_table_names_its_line_and_cause(content, message, flows_of, refusal):
    found = refusal(flows_of, content)
    assert found.startswith("flows.csv") and message in found


def test_a_workbook(write, refusal):
    book = openpyxl.Workbook()
    for row in (
        ["Our flows"],
        [],
        ["Id", "Source", "Destination", "Chain", "Rate (Mbit/s)", "Max delay (ms)"],
        ["web", "Köln", "Trier", "NAT\nIDS", 0.5, 80],
        ["voice", "Trier", "Bonn", None, 1.25],
    ):
        book.active.append(row)
    book.save("flows.xlsx")
    assert load_scenario(write("links.csv", samples.TABLE), flows="flows.xlsx").flows == EXPECTED
    book.active["F5"] = "=F4*2"
    book.save("flows.xlsx")
    assert "line 5: a formula has no stored result" in refusal(load_scenario, "links.csv", flows="flows.xlsx")
