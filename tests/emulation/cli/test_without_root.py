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


def test_missing_packages_are_named_with_the_command_that_installs_them(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(prerequisites.shutil, "which", lambda program: program not in ("iperf", "mnexec"))
    with pytest.raises(ClusprError, match="sudo apt-get install mininet iperf`"):
        prerequisites.require_packages()
