"""Instances that share a state folder, as after a restart or during a move, act as one instance would."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from dpkt.tcp import TH_ACK, TH_SYN
from hypothesis import given, settings
from hypothesis import strategies as st

from nf_containers.runtime.journal import Journal
from nf_containers.runtime.state_store import check_folder
from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import checked, fragments, pieces, source, tcp, udp
from tests.nf_containers.functions.test_ids import SIGNATURES
from tests.nf_containers.functions.test_proxy import BAD, DENY, GOOD, POST, START, Conversation

COUNTING = """
from nf_containers import NetworkFunction

class Tally:
    packets = 0

class Counting(NetworkFunction):
    def configure(self, settings):
        self.tallies = self.table()

    def process(self, packet):
        key, now_s = packet.connection, packet.time_s
        tally = self.tallies.get(key, now_s) or self.tallies.put(key, Tally(), now_s)
        tally.packets += 1
        if packet.payload == b"spoil":
            tally.callback = lambda: None
        return packet.frame + b"%d" % tally.packets
"""


class Several:
    """Stands in for one bench. Each frame goes to the instance that `turns` names next."""

    def __init__(self, name, config, folder, turns):
        self.benches, self.turns = [Bench(name, config, state=folder) for _ in range(2)], iter(turns)

    def __call__(self, *frames):
        return [out for frame in frames for out in self.benches[next(self.turns, 0)](frame)]

    def logged(self, event, field):
        return [value for bench in self.benches for value in bench.logged(event, field)]


@pytest.fixture
def counting(tmp_path, monkeypatch):
    (tmp_path / "counting.py").write_text(COUNTING)
    monkeypatch.setenv("CLUSPR_NF_PATH", str(tmp_path))
    check_folder(str(tmp_path / "state"))
    return lambda config="": Bench("counting", config, state=tmp_path / "state")


def count(bench, frame):
    (out,) = bench(frame)
    return int(out[len(frame) :])


turns = st.lists(st.integers(0, 1), max_size=60)
cuts = st.lists(st.integers(0, 400), max_size=12)


@settings(deadline=None, max_examples=60)
@given(cuts, turns, st.randoms(), st.booleans())
def test_a_signature_is_found_once_whichever_instance_sees_each_part(tmp_path_factory, cuts, turns, random, reorder):
    data = b"." * 150 + b"EVIL-BYTES" + b"." * 100 + b"dRoP tAbLe" + b"." * 100
    segments = [tcp(part, offset) for offset, part in pieces(data, [*cuts, 40, 80, 155, 200, 263, 300])]
    if reorder:
        random.shuffle(segments)
    ids = Several("ids", SIGNATURES, tmp_path_factory.mktemp("state"), turns)
    assert ids(*segments) == segments
    assert sorted(ids.logged("alert", "signature")) == ["drop", "evil"]


@settings(deadline=None, max_examples=60)
@given(cuts, turns)
def test_a_half_read_request_is_judged_whichever_instance_sees_each_part(tmp_path_factory, cuts, turns):
    talk = Conversation(handshake=False)
    talk.proxy = Several("proxy", DENY, tmp_path_factory.mktemp("state"), turns)
    for request in GOOD, POST:
        talk.send(request, cuts)
        talk.deliver(talk.proxy(tcp(request, START + talk.sent - len(request), talk.server_seq)))  # as TCP may
        talk.respond()
    talk.send(BAD, [10, 25])
    assert (talk.at_server, talk.response[:12]) == (GOOD + POST, b"HTTP/1.1 403")


def test_a_client_that_waits_in_mid_head_is_not_left_hanging_by_an_acknowledgement_that_took_the_fast_path(tmp_path):
    talk = Conversation(handshake=False)
    talk.proxy = Bench("proxy", DENY, state=tmp_path)
    talk.send(POST, [len(POST) - 20, len(POST) - 10])
    talk.respond()
    talk.proxy = Bench("proxy", DENY, state=tmp_path)
    part = tcp(GOOD[:20], START + len(POST), talk.server_seq)
    (keep_alive,) = talk.proxy(part, part)
    talk.deliver([keep_alive])
    (acknowledgement,) = talk.proxy(part)
    assert checked(acknowledgement).data.ack == (START + len(POST) + 20) % 2**32


def test_replies_pass_a_firewall_and_a_nat_that_never_saw_the_client(tmp_path):
    Bench("firewall", state=tmp_path)(udp())
    assert Bench("firewall", state=tmp_path)(udp(reply=True), udp(reply=True, flow=8)) == [udp(reply=True)]
    address, port = source(Bench("nat", state=tmp_path)(tcp(flags=TH_SYN))[0])
    reply = tcp(flags=TH_SYN | TH_ACK, reply=True, client=address, client_port=port)
    assert Bench("nat", state=tmp_path)(reply) == [tcp(flags=TH_SYN | TH_ACK, reply=True)]


def test_a_datagrams_fragments_may_go_to_different_instances(tmp_path):
    parts = fragments(udp(bytes(3000)), 1480)
    assert Several("firewall", "", tmp_path, [0, 1, 1])(*parts) == parts


def test_a_users_function_keeps_its_table_and_the_journal_stays_small(counting, tmp_path):
    benches, frame = [counting(), counting()], udp()
    assert [count(benches[n % 7 > 2], frame) for n in range(1500)] == list(range(1, 1501))
    assert count(counting(), frame) == 1501
    (journal,) = (tmp_path / "state").iterdir()
    assert journal.stat().st_size < 20_000


def test_instances_that_race_lose_no_update(counting, monkeypatch):
    monkeypatch.setattr("nf_containers.runtime.journal._PATIENCE_S", 60)
    frame = udp()
    with ThreadPoolExecutor() as pool:
        counts = pool.map(lambda bench: [count(bench, frame) for _ in range(400)], [counting() for _ in range(3)])
    assert sorted(number for each in counts for number in each) == list(range(1, 1201))


def test_saved_entries_still_expire(counting):
    count(counting(), udp())
    late = counting()
    late.advance_to(late.now_s + 601)
    assert count(late, udp()) == 1


def test_state_that_cannot_be_saved_pins_its_flow_and_costs_no_packet(counting):
    bench = counting()
    assert [count(bench, frame) for frame in (udp(), udp(b"spoil"), udp(), udp(flow=8))] == [1, 2, 3, 1]
    assert bench.instance.troubles(bench.now_s) == {"unmovable_flows": [7]}
    assert len(bench.logged("unsaved", "error")) == 1
    assert count(counting(), udp(flow=8)) == 2


def test_a_record_cut_short_by_a_kill_is_passed_over(counting, tmp_path):
    first = counting()
    assert [count(first, udp()) for _ in range(3)] == [1, 2, 3]
    (journal,) = (tmp_path / "state").iterdir()
    os.truncate(journal, journal.stat().st_size - 5)
    assert [count(counting(), udp()) for _ in range(2)] == [3, 4]


def test_an_instance_that_stops_while_it_holds_the_lock_does_not_stop_the_other(counting, tmp_path):
    count(counting(), udp())
    (path,) = (tmp_path / "state").iterdir()
    stopped = Journal(str(path))
    stopped.lock()
    assert count(counting(), udp()) == 2
    stopped.rewrite([])
    assert len(stopped.lock()) == 2


def test_a_flow_that_has_left_holds_no_descriptor(counting):
    bench, before = counting(), len(os.listdir("/proc/self/fd"))
    bench.instance.book(dict.fromkeys(range(1, 21), 1.0))
    bench(*(udp(flow=flow) for flow in range(1, 21)))
    bench.instance.book({1: 1.0})
    bench(udp(flow=1))
    assert len(os.listdir("/proc/self/fd")) <= before + 1


def test_a_folder_that_others_can_write_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(ValueError, match="other users can write there"):
        check_folder(str(tmp_path))
