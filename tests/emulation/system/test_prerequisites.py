import os
import runpy
import sys
from pathlib import Path

import pytest

from cluspr.errors import ClusprError
from emulation.cli import main
from emulation.system import prerequisites

RUN_PY = str(Path(main.__file__).parents[1] / "run.py")


@pytest.fixture(autouse=True)
def not_root(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.delenv("SUDO_UID", raising=False)
    monkeypatch.setenv("PATH", os.environ["PATH"])  # the checks extend it
    without_programs(monkeypatch)


def without_programs(monkeypatch, *missing):
    monkeypatch.setattr(prerequisites.shutil, "which", lambda program: program not in missing)


def test_run_py_says_to_use_sudo(monkeypatch):
    monkeypatch.setattr(sys, "argv", [RUN_PY])
    with pytest.raises(SystemExit, match=r"sudo python3 emulation/run\.py"):
        runpy.run_path(RUN_PY, run_name="__main__")


@pytest.mark.parametrize("arguments", [[], ["hosts"]])
def test_the_installed_command_says_to_use_sudo(monkeypatch, capsys, arguments):
    monkeypatch.setattr(sys, "argv", ["/opt/venv/bin/cluspr-testbed", *arguments])
    with pytest.raises(SystemExit) as ending:
        main.main()
    assert ending.value.code == 1
    assert "sudo /opt/venv/bin/cluspr-testbed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("user", "missing", "advice"),
    [
        (1000, (), "`sudo apt-get install mininet iperf`."),
        (1000, ("sudo",), "`apt-get install mininet iperf` as root."),
        (0, ("sudo",), "`apt-get install mininet iperf`."),
    ],
)
def test_missing_packages_are_named_with_a_command_that_this_user_can_run(monkeypatch, user, missing, advice):
    monkeypatch.setattr(os, "geteuid", lambda: user)
    without_programs(monkeypatch, "iperf", "mnexec", *missing)
    with pytest.raises(ClusprError) as refusal:
        prerequisites.require_packages()
    assert str(refusal.value).endswith(advice)


def test_doctor_lists_everything_that_is_missing(monkeypatch, capsys):
    without_programs(monkeypatch, "ovs-vswitchd")
    monkeypatch.setattr(sys, "argv", ["/opt/venv/bin/cluspr-testbed", "doctor"])
    with pytest.raises(SystemExit) as ending:
        main.main()
    first, second = (line for line in capsys.readouterr().out.splitlines() if line.startswith("MISSING"))
    assert ending.value.code == 1 and "apt-get install openvswitch-switch" in first and "needs root" in second
