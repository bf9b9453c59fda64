"""The API and its commands, against one real controller on loopback."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.client import HTTPConnection

import jsonschema
import pytest
from flask import Request
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner
from werkzeug.exceptions import Unauthorized
from werkzeug.test import EnvironBuilder

import cluspr
from cluspr.client import Client, UnreachableError
from cluspr.commands import build
from cluspr.errors import ClusprError, InputError
from cluspr.formats import plan_from_json, to_json
from cluspr.judging.check import check
from controller.api.guards import guard
from controller.api.requests import MAX_BATCH, MAX_BODY_BYTES
from scripts.rigs.observing import until
from tests.controller.networks import planned, request, square
from tests.controller.rig import PATIENCE_S, Rig

NETWORK = {key: value for key, value in to_json(square()).items() if key != "flows"}
JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("api")) as rig:
        assert rig.client.flows() == {"flows": []}
        with pytest.raises(InputError, match="no network yet"):
            rig.client.add_flows([request()])
        rig.connect(square())
        yield rig


@pytest.fixture
def rig(running):
    """With one active flow, called "first"."""
    if [(flow["id"], flow["state"]) for flow in running.client.flows()["flows"]] != [("first", "active")]:
        running.client.set_network(NETWORK, options={"slot_s": 0}, replace=True)
        running.client.add_flows([request("first", 4000)], wait_s=PATIENCE_S)
    return running


def ask(rig, method, path, body=None, headers=JSON):
    payload = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    with closing(HTTPConnection("127.0.0.1", rig.api_port, timeout=PATIENCE_S)) as connection:
        connection.request(method, path, payload, headers)
        response = connection.getresponse()
        text = response.read().decode()
    return response.status, json.loads(text) if response.headers.get_content_type() == "application/json" else text


def everything(rig):
    return rig.client.flows(), rig.client.instances(), rig.client.network(), rig.client.plan()


def test_a_repeated_request_changes_nothing(rig):
    flows = [request("f"), request("too fast", 5001, rate_mbps=11)]
    answer, before = rig.client.add_flows(flows, wait_s=PATIENCE_S), everything(rig)
    assert [flow["state"] for flow in answer["flows"]] == ["active", "rejected"]
    assert rig.client.add_flows(flows) == answer
    rig.client.set_network(NETWORK, options={"slot_s": 0})
    assert everything(rig) == before
    assert ask(rig, "DELETE", "/v1/flows/f") == (200, {"removed": ["f"], "unknown": []})
    assert ask(rig, "DELETE", "/v1/flows/f") == (200, {"removed": [], "unknown": ["f"]})
    corrected = rig.client.add_flows([request("too fast", 5001)], wait_s=PATIENCE_S)
    assert corrected["flows"][0]["state"] == "active"


def with_plan(instances, path, **changes):
    (good, good_plan), (flow, plan) = planned("good", "dpi@s", "a w s e z", 5001), planned("f", instances, path)
    return {"flows": [good, flow | changes], "plan": {key: good_plan[key] + plan[key] for key in plan}}


def with_needs(resources, needs):
    nodes = [node | {"resources": resources} for node in NETWORK["nodes"]]
    return NETWORK | {
        "nodes": nodes,
        "nf_types": [{"name": "dpi", "needs": needs, "cores_per_mbps": 0.25}],
        "replace": True,
    }


LINK = NETWORK["links"][0]
WEB = {"name": "web", "node": "z", "ip": "10.0.2.3"}
REFUSED = [
    ("flows", request(rate_mbps=-1), 400, "rate_mbps:"),
    ("flows", request(rate_mbps="1"), 400, "rate_mbps:"),
    ("flows", request(rate_mbps=float("nan")), 400, "rate_mbps:"),
    ("flows", request(rate_mbps=10**400), 400, "rate_mbps:"),
    ("flows", request(rate=1), 400, "rate: unknown field"),
    ("flows", request(id=""), 400, "id:"),
    ("flows", request(dst="spurr"), 400, "dst: unknown node 'spurr'; did you mean 'spur'?"),
    ("flows", request(chain=["nat", "fire wall"]), 400, "chain[1]: unknown NF type"),
    ("flows", request(chain=["nat"] * 129), 400, "chain:"),
    ("flows", request(match={"dst_port": 80}), 400, "match.protocol:"),
    ("flows", request(match={"protocol": "tcp", "dst_port": 65536}), 400, "match.dst_port:"),
    ("flows", request(match={"src_ip": "10.0.1.1/24"}), 400, "match.src_ip:"),
    ("flows", {"flows": [request("g", 5001), request(src=None)]}, 400, "flows[1].src:"),
    ("flows", {"flows": [request()] * (MAX_BATCH + 1)}, 400, "flows:"),
    ("flows", [request()], 400, "body: must be a JSON object"),
    ("flows", b'{"id": ', 400, "body: it is not JSON"),
    ("flows", b"[" * 100_000, 400, "body: it is not JSON"),
    ("flows", b'{"id": "\\ud800"}', 400, "body: it is not JSON"),
    ("flows?wait_s=soon", request(), 400, "wait_s:"),
    ("flows?wait=1", request(), 400, "wait: unknown field"),
    ("flows", request("first"), 409, "id: a different flow"),
    ("flows", {"flows": [request("g", 5001), request("f", 4000)]}, 409, "match: flow 'f' overlaps flow 'first'"),
    ("flows", {"flows": [request("g"), request("f")]}, 409, "match: flow 'f' overlaps flow 'g'"),
    ("flows", with_plan("nat@n", "a n e z"), 400, "plan.flows[1]:"),
    ("flows", with_plan("nat@n", "a w n e z", chain=["ids"]), 400, "plan.flows[1]:"),
    ("flows", with_plan("nat@n", "a w n e z", id="other"), 400, "plan.flows: flow 'other'"),
    ("flows", with_plan("nat@x", "a w n e z"), 400, "plan.instances[1].node:"),
    ("flows", with_plan("nat@w", "a w n e z"), 409, "plan.flows[1]: w has no cores"),
    ("flows", with_plan("nat@n", "a w n e z", rate_mbps=10.1), 409, "plan.flows[1]: nat@n does not have"),
    ("moves", {"flows": [{"id": "first", "instances": ["nat-9"]}]}, 400, "flows[0]: unknown instance"),
    ("moves", {"flows": [{"id": "first", "instances": [], "priorities": [-1]}]}, 400, "flows[0].priorities[0]:"),
    ("hosts", {"hosts": [WEB | {"name": "a"}]}, 400, "hosts[0].name: 'a' is a node's"),
    ("hosts", {"hosts": [WEB | {"ip": "10.0.2.1"}]}, 400, "hosts[0].ip: at z it must be from 10.0.2.3 to 10.0.2.54"),
    ("hosts", {"hosts": [WEB, WEB | {"name": "twin"}]}, 400, "hosts[1].ip:"),
    ("removals", {"ids": ["first", 7]}, 400, "ids[1]:"),
    ("network", NETWORK | {"links": [LINK | {"b": "x"}], "replace": True}, 400, "links[0].b: unknown node"),
    ("network", NETWORK | {"links": [LINK, LINK], "replace": True}, 400, "links[1].b:"),
    ("network", NETWORK | {"nodes": NETWORK["nodes"] * 2, "replace": True}, 400, "nodes[7].id:"),
    ("network", NETWORK | {"options": {"alpha": 2}, "replace": True}, 400, "options: alpha"),
    ("network", NETWORK | {"algorithm": "cluspr", "replace": True}, 400, "algorithm: cluspr is an offline"),
    ("network", with_needs({"gpu": 1}, {"gpus": 1}), 400, "nf_types: NF type dpi needs 'gpus', which no node has; did"),
    ("network", with_needs({"cores": 1}, {}), 400, "nodes[0].resources: it cannot hold cores"),
    ("network", with_needs({"gpu": 1}, {"gpu": -1}), 400, "nf_types[0].needs.gpu:"),
    ("network", NETWORK | {"links": [LINK]}, 409, "replace:"),
    ("instances/status", {"instances": [{"number": 1, "attempt": 1, "state": "up"}]}, 400, "instances[0].state:"),
    ("measurements", {"flows": [{"id": "first"}]}, 400, "flows[0].measured_delay_ms:"),
]


@pytest.mark.parametrize(("route", "body", "status", "start"), REFUSED, ids=[case[-1] for case in REFUSED])
def test_a_wrong_request_names_its_field_and_changes_nothing(rig, route, body, status, start):
    before = everything(rig)
    answer = ask(rig, "POST" if route.startswith(("flows", "moves", "removals")) else "PUT", f"/v1/{route}", body)
    assert (answer[0], answer[1]["error"][: len(start)]) == (status, start)
    assert everything(rig) == before


def test_a_body_past_the_limit_is_refused_before_it_is_sent(rig):
    status, answer = ask(rig, "POST", "/v1/flows", headers=JSON | {"Content-Length": str(MAX_BODY_BYTES * 10)})
    assert status == 413 and "16 MiB" in answer["error"]


def test_the_client_explains_a_body_past_the_limit(rig):
    with pytest.raises(InputError, match="16 MiB"):
        rig.client.remove_flows(["x" * 500] * 40_000)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        (JSON | {"Origin": "http://other.example"}, 403),
        (JSON | {"Origin": "http://127.0.0.1:1"}, 403),
        (JSON | {"Origin": "null"}, 403),
        (JSON | {"Sec-Fetch-Site": "same-site"}, 403),
        (JSON | {"Host": "rebound.example", "Origin": "http://rebound.example"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ],
)
def test_another_sites_page_changes_nothing(rig, headers, status):
    assert ask(rig, "POST", "/v1/removals", {"ids": ["first"]}, headers)[0] == status
    assert rig.client.flow("first")["state"] == "active"
    assert ask(rig, "POST", "/v1/removals", {"ids": []}, JSON | {"Origin": rig.url})[0] == 200


@pytest.mark.parametrize("offered", ["", "Bearer", "Bearer secre", "Basic secret", "Bearer sécret"])
def test_only_the_token_opens_a_guarded_api(offered):
    def visit(authorization):
        guard(
            EnvironBuilder(base_url="http://lab.example", headers={"Authorization": authorization}).get_request(
                Request
            ),
            "secret",
        )

    visit("Bearer secret")
    with pytest.raises(Unauthorized):
        visit(offered)


@pytest.mark.parametrize("name", ["a/b", "/a//b/", "..", "50% ?#", "é\n\x1b[2J", "plan"])
def test_an_id_may_be_any_text(rig, name):
    rig.client.add_flows([request(name)])
    assert rig.client.flow(name)["id"] == name
    assert rig.client.remove_flows([name])["removed"] == [name]
    with pytest.raises(InputError, match="unknown flow"):
        rig.client.flow(name)


def test_a_plan_that_fills_its_instances_exactly_is_taken(rig):
    rig.client.set_network(NETWORK, replace=True)
    flows = [request(f"f{index}", 5000 + index, chain=["nat"], rate_mbps=10 / 30) for index in range(30)]
    routes = [{"id": flow["id"], "instances": ["only"]} for flow in flows]
    plan = {"algorithm": "mine", "instances": [{"id": "only", "type": "nat", "node": "s"}], "flows": routes}
    assert {flow["state"] for flow in rig.client.add_flows(flows, plan=plan, wait_s=PATIENCE_S)["flows"]} == {"active"}
    present, network = plan_from_json(rig.client.plan()), square()
    wanted = tuple(cluspr.Flow(each["id"], "a", "z", ("nat",), each["rate_mbps"]) for each in flows)
    assert present.algorithm == "mine" and len(present.flows) == 30
    assert check(cluspr.Scenario(network.nodes, network.links, flows=wanted), present) == []


def test_requests_at_the_same_time_are_all_served(rig):
    def add(index):
        return rig.client.add_flows([request(f"f{index % 8}", 5000 + index % 8, rate_mbps=3)], wait_s=PATIENCE_S)

    with ThreadPoolExecutor(16) as pool:
        assert {answer["flows"][0]["state"] for answer in pool.map(add, range(16))} == {"active"}
    assert sum(each["load_mbps"] for each in rig.client.instances()["instances"]) == 8 * 3 + 0.5


def test_answers_fit_the_openapi_description(rig):
    _, description = ask(rig, "GET", "/v1/openapi.json")
    rig.kill_instance(rig.client.flow("first")["instances"][0])
    until(lambda: any(event["kind"] == "instance_restarted" for event in rig.client.events()["events"]))
    reports = [
        {key: each[key] for key in ("number", "attempt", "state")} for each in rig.client.instances()["instances"]
    ]
    bodies = {
        "put_network": NETWORK | {"options": {"slot_s": 0}},
        "add_flows": {"flows": [request()]},
        "put_hosts": {"hosts": [WEB]},
        "move_flows": {"flows": []},
        "remove_flows": {"ids": ["other"]},
        "report_instances": {"instances": reports},
        "report_measurements": {"flows": [{"id": "f", "measured_delay_ms": 6.5}]},
    }

    def validate(value, part):
        ((_, content),) = part["content"].items()
        jsonschema.validate(
            value, content["schema"] | {"components": description["components"]}, jsonschema.Draft202012Validator
        )

    for path, operations in description["paths"].items():
        for method, operation in operations.items():
            if "requestBody" in operation:
                validate(bodies[operation["operationId"]], operation["requestBody"])
            status, answer = ask(
                rig, method.upper(), path.format(flow_id="f", node="spur"), bodies.pop(operation["operationId"], None)
            )
            assert status == 200, answer
            validate(answer, operation["responses"]["200"])
    assert not bodies
    assert rig.client.events(after=rig.client.events()["events"][-1]["number"]) == {"events": []}


def test_metrics_count_what_there_is(rig):
    until(lambda: sum(map(len, rig.tables().values())) == metric(rig, "cluspr_rules"))
    assert (metric(rig, "cluspr_flows", state="active"), metric(rig, "cluspr_switches", state="connected")) == (1, 7)
    assert metric(rig, "cluspr_instance_load_mbps", id="firewall-0") == 0.5


def metric(rig, name, **labels):
    samples = (
        each for family in text_string_to_metric_families(ask(rig, "GET", "/metrics")[1]) for each in family.samples
    )
    return next(each.value for each in samples if (each.name, each.labels) == (name, labels))


def test_an_overload_is_reported_with_its_culprit(rig):
    rig.client.add_flows([request("flood")], wait_s=PATIENCE_S)
    first, flood = rig.client.flows()["flows"]
    with rig.overload("firewall-0", {flood["number"]: 20}):
        until(lambda: rig.client.flow("flood")["overloaded"])
        shown = [(each["met"], each["overloaded"], each["offered_mbps"]) for each in rig.client.flows()["flows"]]
        assert shown == [(True, ["firewall-0"], None), (False, ["firewall-0"], 20)]
        (instance,) = rig.client.instances()["instances"]
        assert [instance["flows"][str(each["number"])] for each in (first, flood)] == [0.5, 0.5]
        assert instance["overload"]["culprits"] == {"flood": 20}
        assert metric(rig, "cluspr_overload_culprit_mbps", id="firewall-0", flow="flood") == 20
        assert "sends 20 Mbit/s, which overloads firewall-0" in command(rig, "flows", "list")
    until(lambda: rig.client.flow("flood")["met"])
    told = [(event["kind"], event["flows"]) for event in rig.client.events()["events"][-2:]]
    assert told == [("instance_overloaded", ["flood"]), ("instance_relieved", [])]


def test_the_testbed_hears_of_a_new_booking_on_a_running_instance(rig):
    revision = rig.client.instances()["revision"]
    (flow,) = rig.client.add_flows([request(chain=["firewall"] * 2, rate_mbps=2)], wait_s=PATIENCE_S)["flows"]
    answer = rig.client.instances(after=revision, wait_s=PATIENCE_S)
    assert answer["revision"] != revision and answer["instances"][0]["flows"][str(flow["number"])] == 4


def test_resources_prices_and_strict_bounds(rig):
    prices = {"core_price": 10, "hop_price": 1, "server_price": 100}
    rig.client.set_network(with_needs({"gpu": 2}, {"gpu": 1}) | {"prices": prices}, replace=True)
    add = "flows", "add", "a", "z", "dpi", "--rate-mbps", 2, "--strict", "--max-delay-ms"
    with pytest.raises(ClusprError, match="rejected: its bound of 5 ms is strict"):
        command(rig, *add, 5)
    assert "strict bound 7.0 ms" in command(rig, *add, 7)
    assert rig.client.instances()["instances"][0]["cores"] == 1.5
    assert metric(rig, "cluspr_node_resource_in_use", node="n", resource="gpu") == 1
    assert metric(rig, "cluspr_cost_per_hour") == 1.5 * 10 + 2 * 4 + 100
    assert "123 an hour, with NFs on 1 of the nodes" in command(rig, "status")
    rig.cut_link("n", "e")
    until(lambda: metric(rig, "cluspr_flows_strict_unserved") == 1)
    rig.restore_link("n", "e")
    until(lambda: metric(rig, "cluspr_admitted_mbps") == 2)


def test_the_move_command(rig):
    (flow,) = rig.client.add_flows([request(chain=["nat", "ids"])], wait_s=PATIENCE_S)["flows"]
    assert re.search(r"Priorities +0, 2\n", command(rig, "flows", "move", "f", "--priorities", "0,2"))
    assert re.search(r"nat-0 > ids@s\nPriorities +0, 2\n.* s ", command(rig, "flows", "move", "f", "nat-0", "s"))
    told = {each["id"]: each["priorities"] for each in rig.client.instances()["instances"]}
    assert (told["nat-0"], told["ids@s"]) == ({}, {str(flow["number"]): {"1": 2}})
    assert plan_from_json(rig.client.plan()).flows[-1].priorities == (0, 2)
    for words, complaint in [(["s"], "for each NF of nat > ids"), (["--priorities", "0,-1"], "whole numbers")]:
        with pytest.raises(InputError, match=complaint):
            command(rig, "flows", "move", "f", *words)


def test_flows_start_and_end_at_named_hosts_and_go_with_them(rig):
    laptop = {"name": "laptop", "node": "z", "ip": "10.0.2.4"}
    rig.client.set_hosts([WEB, laptop])
    flows = [request("in", dst="web"), request("local", src="z", dst="laptop"), request("on", src="web", dst="laptop")]
    rig.client.add_flows(flows, wait_s=PATIENCE_S)
    shown = [
        (each["src"], each["src_host"], each["dst_host"], each["match"]["src_ip"], each["match"]["dst_ip"])
        for each in rig.client.flows()["flows"][1:]
    ]
    assert shown == [
        ("a", None, "web", "10.0.1.1", "10.0.2.3"),
        ("z", None, "laptop", "10.0.2.1", "10.0.2.4"),
        ("z", "web", "laptop", "10.0.2.3", "10.0.2.4"),
    ]
    with pytest.raises(InputError, match="did you mean 'laptop'"):
        rig.client.add_flows([request(src="labtop")])
    assert rig.client.set_hosts([laptop]) == rig.client.hosts() == {"hosts": [laptop]}
    assert [each["id"] for each in rig.client.flows()["flows"]] == ["first", "local"]
    assert rig.client.events()["events"][-1]["flows"] == ["in", "on"]


def test_the_drain_command(rig):
    kinds = [{"name": "firewall"}, {"name": "ids", "movable": False, "rewrites_source": True}]
    network = rig.client.set_network(NETWORK | {"nf_types": kinds}, replace=True, dilation=2, time_scale=0.5)
    assert (network["dilation"], network["time_scale"]) == (2, 0.5)
    assert [(each["movable"], each["rewrites_source"]) for each in network["nf_types"]] == [
        (True, False),
        (False, True),
    ]
    for name, instance, port in ("free", "firewall@n", 5000), ("fixed", "ids@n", 5001):
        flow, plan = planned(name, instance, "a w n e z", port)
        rig.client.add_flows([flow], plan=plan, wait_s=PATIENCE_S)
    with pytest.raises(InputError, match="unknown node 'spurr'"):
        command(rig, "drain", "spurr")
    with pytest.raises(ClusprError, match="n is not empty; still running: ids@n"):
        command(rig, "drain", "n")
    assert [(each["id"], "pinned" in each["reason"]) for each in rig.client.drain("n")["stuck"]] == [("fixed", True)]
    assert [(each["state"], each["path"][2]) for each in rig.client.flows()["flows"]] == [
        ("active", "s"),
        ("active", "n"),
    ]
    rig.client.remove_flows(["fixed"])
    assert command(rig, "drain", "s6").startswith("n is empty") and "drained: n" in command(rig, "status")
    assert [each["node"] for each in rig.client.instances()["instances"]] == ["s"]
    assert command(rig, "drain", "n", "--undo") == "n takes NFs again.\n"


def command(rig, *arguments):
    runner = CliRunner(env={"CLUSPR_CONTROLLER": rig.url, "CLUSPR_TOKEN": None})
    return runner.invoke(build(), list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_commands(rig, tmp_path):
    run = partial(command, rig)
    web = "flows", "add", "h1", "z", "nat,ids", "--protocol", "tcp", "--dst-port", 80, "--max-delay-ms", 5
    assert run(*web) == run(*web)
    assert re.search(r"active\n.*tcp 10.0.1.1 > 10.0.2.1:80.*\n.*nat-0 > ids-0\n.*a > w.*\n.*missed", run(*web))
    assert "[red]\\x1b[2J" in run("flows", "add", "a", "spur", "--id", "[red]\x1b[2J")
    assert len(run("flows", "list").splitlines()) == 4
    assert json.loads(run("flows", "show", "first", "--json")) == rig.client.flow("first")
    assert re.search(r"ready at .*7 of 7 connected.*3 active; over their bound: flow-", run("status"), re.DOTALL)
    with pytest.raises(ClusprError, match="is rejected"):
        run("flows", "add", "z", "spur", "nat", "--rate-mbps", 11)
    with pytest.raises(InputError, match="did you mean 'first'"):
        run("flows", "remove", "first", "frist")
    assert run("flows", "remove", "--all", "--wait", 0) == "Removed 4 flows.\n"

    scenario = cluspr.generate(square(), flows=5, chain_length=(1, 2))
    cluspr.save(scenario, tmp_path / "scenario.json")
    cluspr.save(plan := cluspr.plan(scenario), tmp_path / "plan.json")
    assert run("flows", "load", tmp_path / "scenario.json", "--plan", tmp_path / "plan.json").count("active") == 5
    assert {route.id: route.path for route in plan_from_json(rig.client.plan()).flows} == {
        r.id: r.path for r in plan.flows
    }


def test_the_client_says_when_nothing_answers():
    with socket.socket() as unanswering:
        unanswering.bind(("127.0.0.1", 0))
        with pytest.raises(UnreachableError, match="ryu-manager"):
            Client(f"127.0.0.1:{unanswering.getsockname()[1]}").health()
    with pytest.raises(InputError, match="no controller address"):
        Client("ftp://127.0.0.1")
