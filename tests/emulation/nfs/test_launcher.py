import os
from contextlib import ExitStack, closing

import psutil
import pytest

from emulation.nfs.launcher import Launcher
from emulation.nfs.process import NFProcess
from emulation.nfs.state_folder import StateFolder
from emulation.system.namespaces import NetworkNamespace
from scripts.rigs.observing import until

pytestmark = pytest.mark.root


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:
        state = stack.enter_context(closing(StateFolder(tmp_path / "state")))
        launcher = stack.enter_context(closing(Launcher(tmp_path / "launcher.log", state.descriptor)))
        namespace = stack.enter_context(closing(NetworkNamespace.create()))
        namespace.run(["ip", "link", "set", "lo", "up"])

        def start(name):
            arguments = [name, "--interface=lo", "--number=1", "--rate-mbps=1", f"--state={state.path}"]
            nf = stack.enter_context(
                closing(NFProcess(launcher.launch, namespace, arguments, tmp_path / name, lambda: None))
            )
            until(lambda: nf.state != "starting")
            return nf

        yield start


def test_more_instances_than_spares_start_and_ps_tells_them_apart(start):
    for name in ["nat", "ids", "dpi"] * 3:
        nf = start(name)
        assert nf.state == "ready"
        assert psutil.Process(nf.process.pid).cmdline()[1:4] == ["-m", "nf_containers", name]
        assert os.readlink(f"/proc/{nf.process.pid}/ns/net") != os.readlink("/proc/self/ns/net")


def test_an_instance_sees_the_present_environment_and_says_why_it_failed(start, tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text("raise RuntimeError('no licence')")
    monkeypatch.setenv("CLUSPR_NF_PATH", str(tmp_path))
    assert start("broken").reason.endswith("RuntimeError: no licence")


def test_instances_outlive_the_fork_server_and_more_can_start(start):
    first = start("nat")
    server = psutil.Process(first.process.pid).parent()
    server.kill()
    until(lambda: server.status() == psutil.STATUS_ZOMBIE)
    assert [start("ids").state, first.process.poll()] == ["ready", None]
