"""TCP takes the fast path through every function, and comes out as it would have without."""

import random
from itertools import combinations
from pathlib import Path

import pytest
from dpkt.tcp import TH_ACK, TH_FIN, TH_PUSH, TH_RST, TH_SYN
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import pieces, source, tcp
from tests.nf_containers.functions.test_proxy import BAD, CHUNKED, GOOD
from tests.nf_containers.runtime.test_robustness import CONFIGS, outcome

START = 2**32 - 300
PUBLIC = dict(zip(("client", "client_port"), source(Bench("nat")(tcp())[0]), strict=True))
UPLOAD = b"POST / HTTP/1.1\r\nContent-Length: 300\r\n\r\n" + b"." * 140 + b"EVIL-BYTES...mixed.." + b"." * 140


def handshake(ends):
    return [tcp(seq=START - 1, flags=TH_SYN), tcp(seq=4999, ack=START, flags=TH_SYN | TH_ACK, reply=True, **ends)]


@settings(deadline=None, max_examples=60)
@given(
    st.lists(st.sampled_from([GOOD, BAD, CHUNKED, UPLOAD, b"\0" * 90]), min_size=1, max_size=4),
    st.lists(st.integers(0, 1200), min_size=10, max_size=40),
    st.randoms(use_true_random=False),
)
def test_the_fast_path_changes_no_result(messages, cuts, dice):
    steps, server_seq = [], 5000
    for offset, part in pieces(b"".join(messages), cuts):
        flags = dice.choice([TH_ACK] * 30 + [TH_ACK | TH_PUSH] * 10 + [TH_ACK | TH_FIN, TH_RST])
        steps.append((False, part, START + offset, server_seq, flags))
        answer = dice.choice([b"", b"", b"." * 40, b"." * 20 + b"EVIL-", b"BYTES" + b"." * 20])
        steps.append((True, answer, server_seq, START + offset + len(part), TH_ACK))
        server_seq += len(answer)
    for _ in range(dice.randrange(4)):  # late and repeated segments
        at = dice.randrange(len(steps))
        steps.insert(dice.randrange(at, len(steps)), steps[at] if dice.random() < 0.5 else steps.pop(at))
    for name, config in CONFIGS.items():
        ends = PUBLIC if name == "nat" else {}
        frames = handshake(ends) + [tcp(*rest, reply=reply, **(ends if reply else {})) for reply, *rest in steps]
        fast, slow = Bench(name, config), Bench(name, config, shortcuts=False)
        assert fast(*frames) == slow(*frames)
        assert outcome(fast) == outcome(slow)


@pytest.mark.parametrize("options", [{}, {"delay_ms": 5}, {"rate_mbps": 50}], ids=["idle", "delayed", "queued"])
@pytest.mark.parametrize("name", CONFIGS)
def test_most_of_a_download_takes_the_fast_path(name, options):
    bench, dice, ends = Bench(name, CONFIGS[name], **options), random.Random(0), PUBLIC if name == "nat" else {}
    bench(*handshake(ends), tcp(GOOD, START))
    for seq in range(5000, 105_000, 1000):
        bench(tcp(dice.randbytes(1000), seq, START + len(GOOD), reply=True, **ends))
        bench(tcp(b"", START + len(GOOD), seq + 1000))
    bench.advance_to(bench.now_s + 1)
    assert len(bench.sent) == 203
    assert bench.counters["fast_packets"] > 180


@pytest.mark.parametrize("signature", [b"EVIL-BYTES", b"mIxEd"])
def test_a_signature_is_found_wherever_three_segments_cut_it(signature):
    data, ids = b"." * 60 + signature + b"." * 30, Bench("ids", CONFIGS["ids"])
    cuts = list(combinations(range(59, 62 + len(signature)), 2))
    for port, pair in enumerate(cuts):
        ids(*(tcp(part, offset, client_port=port) for offset, part in pieces(data, [20, 40, *pair])))
    assert ids.logged("alert", "src_port") == list(range(len(cuts)))


def test_a_long_signature_is_found_when_a_short_segment_lies_inside_it():
    signature = bytes(range(65, 125)).replace(b"\\", b"-")
    ids = Bench("ids", f"[[signatures]]\nname = 'long'\ncontent = '{signature.decode()}'")
    ids(tcp(signature[20:40], 120), tcp(signature[40:] + b" " * 99, 140), tcp(b" " * 100 + signature[:20], 0))
    assert ids.logged("alert", "signature") == ["long"]


@pytest.mark.parametrize("base", ["NetworkFunction", "firewall.Firewall"])
def test_a_function_that_has_not_asked_for_it_sees_every_segment(base, tmp_path, monkeypatch):
    Path(tmp_path, "own.py").write_text(
        "from nf_containers import NetworkFunction, Shortcut\nfrom nf_containers.functions import firewall\n"
        f"class Own({base}):\n    def shortcut(self, packet): return Shortcut()\n    def process(self, packet):\n"
        f"        return {'super().process(packet)' if '.' in base else 'packet.frame'}"
    )
    monkeypatch.setenv("CLUSPR_NF_PATH", str(tmp_path))
    bench = Bench("own")
    assert len(bench(*(tcp(b"data", seq) for seq in range(0, 40, 4)))) == 10
    assert bench.counters["fast_packets"] == 0


def test_a_late_segment_is_not_joined_to_one_beyond_the_bytes_that_took_the_fast_path():
    parts = {25: b"." * 40, 65: b"." * 25, 0: b"." * 20 + b"EVIL-", 90: b"BYTES" + b"." * 20}
    bench = Bench("ids", CONFIGS["ids"])
    bench(*handshake({}), *(tcp(part, 5000 + at, START, TH_ACK, reply=True) for at, part in parts.items()))
    assert outcome(bench)[0]["alerts"] == 0
