"""Real packets take the planned route. A busy machine adds to a delay, so only the least of many has an upper bound."""

import io
import os
import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import dpkt
import psutil
import pytest
from dpkt.ethernet import Ethernet

from cluspr.formats import to_json
from cluspr.model import Flow
from emulation import Testbed
from scripts.rigs.observing import api, process_ids, until
from tests.live.command import still_running
from tests.live.support import BUSY_MS, NETWORK, forwarding, hand_plan, output, records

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
    testbed.add_flows(flows, plan=plan)
    return plan


def test_each_flow_is_seen_by_its_own_instances_in_order_and_by_no_other(testbed):
    plan = deploy_by_hand(testbed, ROUTES)
    measurements = testbed.measure(1)
    assert [flow.id for flow in measurements.flows] == list(ROUTES)
    for route, measured in zip(plan.flows, measurements.flows, strict=True):
        assert measured.seen_by == route.instances
        assert measured.lost == 0 < measured.sent
        assert measured.measured_delay_ms >= route.delay_ms
        # Every packet, and not just the first, visited each of them once.
        counts = [record["forward"] for record in records(testbed, route.id).values()]
        assert counts == [measured.sent] * len(route.instances)


def test_the_installed_rules_lead_along_each_planned_path(testbed):
    plan = deploy_by_hand(testbed, ROUTES)
    for route in plan.flows:
        hops = testbed.flow(route.id).trace()
        assert (route.path[0], *(hop.target for hop in hops if hop.to == "link")) == route.path
        assert tuple(hop.target for hop in hops if hop.to == "instance") == route.instances
        assert (hops[-1].to, hops[-1].target) == ("host", route.path[-1])


def test_captures_show_a_link_crossed_three_times_and_one_instance_of_two(testbed, tmp_path):
    deploy_by_hand(testbed, {"link-thrice": ROUTES["link-thrice"]})
    files = {testbed.link("hub", "far"): tmp_path / "link.pcap", testbed.instance("nat@far"): tmp_path / "nat.pcap"}
    with ThreadPoolExecutor() as pool:
        counts = [pool.submit(part.capture, file, 4) for part, file in files.items()]
        until(lambda: all(file.exists() for file in files.values()))
        packets = testbed.measure(0.3).flows[0].sent
    captured = [
        [Ethernet(raw) for _, raw in dpkt.pcap.Reader(io.BytesIO(file.read_bytes()))] for file in files.values()
    ]
    assert [count.result() for count in counts] == list(map(len, captured))
    on_link, at_nat = ([frame.data for frame in frames if frame.type == 0x800] for frames in captured)
    assert len(on_link) == 3 * packets
    assert sorted(packet.src[0] for packet in at_nat) == [10] * packets + [100] * packets


def test_traffic_of_no_admitted_flow_is_dropped_and_counted(testbed):
    def dropped():
        table = "\n".join(testbed.switch("west").rules())
        return sum(map(int, re.findall(r"n_packets=(\d+).* actions=drop", table)))

    deploy_by_hand(testbed, {"straight": ROUTES["straight"]})
    before, address = dropped(), (testbed["east"].ip, 6000)
    with udp_socket(testbed, "west") as client, udp_socket(testbed, "east") as server:
        server.bind(address)
        for _ in range(10):
            client.sendto(b"stranger", address)
        testbed.add_flow("east", "narrow")  # a change of rules brings the counters up to date, which else takes 5 s
        until(lambda: dropped() >= before + 10)
        server.settimeout(0.1)
        with pytest.raises(TimeoutError):
            server.recv(100)
    assert not records(testbed, "straight")


def test_what_a_removed_flow_goes_on_sending_is_lost_for_want_of_a_rule(testbed):
    deploy_by_hand(testbed, {"no-chain": ROUTES["no-chain"]})
    with testbed.send() as traffic:
        testbed.flow("no-chain").remove()
        time.sleep(0.5)
    assert traffic.measurements.losses["no_rule"] == traffic.measurements.flows[0].lost > 0


