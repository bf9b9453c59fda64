from ipaddress import IPv4Address

import dpkt
import pytest
from dpkt.tcp import TH_ACK, TH_FIN, TH_RST, TH_SYN
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import CLIENT, checked, echo, error_about, fragments, source, udp, wrap
from tests.nf_containers.frames import tcp as tcp_frame

ports = st.integers(0, 65535)


def make(protocol, payload, port, **rest):
    if protocol == "icmp":
        return echo(port, **rest)
    return (udp if protocol == "udp" else tcp_frame)(payload, client_port=port, **rest)


@settings(deadline=None)
@given(st.sampled_from(["tcp", "udp", "icmp"]), st.binary(max_size=50), ports, st.integers(1, 65535), st.booleans())
def test_rewrites_the_source_and_restores_it_in_replies(protocol, payload, port, flow, has_options):
    nat, rest = Bench("nat"), {"flow": flow} | ({"hl": 6, "opts": b"\1\1\1\0"} if has_options else {})
    (out,) = nat(make(protocol, payload, port, **rest))
    address, public_port = source(out)
    assert IPv4Address(address) == IPv4Address("100.64.0.0") + flow
    assert 1024 <= public_port != port
    assert out == make(protocol, payload, public_port, client=address, **rest)
    back = nat(make(protocol, payload, public_port, client=address, reply=True, **rest))
    assert back == [make(protocol, payload, port, reply=True, **rest)]
    assert Bench("nat")(make(protocol, payload, port, **rest)) == [out]  # as after a restart


def test_one_instance_can_follow_itself_in_a_chain():
    nat = Bench("nat")
    (once,) = nat(udp())
    (twice,) = nat(once[:7] + b"\2" + once[8:])
    address, port = source(twice)
    (half,) = nat(udp(reply=True, position=1, client=address, client_port=port))
    assert nat(half[:7] + b"\1" + half[8:]) == [udp(reply=True)]


def test_hosts_whose_ports_collide_keep_separate_mappings():
    _, wanted = source(Bench("nat")(udp(client_port=2000))[0])
    _, other = source(Bench("nat")(udp(client_port=2000, client="10.0.1.2"))[0])
    rival = {"client": "10.0.1.2", "client_port": 1024 + (2000 - 1024 + wanted - other) % 64512}
    assert source(Bench("nat")(udp(**rival))[0])[1] == wanted
    nat = Bench("nat")
    (_, first), (address, second) = map(source, nat(udp(client_port=2000), udp(**rival)))
    assert first == wanted != second
    assert nat(udp(reply=True, client=address, client_port=second)) == [udp(reply=True, **rival)]
    for _ in range(2):  # The first mapping expires. The second must not move into its place.
        nat.advance_to(nat.now_s + 400)
        assert source(nat(udp(**rival))[0]) == (address, second)


def test_a_recycled_flow_number_does_not_send_replies_to_its_former_host():
    nat = Bench("nat")
    _, (address, port) = map(source, nat(udp(), udp(client="10.0.5.1")))
    assert nat(udp(reply=True, client=address, client_port=port)) == [udp(reply=True, client="10.0.5.1")]


def test_drops_what_it_cannot_translate():
    nat = Bench("nat")
    address, port = source(nat(udp())[0])
    strays = (
        udp(reply=True, client=address, client_port=port ^ 1),
        udp(reply=True, client=CLIENT, client_port=port),
        tcp_frame(reply=True, client=address, client_port=port),
    )
    assert nat(*strays, wrap(47, b"tunnel"), wrap(1, dpkt.icmp.ICMP(type=3, data=bytes(32)))) == []
    assert (nat.counters["unmapped"], nat.counters["untranslatable"]) == (3, 2)


def test_udp_checksums_of_zero_keep_their_two_meanings():
    nat = Bench("nat")
    assert nat(udp()[:40] + bytes(2) + udp()[42:])[0][40:42] == bytes(2)
    (out,) = nat(udp(bytes(2)))
    (sums_to_zero,) = nat(udp(out[40:42]))
    assert checked(sums_to_zero).data.sum == 0xFFFF


def test_fragments_reassemble_into_a_correct_datagram():
    nat, whole = Bench("nat"), udp(bytes(range(250)) * 12)
    (translated,) = nat(whole)
    assert nat(*fragments(whole, 1480)) == fragments(translated, 1480, client=source(translated)[0])


@settings(deadline=None)
@given(st.sampled_from(["tcp", "udp", "icmp"]), st.binary(max_size=50), ports, st.sampled_from([28, 38, 39, 548]))
def test_icmp_errors_are_translated_both_ways_with_the_packet_that_they_quote(protocol, payload, port, size):
    nat, sent = Bench("nat"), make(protocol, payload, port)
    (out,) = nat(sent)
    address, public_port = source(out)
    from_router = error_about(out, size, client=address, server="10.9.9.9")
    assert nat(from_router) == [error_about(sent, size, server="10.9.9.9")]
    answer = make(protocol, payload, public_port, client=address, reply=True)
    assert nat(error_about(nat(answer)[0], size)) == [error_about(answer, size, client=address)]
    assert Bench("nat")(from_router, error_about(make(protocol, payload, port, reply=True))) == []


@pytest.mark.parametrize(
    ("ending", "lasts"),
    [([], True), ([(TH_FIN, False)], True), ([(TH_FIN, False), (TH_FIN, True)], False), ([(TH_RST, False)], False)],
)
def test_an_open_tcp_connection_keeps_its_mapping_through_silence_and_other_traffic(ending, lasts):
    nat = Bench("nat", "max_connections = 10")
    address, port = source(nat(tcp_frame(flags=TH_SYN))[0])
    public = {"reply": True, "client": address, "client_port": port}
    nat(tcp_frame(flags=TH_SYN | TH_ACK, **public))
    nat(*(tcp_frame(flags=flag | TH_ACK, **(public if reply else {})) for flag, reply in ending), tcp_frame(**public))
    nat(*(udp(client_port=other) for other in range(20)))
    nat.advance_to(nat.now_s + 86400)
    assert nat(tcp_frame(b"late", **public)) == [tcp_frame(b"late", reply=True)] * lasts
