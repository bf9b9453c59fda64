import pytest

from emulation import Testbed
from tests.live.support import NETWORK

NF_SETTINGS = {
    "firewall": '[[rules]]\naction = "deny"\ndst_ip = "10.0.3.1"\n',  # the host of "narrow"
    "ids": '[[signatures]]\nname = "test-marker"\ncontent = "SPLIT-ACROSS-SEGMENTS"\n',
    "proxy": 'deny_hosts = ["denied.example"]\n',
}


_up: list[Testbed] = []


@pytest.fixture(scope="module")
def shared_network(tmp_path_factory):
    """It stays up from one file to the next, for as long as they use it."""
    if not _up:
        folder = tmp_path_factory.mktemp("nf-settings")
        for name, text in NF_SETTINGS.items():
            (folder / f"{name}.toml").write_text(text)
        _up.append(Testbed(NETWORK, nf_config=folder).start())
    return _up[0]


def files_that_share(items):
    return {item.path for item in items if "shared_network" in item.fixturenames}


def pytest_collection_modifyitems(items):
    """They come first, one after another."""
    sharing = files_that_share(items)
    items.sort(key=lambda item: item.path not in sharing)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item, nextitem):
    try:
        return (yield)
    finally:
        if _up and not (nextitem and nextitem.path in files_that_share(item.session.items)):
            _up.pop().stop()


@pytest.fixture(scope="module")
def running(shared_network):
    """A file may put a testbed of its own in its place."""
    return shared_network


@pytest.fixture
def testbed(running):
    """The small network with no flows. A logged exception, an OpenFlow error or an NF's own error fails the test."""
    running.use_algorithm("icluspr")
    yield running
    log = running.controller.log()
    assert "Traceback" not in log and "ERROR" not in log, log
    assert not any(each.counters()["counters"].get("errors") for each in running.instances if each.pid)
