import json
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from nf_containers import Packet
from nf_containers.functions import nat
from nf_containers.runtime.catalogue import check_config, nf_names, nf_traits
from nf_containers.runtime.log import Log
from tests.nf_containers.bench import Bench, pumped
from tests.nf_containers.frames import udp

MANUAL = Path(__file__).parents[3] / "docs" / "nfs.md"
RULE, SIGNATURE = "[[rules]]\naction = 'deny'\n", "[[signatures]]\nname = 'x'\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CLUSPR_NF_PATH", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("firewal", "", "unknown NF type 'firewal'; did you mean 'firewall'"),
        ("nat", "max_conections = 5", "unknown key 'max_conections'; did you mean 'max_connections'"),
        ("nat", "max_connections = true", "max_connections must be a whole number"),
        ("nat", "version = 2", "upgrade cluspr"),
        ("nat", "key: value", "not valid TOML.*line 1"),
        ("firewall", RULE + "dst_prot = 1", "rules entry 1: unknown key 'dst_prot'; did you mean 'dst_port'"),
        ("firewall", RULE + "dst_port = 70000", "dst_port must be a port"),
        ("firewall", RULE + "dst_port = '9-1'", "dst_port must be a port"),
        ("firewall", RULE + "src_ip = '10.0.0'", "src_ip must be an IPv4 address"),
        ("firewall", RULE + "protocol = 'icmp'\ndst_port = 1", "has no ports"),
        ("firewall", "[[rules]]\nacton = 'deny'", "action is missing.*acton"),
        ("firewall", "[rules]\naction = 'deny'", r"headed \[\[rules\]\]"),
        ("firewall", "default = 'drop'", "choose from allow, deny"),
        ("ids", SIGNATURE, "content or hex must be given"),
        ("ids", SIGNATURE + "hex = 'xy'", "hex must be pairs"),
        ("ids", SIGNATURE + "hex = ' '", "must be 1 to 1024 bytes"),
        ("dpi", "[[applications]]\nname = 'x'\npattern = '('", "not a regular expression"),
        ("proxy", "deny_hosts = 'a.example'", "must be a list"),
        ("proxy", "deny_hosts = ['http://a.example/']", "takes names such as"),
    ],
)
def test_a_bad_config_is_explained(name, text, message, tmp_path):
    (tmp_path / "nf.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        check_config(name, tmp_path / "nf.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_reads_a_file_saved_on_windows(encoding, tmp_path):
    (tmp_path / "nf.toml").write_text("# é\r\nqueue_bytes = 7\r\n", encoding=encoding)
    with pytest.raises(ValueError, match=r"queue_bytes must be .* not 7"):
        check_config("nat", tmp_path / "nf.toml")


def test_the_manuals_configs_load():
    examples = re.findall(r"```toml\n# (\w+)\.toml\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    assert [name for name, _ in examples] == ["firewall", "dpi", "ids", "proxy"]
    for name, config in examples:
        assert Bench(name, config)(udp()) == [udp()]


def test_the_manuals_new_function_is_found_and_works(folder):
    (folder / "sizecap.py").write_text(re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL)[1])
    assert {"dpi", "firewall", "ids", "nat", "proxy", "sizecap"} <= set(nf_names())
    bench, output = pumped("sizecap", [udp(b"12345"), udp(b"1234"), udp(b"1234")], "max_payload_bytes = 4")
    assert (output, bench.counters["too_large"]) == ([udp(b"1234")] * 2, 1)


def test_a_function_declares_its_traits(folder):
    passes = "from nf_containers import *\nclass Own(NetworkFunction):\n    def process(self, packet): pass\n"
    (folder / "mynat.py").write_text(Path(nat.__file__).read_text())
    (folder / "pinned.py").write_text(passes + "    movable = False")
    (folder / "nat.py").write_text(passes)
    assert nf_traits("firewall") == {"rewrites_source": False, "movable": True}
    assert nf_traits("pinned") == {"rewrites_source": False, "movable": False}
    assert nf_traits("mynat") == nf_traits("nat") == {"rewrites_source": True, "movable": True}


def test_a_function_may_import_the_packet_module_from_the_top_of_the_package(folder):
    (folder / "synless.py").write_text(
        "from nf_containers import NetworkFunction\nfrom nf_containers.packet import SYN\nclass Own(NetworkFunction):\n"
        "    def process(self, packet): return None if packet.flags & SYN else packet.frame"
    )
    assert Bench("synless")(udp()) == [udp()]


def test_settings_kept_beside_functions_are_not_taken_for_manifests(folder):
    (folder / "firewall.toml").write_text(RULE)
    (folder / "router.toml").write_text("mode = 'router'")
    assert Bench("firewall")(udp()) == [udp()]
    assert "router" in nf_names()


@pytest.mark.parametrize("imports", ["os", "nf_containers"])
@pytest.mark.parametrize("script", ["mynf.py", "nat.py"])
def test_a_manifests_script_is_never_imported(folder, script, imports):
    (folder / script).write_text(f"import {imports}\nopen({str(folder / 'ran')!r}, 'w')")
    (folder / "ids.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")  # a module of the script's own
    (folder / "mynf.toml").write_text(f'mode = "bridge"\ncommand = ["python3", "./{script}"]')
    assert [nf_traits(name)["movable"] for name in ("mynf", "nat", "ids")] == [False, True, True]
    assert not (folder / "ran").exists()


def test_a_functions_own_setting_may_be_called_mode(folder):
    (folder / "mynat.py").write_text(Path(nat.__file__).read_text())
    (folder / "mynat.toml").write_text('mode = "strict"')
    assert nf_traits("mynat") == {"rewrites_source": True, "movable": True}


@pytest.mark.parametrize(("source", "message"), [("x = (", "cannot load .*SyntaxError"), ("x = 1", "exactly one")])
def test_a_broken_function_file_is_explained(source, message, folder):
    (folder / "broken.py").write_text(source)
    with pytest.raises(ValueError, match=message):
        check_config("broken", None)


@pytest.mark.parametrize(("result", "error"), [("1 / 0", "ZeroDivisionError"), ("True", "must return bytes")])
def test_a_fault_in_a_function_costs_one_packet(result, error, folder):
    (folder / "faulty.py").write_text(
        "from nf_containers import NetworkFunction\nclass Faulty(NetworkFunction):\n"
        f"    def process(self, packet): return {result} if packet.payload == b'boom' else packet.frame"
    )
    bench = Bench("faulty")
    assert bench(udp(b"boom"), udp()) == [udp()]
    assert bench.counters["errors"] == 1
    assert error in bench.logged("error", "error")[0]


def test_the_log_is_json_lines_at_a_bounded_rate(tmp_path, monkeypatch):
    counters, path = Counter(), tmp_path / "nf.jsonl"
    log = Log(str(path), "ids", 3, 2, counters)
    for now_s in 5.0, 5.1, 5.2, 6.0:
        monkeypatch.setattr("nf_containers.runtime.log.monotonic", lambda now_s=now_s: now_s)
        log.write("alert", Packet(udp()), {"signature": 'line\nbreak "\x1b'})
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert (len(lines), counters) == (3, {"log_lines_lost": 1})
    assert lines[0].items() >= {"version": 1, "instance": 3, "src_ip": "10.0.1.1", "dst_port": 5001}.items()
    assert lines[0]["signature"] == 'line\nbreak "\x1b'


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rate-mbps nan", "--rate-mbps must be"),
        ("--config missing.toml", "cannot read missing.toml"),
        ("--control-fd 99", "not an open socket"),
        ("", "there is no interface 'absent0'"),
    ],
)
def test_bad_arguments_end_with_status_2_and_a_message(arguments, message):
    command = f"-m nf_containers nat --interface absent0 --number 1 --rate-mbps 1 {arguments}"
    result = subprocess.run([sys.executable, *command.split()], capture_output=True, text=True, timeout=60)
    assert (result.returncode, message in result.stderr, "Traceback" in result.stderr) == (2, True, False)
