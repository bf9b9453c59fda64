"""Real packets take the planned route. A busy machine adds to a delay, so only the least of many has an upper bound."""

import io
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import dpkt
import pytest
from dpkt.ethernet import Ethernet

from cluspr.formats import to_json
from cluspr.model import Flow
from cluspr.wiring import NF_PORT
from emulation.debug.capture import write_pcap
from emulation.debug.trace import trace
from emulation.measure.all_at_once import deploy, measure
from emulation.measure.fidelity import Meter
from tests.live.background import sending, stream_of
from tests.live.observer import Observer
from tests.live.soak import Soak, await_rules_and_processes, ping_through, usage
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
        with sending([stream_of(testbed, flows[0])], 0.3) as results:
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
    with sending([stream_of(testbed, Flow("stranger", "west", "east", (), 0.3))], 0.3) as results:
        pass
    assert (results[0].delay_ms, results[0].lost) == (None, results[0].sent)
    assert meter.losses(results[0].lost)["no_rule"] == results[0].sent
    assert not records(testbed, "straight")


def test_capacity_is_enforced_and_the_loss_is_attributed(testbed):
    routes = {"link_queue": ("", "west hub far narrow"), "nf_queue": ("dpi@hub", "west hub far east")}
    flows, _ = deploy_by_hand(testbed, routes)
    greedy = [replace(flow, rate_mbps=3 * limit_mbps) for flow, limit_mbps in zip(flows, (2, 10), strict=True)]
    measurements = measure(testbed, greedy, 2)
    assert [measured.id for measured in measurements.flows] == list(routes)
    for measured in measurements.flows:
        assert 0.4 < measured.lost / measured.sent < 0.8
        assert measurements.losses[measured.id] == pytest.approx(measured.lost, rel=0.1), measurements.losses


def test_a_flow_cut_off_for_good_has_its_tail_counted_as_lost_and_keeps_its_delay(testbed):
    names = "same-nat", "to-itself"
    flows, plan = deploy_by_hand(testbed, {name: ROUTES[name] for name in names})
    try:
        with sending([stream_of(testbed, flow) for flow in flows], 2) as results:
            eventually(lambda: all(records(testbed, name).get(0, {"forward": 0})["forward"] > 10 for name in names))
            testbed.datapath.cut_link("west", "hub", silent=True)
    finally:
        testbed.datapath.restore_link("west", "hub")
    for route, result in zip(plan.flows, results, strict=True):
        assert 0 < result.lost < result.sent == pytest.approx(58, abs=8)
        # Left to time out, iperf would add a sample of 15 s.
        assert route.delay_ms <= result.delay_ms < 200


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


def add(testbed, name, chain=(), src="west", dst="east", **match):
    request = {"id": name, "src": src, "dst": dst, "chain": chain, "rate_mbps": 1, "match": match}
    (flow,) = testbed.client.add_flows([request], wait_s=60)["flows"]
    assert flow["state"] == "active", flow["reason"]
    return flow


def run_on(testbed, node, command):
    return testbed.datapath.hosts[node].namespace.run(command.split())


def udp_socket(testbed, node):
    with testbed.datapath.hosts[node].namespace.entered():
        made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    made.settimeout(10)
    return made


def test_the_least_round_trip_of_each_route_is_twice_its_planned_delay(testbed):
    plan = hand_plan(ROUTES)
    targets = {
        route.id: testbed.datapath.wiring.host_ip(route.path[-1])[:-1] + ("2" if route.id == "to-itself" else str(last))
        for last, route in enumerate(plan.flows, start=10)
    }
    requests = [
        {"id": route.id, "src": route.path[0], "dst": route.path[-1], "rate_mbps": 1}
        | {"chain": [name.split("@")[0] for name in route.instances], "match": {"dst_ip": targets[route.id]}}
        for route in plan.flows
    ]
    testbed.client.add_flows(requests, plan=to_json(plan), wait_s=60)

    def least_ms(route):
        report = run_on(testbed, route.path[0], f"ping -q -c 30 -i 0.02 -w 20 {targets[route.id]}")
        return float(re.search(r"= ([\d.]+)/", report)[1])

    with ThreadPoolExecutor(len(ROUTES)) as pool:
        for route, round_trip_ms in zip(plan.flows, pool.map(least_ms, plan.flows), strict=True):
            allowance_ms = 2 + len(route.instances)  # less than one more crossing of the shortest link, both ways
            assert 2 * route.delay_ms - 0.5 <= round_trip_ms <= 2 * route.delay_ms + allowance_ms, route


def test_a_flow_from_a_node_to_itself_passes_its_nfs_by_default(testbed):
    flow = add(testbed, "itself", ["firewall"], dst="west", protocol="icmp")
    run_on(testbed, "west", f"ping -c 1 -i 0.2 -w 10 {flow['match']['dst_ip']}")
    (record,) = records(testbed, "itself").values()
    assert record["forward"] >= record["reply"] >= 1


