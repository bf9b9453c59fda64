"""The report, opened from a file in Chromium."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import pytest
from playwright.sync_api import expect

from cluspr.errors import InputError
from cluspr.formats import load_network
from cluspr.measurements import DelaySpread, Fidelity, Happening, Measurements, TcpMeasurement, Timeline
from cluspr.model import Move, Plan
from cluspr.reports.run import render_run_report
from cluspr.running.planning import plan as make_plan
from cluspr.workloads import generate
from tests.cluspr.reports import reading
from tests.cluspr.reports.samples import as_measured, diamond, marked_up, online_diamond


@cache
def diamond_report():
    scenario, *run = diamond()
    return render_run_report(scenario, [run])


@pytest.fixture
def show(page, tmp_path):
    def open_report(text):
        path = tmp_path / "report.html"
        path.write_text(text, encoding="utf-8")
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        page.goto(path.as_uri())
        expect(page.locator(".node").first).to_be_attached()
        assert requested == [path.as_uri()]

    return open_report


def test_a_report_needs_a_run():
    with pytest.raises(InputError, match="at least one run"):
        render_run_report(diamond()[0], [])


def test_the_same_run_gives_the_same_file():
    scenario, *run = diamond()
    assert render_run_report(scenario, [run]) == diamond_report()


@pytest.mark.browser
def test_totals_rejections_and_missing_measurements(page, show):
    show(diamond_report())
    assert page.locator(".totals dd").all_text_contents() == [
        *("3", "1 rejected"),
        *("2", "as planned; 0 as measured"),
        *("2", "on 2 nodes"),
        *("1.00 ms", "median of 2 flows"),
        *("1.45 ms", "95th percentile"),
        *("10.30%", "103 of 1,000"),
    ]
    assert page.locator(".alarm").count() == 0
    expect(page.get_by_label("Rejected flows").locator("tbody tr")).to_have_text("hugeno ids instance serves 50 Mbit/s")
    expect(page.get_by_label("did not run as planned").locator("tbody tr")).to_contain_text("f3No delay was measured")
    cells = [reading.row_of(page, flow).locator("td").all_text_contents()[4:] for flow in ("f10", "f3")]
    assert cells == [["26.0", "27.5", "+1.50", "3", "late"], ["6.0", "\N{EN DASH}", "\N{EN DASH}", "100", "met"]]
    # f2 is within its bound as planned, but not as measured.
    expect(reading.rows(page).locator("mark")).to_have_text(["27.5", "6.5"])
    assert reading.bar_fills(page, "hub") == pytest.approx([0.75])
    assert reading.bar_fills(page, "side") == pytest.approx([0.2])


@pytest.mark.browser
def test_an_untrustworthy_run_says_so_with_its_causes(page, show):
    scenario, plan, measurements = diamond()
    strayed = replace(measurements.flows[0], seen_by=("nat-0", "ids-0"))
    measurements = replace(
        measurements,
        flows=(strayed,),
        rate_scale=0.1,
        fidelity=Fidelity(False, ("links ran late", "no core was idle"), 0.02, 7.5, 31),
        losses={"nf_queue": 1200, "gremlins": 3},
        notes=("Scaled down to fit.",),
    )
    show(render_run_report(scenario, [(plan, measurements)]))
    expect(page.locator(".alarm")).to_be_in_viewport()
    expect(page.locator(".alarm")).to_contain_text("not trustworthy")
    expect(page.locator(".alarm li")).to_have_text(["links ran late", "no core was idle"])
    expect(page.locator(".conditions")).to_contain_text("Rate scale 0.1: flows, NF rates and link capacities")
    expect(page.locator(".notes")).to_have_text("Scaled down to fit.")
    expect(page.locator(".lateness b")).to_have_text(["0.020 ms", "7.500 ms", "31.000 ms"])
    causes = page.get_by_label("Lost packets by cause").locator("tr:not(.zero)")
    expect(causes).to_have_text(["An NF's queue was full1,200", "gremlins3"])
    expect(page.get_by_label("did not run as planned")).to_contain_text(
        "nat-0 → ids-0, but planned through ids-0 → nat-0"
    )


@pytest.mark.browser
def test_selecting_searching_and_sorting(page, show):
    show(diamond_report())
    reading.row_of(page, "f10").click()
    assert reading.drawn_route(page) == list(pairwise(["west", "hub", "side", "hub", "east"]))
    expect(page.locator(".steps li")).to_have_text(["fromwest", "1ids-0side", "2nat-0hub", "toeast"])
    reading.row_of(page, "huge").click()
    assert reading.drawn_route(page) == []
    expect(page.locator(".details")).to_contain_text("no ids instance serves")

    for column, order in [
        ("Flow", ["f2", "f3", "f10", "huge"]),
        ("Measured", ["f2", "f10", "f3", "huge"]),
        ("Measured", ["f10", "f2", "f3", "huge"]),
    ]:
        page.get_by_role("button", name=column).click()
        assert reading.listed(page) == order
    for words, found in [("NAT-0 met", ["f2"]), ("rejected", ["huge"]), ("nowhere", []), ("", order)]:
        page.get_by_label("Search flows").fill(words)
        assert reading.listed(page) == found

    page.mouse.click(*reading.node_centres(page)["side"])
    assert reading.listed(page) == ["f10"]
    expect(page.locator(".details .gauge")).to_have_text("ids-02 of 10 Mbit/s")


@pytest.mark.browser
def test_the_keyboard_is_enough(page, show):
    show(diamond_report())
    page.keyboard.press("Tab")
    expect(page.get_by_role("application")).to_be_focused()
    visited = set()
    for key in ("Left", "Left", "Left", "Up", "Right", "Down", "Right", "Right", "Down", "Left", "Up", "Up"):
        page.keyboard.press(f"Arrow{key}")
        visited.add(node := page.locator(".tip strong").text_content())
    assert visited == {"west", "hub", "side", "east"}
    page.keyboard.press("Enter")
    expect(page.locator(".details h3")).to_have_text(node)
    page.keyboard.press("Escape")
    expect(page.locator(".details h3")).to_have_text("2 instances")

    page.get_by_role("button", name="Status").focus()
    for key in "Tab", "ArrowDown":
        page.keyboard.press(key)
    expect(reading.row_of(page, "f2")).to_be_focused()
    assert reading.drawn_route(page) == [("east", "hub"), ("hub", "west")]


@pytest.mark.browser
def test_an_online_plan_is_shown_moment_by_moment(page, show):
    scenario, *run = online_diamond()
    show(render_run_report(scenario, [run]))
    expect(page.locator(".clock output")).to_have_text("30 s: 3 flows, 2 instances")
    page.get_by_role("slider").press("ArrowRight")
    page.get_by_role("slider").press("ArrowRight")
    expect(page.locator(".clock output")).to_have_text("40 s: 1 flow, 1 instance")
    assert reading.bar_fills(page, "hub") == pytest.approx([0.55])
    assert reading.bar_fills(page, "side") == []
    reading.row_of(page, "f10").click()
    expect(page.locator(".clock output")).to_have_text("10 s: 1 flow, 2 instances")


@pytest.mark.browser
def test_a_flow_is_drawn_on_the_route_that_it_has_moved_to(page, show):
    scenario, plan, measurements = online_diamond()
    detour = Move(40, ("nat-0",), ("east", "side", "hub", "west"), 53)  # for three quarters of its life, and late
    moved = replace(plan, flows=(plan.flows[0], replace(plan.flows[1], moves=(detour,)), plan.flows[2]))
    show(render_run_report(scenario, [(moved, measurements)]))
    assert page.locator(".totals dd").all_text_contents()[2:8:4] == ["1", "1"]  # within their bound, and moves
    reading.row_of(page, "f2").click()
    assert reading.drawn_route(page) == [("east", "hub"), ("hub", "west")]
    page.get_by_role("slider").press("ArrowRight")
    page.get_by_role("slider").press("ArrowRight")
    expect(page.locator(".clock output")).to_contain_text("40 s")
    assert reading.drawn_route(page) == list(pairwise(detour.path))
    expect(page.get_by_text("Moves at 40 s")).to_be_visible()


@pytest.mark.browser
def test_events_kinds_of_traffic_and_the_check_by_iperf(page, show):
    scenario, plan, measurements = diamond()
    udp, bulk, http = measurements.flows
    flows = (
        replace(udp, spread=DelaySpread(26.5, 27, 30, 36, 1.25, 0), iperf_delay_ms=27.4),
        replace(bulk, measured_delay_ms=None, tcp=TcpMeasurement(9.5, 7, 12.5)),
        replace(http, tcp=TcpMeasurement(1, None, None, 40, 2, 30, 45, 60)),
    )
    line = Timeline(1, (27, None, 28), (26, None, 26), (0, 1, 0), (5, 0, 5), (None, None, 30))
    cut = Happening(1, marked_up("cut-link"))
    show(render_run_report(scenario, [(plan, replace(measurements, flows=flows, timeline=line, events=(cut,)))]))
    for title in "Delay", "Loss", "Throughput", "Response time":
        expect(page.get_by_label(f"{title} over time").locator("svg")).to_be_visible()
    expect(page.get_by_label("Events")).to_have_text(f"At 1 s: {cut.what}")
    for title, row in {
        "Packet delay above plan": ["1", "1.00 ms", "4.00 ms", "10.00 ms", "1.25 ms"],
        "The built-in sender beside iperf": ["27.500 ms", "27.400 ms", "0.100 ms"],
        "Bulk TCP": ["9.50 Mbit/s", "12.5 ms", "7"],
        "HTTP": ["40", "2", "30.0 ms", "45.0 ms", "60.0 ms"],
    }.items():
        assert page.get_by_role("table", name=title).locator("td").all_text_contents() == row
    expect(page.get_by_text("Flows that did not run as planned")).to_have_count(0)
    reading.assert_no_markup_took_effect(page)


@pytest.mark.browser
def test_runs_stand_side_by_side(page, show):
    scenario, plan, measurements = diamond()
    slower = replace(measurements.flows[0], measured_delay_ms=90)
    second = replace(measurements, flows=(slower,), fidelity=Fidelity(False, ("links ran late",)))
    show(render_run_report(scenario, [(plan, measurements), (plan, second)]))
    table = [row.locator("th, td").all_text_contents() for row in page.locator("#comparison tbody tr").all()]
    assert [(row[0], row[5], row[7]) for row in table] == [
        ("tidy (run 1)", "17.0 ms", "27.5 ms"),
        ("tidy (run 2)", "90.0 ms", "90.0 ms"),
    ]
    expect(page.locator("#comparison .alarm")).to_contain_text("tidy (run 2) is not trustworthy")
    for title in "Distribution of measured delay", "Spread of measured delay":
        expect(page.get_by_label(title).get_by_text("tidy (run")).to_have_count(2)
    expect(reading.row_of(page.locator("#run-2"), "f10").filter(has_text="90.0")).to_have_count(1)


@pytest.mark.browser
def test_a_run_with_no_flows(page, show):
    scenario = replace(diamond()[0], flows=())
    show(render_run_report(scenario, [(Plan("tidy", (), ()), Measurements("userspace", 1, ()))] * 2))
    expect(page.locator("#run-1")).to_contain_text("No flow has a measured delay")
    expect(page.locator("#run-1 .flows")).to_contain_text("There are no flows")


@pytest.mark.browser
def test_names_stay_text(page, show):
    scenario, plan, measurements = diamond(marked_up)
    noted = replace(measurements, notes=(marked_up("note"),), fidelity=Fidelity(False, (marked_up("why"),)))
    show(render_run_report(scenario, [(plan, noted), (replace(plan, algorithm="_<b>$x^$</b>"), measurements)]))
    first = page.locator("#run-1")
    expect(first.locator(".notes")).to_have_text(marked_up("note"))
    expect(first.locator(".alarm li")).to_have_text(marked_up("why"))
    expect(page.locator(".chart text", has_text="_<b>$x^$</b>")).to_have_count(2)
    assert reading.listed(first) == [flow.id for flow in scenario.flows]
    reading.rows(first).first.click()
    expect(first.locator(".details h3")).to_have_text(marked_up("f10"))
    assert reading.drawn_route(first) == list(pairwise(plan.flows[0].path))
    page.mouse.move(*reading.node_centres(first)[marked_up("side")])
    expect(first.locator(".tip strong")).to_have_text(marked_up("side"))
    reading.assert_no_markup_took_effect(page)


@pytest.mark.browser
def test_the_papers_workload_is_legible(page, show):
    scenario = generate(load_network("as1221"), flows=720, chain_length=(2, 2))
    plan = make_plan(scenario, "e2")
    show(render_run_report(scenario, [(plan, as_measured(plan))]))
    assert page.locator(".node").count() == 104
    assert page.locator(".bar").count() == len(plan.instances) > 60
    assert reading.overlaps(page, ".node") == []
    names = page.locator(".name").count()
    assert names >= 15
    assert reading.overlaps(page, ".name") == []
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    before = reading.node_centres(page)
    page.get_by_role("application").press("+")
    after = reading.node_centres(page)
    a, b = scenario.nodes[0].id, scenario.nodes[-1].id
    assert after[a][0] - after[b][0] == pytest.approx(1.5 * (before[a][0] - before[b][0]), abs=1)

    reading.rows(page).first.press("End")
    expect(page.locator(".details h3")).to_have_text(scenario.flows[-1].id)
    expect(reading.rows(page).last).to_be_focused()
    expect(reading.rows(page).last).to_be_in_viewport()
    assert len(reading.listed(page)) < 100
    page.locator(".scroller").evaluate("list => list.scrollTop = list.scrollHeight / 2")
    expect(page.locator(f'[data-flow="{scenario.flows[365].id}"]')).to_be_in_viewport()


@pytest.mark.browser
def test_with_random_traffic_the_error_is_that_of_the_prediction(page, show):
    scenario, plan, measurements = diamond()
    flows = tuple(replace(flow, predicted_delay_ms=flow.planned_delay_ms + 0.1) for flow in measurements.flows)
    show(render_run_report(scenario, [(plan, replace(measurements, flows=flows))]))
    totals = page.locator(".totals dd").all_text_contents()
    assert totals[3] == "as planned; 2 as predicted with queues; 0 as measured"
    assert totals[8:10] == ["0.90 ms", "median; half are within 0.90 ms"]
    assert reading.row_of(page, "f10").locator("td").all_text_contents()[4:8] == ["26.0", "27.5", "26.1", "+1.40"]
    expect(page.get_by_label("Predicted against measured delay")).to_be_visible()
