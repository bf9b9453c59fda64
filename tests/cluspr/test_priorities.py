import json

import numpy as np
import pytest

import cluspr
from cluspr import Allocation, Flow, InputError, Link, NFType, Node, Scenario
from cluspr.network import Network

NODES = (Node("a", "access"), Node("m", "edge", 4, 8), Node("z", "access"))
LINKS = (Link("a", "m", 1, 100), Link("m", "z", 1, 100))
FLOW = Flow("f", "a", "z", ("nat", "nat"), 1)

PROMOTER = """
class Promoter:
    slot_s = 0

    def decide(self, flows, allocation):
        for name, route in list(allocation.routes.items()):
            allocation.move(name, route.instances, priorities=[0])
        for flow in flows:
            (instance,) = allocation.instances_of("nat") or [allocation.open("nat", "m")]
            allocation.admit(flow, [instance.id], priorities=[3])
"""


@pytest.fixture
def allocation():
    made = Allocation(Network(NODES, LINKS), [NFType("nat")])
    made.open("nat", "m", "one")
    made.open("nat", "m", "two")
    return made


def test_a_move_keeps_the_priorities_unless_it_is_given_others(allocation):
    assert allocation.admit(FLOW, ["one", "one"], priorities=np.array([2, 0])).priorities == (2, 0)
    assert allocation.move("f", ["two", "two"]).priorities == (2, 0)
    allocation.take_moves()
    assert allocation.move("f", ["two", "two"], priorities=[0, 0]).priorities == ()
    assert list(allocation.take_moves()) == ["f"]


@pytest.mark.parametrize(
    ("priorities", "cause"), [([1], "1 priorities for 2 instances"), ([0, -1], "whole"), ([0.5, 1], "whole")]
)
def test_faulty_priorities_are_refused(allocation, priorities, cause):
    with pytest.raises(InputError, match=cause):
        allocation.admit(FLOW, ["one", "two"], priorities=priorities)
    assert not allocation.routes


def test_a_plug_ins_priorities_reach_the_plan_file_and_come_back(tmp_path):
    (tmp_path / "promoter.py").write_text(PROMOTER)
    flows = tuple(Flow(f"f{n}", "a", "z", ("nat",), 1, arrival_s=10 * n, duration_s=50) for n in range(2))
    scenario = Scenario(NODES, LINKS, flows=flows)
    plan = cluspr.simulate(scenario, f"{tmp_path}/promoter.py:Promoter")
    cluspr.save(plan, path := tmp_path / "plan.json")
    stored = json.loads(path.read_text())
    assert stored["version"] == 3
    assert stored["flows"][0]["priorities"] == [3]
    assert stored["flows"][0]["moves"] == [{"at_s": 10, "instances": ["nat-0"], "path": ["a", "m", "z"], "delay_ms": 2}]
    assert cluspr.load_plan(path) == plan
    assert cluspr.check_plan(scenario, plan) == []

    stored["flows"][0]["priorities"] = None
    stored["flows"][0]["moves"][0]["priorities"] = [1, 2]
    path.write_text(json.dumps(stored))
    assert cluspr.check_plan(scenario, cluspr.load_plan(path)) == [
        "flow f0: after its move at 10 s, has 2 priorities for 1 instances"
    ]
