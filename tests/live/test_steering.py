"""Real packets take the planned route. Delays are only checked from below: a busy machine adds to them."""

import io
from concurrent.futures import ThreadPoolExecutor

import dpkt
import pytest
from dpkt.ethernet import Ethernet

from cluspr.model import Flow
from cluspr.wiring import NF_PORT
from emulation.debug.capture import write_pcap
from emulation.debug.trace import trace
from emulation.measure.all_at_once import deploy, measure
from emulation.measure.fidelity import Meter
from emulation.measure.iperf import sending
from tests.live.support import eventually, hand_plan, records

pytestmark = pytest.mark.live

ROUTES = {
    "straight": ("firewall@hub ids@far", "west hub far east"),
    "u-turn": ("dpi@spur", "west hub spur hub far east"),
    "link-thrice": ("nat@far firewall@hub proxy@far", "west hub far hub far east"),
    "same-nat": ("nat@far ids@far", "west hub far east"),
    "off-shortest": ("dpi@hub", "west hub detour far east"),
    "instance-twice": ("ids@far ids@far", "east far hub west"),
    "to-itself": ("nat@hub", "west hub west"),
    "no-chain": ("", "east far hub west"),
}


def deploy_by_hand(testbed, routes, rate_mbps=0.3):
    plan = hand_plan(routes)
    flows = [
        Flow(route.id, route.path[0], route.path[-1], tuple(name.split("@")[0] for name in route.instances), rate_mbps)
        for route in plan.flows
    ]
    deploy(testbed, flows, plan)
    return flows, plan


def test_each_flow_is_seen_by_its_own_instances_in_order_and_by_no_other(testbed):
    flows, plan = deploy_by_hand(testbed, ROUTES)
    measurements = measure(testbed, flows, 1)
    assert [flow.id for flow in measurements.flows] == list(ROUTES)
    for route, measured in zip(plan.flows, measurements.flows, strict=True):
        assert measured.seen_by == route.instances
        assert measured.lost == 0 < measured.sent
        assert measured.measured_delay_ms >= route.delay_ms
        # Every packet, and not just the first, visited each of them once.
        counts = [record["forward"] for record in records(testbed, route.id).values()]
        assert counts == [measured.sent] * len(route.instances)


def test_the_installed_rules_lead_along_each_planned_path(testbed):
    _, plan = deploy_by_hand(testbed, ROUTES)
    for route in plan.flows:
        hops = list(trace(testbed, route.id))
        assert (route.path[0], *(hop.target for hop in hops if hop.to == "link")) == route.path
        assert tuple(hop.target for hop in hops if hop.to == "instance") == route.instances
        assert (hops[-1].to, hops[-1].target) == ("host", route.path[-1])


def test_captures_show_a_link_crossed_three_times_and_one_instance_of_two(testbed):
    flows, _ = deploy_by_hand(testbed, {"link-thrice": ROUTES["link-thrice"]})
    datapath, files = testbed.datapath, [io.BytesIO(), io.BytesIO()]
    with (
        datapath.mirror("hub", datapath.wiring.port["hub"]["far"]) as link,
        datapath.mirror("far", NF_PORT) as host,
        ThreadPoolExecutor() as pool,
    ):
        pool.submit(write_pcap, link, files[0], 4, None, None)
        pool.submit(write_pcap, host, files[1], 4, None, testbed.instances.find("nat@far").number)
        with sending([testbed.stream(flows[0])], 0.3) as results:
            pass
    on_link, at_nat = (
        [
            frame.data
            for _, raw in dpkt.pcap.Reader(io.BytesIO(file.getvalue()))
            if (frame := Ethernet(raw)).type == 0x800
        ]
        for file in files
    )
    packets = results[0].sent
    assert len(on_link) == 3 * packets
    assert sorted(packet.src[0] for packet in at_nat) == [10] * packets + [100] * packets


def test_traffic_of_no_admitted_flow_is_dropped_and_counted(testbed):
    deploy_by_hand(testbed, {"straight": ROUTES["straight"]})
    meter = Meter(testbed)
    with sending([testbed.stream(Flow("stranger", "west", "east", (), 0.3))], 0.3) as results:
        pass
    assert (results[0].delay_ms, results[0].lost) == (None, results[0].sent)
    assert meter.losses(results[0].lost)["no_rule"] == results[0].sent
    assert not records(testbed, "straight")


@pytest.mark.parametrize(
    ("route", "limit_mbps", "cause"),
    [(("", "west hub far narrow"), 2, "link_queue"), (("dpi@hub", "west hub far east"), 10, "nf_queue")],
)
def test_capacity_is_enforced_and_the_loss_is_attributed(testbed, route, limit_mbps, cause):
    (flow,), _ = deploy_by_hand(testbed, {"greedy": route})
    measurements = measure(testbed, [Flow(flow.id, flow.src, flow.dst, flow.chain, 3 * limit_mbps)], 2)
    (measured,) = measurements.flows
    assert 0.4 < measured.lost / measured.sent < 0.8
    assert measurements.losses[cause] > 0.9 * measured.lost, measurements.losses


@pytest.mark.parametrize("name", ["same-nat", "to-itself"])
def test_a_flow_cut_off_for_good_has_its_tail_counted_as_lost_and_keeps_its_delay(testbed, name):
    flows, plan = deploy_by_hand(testbed, {name: ROUTES[name]})
    try:
        with sending([testbed.stream(flows[0])], 2) as results:
            eventually(lambda: records(testbed, name).get(0, {"forward": 0})["forward"] > 10)
            testbed.datapath.cut_link("west", "hub", silent=True)
    finally:
        testbed.datapath.restore_link("west", "hub")
    (result,) = results
    assert 0 < result.lost < result.sent == pytest.approx(58, abs=8)
    # Left to time out, iperf would add a sample of 15 s.
    assert plan.flows[0].delay_ms <= result.delay_ms < 200


def test_a_denied_flow_is_blocked_at_its_firewall(testbed):
    flows, _ = deploy_by_hand(testbed, {"denied": ("dpi@hub firewall@hub ids@far", "west hub far narrow")})
    measurements = measure(testbed, flows, 0.3)
    (measured,) = measurements.flows
    assert (measured.measured_delay_ms, measured.seen_by) == (None, ("dpi@hub", "firewall@hub"))
    assert measurements.losses["nf_verdict"] == measured.lost == measured.sent > 0


def test_an_instance_ends_when_its_last_flow_has_left(testbed):
    deploy(testbed, [Flow("brief", "west", "east", ("nat", "dpi"), 1)])
    processes = [running.nf.process for running in testbed.instances.running()]
    assert len(processes) == 2
    testbed.client.remove_flows(["brief"])
    assert all(process.wait(30) is not None for process in processes)
    assert not testbed.client.instances()["instances"]
