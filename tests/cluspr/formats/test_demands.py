"""Traffic matrices and other demands, and how they become flows."""

import math
from pathlib import Path

import openpyxl
import pytest

from cluspr.formats import load_network, load_scenario
from cluspr.judging.check import check
from cluspr.running.planning import plan
from cluspr.running.simulator import simulate
from tests.cluspr.formats import samples
from tests.cluspr.formats.test_saved_files import SAVES
from topologies import limits
from topologies.named import names

MATRIX = samples.DEMANDS["matrix"]
EXPECTED = [("Köln", "Trier", 5), ("Trier", "Bonn", 0.25)]


@pytest.fixture
def load(write):
    write("graph", samples.REPETITA)
    return lambda content, **options: load_scenario("graph", flows=write("demands", content), **options)


def rates(scenario):
    return [(flow.src, flow.dst, flow.rate_mbps) for flow in scenario.flows]


@pytest.mark.parametrize("form", samples.DEMANDS)
def test_each_format_gives_its_demands_however_it_is_saved(form, load):
    for save in str.encode, *SAVES.values():
        assert rates(load(save(samples.DEMANDS[form]))) == EXPECTED


@pytest.mark.parametrize("form", ["native", "topohub"])
def test_a_networks_own_demands_are_its_flows_unless_others_are_given(form, write, caplog):
    assert rates(load_scenario(write("network", samples.DEMANDS[form]))) == EXPECTED
    assert rates(load_scenario(write("s.yaml", "network: network\nflows: {total: 10.5}"))) == [
        (src, dst, 2 * rate) for src, dst, rate in EXPECTED
    ]
    assert len(load_scenario("network", flows=7).flows) == 7
    assert "its own demands are ignored" in caplog.text


def test_faulty_demands_do_not_spoil_their_network(write, refusal):
    write("network", samples.SNDLIB.replace("1 5.00", "5.00"))
    assert len(load_network("network").links) == 2 and load_scenario("network", flows=1).flows
    assert "network, line 16: expected 'demand ( source target )" in refusal(load_scenario, "network")


@pytest.mark.parametrize(
    "text",
    [
        MATRIX.replace(",", ";").replace(".", ","),
        MATRIX.replace(",0,", ",,").replace(",0\n", ",-\n"),
        MATRIX.replace(",", "  "),
        '"Köln","Bonn","Trier"' + MATRIX[MATRIX.index("\n") :],
        "Busy hour (kbit/s)\n\nfrom/to,trier,Köln,Bonn\nKöln,5000,x,0\nBonn,0,0,x\nTrier,x,0,250\n".replace(
            "Köln,5000,x,0\nBonn,0,0,x", "Bonn,0,0,x\nKöln,5000,x,0"
        ).replace("trier", "TRIER"),
        "Gbps,Köln,Bonn,Trier,Total\nKöln,0,0,0.005,0.005\nBonn,0,0,0,0\nTrier,0,250kbps,0,1\nTotal,0,1,1,2\n",
        MATRIX.replace("Trier\n", "Trier,Notes\n").replace(",5", ",5,busy").replace("25,0", "25,0,quiet"),
        MATRIX.replace("Bonn,0,0,0", "Bonn,0.0e+00,9,0"),
    ],
)
def test_matrices_as_people_save_them(text, load):
    assert rates(load(text)) == EXPECTED


def test_a_matrix_on_a_later_sheet(load):
    book = openpyxl.Workbook()
    book.active.append(["Measured in May"])
    sheet = book.create_sheet("Traffic")
    for line in MATRIX.split():
        sheet.append([float(cell) if cell[:1].isdigit() else cell or None for cell in line.split(",")])
    book.save("book.xlsx")
    assert rates(load(Path("book.xlsx").read_bytes())) == EXPECTED


