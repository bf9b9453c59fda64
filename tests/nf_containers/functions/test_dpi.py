import ssl
from contextlib import suppress

import dpkt
import pytest
from dpkt.tcp import TH_SYN
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import echo, pieces, tcp, udp


def client_hello(server_name):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    outgoing = ssl.MemoryBIO()
    with suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname=server_name).do_handshake()
    return outgoing.read()


HELLO = client_hello("shop.example")
HELLO_IN_RECORDS = b"".join(HELLO[:3] + len(part).to_bytes(2) + part for _, part in pieces(HELLO[5:], [2, 90]))
QUERY = bytes(dpkt.dns.DNS(id=0x4745, qd=[dpkt.dns.DNS.Q(name="www.example.org")]))
OPENINGS = [
    (b"GET /index HTTP/1.1\r\nhOsT: Example.com:8000\r\n\r\n", {"application": "http", "host": "example.com"}),
    (HELLO, {"application": "tls", "server_name": "shop.example"}),
    (HELLO_IN_RECORDS, {"application": "tls", "server_name": "shop.example"}),
    (client_hello(None), {"application": "tls", "server_name": None}),
    (len(QUERY).to_bytes(2) + QUERY, {"application": "dns", "query": "www.example.org"}),
    (b"SSH-2.0-OpenSSH_9.2\r\n", {"application": "ssh"}),
    (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", {"application": "http2"}),
    (b"0123456789" * 20, {"application": "unknown"}),
]


@settings(deadline=None)
@given(st.sampled_from(OPENINGS), st.lists(st.integers(0, 600), max_size=5), st.randoms(), st.sampled_from([9, -9]))
def test_names_a_stream_however_it_is_cut_and_ordered(opening, cuts, random, start):
    data, expected = opening
    segments = [tcp(part, start + offset, server_port=1234) for offset, part in pieces(data, cuts)] * 2
    random.shuffle(segments)
    dpi, frames = Bench("dpi"), [tcp(seq=start - 1, flags=TH_SYN, server_port=1234), *segments]
    assert dpi(*frames) == frames
    (line,) = dpi.log
    assert line.items() >= expected.items()
    assert dpi.counters[f"packets.{line['application']}"] == len(frames)
    assert dpi.counters[f"bytes.{line['application']}"] == sum(map(len, frames))


@pytest.mark.parametrize(
    ("frame", "application"),
    [
        (udp(QUERY, server_port=9999), "dns"),
        (udp(b"0123456789" * 140, server_port=53), "unknown"),
        (udp((1).to_bytes(4) + (1).to_bytes(2) + bytes(60)), "unknown"),
        (udp(b"\xc3\0\0\0\1" + bytes(1200)), "quic"),
        (echo(), "icmp"),
        (tcp(b"\x17\x03\x03\x00\x20" + bytes(32)), "tls"),
        (udp(b"INVITE sip:bob"), "sip"),
    ],
)
def test_the_payload_decides_and_not_the_port(frame, application):
    dpi = Bench("dpi", "[[applications]]\nname = 'sip'\npattern = '(INVITE|REGISTER) sip:'")
    dpi(*[frame] * 5)
    assert dpi.logged("classified", "application") == [application]


def test_a_new_connection_on_the_same_ports_is_judged_afresh():
    dpi = Bench("dpi")
    dpi(tcp(seq=0, flags=TH_SYN), tcp(HELLO, 1), tcp(seq=9000, flags=TH_SYN), tcp(b"SSH-2.0-x\r\n", 9001))
    assert dpi.logged("classified", "application") == ["tls", "ssh"]
