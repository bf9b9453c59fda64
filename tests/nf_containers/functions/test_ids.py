import pytest
from dpkt.tcp import TH_SYN
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import pieces, tcp, udp

SIGNATURES = """
built_in_signatures = false
[[signatures]]
name = "evil"
content = "EVIL-BYTES"
[[signatures]]
name = "drop"
content = "Drop Table"
ignore_case = true
protocol = "tcp"
server_port = 80
[[signatures]]
name = "magic"
hex = "de ad be ef"
"""


@settings(deadline=None)
@given(st.lists(st.integers(0, 99)), st.lists(st.integers(0, 99)), st.randoms(), st.sampled_from([1000, 2**32 - 20]))
def test_one_alert_however_the_stream_is_cut_repeated_and_ordered(cuts, other_cuts, random, start):
    data = b"EVIL-BYTE and then EVIL-BYTES, and VIL-BYTES"
    segments = [tcp(part, start + offset) for offset, part in pieces(data, cuts) + pieces(data, other_cuts)]
    random.shuffle(segments)
    ids = Bench("ids", SIGNATURES)
    assert ids(*segments) == segments
    assert ids.logged("alert", "signature") == ["evil"]
    assert ids.counters["alerts"] == ids.counters["alerts.evil"] == 1


@settings(deadline=None)
@given(st.lists(st.integers(0, 99)), st.lists(st.integers(0, 99)), st.randoms())
def test_each_match_counts_once_however_the_stream_is_cut_repeated_and_ordered(cuts, other_cuts, random):
    data = b"/etc/passwd " * 5 + b"../../../../"
    segments = [tcp(part, 1000 + offset) for offset, part in pieces(data, cuts) + pieces(data, other_cuts)]
    random.shuffle(segments)
    ids = Bench("ids")
    ids(*segments)
    assert (ids.counters["matches.password-file"], ids.counters["matches.path-traversal"]) == (5, 3)


def test_a_late_segment_that_completes_two_matches_raises_one_alert_for_both():
    ids = Bench("ids", SIGNATURES)
    ids(tcp(b"EVIL-", 0), tcp(b"BYTES", 16), tcp(b"BYTES EVIL-", 5))
    assert ids.logged("alert", "matches") == [2]


@pytest.mark.parametrize(
    ("frames", "alerts"),
    [
        ([udp(b"an EVIL-BYTES datagram")], ["evil"]),
        ([udp(b"\xde\xad\xbe\xef EVIL-BYTES")], ["evil", "magic"]),
        ([tcp(b"x; DROP tA", 0), tcp(b"BLE y", 10)], ["drop"]),
        ([tcp(b"drop table", reply=True)], ["drop"]),
        ([tcp(b"start", 0), tcp(b"EVIL-", 9000), tcp(b"BYTES", 9005)], ["evil"]),
        ([tcp(b"EVIL-BYTES", 1), tcp(seq=0, flags=TH_SYN), tcp(b"EVIL-BYTES", 1)], ["evil", "evil"]),
        ([tcp(b"EVIL-BYTES"), tcp(b"EVIL-BYTES", position=1)], ["evil", "evil"]),
        ([udp(b"evil-bytes"), udp(b"drop table", server_port=80), tcp(b"drop table", server_port=81)], []),
        ([udp(b"EVIL-"), udp(b"BYTES")], []),
        ([tcp(b"EVIL-", 0), tcp(b"BYTES", 6)], []),
        ([tcp(b"EVIL-", 0), tcp(b"BYTES", 5, reply=True), tcp(b"BYTES", 5, client_port=9)], []),
        ([tcp(b"GET /etc/passwd")], []),
    ],
)
def test_alerts(frames, alerts):
    ids = Bench("ids", SIGNATURES)
    ids(*frames)
    assert ids.logged("alert", "signature") == alerts


def test_has_signatures_without_a_config_file():
    ids = Bench("ids")
    ids(tcp(b"GET /../../etc/passwd HTTP/1.1\r\n\r\n"))
    assert ids.logged("alert", "signature") == ["path-traversal", "password-file"]


def test_still_matches_after_more_gaps_than_it_tracks():
    ids = Bench("ids", SIGNATURES)
    ids(*(tcp(b"x", seq) for seq in range(0, 1000, 2)), tcp(b"BYTES", 2005), tcp(b"EVIL-", 2000))
    assert ids.counters["alerts"] == 1