def test_a_matrix_without_names_needs_the_users_word(load, refusal):
    bare = "0 0 5\n0 0 0\n0 0.25 0\n"
    assert "give --format matrix" in refusal(load, bare)
    assert "give --format matrix" in refusal(
        load, "\n".join(",".join("01"[a != b] for b in range(7)) for a in range(7))
    )
    assert rates(load(bare, format="matrix")) == rates(load("Köln Bonn Trier\n" + bare, format="matrix")) == EXPECTED


@pytest.mark.parametrize(
    ("form", "old", "new", "message"),
    [
        ("matrix", "Trier", "Tier", "line 2: unknown node 'Tier'; did you mean 'Trier'?"),
        ("matrix", "0.25", "-1", "line 4, column 'Bonn': must not be negative"),
        ("matrix", "0.25", "lots", "line 4, column 'Bonn': must be a number, not 'lots'"),
        ("matrix", "Trier,0,0.25,0\n", "", "has no row for 'Trier': a traffic matrix is square"),
        ("matrix", "\nTrier", "\nBonn", "line 4: the row 'Bonn' has no column of its name, or is there twice"),
        ("matrix", "0.25", "0,25", "line 4: has 4 values for 3 columns"),
        ("matrix", ",Köln,", "MB/s,Köln,", "'MB/s' may mean bytes"),
        ("repetita-demands", "d1 2", "d1 3", "line 4: there is no node number '3': the network has 3, from 0"),
        ("repetita-demands", "DEMANDS 2", "DEMANDS 3", "line 1: promises 3 demands, but 2 follow"),
        ("xml", "<target>Bonn</target>", "", "line 3: a demand has no <target>"),
        ("xml", "demand", "wish", "in no other known format of flows"),
    ],
)
def test_faulty_demands_name_their_place_and_cause(form, old, new, message, load, refusal):
    found = refusal(load, samples.DEMANDS[form].replace(old, new))
    assert found.startswith("demands") and message in found


@pytest.mark.parametrize("form", samples.DEMANDS)
def test_every_reader_of_demands_counts(form, load, refusal, monkeypatch):
    monkeypatch.setattr(limits, "FLOWS", 2)
    assert len(load(samples.DEMANDS[form]).flows) == 2
    monkeypatch.setattr(limits, "FLOWS", 1)
    assert "too many flows" in refusal(load, samples.DEMANDS[form])


def test_chains_and_bounds_come_from_the_seed_unless_a_chain_is_given(load, write, caplog):
    drawn = load(MATRIX, seed=4)
    assert "are drawn from seed 4" in caplog.text
    assert drawn == load(samples.DEMANDS["xml"], seed=4) != load(MATRIX, seed=5)
    assert 3.5 <= drawn.flows[0].max_delay_ms <= 2.5 * 3.5 and 2 <= len(drawn.flows[0].chain) <= 4
    assert {(f.chain, f.max_delay_ms) for f in load(MATRIX, chain="NAT,ids").flows} == {(("nat", "ids"), math.inf)}
    own = write("s.yaml", "network: graph\nflows: {file: demands, seed: 4}")
    assert load_scenario(own, seed=9) == drawn
    tight = write("s.yaml", "network: graph\nflows: {file: demands, chain: nat, delay_factor: 2}")
    assert [flow.max_delay_ms for flow in load_scenario(tight).flows] == [7, 5]


def test_chain_and_total_apply_to_any_flows(load, refusal):
    assert {flow.chain for flow in load(samples.FLOWS, chain="dpi").flows} == {("dpi",)}
    assert [flow.rate_mbps for flow in load(samples.FLOWS, total="3.5Gbps").flows] == [1000, 2500]
    assert {flow.chain for flow in load_scenario("graph", flows=5, chain=["dpi", "nat"]).flows} == {("dpi", "nat")}
    assert "--chain gives" in refusal(load, "src,dst,rate\nBonn,Trier,1")
    assert "chain: unknown NF 'nta'; did you mean 'nat'?" in refusal(load, MATRIX, chain="nta")


