import pytest

from cluspr.errors import InputError
from cluspr.model import PAPER_NF_TYPES, Flow, NFType, Scenario
from emulation.nfs.programs import REAL_NFS, find_nf_configs, require_nfs, with_real_nfs
from nf_containers.runtime.catalogue import nf_traits


def test_real_nfs_take_the_place_and_the_size_of_their_stand_ins():
    nf_types = *PAPER_NF_TYPES[:3], NFType("ids", cores=4), PAPER_NF_TYPES[4], NFType("squid", cores=7)
    real = with_real_nfs(Scenario((), (), nf_types, (Flow("f", "a", "z", ("ids", "dpi", "proxy", "ids"), 1),)))
    assert real.flows[0].chain == ("suricata", "dpi", "squid", "suricata")
    assert {each.name: each.cores for each in real.nf_types} == {
        "nft-firewall": 1, "dpi": 1, "nft-nat": 1, "suricata": 4, "squid": 7
    }  # fmt: skip
    for stand_in, program in REAL_NFS.items():
        assert nf_traits(program) == {"rewrites_source": stand_in == "nat", "movable": False}


def test_a_config_folder_holds_settings_and_rule_files(tmp_path):
    for name in "firewall.toml", "suricata.rules", "squid.cfg":
        (tmp_path / name).touch()
    notes = []
    configs = find_nf_configs(tmp_path, notes.append)
    assert (configs["firewall"], configs["suricata"]) == (tmp_path / "firewall.toml", tmp_path)
    assert len(notes) == 1 and "named squid.cfg." in notes[0]


@pytest.mark.parametrize("name", ["missing", "."])
def test_a_config_folder_with_nothing_of_use_is_refused(tmp_path, name):
    (tmp_path / "suricata.rule").touch()
    with pytest.raises(InputError, match=r"such as firewall.toml or suricata.rules"):
        find_nf_configs(tmp_path / name)


def test_every_missing_program_is_named_with_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setenv("CLUSPR_NF_PATH", str(tmp_path))
    (tmp_path / "one.toml").write_text('mode = "bridge"\ncommand = ["no-such-daemon"]')
    (tmp_path / "two.toml").write_text('mode = "router"\nimage = "two.tar"\ninstall = "make -C {folder}"')
    (tmp_path / "unused.toml").write_text('mode = "neither"')
    with pytest.raises(InputError) as raised:
        require_nfs(["one", "nat", "two"], {})
    assert str(raised.value).splitlines() == [
        f"{tmp_path}/one.toml: command runs 'no-such-daemon', which is not installed. "
        "As root, try: apt-get install no-such-daemon",
        f"{tmp_path}/two.toml: image is {tmp_path}/two.tar, which does not exist. As root, run: make -C {tmp_path}",
    ]
