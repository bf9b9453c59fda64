from dataclasses import replace

import pytest

from cluspr.errors import ClusprError
from cluspr.experiments.runs import trials
from cluspr.experiments.runs.presets import PRESETS
from cluspr.model import Flow, Instance, Link, NFType, Node, Plan, Rejection, Route, Scenario

# a - e - z, with a host h one link off that path.
NETWORK = Scenario(
    (Node("a", "access"), Node("z", "access"), Node("e", "edge", 4, 8), Node("h", "core", 4, 8)),
    (Link("a", "e", 3, 1000), Link("e", "z", 3, 1000), Link("e", "h", 10, 1000)),
    (NFType("nat"), NFType("ids")),
)


def test_an_offline_plan_is_measured():
    flows = (
        Flow("near", "a", "z", ("nat",), 2, 6),
        Flow("far", "a", "z", ("ids",), 8, 20),
        Flow("left", "a", "z", ("ids",), 5, 30),
    )
    plan = Plan(
        "by hand",
        (Instance("n", "nat", "e"), Instance("i", "ids", "h")),
        (Route("near", ("n",), tuple("aez"), 6), Route("far", ("i",), tuple("aehez"), 26)),
        (Rejection("left", "no room"),),
    )
    outcome = trials.measure(replace(NETWORK, flows=flows), plan)
    assert outcome.flows == [("near", 6, 6), ("far", 26, 6)]
    assert outcome.instances == [("nat", "e", 20), ("ids", "h", 80)]
    expected = {
        "admitted_percent": 200 / 3,
        "met_percent": 100 / 3,
        "out_of_reach_percent": 100 / 3,
        "mean_stretch_ms": 10,
        "unstretched_percent": 50,
        "worst_flow_delay_ms": 26,
        "utilisation_deviation_percent": 30,
    }
    assert {name: outcome.measures[name] for name in expected} == pytest.approx(expected)


def test_an_online_plan_is_sampled_at_each_slots_end():
    times_s = {"first": (0, 50), "second": (30, 200), "third": (125, 10)}
    flows = tuple(Flow(name, "a", "z", ("nat",), 1, 6, *times) for name, times in times_s.items())
    serving = {"first": "old", "second": "new", "third": "new"}
    plan = Plan(
        "by hand",
        (Instance("old", "nat", "e", 0, 50), Instance("new", "nat", "e", 30, 230)),
        tuple(Route(flow.id, (serving[flow.id],), tuple("aez"), 6, flow.arrival_s) for flow in flows),
    )
    outcome = trials.measure(replace(NETWORK, flows=flows), plan)
    assert outcome.timeline == [(2, 2), (1, 1), (1, 1)]
    assert outcome.instances == [("nat", "e", 20)]


def test_a_plan_that_is_not_valid_is_never_counted(monkeypatch):
    honest = trials.plan
    monkeypatch.setattr(trials, "plan", lambda *args, **options: replace(honest(*args, **options), instances=()))
    with pytest.raises(ClusprError, match="not valid"):
        trials.run_trial(trials.Trial(PRESETS["nine-node"], "e2", 0))
