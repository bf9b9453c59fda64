import pytest

from nf_containers.packets.packet import ACK, SYN
from nf_containers.runtime.catalogue import check_config, load, settings_files_of
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.reloading import reload
from tests.nf_containers.frames import tcp, udp

DENY = '[[rules]]\naction = "deny"\n'


class Running:
    def __init__(self, name, folder):
        self.file, self.sent = folder / f"{name}.toml", []
        self.file.write_text("")
        self.files = settings_files_of(name, str(self.file), str(folder / "last-good"))
        (self.function, self.limits), _ = self.files.start(lambda config: load(name, config))
        self.instance = Instance(self.function, self.limits, 1e6, 0, self.sent.append)

    def reload(self, text):
        self.file.write_text(text)
        reload(self.function, self.instance, self.limits, self.files)

    def passes(self, frame):
        self.sent.clear()
        self.instance.take(frame, 100.0)
        return self.sent == [frame]


def test_a_new_rule_stops_datagrams_on_their_shortcut_and_spares_open_tcp_connections(tmp_path):
    firewall = Running("firewall", tmp_path)
    assert all(map(firewall.passes, [udp(), udp(), tcp(flags=SYN), tcp(b"a", flags=ACK)]))
    firewall.reload(DENY)
    assert not firewall.passes(udp()) and firewall.passes(tcp(b"a", flags=ACK))
    assert firewall.function.counters["connections"] == 2


def test_a_longer_signature_is_found_across_the_segments_of_an_older_connection(tmp_path):
    ids, half = Running("ids", tmp_path), b"0123456789" * 4
    ids.passes(tcp(b"/etc/passwd", seq=100))
    ids.reload(f'[[signatures]]\nname = "long"\ncontent = "{(half + half[::-1]).decode()}"')
    ids.passes(tcp(half, seq=111))
    ids.passes(tcp(half[::-1], seq=151))
    assert ids.function.counters["alerts.long"] == 1


def test_a_bad_file_changes_nothing_and_a_new_instance_gets_the_last_good_one(tmp_path):
    firewall = Running("firewall", tmp_path)
    firewall.reload(DENY)
    with pytest.raises(ValueError, match="unknown key 'defualt'"):
        firewall.reload('defualt = "allow"')
    assert not firewall.passes(udp())
    (successor, _), advice = firewall.files.start(lambda config: load("firewall", config))
    assert len(successor.rules) == 1 and "defualt" in advice


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("# default = 'x'\n\ndefault = 'drop'", 3),
        (f"{DENY}dst_port = 1\n# [[rules]]\n{DENY}  dst_port = 70000", 7),
        (f"{DENY}\n[[ rules ]]\nprotocol = 'tcp'", 4),
        ("rules = [\n  {action = 'deny'},\n  {action = 'deny', prot = 1},\n]", 3),
        ("\n[[rule]]\naction = 'deny'", 2),
    ],
)
def test_a_fault_is_given_with_its_line(tmp_path, text, line):
    (tmp_path / "nf.toml").write_text(text)
    with pytest.raises(ValueError, match=rf"\(at line {line}\)$"):
        check_config("firewall", tmp_path / "nf.toml")