def test_a_links_capacity_is_enforced_and_the_loss_is_attributed(testbed):
    deploy_by_hand(testbed, {"f": ("", "west hub far east")}, rate_mbps=6)
    testbed.link("far", "east").set(capacity_mbps=2)
    try:
        measurements = testbed.measure(2)
    finally:
        testbed.link("far", "east").set(capacity_mbps=1000)
    (measured,) = measurements.flows
    assert 0.4 < measured.lost / measured.sent < 0.8
    assert measurements.losses["link_queue"] == pytest.approx(measured.lost, rel=0.1), measurements.losses


def test_an_nfs_capacity_is_enforced_and_the_loss_is_attributed(testbed):
    """Within the measured flow, a second sender makes the load thrice the NF's 10 Mbit/s."""
    testbed.add_flow("west", "east", ["dpi"], rate_mbps=5, protocol="udp", id="f")
    with udp_socket(testbed, "east") as sink, testbed.send() as traffic:
        sink.bind(("", 5001))
        output(testbed["west"], "iperf -u -c east -b25M -t2 --no-udp-fin")
    (measured,), losses, record = traffic.measurements.flows, traffic.measurements.losses, records(testbed, "f")[0]
    assert 0.4 < record["queue_drops"] / record["forward"] < 0.8
    assert losses["nf_queue"] == measured.lost > 0, losses


def test_a_flow_cut_off_for_good_has_its_tail_counted_as_lost_and_keeps_its_delay(testbed):
    names = "link-thrice", "u-turn"
    plan = deploy_by_hand(testbed, {name: ROUTES[name] for name in names})
    try:
        with testbed.send(duration_s=2) as traffic:
            until(lambda: all(records(testbed, name).get(0, {"forward": 0})["forward"] > 10 for name in names))
            testbed.link("west", "hub").cut(silent=True)
            measurements = traffic.wait()
    finally:
        testbed.link("west", "hub").restore()
    for route, measured in zip(plan.flows, measurements.flows, strict=True):
        assert 0 < measured.lost < measured.sent == pytest.approx(54, abs=8)
        # Left to time out, iperf would add a sample of 15 s.
        assert route.delay_ms <= measured.measured_delay_ms < 2 * route.delay_ms


def test_a_denied_flow_is_blocked_at_its_firewall(testbed):
    deploy_by_hand(testbed, {"denied": ("dpi@hub firewall@hub ids@far", "west hub far narrow")})
    measurements = testbed.measure(0.3)
    (measured,) = measurements.flows
    assert (measured.measured_delay_ms, measured.seen_by) == (None, ("dpi@hub", "firewall@hub"))
    assert measurements.losses["nf_verdict"] == measured.lost == measured.sent > 0


def test_an_instance_ends_when_its_last_flow_has_left(testbed):
    flow = testbed.add_flow("west", "east", ["nat", "dpi"])
    processes = list(map(psutil.Process, process_ids(testbed).values()))
    assert len(processes) == 2
    flow.remove()
    until(lambda: not still_running(processes))
    assert not testbed.instances


def udp_socket(testbed, node):
    made = testbed[node].socket(socket.SOCK_DGRAM)
    made.settimeout(10)
    return made


def test_the_least_round_trip_of_each_route_is_twice_its_planned_delay():
    plan, dilation = hand_plan(ROUTES), 8
    with Testbed(NETWORK, dilation=dilation) as net:
        targets = add_side_by_side(net, plan)

        def least_ms(route):
            report = output(net[route.path[0]], f"ping -q -c 20 -i 0.05 -w 20 {targets[route.id]}")
            return float(re.search(r"= ([\d.]+)/", report)[1]) / dilation

        with ThreadPoolExecutor(len(ROUTES)) as pool:
            round_trips_ms = list(pool.map(least_ms, plan.flows))
    for route, round_trip_ms in zip(plan.flows, round_trips_ms, strict=True):
        # This leaves less than one more crossing of the shortest link, both ways.
        assert -0.5 <= round_trip_ms - 2 * route.delay_ms <= BUSY_MS / dilation + 0.5, route


