"""Malformed packets harm nothing, and the fast path does exactly what the function would have done."""

import pytest
from dpkt.tcp import TH_ACK, TH_FIN, TH_RST, TH_SYN
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nf_containers.bench import Bench, pumped
from tests.nf_containers.frames import checked, echo, error_about, fragments, source, tcp, udp
from tests.nf_containers.functions.test_dpi import HELLO, QUERY
from tests.nf_containers.functions.test_ids import SIGNATURES
from tests.nf_containers.functions.test_proxy import BAD, CHUNKED, DENY, POST

CONFIGS = {
    "firewall": "[[rules]]\naction = 'deny'\ndst_port = 9",
    "nat": "",
    "dpi": "",
    "ids": SIGNATURES + "[[signatures]]\nname = 'case'\ncontent = 'MiXed'\nignore_case = true",
    "proxy": DENY,
}


@st.composite
def damaged(draw, originals, reach):
    data = bytearray(draw(originals))
    for at, value in draw(st.lists(st.tuples(st.integers(0, reach), st.integers(0, 255)), max_size=3)):
        data[at : at + 1] = [value]
    return bytes(data[: draw(st.none() | st.integers(0, reach))])


payloads = damaged(st.sampled_from([HELLO, QUERY, len(QUERY).to_bytes(2) + QUERY, BAD, POST, CHUNKED, b""]), 200)
flags = st.sampled_from([TH_ACK, TH_SYN, TH_FIN | TH_ACK, TH_RST, 0xFF])
segments = st.builds(tcp, payloads, st.integers(-2, 60), flags=flags, reply=st.booleans())
datagrams = st.builds(udp, payloads, reply=st.booleans())
others = st.sampled_from([echo(), echo(reply=True), *fragments(udp(bytes(64)), 24), *fragments(echo(), 8)])
errors = st.builds(error_about, segments | datagrams, st.integers(0, 60))
whole = segments | datagrams | others | errors


@settings(deadline=None, max_examples=150)
@given(st.lists(whole | damaged(whole, 70) | st.binary(max_size=80), max_size=10))
def test_no_packet_makes_a_function_fail(frames):
    for name, config in CONFIGS.items():
        healthy = udp(flow=999)
        bench, output = pumped(name, [*frames, healthy], config)
        assert bench.logged("error", "error") == []
        assert bench.counters["packets"] == len(frames) + 1
        assert output[-1][:14] == healthy[:14]


@pytest.mark.parametrize(
    "frame",
    [udp()[:10], udp()[:30], udp()[:-1], udp()[:14] + b"\x44" + udp()[15:], tcp()[:46] + b"\xf0" + tcp()[47:]],
)
def test_a_malformed_packet_is_dropped_and_counted(frame):
    bench = Bench("ids")
    assert bench(frame) == []
    assert bench.counters["malformed"] == bench.counters["verdict_drops"] == 1


NAT_ADDRESS, NAT_PORT = source(Bench("nat")(udp())[0])
ends = st.sampled_from([{}, {"reply": True}, {"server_port": 9}, {"position": 1}, {"flow": 8}])
ends |= st.just({"reply": True, "client": NAT_ADDRESS, "client_port": NAT_PORT})
texts = st.sampled_from([b"EVIL-BYTES", b".....mIxED", b"EVIL-BYTE.", b"......mixe"]) | st.binary(
    min_size=10, max_size=10
)
alike = st.builds(lambda text, ends, ip_id: udp(text, id=ip_id, **ends), texts, ends, st.integers(0, 65535))


def outcome(bench):
    stats = bench.instance.stats()
    rows = [row | {"first_seen_ns": None} for row in stats["flows"]]
    return stats["counters"] | {"fast_packets": None}, rows, bench.log


@settings(deadline=None, max_examples=60)
@given(st.lists(alike | damaged(alike, 52), max_size=20))
def test_the_fast_path_changes_no_result(frames):
    frames = [udp(bytes(10))] * 5 + frames
    for name, config in CONFIGS.items():
        slow = Bench(name, config, shortcuts=False)
        fast, output = pumped(name, frames, config)
        assert output == slow(*frames)
        assert outcome(fast) == outcome(slow)
        assert fast.counters["fast_packets"] > 0 == slow.counters["fast_packets"]


def test_the_fast_path_keeps_both_meanings_of_a_zero_udp_checksum():
    plain = udp(bytes(2))
    sums_to_zero = udp(Bench("nat")(plain)[0][40:42])
    bench, output = pumped("nat", [plain, sums_to_zero, plain[:40] + bytes(4)])
    assert (checked(output[1]).data.sum, output[2][40:42], bench.counters["fast_packets"]) == (0xFFFF, bytes(2), 2)


def test_the_fast_path_draws_on_the_same_token_bucket():
    bench, output = pumped("proxy", [udp(bytes(1958))] * 10, "burst_bytes = 8100\nqueue_bytes = 1514", rate_mbps=1e-6)
    assert (len(output), bench.counters["fast_packets"], bench.counters["queue_drops"]) == (4, 3, 6)


def test_an_expired_shortcut_is_not_used(monkeypatch):
    monkeypatch.setattr("nf_containers.runtime.fastpath.SHORTCUT_S", -1)
    bench, output = pumped("proxy", [udp()] * 3)
    assert (len(output), bench.counters["fast_packets"]) == (3, 0)


def test_more_streams_than_the_fast_path_holds_are_all_served_and_counted():
    frames = [udp(flow=flow) for flow in range(1, 2501)] * 2
    bench, output = pumped("proxy", frames)
    assert output == frames
    assert 1500 < bench.counters["fast_packets"] <= 2048
    assert {row["forward"] for row in bench.instance.stats()["flows"]} == {2}
