import pytest
from dpkt.tcp import TH_ACK, TH_FIN, TH_RST, TH_SYN
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import checked, is_reply, pieces, tcp, udp

DENY = 'deny_hosts = ["Bad.example", "bücher.example"]'
GOOD = b"GET /good HTTP/1.1\r\nHost: good.example\r\n\r\n"
BAD = b"GET /bad HTTP/1.1\r\nHost: bad.example\r\n\r\n"
POST = b"POST /sized HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n%b" % (len(BAD), BAD)
CHUNKED = b"PUT /chunked HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n%x;x\r\n%b\r\n0\r\nA: b\r\n\r\n" % (
    len(BAD),
    BAD,
)
START = 2**32 - 30
cuts = st.lists(st.integers(0, 400), max_size=8)


class Conversation:
    """A client and a server that acknowledges at once whatever reaches it in order."""

    def __init__(self, config=DENY, handshake=True):
        self.proxy = Bench("proxy", config)
        self.sent, self.server_seq = 0, 5000
        self.at_server, self.to_client, self.resets = b"", [], []
        if handshake:
            self.proxy(tcp(seq=START - 1, flags=TH_SYN), tcp(seq=4999, ack=START, flags=TH_SYN | TH_ACK, reply=True))

    def send(self, data, cuts=(), flags=TH_ACK):
        for offset, part in pieces(data, cuts):
            self.deliver(self.proxy(tcp(part, START + self.sent + offset, self.server_seq, flags)))
        self.sent += len(data)

    def deliver(self, frames):
        for frame in frames:
            segment = checked(frame).data
            offset = (segment.seq - START) % 2**32
            if is_reply(frame):
                self.to_client.append(segment)
            elif segment.flags & TH_RST:
                self.resets.append(offset)
            elif offset <= len(self.at_server):
                self.at_server += segment.data[len(self.at_server) - offset :]
                self.respond(b"")

    def respond(self, data=b"HTTP/1.1 204 No Content\r\n\r\n"):
        self.proxy(tcp(data, self.server_seq, START + len(self.at_server), reply=True))
        self.server_seq += len(data)

    @property
    def response(self):
        return next((segment.data for segment in self.to_client if segment.data), b"")


@settings(deadline=None)
@given(st.lists(st.tuples(st.sampled_from([GOOD, POST, CHUNKED]), cuts), max_size=3), cuts, st.booleans())
def test_allowed_requests_arrive_whole_and_a_later_denied_one_does_not(allowed, last_cuts, handshake):
    talk = Conversation(handshake=handshake)
    for request, request_cuts in allowed:
        talk.send(request, request_cuts)
        talk.respond()
    talk.send(BAD, last_cuts)
    assert talk.at_server.removeprefix(b"".join(request for request, _ in allowed)) in (b"", b"G", b"GE", b"GET")
    assert talk.resets == [len(talk.at_server)]
    last = talk.to_client[-1]
    assert last.data.startswith(b"HTTP/1.1 403 ")
    assert (last.seq, last.ack, last.flags & TH_FIN) == (talk.server_seq, (START + talk.sent) % 2**32, TH_FIN)
    assert talk.proxy.logged("request", "target") == [request.split()[1].decode() for request, _ in allowed]
    assert talk.proxy.logged("denied", "host") == ["bad.example"]


@pytest.mark.parametrize(
    ("head", "is_denied"),
    [
        (b"GET / HTTP/1.1\r\nhost:WWW.BAD.example.:8080", True),
        (b"\r\nGET  /  HTTP/1.0\nHost:\n bad.example", True),
        (b"GET http://user@bad.example/ HTTP/1.1\r\nHost: good.example", True),
        (b"GET / HTTP/1.1\r\nHost: good.example\r\nHost: bad.example", True),
        (b"CONNECT bad.example:443 HTTP/1.1", True),
        (b"PROPFIND / HTTP/1.1\r\nHost: xn--bcher-kva.example", True),
        (b"GET / HTTP/1.1\r\nHost: notbad.example", False),
        (b"GET /bad.example HTTP/1.1\r\nHost: bad.example.org\r\nReferer: http://bad.example/", False),
        (b"GET / HTTP/1.0", False),
    ],
)
def test_which_hosts_are_denied(head, is_denied):
    talk = Conversation()
    talk.send(head + b"\r\n\r\n")
    assert (b" 403 " in talk.response, talk.at_server) == (is_denied, b"" if is_denied else head + b"\r\n\r\n")


