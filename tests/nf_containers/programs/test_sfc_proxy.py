"""The proxy alone. Frames are built, and their checksums verified, by dpkt."""

import socket
from collections import Counter

import dpkt
import pytest
from dpkt.tcp import TH_ACK, TH_FIN, TH_SYN

from nf_containers.programs.frames.legs import LEFT, RIGHT
from nf_containers.programs.frames.sfc_proxy import ROUTER_ADDRESS, SfcProxy
from nf_containers.programs.manifest import Manifest
from tests.nf_containers.frames import CLIENT, SERVER, checked, fragments, source, tcp, udp, wrap

OWN = str(ROUTER_ADDRESS)


class Bench:
    def __init__(self, rewrites_source=False, limit=100):
        self.counters, self.now_s = Counter(), 1.0
        manifest = Manifest("nf.toml", "router", command=("nf",), rewrites_source=rewrites_source)
        self.proxy = SfcProxy(manifest, self.counters, lambda *_, **__: None, limit, 600)

    def enter(self, frame):
        return self.proxy.enter(frame, self.now_s)

    def leave(self, frame, side):
        leaving = self.proxy.leave(frame, side, self.now_s)
        return leaving and leaving[0]

    def make(self, frame, side):
        return self.leave(bytes(12) + frame[12:], side)

    def accept(self, flow, port):
        """The program answers a client's SYN. Returns the addresses that it was shown."""
        ip = checked(self.enter(tcp(flags=TH_SYN, flow=flow, client_port=port)))
        shown = {"client": socket.inet_ntoa(ip.src), "server": socket.inet_ntoa(ip.dst)}
        answer = self.make(tcp(flags=TH_SYN | TH_ACK, reply=True, client_port=port, **shown), LEFT)
        assert answer == tcp(flags=TH_SYN | TH_ACK, reply=True, flow=flow, client_port=port)
        return shown

    def connect(self, port, **addresses):
        """The flow that the program's own SYN is given to."""
        frame = self.make(tcp(flags=TH_SYN, client_port=port, **addresses), RIGHT)
        return frame and frame[11]


def test_each_packet_gets_its_own_tag_back_while_a_flow_changes_its_route():
    bench = Bench()
    old, new, again = udp(), b"\x0e" + udp()[1:], udp(position=3)
    inside = [bench.enter(frame) for frame in (old, new, again)]
    assert not any(frame[6:12] == old[6:12] for frame in inside)
    assert [bench.leave(frame, RIGHT) for frame in inside] == [old, new, again]


def test_tickets_are_used_again_without_mixing_flows(monkeypatch):
    monkeypatch.setattr("nf_containers.programs.frames.tickets._NUMBERS", 8)
    bench = Bench()
    frame = udp(flow=1)
    bench.enter(frame)
    for generation in range(20):
        bench.enter(generation.to_bytes(6) + frame[6:11] + b"\x02" + frame[12:])
    assert bench.leave(bench.enter(frame), RIGHT) == frame


def test_a_second_flow_to_the_same_port_gets_an_alias_only_while_the_first_is_open():
    bench = Bench()
    first, second = bench.accept(1, 1001), bench.accept(2, 1002)
    assert first == {"client": CLIENT, "server": SERVER} != second
    onward = bench.make(tcp(flags=TH_SYN, client_port=2002, **second), RIGHT)
    assert onward == tcp(flags=TH_SYN, flow=2, client_port=2002)
    assert bench.connect(2001, **first) == 1
    bench.make(tcp(flags=TH_FIN | TH_ACK, reply=True, client_port=1001), LEFT)
    assert bench.accept(2, 1003) == second  # The proxy might use the first flow's connection to the server again.
    bench.make(tcp(flags=TH_FIN | TH_ACK, client_port=2001), RIGHT)
    assert bench.accept(2, 1004) == first


def test_a_proxy_with_a_fixed_server_is_not_guessed_at():
    bench = Bench(rewrites_source=True)
    bench.accept(1, 1001)
    assert bench.connect(2001, client=OWN) == 1
    bench.accept(2, 1002)
    assert bench.connect(2002, client=OWN) is None and bench.counters["unattributed"] == 1
    bench.proxy.forget(1)
    assert bench.connect(2002, client=OWN) == 2


@pytest.mark.parametrize(
    "frame",
    [tcp(), tcp(flags=TH_SYN, server_port=81), udp(), udp()[:36], udp()[:12] + b"\x86\xdd" + bytes(40), b"short"],
    ids=["unknown segment", "another port", "another protocol", "cut short", "IPv6", "no header"],
)
def test_what_fits_no_flow_is_dropped_although_there_is_only_one(frame):
    bench = Bench()
    bench.accept(1, 1001)
    assert bench.make(frame, RIGHT) is None and bench.counters["unattributed"] == 1


def test_the_public_address_is_written_into_fragments_and_icmp_errors():
    bench = Bench(rewrites_source=True)
    macs = bench.enter(udp())[:12]
    outside = bench.leave(macs + udp(client=OWN, client_port=7)[12:], RIGHT)
    assert source(outside) == ("100.64.0.7", 7)

    def unreachable(about, client):
        error = dpkt.icmp.ICMP(type=3, code=3, data=dpkt.icmp.ICMP.Unreach(data=about[14:]))
        return wrap(1, error, reply=True, client=client)[12:]

    inside = bench.enter(udp(reply=True)[:12] + unreachable(outside, "100.64.0.7"))
    assert inside[12:] == unreachable(udp(client=OWN, client_port=7), OWN)

    def parts(client):
        return fragments(udp(bytes(100), reply=True, client=client, client_port=7), 48, reply=True, client=client)

    assert [bench.enter(part)[12:] for part in parts("100.64.0.7")] == [part[12:] for part in parts(OWN)]
    assert bench.enter(udp(reply=True, client="100.64.0.7", client_port=8)) is None
    assert bench.counters["unmapped"] == 1


def test_a_connection_in_use_outlives_the_idle_timeout_and_a_flood_of_others():
    bench = Bench(limit=10)
    bench.accept(1, 1001)
    for port in range(2000, 2100):
        bench.now_s += 100
        bench.enter(udp(client_port=port))
        assert bench.make(tcp(reply=True, client_port=1001), LEFT) == tcp(reply=True, flow=1, client_port=1001)
    assert bench.proxy.kept() == {(1, 0): 0, (7, 0): 100}


def test_a_stream_follows_changes_at_once():
    bench = Bench()
    bench.accept(1, 1001)
    data, acknowledgement = tcp(b"data", reply=True, client_port=1001), tcp(flow=1, client_port=1001)
    assert bench.make(data, LEFT)[:6] == acknowledgement[:6]
    bench.enter(bytes(6) + acknowledgement[6:])
    assert bench.make(data, LEFT)[:6] == bytes(6)
    bench.proxy.forget(1)
    assert bench.make(data, LEFT) is None


def test_a_nat_keeps_a_silent_connection():
    bench = Bench(rewrites_source=True)
    bench.leave(bench.enter(tcp())[:12] + tcp(client=OWN)[12:], RIGHT)
    bench.now_s += 86400
    assert bench.enter(tcp(b"news", reply=True, client="100.64.0.7"))[12:] == tcp(b"news", reply=True, client=OWN)[12:]