def test_a_removed_flows_tag_does_not_stay_in_the_datapaths_cache(testbed):
    """On Open vSwitch 3.1.0 the busy, wide entry of the `any` flow would take updates meant for the pings' entry."""
    east = testbed.datapath.wiring.host_ip("east")
    for number, protocol in enumerate(["icmp", "any", "any", "icmp"]):
        add(testbed, f"f{number}", protocol=protocol)
        run_on(testbed, "west", f"ping -c 1 -i 0.2 -w 10 {east}")
        if number == 1:
            with udp_socket(testbed, "west") as sender:
                for _ in range(120):  # the datapath puts its busiest entries first once a second
                    sender.sendto(b"", (east, 9))
                    time.sleep(0.01)
        cached = testbed.datapath.ovs.appctl("dpctl/dump-flows")
        tags = set(re.findall(rf"dst={re.escape(east)},.*actions:.*?set\(eth\(.*?dst=([\w:]+)", cached))
        assert {int(tag[-5:].replace(":", ""), 16) for tag in tags} == {testbed.client.flow(f"f{number}")["number"]}
        testbed.client.remove_flows([f"f{number}"])


def test_fragments_and_icmp_errors_go_with_the_flow_of_their_port(testbed):
    chains = {6001: ["firewall", "nat"], 6002: ["firewall"], 6003: []}
    east = testbed.datapath.wiring.host_ip("east")
    add(testbed, "pings", ["dpi"], protocol="icmp")
    for port, chain in chains.items():
        add(testbed, str(port), chain, protocol="udp", dst_port=port)
    testbed.datapath.hosts["east"].namespace.configure({"ipv4/icmp_ratelimit": 0})
    for port, chain in chains.items():
        with udp_socket(testbed, "west") as client, udp_socket(testbed, "east") as server:
            server.bind((east, port))
            client.sendto(datagram := bytes(range(250)) * 20, (east, port))
            server.sendto(*server.recvfrom(65536))
            assert client.recv(65536) == datagram
        assert f" 1  {east} " in run_on(testbed, "west", f"traceroute -n -U -p {port} -q 1 -m 1 {east}")
        # Four fragments each way, and then traceroute's datagram and its "port unreachable".
        assert [(each["forward"], each["reply"]) for each in records(testbed, str(port)).values()] == [(5, 5)] * len(
            chain
        )
    assert not records(testbed, "pings")
    with udp_socket(testbed, "west") as client, udp_socket(testbed, "east") as server:
        server.bind((east, 6004))
        client.sendto(datagram, (east, 6004))
        server.settimeout(0.2)
        with pytest.raises(TimeoutError):
            server.recv(65536)


def test_a_routers_complaint_of_a_large_packet_reaches_the_sender_through_firewall_and_nat(testbed):
    """The host of east routes on to 10.9.9.9 over a narrow link, so the ICMP error is not from the flow's own end."""
    add(testbed, "far", ["firewall", "nat"], protocol="udp", dst_ip="10.9.9.9", dst_port=6005)
    east = testbed.datapath.hosts["east"].namespace
    east.configure({"ipv4/ip_forward": 1})
    run_on(testbed, "east", "ip route add 10.9.9.9 dev eth0 mtu lock 1200")
    try:
        with udp_socket(testbed, "west") as client:
            client.connect(("10.9.9.9", 6005))
            client.send(bytes(1400))
            with pytest.raises(OSError, match="Message too long"):
                client.recv(1)
    finally:
        east.configure({"ipv4/ip_forward": 0})
    assert "mtu 1200" in run_on(testbed, "west", "ip route get 10.9.9.9")


def test_a_controller_that_is_cut_off_and_frozen_costs_no_packet_and_no_nf(testbed):
    def begin():
        testbed.relay.interrupt()
        time.sleep(0.1)
        testbed.controller.freeze()

    def end():
        testbed.controller.thaw()
        time.sleep(0.3)  # it wakes to find that no switch has been there for seconds
        testbed.relay.resume()

    add(testbed, "pings", ["firewall", "nat"], protocol="icmp")
    run_on(testbed, "west", f"ping -c 1 -i 0.2 -w 10 {testbed.datapath.wiring.host_ip('east')}")
    assert ping_through(testbed, "west", "east", begin, end, 3) > 30


def test_a_short_soak(testbed):
    before = usage(testbed)
    with Observer(testbed, [("west", "east"), ("east", "west"), ("spur", "spur")]) as observer:
        soak = Soak(testbed, observer, seed=1, longest_fault_s=0.3)
        while not all(soak.counts[fault.__name__] for fault in soak.faults):
            soak.round()
        soak.finish()
    await_rules_and_processes(testbed, before)
    assert soak.counts["delivered as planned"] > 10 < soak.counts["kept out"]
