"""The live page in Chromium, against a real controller with stand-in switches."""

import re
from dataclasses import replace
from itertools import pairwise

import pytest
from flask import Flask
from playwright.sync_api import expect

from cluspr.formats import to_json
from cluspr.model import NFType, Prices
from controller.api.page import blueprint
from tests.cluspr.reports import reading
from tests.cluspr.reports.samples import diamond, marked_up
from tests.controller.networks import planned, square
from tests.controller.rig import Rig


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("controller")) as running:
        yield running


def load(rig, scenario, plan, measurements):
    rig.connect(scenario)
    matches = ({"protocol": "udp", "dst_port": 5000 + number} for number in range(len(scenario.flows)))
    flows = [to_json(flow) | {"match": match} for flow, match in zip(scenario.flows, matches, strict=True)]
    rig.client.add_flows(flows, plan=to_json(plan), wait_s=30)
    rig.client.report_measurements(
        {"id": flow.id, "measured_delay_ms": flow.measured_delay_ms} for flow in measurements.flows
    )


def visit(page, rig):
    page.goto(rig.url)
    expect(page.locator("#connection")).to_have_text("live")


def test_only_the_pages_own_files_are_served():
    app = Flask(__name__, static_folder=None)
    app.register_blueprint(blueprint())
    client = app.test_client()
    policy = client.get("/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy
    assert client.get("/page/common/map.js").mimetype == "text/javascript"
    for path in "/page/live/../page.py", "/page/common/%2e%2e/run.py", "/page/live/", "/page/live/none.js":
        assert client.get(path).status_code == 404


@pytest.mark.browser
def test_it_shows_flows_routes_and_load_and_asks_no_one_else(page, rig):
    scenario, plan, measurements = diamond()
    load(rig, scenario, plan, measurements)
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    visit(page, rig)
    expect(page.locator("#totals dd")).to_have_text(["icluspr", "4 of 4", "2", "3 of 4", "2", "1.00 ms"])
    expect(reading.row_of(page, "f10").locator("td")).to_have_text(["f10", "west", "east", "", "26.0", "27.5", "late"])
    assert reading.bar_fills(page, "hub") == pytest.approx([0.75])
    reading.row_of(page, "f10").click()
    assert reading.drawn_route(page) == list(pairwise(plan.flows[0].path))

    rig.client.report_measurements([{"id": "f10", "measured_delay_ms": 31}])
    expect(page.locator(".details")).to_contain_text("measured 31.0 ms")
    expect(reading.row_of(page, "f10")).to_be_focused()
    assert all(url.startswith(f"{rig.url}/") for url in requested)
    assert requested.count(f"{rig.url}/v1/layout") == 1


@pytest.mark.browser
def test_adding_and_removing_a_flow_by_keyboard(page, rig):
    load(rig, *diamond())
    visit(page, rig)
    page.get_by_role("button", name="Add flow").press("Enter")
    dialog = page.get_by_role("dialog")
    expect(dialog.get_by_label("Name")).to_be_focused()
    dialog.get_by_label("From").select_option("west")
    dialog.locator('[name="dst"]').select_option("east")
    for button in "Append nat", "Append ids", "Append nat", "Take out nat, step 1":
        dialog.get_by_role("button", name=button).press("Enter")
    dialog.get_by_label("Rate").fill("-1")
    page.keyboard.press("Enter")
    expect(dialog.get_by_role("alert")).to_contain_text("rate_mbps")
    dialog.get_by_label("Rate").fill("0.25")
    page.keyboard.press("Enter")
    expect(dialog.get_by_role("alert")).to_contain_text("f10")  # which takes some of the same packets
    dialog.get_by_label("Protocol").select_option("tcp")
    dialog.get_by_label("Destination port").fill("80")
    page.keyboard.press("Enter")

    expect(page.locator(".details .pill")).to_have_text("met")
    expect(reading.row_of(page, "flow-1")).to_be_focused()
    added = rig.client.flow("flow-1")
    assert (added["chain"], added["rate_mbps"], added["max_delay_ms"]) == (["ids", "nat"], 0.25, None)
    assert (added["match"]["protocol"], added["match"]["dst_port"]) == ("tcp", 80)
    assert reading.drawn_route(page) == list(pairwise(added["path"]))

    page.get_by_role("button", name="Remove flow").press("Enter")
    expect(reading.rows(page)).to_have_count(4)
    assert [flow["id"] for flow in rig.client.flows()["flows"]] == reading.listed(page) == ["f10", "f2", "f3", "huge"]


@pytest.mark.browser
def test_failures_show_as_they_happen(page, rig):
    load(rig, *diamond())
    visit(page, rig)
    reading.row_of(page, "f3").click()
    rig.cut_link("hub", "east")
    expect(page.locator("#alarms")).to_contain_text("1 link down: hub \N{EN DASH} east")
    expect(page.locator(".link.down .cross")).to_have_count(1)
    expect(page.locator(".trail")).to_contain_text("west → hub → side → east")

    rig.kill_switch("side")
    expect(page.locator("#alarms")).to_contain_text("1 node down: side")
    expect(page.locator("#alarms")).to_contain_text("3 flows without service")
    expect(page.locator(".node.down")).to_have_attribute("data-node", "side")
    expect(page.locator(".details .reason")).to_be_visible()

    rig.restore_switch("side")
    rig.restore_link("hub", "east")
    expect(page.locator("#alarms")).to_be_empty()
    expect(page.locator(".down")).to_have_count(0)
    expect(page.locator("#events .good", has_text="switch side")).to_have_count(1)
    rig.kill_instance(victim := rig.client.flow("f2")["instances"][0])
    expect(page.locator("#events .bad", has_text=victim).first).to_be_visible()
    rig.switches["east"].tamper({(9, 7, bytes.fromhex("0001000400000000")): b""})
    expect(page.locator("#events .bad", has_text="table=9,priority=7 actions=drop")).to_have_count(1)
    expect(page.locator("#events .good", has_text="switch east has")).to_have_count(1)


@pytest.mark.browser
def test_an_overload_names_its_culprit_and_a_node_can_be_drained(page, rig):
    load(rig, *diamond())
    visit(page, rig)
    flow, alarms = rig.client.flow("f2"), page.locator("#alarms")
    with rig.overload(flow["instances"][0], {flow["number"]: 40}):
        expect(alarms).to_contain_text(f"{flow['instances'][0]} is overloaded")
        expect(alarms).to_contain_text("f2 sends 40")
        expect(reading.row_of(page, "f2")).to_contain_text("late")
        page.locator('[data-node="hub"]').first.click()
        page.get_by_role("button", name="Drain", exact=True).click()
    expect(alarms).to_have_text("hub is drained. It is empty, and takes no NFs.")
    assert "hub" not in {each["node"] for each in rig.client.instances()["instances"]}
    page.get_by_role("button", name="Undo drain").click()
    expect(alarms).to_be_empty()


@pytest.mark.browser
def test_it_shows_priorities_resources_cost_and_a_strict_flow_that_cannot_be_served(page, rig):
    nodes = tuple(replace(node, resources={"gpu": 2} if node.id == "n" else {}) for node in square().nodes)
    kinds = NFType("dpi", cores_per_mbps=0.5, needs={"gpu": 1}), NFType("nat")
    rig.connect(replace(square(), nodes=nodes, nf_types=kinds, prices=Prices(10, 0, 100)))
    rig.client.set_hosts([{"name": "web", "node": "z", "ip": "10.0.2.3"}])
    flow, plan = planned("f", "dpi@n nat@n", "a w n e z", priorities=[0, 2], max_delay_ms=7, strict=True, rate_mbps=2)
    rig.client.add_flows([flow | {"dst": "web"}], plan=plan, wait_s=30)
    visit(page, rig)
    expect(page.locator("#totals div").last).to_have_text("Cost an hour130")
    page.locator('[data-node="n"]').first.click()
    expect(page.locator(".details .facts")).to_contain_text("3 of 6 cores, 4 of 12 GB, 1 of 2 gpu")
    reading.row_of(page, "f").click()
    expect(page.locator(".steps small")).to_have_text(["a", "n · priority 0", "n · priority 2", "z"])
    expect(page.locator(".details")).to_contain_text(re.compile("strict bound 7.0 ms.*to web"))
    rig.cut_link("n", "e")
    expect(page.locator("#alarms")).to_contain_text("The strict flow f is not served: its bound of 7 ms is strict")
    page.get_by_role("button", name="Add flow").click()
    page.get_by_label("Strict").check()
    page.get_by_role("button", name="Add", exact=True).click()
    expect(page.locator(".details h3")).to_have_text("flow-1")
    assert rig.client.flow("flow-1")["strict"]


@pytest.mark.browser
def test_names_stay_text_and_a_new_network_replaces_the_old(page, rig):
    load(rig, *diamond())
    visit(page, rig)
    scenario, plan, measurements = diamond(marked_up)
    load(rig, scenario, plan, measurements)
    expect(page.locator(".flows td.id")).to_have_text([flow.id for flow in scenario.flows])
    reading.rows(page).first.click()
    expect(page.locator(".steps strong")).to_have_text(["from", *plan.flows[0].instances, "to"])
    assert reading.drawn_route(page) == list(pairwise(plan.flows[0].path))
    page.get_by_role("button", name="Remove flow").click()
    expect(reading.rows(page)).to_have_count(3)

    page.get_by_role("button", name="Add flow").click()
    assert sorted(page.get_by_label("From").locator("option").all_text_contents()) == sorted(rig.wiring.dpid)
    expect(page.locator("#nf-types button").first).to_contain_text(marked_up("nat"))
    page.get_by_label("Name").fill(marked_up("f3"))
    page.keyboard.press("Enter")
    expect(page.locator("#flow-error")).to_contain_text("<img src=x")
    rig.cut_link(marked_up("side"), marked_up("east"))
    expect(page.locator("#events")).to_contain_text(marked_up("side"))
    reading.assert_no_markup_took_effect(page)


@pytest.mark.browser
def test_a_token_no_network_and_a_controller_that_goes_away(page, tmp_path):
    with Rig(tmp_path, CLUSPR_TOKEN="open-sesame") as rig:
        page.goto(rig.url)
        token = page.get_by_label("Token")
        expect(token).to_be_focused()
        token.fill("wröng ☃")
        token.press("Enter")
        expect(page.locator("#token-error")).to_have_text("The controller refused that token.")
        token.fill("open-sesame")
        token.press("Enter")
        expect(page.get_by_text("The controller has no network yet")).to_be_visible()

        load(rig, *diamond())
        page.reload()
        expect(reading.rows(page)).to_have_count(4)
        reading.row_of(page, "f2").click()
        rig.kill()
        expect(page.locator("#alarms")).to_contain_text("The controller is unreachable. This is how things stood at")
        expect(page.get_by_role("button", name="Add flow")).to_be_disabled()
        page.get_by_role("button", name="Remove flow").click()
        expect(page.locator("#alarms")).to_contain_text("f2 was not removed.")
        page.get_by_role("button", name="Dismiss").click()

        rig.restart()
        expect(page.locator("#connection")).to_have_text("live")
        expect(page.locator("#alarms")).to_be_empty()
        assert len(reading.listed(page)) == 4
