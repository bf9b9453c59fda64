import pytest

from nf_containers.programs.manifest import Manifest, read_manifest
from nf_containers.runtime.catalogue import nf_traits

EXAMPLE = """
mode = "router"
setup = [["nft", "-f", "rules.nft"]]
command = ["squid", "-N", ""]
rewrites_source = true
image = "proxy.tar"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_manifest_is_read_as_windows_saves_it_too(folder, encoding):
    (path := folder / "web.toml").write_text(EXAMPLE, encoding, newline="\r\n")
    setup, command = (("nft", "-f", "rules.nft"),), ("squid", "-N", "")
    assert read_manifest(path) == Manifest(str(path), "router", setup, command, True, image=f"{folder}/proxy.tar")
    assert nf_traits("web") == {"rewrites_source": True, "movable": False}


def test_only_a_stateless_programs_flows_may_move(folder):
    (folder / "filter.toml").write_text('mode = "router"\nstateless = true')
    assert nf_traits("filter") == {"rewrites_source": False, "movable": True}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('command = ["x"]', "mode is missing"),
        ('mode = "routr"', "mode cannot be 'routr'; did you mean 'router'"),
        ('mode = "bridge"', "command is missing"),
        ('mode = "bridge"\ncomand = ["x"]', "unknown key 'comand'; did you mean 'command'"),
        ('mode = "router"\ncommand = "squid -N"', "command must be a list of words"),
        ('mode = "router"\ncommand = []', "command must be a list of words"),
        ('mode = "router"\ncommand = ["sleep", 5]', "command must be a list of words"),
        ('mode = "router"\ncommand = ["a\\u0000"]', "command must be a list of words"),
        ('mode = "router"\nsetup = ["nft", "-f", "x"]', "setup must be a list of commands"),
        ('mode = "router"\nrewrites_source = "yes"', "rewrites_source must be true or false"),
        ('mode = "router"\nimage = ""', "image must be text"),
        ('mode = "router"\nimage = "a\\u0000"', "image holds a NUL"),
        ('mode = "router"\ncapabilities = ["SYS_ADMIN"]', "capabilities cannot include SYS_ADMIN"),
        ('mode = "router"\nready_text = "up"', "ready_text needs a command"),
        ('mode = "router"\nstateless = true\nrewrites_source = true', "stateless cannot be true"),
        ('mode = "tap"', "command is missing; in tap mode"),
        ('mode = "tap"\ncommand = ["x"]\nrewrites_source = true', "rewrites_source cannot be true"),
        ('mode = "router"\nuses_image_command = true', "uses_image_command needs an image"),
        ('mode = "router"\n\nreload = ["nft"]', "not ['nft'] (at line 3)"),
        ('mode = "router"\nhealth = "true"', "health must be a list of words"),
        ('mode = "router"\nversion = 2', "version is 2"),
        ("mode = router", "is not valid TOML"),
    ],
)
def test_a_bad_manifest_gets_the_file_the_key_and_the_cause(folder, text, message):
    (folder / "bad.toml").write_text(text)
    with pytest.raises(ValueError) as raised:
        nf_traits("bad")
    assert str(raised.value).startswith(f"{folder}/bad.toml") and message in str(raised.value)
