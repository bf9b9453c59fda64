import pytest
from dpkt.tcp import TH_ACK, TH_FIN, TH_RST, TH_SYN

from tests.nf_containers.bench import Bench
from tests.nf_containers.frames import checked, echo, error_about, fragments, tcp, udp

RULES = """
default = "deny"
[[rules]]
action = "deny"
src_ip = "10.0.1.66"
[[rules]]
action = "allow"
dst_ip = "10.0.2.0/24"
dst_port = "5000-5010"
[[rules]]
action = "allow"
protocol = "tcp"
dst_port = 80
"""


@pytest.mark.parametrize(
    ("frame", "event", "rule"),
    [
        (udp(), "allowed", 2),
        (udp(server_port=5010), "allowed", 2),
        (tcp(flags=TH_SYN), "allowed", 3),
        (udp(client="10.0.1.66"), "denied", 1),
        (udp(server="10.0.3.1"), "denied", None),
        (udp(server_port=5011), "denied", None),
        (udp(server_port=80), "denied", None),
        (echo(5001), "denied", None),
    ],
)
def test_the_first_matching_rule_decides_and_is_logged_once(frame, event, rule):
    firewall = Bench("firewall", RULES)
    assert firewall(frame, frame) == [frame, frame] * (event == "allowed")
    assert firewall.logged(event, "rule") == [rule]
    assert firewall.counters["denied"] == 2 * (event == "denied")


@pytest.mark.parametrize("make", [udp, tcp, echo])
def test_a_reply_passes_only_on_its_own_open_connection(make):
    firewall, reply = Bench("firewall"), make(reply=True)
    assert firewall(reply) == []
    assert firewall(make(), reply) == [make(), reply]
    assert firewall(make(reply=True, flow=8), make(reply=True, position=1), make(reply=True, server="10.0.9.1")) == []
    firewall.advance_to(firewall.now_s + 601)
    assert firewall(reply) == []


@pytest.mark.parametrize("close", [[tcp(flags=TH_RST)], [tcp(flags=TH_FIN), tcp(flags=TH_FIN, reply=True)]])
def test_a_closed_connection_lingers_then_shuts_and_can_be_reopened(close):
    firewall, reply = Bench("firewall"), tcp(reply=True)
    assert len(firewall(tcp(flags=TH_SYN), *close, reply)) == len(close) + 2
    firewall.advance_to(firewall.now_s + 11)
    assert firewall(reply) == []
    assert firewall(tcp(flags=TH_SYN), reply)[-1] == reply


def test_a_half_closed_connection_stays_open():
    firewall = Bench("firewall")
    firewall(tcp(flags=TH_SYN), tcp(flags=TH_FIN | TH_ACK))
    firewall.advance_to(firewall.now_s + 60)
    assert firewall(tcp(b"more", reply=True)) == [tcp(b"more", reply=True)]


def test_unknown_server_data_becomes_an_empty_probe_only_where_the_rules_allow():
    firewall = Bench("firewall", RULES)
    (probe,) = firewall(tcp(b"secret", seq=0, reply=True), tcp(b"secret", reply=True, server_port=81))
    segment = checked(probe).data
    assert (segment.data, segment.seq, segment.dport) == (b"", 2**32 - 1, 40000)
    assert firewall(tcp(flags=TH_RST), tcp(reply=True)) == []


def test_fragments_share_the_fate_of_the_first():
    allowed, denied = (fragments(udp(bytes(3000), server_port=port), 1480) for port in (5001, 9))
    assert Bench("firewall", RULES)(*allowed) == allowed
    assert Bench("firewall", RULES)(*denied) == []
    assert Bench("firewall", RULES)(*allowed[1:]) == []


def test_a_full_table_forgets_the_least_recently_used_and_denials_evict_nothing():
    firewall = Bench("firewall", "max_connections = 2" + RULES, shortcuts=False)
    firewall(*(udp(client_port=port) for port in (1, 2, 1, 3)), *(udp(server_port=port) for port in range(50)))
    assert [len(firewall(udp(client_port=port, reply=True))) for port in (1, 2, 3)] == [1, 0, 1]
    assert firewall.counters["table_entries"] == 4


@pytest.mark.parametrize("make", [udp, tcp, echo])
def test_an_icmp_error_passes_only_if_it_is_about_an_open_connection(make):
    firewall = Bench("firewall", "" if make is echo else RULES)
    errors = [error_about(make(), 28, server="10.9.9.9"), error_about(make(reply=True))]
    assert firewall(*errors) == []
    assert firewall(make(), *errors) == [make(), *errors]
    assert firewall(error_about(make(server="10.0.2.2")), error_about(make(), client="10.0.1.2")) == []
