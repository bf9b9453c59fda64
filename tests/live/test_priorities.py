from dataclasses import replace

import pytest

from cluspr.client import Client
from cluspr.model import Flow
from tests.live.support import hand_plan

PATH = "west hub far east"


def waits_ms(testbed):
    """Each flow's mean delay over its fastest packet's. A busy machine adds alike to all three."""
    flows = testbed.measure(3).flows
    assert not any(flow.lost > 0.05 * flow.sent for flow in flows)
    return [flow.measured_delay_ms - flow.spread.least_ms for flow in flows], flows


def test_instances_serve_by_the_plans_priorities_also_after_a_move_and_a_restart(testbed):
    flows = [Flow(name, "west", "east", ("firewall",), 3.1, traffic="poisson") for name in "abc"]
    plan = hand_plan(dict.fromkeys("abc", ("firewall@hub", PATH)))
    ranked = tuple(replace(route, priorities=(rank,)) for rank, route in enumerate(plan.flows))
    testbed.add_flows(flows, plan=replace(plan, flows=ranked))
    (first, second, last), measured = waits_ms(testbed)
    assert first < second < last - 2
    assert [flow.predicted_delay_ms - 16 for flow in measured[:2]] == pytest.approx([0.75, 2.0], abs=0.05)

    moves = [{"id": name, "instances": ["firewall@hub"], "priorities": [rank]} for rank, name in enumerate("cba")]
    Client(testbed.controller.url).move_flows({"flows": moves})
    instance = testbed.instance("firewall@hub")
    pid = instance.pid
    instance.kill()
    testbed.flow("a").wait_until(lambda flow: instance.pid not in (None, pid) and flow.state == "active")
    (last, second, first), _ = waits_ms(testbed)
    assert first < second < last - 2
