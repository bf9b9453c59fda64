"""The files in version1/ are frozen: every later release must open them as they are."""

import json
from pathlib import Path

import pytest

from cluspr import Event
from cluspr.formats import load_measurements, load_plan, load_scenario, plan_from_json, save, scenario_from_json
from cluspr.measurements import FlowMeasurement
from cluspr.model import Flow, Instance, Link, NFType, Node, Plan, Rejection, Route, Scenario

FROZEN = Path(__file__).parent / "version1"
READERS = [("scenario.json", load_scenario), ("plan.json", load_plan), ("measurements.json", load_measurements)]


def frozen(name):
    return json.loads((FROZEN / name).read_text())


@pytest.mark.parametrize("name", ["scenario.json", "short.yaml"])
def test_scenario(name):
    assert load_scenario(FROZEN / name) == Scenario(
        (Node("a", "access"), Node("e", "edge", 2, 4), Node("z", "core", 1, 1.5)),
        (Link("a", "e", 3, 1000), Link("e", "z", 2.5, 100)),
        (NFType("nat", delay_ms=0.5),),
        (
            Flow("f0", "a", "z", ("nat",), 0.5, 80, 1.5, 700),
            Flow("f1", "z", "a", ("nat",), 20, arrival_s=2, duration_s=5),
        ),
    )


def test_plan():
    assert load_plan(FROZEN / "plan.json") == Plan(
        "icluspr",
        (Instance("nat-0", "nat", "e", 40, 900),),
        (Route("f0", ("nat-0",), ("a", "e", "z"), 6, 40),),
        (Rejection("f1", "no nat instance can serve 20 Mbit/s"),),
        {"slot_s": 40},
    )


def test_measurements():
    measured = load_measurements(FROZEN / "measurements.json")
    assert measured.flows == (
        FlowMeasurement("f0", 6, 6.7, 447, 2, ("nat-0",)),
        FlowMeasurement("f1", 6, None, 0, 0, ()),
    )
    assert (measured.fidelity.trustworthy, measured.losses, measured.duration_s) == (False, {"nf_queue": 2}, 10)


@pytest.mark.parametrize(("name", "load"), READERS)
def test_what_is_saved_opens_again(name, load, tmp_path):
    save(load(FROZEN / name), tmp_path / name)
    assert load(tmp_path / name) == load(FROZEN / name)
    assert json.loads((tmp_path / name).read_text())["version"] == 1


@pytest.mark.parametrize(("name", "load"), READERS)
def test_a_later_version_is_named_before_its_new_keys(name, load, write, refusal):
    newest = {load_measurements: 1, load_plan: 3, load_scenario: 3}[load]
    message = refusal(load, write(name, json.dumps({"novelty": 1, **frozen(name), "version": newest + 1})))
    assert message == f"{name}, line 1, version: is {newest + 1}, and this release reads up to {newest}; upgrade cluspr"


def test_a_plan_from_another_program_may_have_extra_keys_and_null_times():
    plan = plan_from_json(
        {
            "solver": "theirs",
            "details": "free text",
            "instances": [{"id": 7, "type": "nat", "node": "e", "start_s": None, "stop_s": None, "load": 3}],
            "flows": [{"id": "f", "instances": [7], "path": ["e"], "delay_ms": 0, "start_s": None, "met": True}],
            "rejected": None,
        }
    )
    assert plan == Plan("unknown", (Instance("7", "nat", "e"),), (Route("f", ("7",), ("e",), 0),))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"delay_ms": 6', '"delay_ms": NaN', "line 3, flows[0].delay_ms: must be a finite number, not nan"),
        ('"node": "e", ', "", "line 2, instances[0]: node is missing"),
        ('["a", "e", "z"]', '"aez"', "line 3, flows[0].path: must be a list, not 'aez'"),
    ],
)
def test_a_faulty_plan_names_its_field(old, new, message, write, refusal):
    text = (FROZEN / "plan.json").read_text().replace(old, new)
    assert refusal(load_plan, write("plan.json", text)) == f"plan.json, {message}"


def test_swapped_arguments_are_recognised(refusal):
    assert "is a scenario, where a plan is needed" in refusal(load_plan, FROZEN / "scenario.json")
    assert "is a plan, where a scenario is needed" in refusal(load_scenario, FROZEN / "plan.json")


@pytest.mark.parametrize(
    "change",
    [{"network": "links.csv"}, {"network": "as1221"}, {"flows": "links.csv"}, {"nf_types": "links.csv"}, {"flows": 9}],
)
def test_a_request_can_neither_open_files_nor_generate(change, write, refusal):
    write("links.csv", "a,b\nsecret,other\n")
    message = refusal(scenario_from_json, frozen("scenario.json") | change)
    assert "must be spelled out here" in message or "must be a list" in message


@pytest.mark.parametrize(
    ("event", "version"),
    [
        (Event(1, "cut-link", ("a", "e")), 2),
        (Event(1, "disconnect-controller", silent=True), 3),
        (Event(1, "set-link", ("a", "e"), delay_ms=4, one_way=True), 3),
    ],
)
def test_a_scenario_gets_the_lowest_version_that_has_its_events(event, version, tmp_path):
    scenario = Scenario((Node("a", "access"), Node("e", "edge", 4, 8)), (Link("a", "e", 1, 10),), events=(event,))
    save(scenario, tmp_path / "events.json")
    assert json.loads((tmp_path / "events.json").read_text())["version"] == version
    assert load_scenario(tmp_path / "events.json").events == (event,)