@pytest.mark.parametrize("data", [b"hello", b"G", b"\x16\x03\x01\x02\x00", b"GET key\r\n", b"0123456789" * 100])
def test_other_traffic_passes_at_once(data):
    talk = Conversation()
    talk.send(data)
    assert (talk.at_server, talk.to_client) == (data, [])
    assert talk.proxy(udp(BAD)) == [udp(BAD)]


def test_with_nothing_denied_it_only_logs():
    proxy, frames = Bench("proxy"), [tcp(part, offset) for offset, part in pieces(BAD, [10, 25])]
    assert proxy(*frames) == frames
    assert proxy.logged("request", "host") == ["bad.example"]


def test_bytes_that_it_acknowledged_are_sent_again_if_they_are_lost():
    talk = Conversation()
    talk.send(GOOD[:20])
    assert [segment.ack for segment in talk.to_client] == [(START + 20) % 2**32]
    rest = tcp(GOOD[20:], START + 20)
    assert talk.proxy(rest)
    talk.deliver(talk.proxy(rest))
    assert talk.at_server == GOOD


def test_a_segment_ahead_of_a_gap_cannot_slip_past():
    talk = Conversation()
    first, second = tcp(BAD[:20], START), tcp(BAD[20:], START + 20)
    assert talk.proxy(second) == []
    talk.deliver(talk.proxy(first, second))
    assert (b" 403 " in talk.response, talk.at_server) == (True, b"")


def test_a_stale_retransmission_after_a_restart_does_not_stall_the_connection():
    proxy, body = Bench("proxy", DENY), tcp(b"\0 more of a body", 3000)
    proxy(tcp(seq=3000), tcp(ack=3000, reply=True))
    proxy(tcp(b"\0", 3000), tcp(GOOD[:20], 1000))
    assert proxy(body) == [body]


def test_it_plays_the_server_until_the_client_closes():
    talk = Conversation()
    talk.send(BAD)
    (again,) = talk.proxy(tcp(BAD, START))
    assert checked(again).data.data == talk.response
    (last,) = talk.proxy(tcp(b"", START + len(BAD), 5001 + len(talk.response), TH_FIN | TH_ACK))
    assert (is_reply(last), checked(last).data.ack) == (True, (START + len(BAD) + 1) % 2**32)
    (reset,) = talk.proxy(tcp(b"late", 5000, START, reply=True))
    assert not is_reply(reset) and checked(reset).data.flags & TH_RST
    assert talk.proxy(tcp(seq=77, flags=TH_SYN)) == [tcp(seq=77, flags=TH_SYN)]


def test_a_403_is_never_passed_off_as_the_response_to_an_earlier_pipelined_request():
    talk = Conversation()
    talk.send(GOOD + BAD, [len(GOOD) + 9])
    assert (talk.at_server, talk.response) == (GOOD, b"")
    assert talk.to_client[-1].flags & TH_RST


def test_a_head_request_is_refused_without_a_body():
    talk = Conversation()
    talk.send(BAD.replace(b"GET", b"HEAD"))
    assert talk.response.endswith(b"\r\n\r\n")


def test_a_head_that_never_ends_does_not_reach_the_server():
    endless, cut_short = Conversation(), Conversation()
    endless.send(BAD[:-2] + b"Padding: " + b"x" * 40000, range(0, 40000, 1400))
    cut_short.send(BAD[:-2], flags=TH_FIN | TH_ACK)
    assert (endless.response[9:12], endless.at_server) == (b"431", b"")
    assert (cut_short.response[9:12], cut_short.at_server) == (b"400", b"")
