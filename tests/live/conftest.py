import pytest

from emulation import Testbed
from tests.live.support import NETWORK

NF_SETTINGS = {
    "firewall": '[[rules]]\naction = "deny"\ndst_ip = "10.0.3.1"\n',  # the host of "narrow"
    "ids": '[[signatures]]\nname = "test-marker"\ncontent = "SPLIT-ACROSS-SEGMENTS"\n',
    "proxy": 'deny_hosts = ["denied.example"]\n',
}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nf-settings")
    for name, text in NF_SETTINGS.items():
        (folder / f"{name}.toml").write_text(text)
    with Testbed(NETWORK, nf_config=folder) as testbed:
        yield testbed


@pytest.fixture
def testbed(running):
    """The small network with no flows. A logged exception, an OpenFlow error or an NF's own error fails the test."""
    running.use_algorithm("icluspr")
    yield running
    log = running.controller.log()
    assert "Traceback" not in log and "ERROR" not in log, log
    assert not any(each.counters()["counters"].get("errors") for each in running.instances if each.pid)