def add_side_by_side(testbed, plan):
    """Each of the plan's flows takes all packets to an address of its own. Returns those."""
    targets = {
        route.id: testbed[route.path[-1]].ip[:-1] + ("2" if route.id == "to-itself" else str(last))
        for last, route in enumerate(plan.flows, start=10)
    }
    requests = [
        {"id": route.id, "src": route.path[0], "dst": route.path[-1], "rate_mbps": 1}
        | {"chain": [name.split("@")[0] for name in route.instances], "match": {"dst_ip": targets[route.id]}}
        for route in plan.flows
    ]
    api(testbed).add_flows(requests, plan=to_json(plan), wait_s=60)
    return targets


def test_a_flow_from_a_node_to_itself_passes_its_nfs_by_default(testbed):
    flow = testbed.add_flow("west", "west", ["firewall"], protocol="icmp", id="itself")
    output(testbed["west"], f"ping -c 1 -i 0.2 -w 10 {flow.match['dst_ip']}")
    (record,) = records(testbed, "itself").values()
    assert record["forward"] >= record["reply"] >= 1


def test_a_removed_flows_tag_does_not_stay_in_the_datapaths_cache(testbed):
    """On Open vSwitch 3.1.0 the busy, wide entry of the `any` flow would take updates meant for the pings' entry."""
    east, environment = testbed["east"].ip, os.environ | {"OVS_RUNDIR": str(testbed.log_directory.parent)}
    for number, protocol in enumerate(["icmp", "any", "any", "icmp"]):
        flow = testbed.add_flow("west", "east", protocol=protocol)
        output(testbed["west"], f"ping -c 1 -i 0.2 -w 10 {east}")
        if number == 1:
            with udp_socket(testbed, "west") as sender:
                for _ in range(120):  # the datapath puts its busiest entries first once a second
                    sender.sendto(b"", (east, 9))
                    time.sleep(0.01)
        cached = subprocess.check_output(["ovs-appctl", "dpctl/dump-flows"], env=environment, text=True)
        tags = set(re.findall(rf"dst={re.escape(east)},.*actions:.*?set\(eth\(.*?dst=([\w:]+)", cached))
        assert {int(tag[-5:].replace(":", ""), 16) for tag in tags} == {api(testbed).flow(flow.id)["number"]}
        api(testbed).remove_flows([flow.id])


def test_fragments_and_icmp_errors_go_with_the_flow_of_their_port(testbed):
    chains = {6001: ["firewall", "nat"], 6002: ["firewall"], 6003: []}
    east = testbed["east"].ip
    testbed.add_flow("west", "east", ["dpi"], protocol="icmp", id="pings")
    for port, chain in chains.items():
        testbed.add_flow("west", "east", chain, protocol="udp", dst_port=port, id=str(port))
    output(testbed["east"], "echo 0 > /proc/sys/net/ipv4/icmp_ratelimit")
    for port, chain in chains.items():
        with udp_socket(testbed, "west") as client, udp_socket(testbed, "east") as server:
            server.bind((east, port))
            client.sendto(datagram := bytes(range(250)) * 20, (east, port))
            server.sendto(*server.recvfrom(65536))
            assert client.recv(65536) == datagram
        assert f" 1  {east} " in output(testbed["west"], f"traceroute -n -U -p {port} -q 1 -m 1 {east}")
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
    testbed.add_flow("west", "east", ["firewall", "nat"], protocol="udp", dst_ip="10.9.9.9", dst_port=6005)
    output(testbed["east"], "ip route add 10.9.9.9 dev eth0 mtu lock 1200")
    with forwarding(testbed["east"]), udp_socket(testbed, "west") as client:
        client.connect(("10.9.9.9", 6005))
        client.send(bytes(1400))
        with pytest.raises(OSError, match="Message too long"):
            client.recv(1)
    assert "mtu 1200" in output(testbed["west"], "ip route get 10.9.9.9")