def test_a_demand_is_split_by_the_slowest_nf_of_its_chain(load, write, caplog):
    scenario = load(MATRIX, chain="a,b", nf_types=write("nfs.csv", "name,rate_mbps\na,2\nb,9\nc,0.1"))
    assert [(flow.id, flow.rate_mbps) for flow in scenario.flows] == [
        *((f"f0.{part}", 5 / 3) for part in (1, 2, 3)),
        ("f1", 0.25),
    ]
    assert "split 1 demand too large for an instance into 3 equal flows" in caplog.text


def test_too_much_traffic_is_named_and_can_be_made_to_fit(load, refusal, caplog):
    heavy = MATRIX.replace(",5", ",5000")
    load(heavy, chain="nat")
    assert "need 41.7 times the cores" in caplog.text
    fitted = load(heavy, chain="nat", total="fit")
    assert sum(flow.rate_mbps for flow in fitted.flows) == pytest.approx(20)  # The slower link carries 40 Mbit/s.
    assert not plan(fitted).rejected
    fitted = load(heavy, chain="nat,ids,dpi,proxy", total="fit")
    assert sum(flow.rate_mbps for flow in fitted.flows) == pytest.approx(15)  # 12 cores serve 30 through four NFs.
    assert "Scale them with --total" in refusal(load, MATRIX.replace(",5", ",5e9"))


def test_a_folder_of_dated_matrices_is_an_online_scenario(load, write, caplog):
    Path("day").mkdir()
    write("day/a.xml", samples.DEMANDS["xml"])
    write("day/b-2004-03-02T18:15.csv", MATRIX.replace(",5", ",2"))
    write("day/c-20040302-1835.csv", MATRIX.replace("0.25", "0"))
    write("day/notes.txt", "Measured in March.")
    scenario = load_scenario("graph", flows="day", total=10.5)
    assert [(f.arrival_s, f.duration_s, f.rate_mbps) for f in scenario.flows] == [
        *((0, 900, 4), (0, 900, 0.5), (900, 300, 10), (900, 300, 0.5), (1200, 300, 10))
    ]
    assert len({(f.chain, f.max_delay_ms) for f in scenario.flows if f.src == "Köln"}) == 1
    assert "1 file ignored: 'notes.txt'" in caplog.text and caplog.text.count("rows send") == 1
    assert check(scenario, simulate(scenario)) == []
    assert rates(load_scenario("graph", flows="day", batch="15min")) == EXPECTED


def test_undated_matrices_go_by_their_numbers(load, write, refusal):
    Path("run").mkdir()
    assert "no traffic matrix in it" in refusal(load_scenario, "graph", flows="run")
    for number in 10, 2:
        write(f"run/tm{number}.csv", MATRIX.replace(",5", f",{number}"))
    scenario = load_scenario(write("s.yaml", "network: graph\nflows: {file: run, interval: 1min}"))
    assert [(flow.arrival_s, flow.rate_mbps) for flow in scenario.flows[::2]] == [(0, 2), (60, 10)]
    write("run/20040302.csv", MATRIX)
    assert "tm2.csv' has no date, and other files have" in refusal(load_scenario, "graph", flows="run")


def test_topohubs_demands(caplog):
    polska = load_scenario("polska")
    assert len({(flow.src, flow.dst) for flow in polska.flows}) == 66
    assert sum(flow.rate_mbps for flow in polska.flows) == pytest.approx(9943)
    assert load_scenario("polska", flows="sndlib/polska") == polska
    # As Mbit/s, these would make more flows than a scenario can hold.
    geant = load_scenario("sndlib/geant")
    assert "rates are scaled from 2.99999e+06" in caplog.text
    assert check(geant, result := plan(geant)) == [] and not result.rejected


def test_every_sndlib_network_has_demands_that_are_read():
    published = [name for name in names() if name.startswith("sndlib/")]
    assert len(published) == 26
    for name in published:
        assert sum(flow.rate_mbps for flow in load_scenario(name, chain="nat", total=9).flows) == pytest.approx(9)
