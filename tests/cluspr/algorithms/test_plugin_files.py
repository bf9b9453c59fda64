import random
import sys
from dataclasses import replace

import pytest

import cluspr
from cluspr.algorithms.common import progress
from tests.cluspr.samples import diamond, flow

REPORTER = """
from helper import WORD

def mine(flows, allocation):
    from tools.late import WORD as later
    import random
    return {"words": [WORD, later], "random": random.__file__}
"""
# It goes on only once a line about it has been logged.
SLOW = """
import logging, threading

def wait_for_a_line(text):
    logged = threading.Event()
    def note(record):
        if text in record.getMessage():
            logged.set()
        return True
    logging.getLogger("cluspr.progress").addFilter(note)
    logged.wait(10)
    logging.getLogger("cluspr.progress").removeFilter(note)

def offline(flows, allocation):
    wait_for_a_line("still searching")
    allocation.admit(flows[0], [])
    wait_for_a_line("50%")

class Online:
    slot_s = 0

    def decide(self, flows, allocation):
        if flows[0].id == "g":
            wait_for_a_line("50%")
"""


def plug_in(folder, word):
    (folder / "tools").mkdir(parents=True)
    for name in ("helper.py", "tools/late.py", "random.py"):
        (folder / name).write_text(f"WORD = {word!r}")
    (folder / "mine.py").write_text(REPORTER)
    return f"{folder}/mine.py:mine"


def test_each_plug_in_imports_the_modules_beside_it_and_hides_none(tmp_path):
    first, second, path = plug_in(tmp_path / "a", "one"), plug_in(tmp_path / "b", "two"), list(sys.path)
    for name, word in ((first, "one"), (second, "two"), (first, "one")):
        assert cluspr.plan(diamond(), name).details == {"words": [word, word], "random": random.__file__}
    assert sys.path == path


def test_a_helper_with_an_installed_modules_name_is_pointed_out(tmp_path):
    (tmp_path / "controller.py").write_text("WORD = 1")
    (tmp_path / "mine.py").write_text("from controller import WORD")
    with pytest.raises(cluspr.InputError, match=r"installed module has the name of .*controller\.py: rename it"):
        cluspr.plan(diamond(), f"{tmp_path}/mine.py:mine")


def test_progress_is_reported_for_algorithms_that_report_none(tmp_path, monkeypatch, caplog):
    (tmp_path / "slow.py").write_text(SLOW)
    caplog.set_level("INFO", "cluspr.progress")
    monkeypatch.setattr(progress, "_FIRST_AFTER_S", 0.01)
    cluspr.plan(diamond(flow("f", chain=()), flow("g", chain=())), f"{tmp_path}/slow.py:offline")
    cluspr.simulate(diamond(flow("f", arrival_s=0), flow("g", arrival_s=1)), f"{tmp_path}/slow.py:Online")
    for step in ("still searching", "routing flows, 50% done", "deciding on flows, 50% done"):
        assert step in caplog.text


def test_an_online_plug_in_gets_the_prices_that_it_names(tmp_path):
    (tmp_path / "priced.py").write_text(
        "class Priced:\n"
        "    def __init__(self, server_price=0, **others):\n"
        "        self.slot_s = server_price + len(others)\n"
        "    def decide(self, flows, allocation): ...\n"
    )
    scenario = replace(diamond(flow(arrival_s=0)), prices=cluspr.Prices(1, 1, 7))
    assert cluspr.simulate(scenario, f"{tmp_path}/priced.py:Priced").details == {"slot_s": 7}
    assert cluspr.simulate(scenario, f"{tmp_path}/priced.py:Priced", server_price=2).details == {"slot_s": 2}
