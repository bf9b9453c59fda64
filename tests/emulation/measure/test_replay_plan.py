from cluspr.judging.check import check
from cluspr.model import Flow, Instance, Link, Node, Scenario
from emulation.measure.judging.replay_plan import Logbook

SCENARIO = Scenario(
    (Node("a", "access"), Node("z", "access"), Node("m", "core", 1, 2), Node("n", "core", 1, 2)),
    (Link("a", "m", 1, 100), Link("m", "z", 1, 100), Link("a", "n", 5, 100), Link("n", "z", 5, 100)),
    flows=(Flow("f", "a", "z", ("nat",), 1, 9, 0, 100), Flow("g", "a", "z", ("ids",), 1, 9, 10, 100)),
)


def through(flow_id, name, node):
    instance = {"id": name, "type": name.split("-")[0], "node": node}
    return {"id": flow_id, "instances": [instance], "path": ["a", node, "z"], "delay_ms": 99}


def start(logbook, at_s, route):
    logbook.start(route["id"], at_s, route, [Instance(**each) for each in route["instances"]])


def valid_plan(logbook):
    plan = logbook.plan("icluspr")
    assert check(SCENARIO, plan) == []
    return plan


def test_moves_within_a_flows_life_are_recorded_and_the_instance_left_stays_a_second():
    logbook = Logbook(SCENARIO)
    logbook.reroute(0.5, through("f", "nat-1", "n"))  # before we learned that it was active
    start(logbook, 1, through("f", "nat-0", "m"))
    logbook.reroute(30, through("f", "nat-1", "n"))
    logbook.reroute(40, through("f", "nat-1", "m"))  # an id that is used again
    logbook.reroute(102, through("f", "nat-3", "n"))
    logbook.reject("g", "no room")
    plan = valid_plan(logbook)
    assert [(move.at_s, move.delay_ms) for move in plan.flows[0].moves] == [(40, 2)]
    assert [(each.id, each.start_s, each.stop_s) for each in plan.instances] == [("nat-1", 1, 41), ("nat-1@m", 40, 101)]


def test_a_flow_that_lost_its_route_is_rejected_only_if_another_took_its_room():
    for node, rejected in ("n", []), ("m", ["f"]):
        logbook = Logbook(SCENARIO)
        start(logbook, 0, through("f", "nat-0", "m"))
        logbook.lose_route("f", 5)
        start(logbook, 10, through("g", "ids-0", node))
        assert [each.id for each in valid_plan(logbook).rejected] == rejected


def test_priorities_are_recorded_and_a_change_of_them_alone_is_a_move():
    logbook, route = Logbook(SCENARIO), through("f", "nat-0", "m")
    start(logbook, 0, route | {"priorities": [2]})
    logbook.reroute(10, route | {"priorities": [0]})
    logbook.reroute(20, route)
    logbook.reject("g", "no room")
    (recorded,) = valid_plan(logbook).flows
    assert recorded.priorities == (2,)
    assert [(move.at_s, move.priorities) for move in recorded.moves] == [(10, ())]
