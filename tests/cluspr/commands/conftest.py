import sys

import pytest

import cluspr
from cluspr.commands import main
from tests.cluspr.samples import diamond, flow


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cluspr.save(diamond(flow("f"), flow("late", max_delay_ms=1), flow("big", rate_mbps=11)), "offline.json")
    cluspr.save(diamond(flow(arrival_s=1, duration_s=9)), "online.json")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["cluspr", *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run
