import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from cluspr import ClusprError
from cluspr.sweeps import sweep
from cluspr.sweeps.running.store import Journal
from scripts.rigs.sweeping import Cluster, single_run, stored, wait_until

# It keeps state in its module, reads a file as it loads, and imports one helper at the top and one as it runs.
MINE = """
from pathlib import Path
import helper
LEFT = [int(Path(__file__).with_name("count.txt").read_text())]
def mine(flows, allocation, extra=0):
    from parts.late import MORE
    for _ in range(helper.COUNT + MORE + extra + LEFT.pop()):
        allocation.open("nat", "e")
"""
FAULTY = """
import ctypes, os, re, subprocess, sys, time
def faulty(flows, allocation, seed, how):
    if seed == 0:
        return
    if how == "raise":
        {}["nothing"]
    if how == "segfault":
        ctypes.string_at(0)
    if how == "exit":
        sys.exit(4)
    if how == "vanish":
        os._exit(0)
    if how == "invalid":
        allocation.open("nat", "e")
        object.__setattr__(next(iter(allocation.instances.values())), "node", "a")
    if how == "hang":
        child = subprocess.Popen(["sleep", "300"])
        open(os.environ["PIDS"], "w").write(f"{os.getpid()} {child.pid}\\n")
        sum(range(10**11))
    if how == "killed once" and not os.path.exists("killed"):
        open("killed", "w").close()
        os.kill(os.getpid(), 9)
"""


def write_plugin(folder, count):
    (folder / "parts").mkdir(parents=True)
    files = {"mine.py": MINE, "helper.py": f"COUNT = {count}", "parts/late.py": "MORE = 0", "count.txt": "1"}
    for name, text in files.items():
        (folder / name).write_text(text)


def have_gone(pids_file):
    def is_gone(pid):
        try:
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, pids_file.read_text().split()))


@pytest.fixture
def pids(folder, monkeypatch):
    (folder / "faulty.py").write_text(FAULTY)
    monkeypatch.setenv("PIDS", str(folder / "pids"))
    return folder / "pids"


def test_rows_are_those_of_single_runs_and_only_changed_code_runs_again(folder, no_plots):
    write_plugin(folder / "one", 1)
    write_plugin(folder / "two", 2)
    names = ["one/mine.py:mine", "two/mine.py:mine", "e2", "e2,locality=false"]

    def run():
        steps = []
        vary = {"flows": [5, 30], "extra": [0, 1]}
        found = sweep("net.yaml", names, vary=vary, seeds=3, out="out", jobs=1, progress=lambda *at: steps.append(at))
        return found.rows, steps[0]

    def instances(rows, name):
        return {row["instances"] - row["extra"] for row in rows if row["algorithm"] == name}

    rows, first_step = run()
    assert (len(rows), first_step) == (48, (0, 36))  # E2 has no `extra`, and runs once for both values.
    assert (instances(rows, names[0]), instances(rows, names[1])) == ({2}, {3})
    for row in rows[24:]:
        alone = single_run("net.yaml", "e2", row["seed"], {"locality": row["algorithm"] == "e2"}, flows=row["flows"])
        assert {name: row[name] for name in alone} == alone

    (folder / "one" / "unused.py").write_text("")
    (folder / "two" / "parts" / "late.py").write_text("MORE = 2")
    again, first_step = run()
    assert first_step == (24, 36) and instances(again, names[1]) == {5}
    assert again[:12] + again[24:] == rows[:12] + rows[24:]


def test_an_edit_during_a_sweep_counts_from_the_next_and_failures_wait_for_retry(folder, no_plots, monkeypatch):
    (folder / "lib").mkdir()
    monkeypatch.syspath_prepend(folder / "lib")
    Path("lib/reading.py").write_text(
        "def read(flows, allocation, seed, file):\n"
        "    for _ in range(int(open(file).read()) // seed):\n"
        "        allocation.open('nat', 'e')\n"
    )
    Path("count.txt").write_text("2")

    def run(**more):
        steps = []

        def edit(done, total):
            if not steps:  # The files have been read, and no trial has begun.
                Path("count.txt").write_text("4")
            steps.append(done)

        settings = {"settings": {"flows": 1}, "include": ["count.txt"], "seeds": 2, "out": "out", "jobs": 1}
        found = sweep("net.yaml", ["reading:read,file=count.txt"], progress=edit, **settings, **more)
        return steps[0], [row["instances"] or row["error"].partition(",")[0] for row in found]

    failed = str(folder / "lib" / "reading.py")
    assert [run(), run(), run(), run(retry=True)] == [
        (done, [failed, n]) for done, n in ((0, 2), (0, 4), (2, 4), (1, 4))
    ]


def test_each_way_to_fail_is_recorded_and_the_others_go_on(pids, no_plots):
    ways = ["raise", "segfault", "exit", "vanish", "invalid", "hang", "killed once"]
    found = sweep(
        "net.yaml", ["faulty.py:faulty"], vary={"how": ways}, settings={"flows": 3}, seeds=2, timeout_s=3, jobs=1
    )
    assert {row["status"] for row in found if row["seed"] == 0} == {"ok"}
    rows = {row["how"]: row for row in found if row["seed"] == 1}
    assert [row["status"] for row in rows.values()] == [*["crashed"] * 4, "invalid", "timeout", "ok"]
    for how, words in {
        "raise": "faulty.py, line 7: KeyError",
        "segfault": "faulty.py, line 9",
        "exit": "exit(4)",
        "vanish": "exited with status 0",
        "hang": "limit of 3 s",
    }.items():
        assert words in rows[how]["error"] and rows[how]["met"] is None
    counts = {row["how"]: (row["seeds"], row["left_out"]) for row in found.summary if row["metric"] == "met"}
    assert counts == dict.fromkeys(ways, (1, 1)) | {"killed once": (2, 0)}
    wait_until(lambda: have_gone(pids), 30)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_ended_command_keeps_its_trials_and_leaves_nothing_running(pids, number):
    command = [sys.executable, "-c", "from cluspr.commands import main; main()", "sweep", "net.yaml", "--flows=3"]
    command += ["--algorithm=faulty.py:faulty,how=hang", "--seeds=2", "--jobs=1"]
    reset = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731  A shell's background jobs ignore it.
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0, preexec_fn=reset) as process:
        try:
            wait_until(lambda: stored("sweep") and pids.exists() and pids.read_text())
            os.killpg(process.pid, number)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    wait_until(lambda: have_gone(pids), 30)
    assert stored("sweep") == 1 and "Traceback" not in said
    assert number == signal.SIGKILL or (process.returncode == 1 and "the same command resumes" in said)


def test_dask_workers_need_none_of_the_users_files(folder, tmp_path_factory):
    write_plugin(folder / "one", 1)

    def take_away(done, total):
        if not done:
            (folder / "one").rename(folder / "gone")
            (folder / "net.yaml").unlink()

    with Cluster(tmp_path_factory.mktemp("dask"), workers=1) as cluster:
        found = sweep(
            "net.yaml",
            ["one/mine.py:mine"],
            vary={"flows": [4]},
            seeds=3,
            scheduler=cluster.address,
            progress=take_away,
        )
        assert [row["instances"] for row in found] == [2, 2, 2]
        assert not psutil.Process(cluster.workers[0].pid).children()


def test_a_script_that_is_its_own_plugin_cannot_start_sweeps_without_end(folder):
    Path("both.py").write_text("from cluspr.sweeps import sweep\nsweep('net.yaml', ['both.py:f'])\n")
    with pytest.raises(ClusprError, match="__main__"):
        sweep("net.yaml", ["both.py:f"], settings={"flows": 1})


def test_a_journal_outlasts_half_a_line_and_a_damaged_one_and_has_one_writer(tmp_path, caplog):
    journal = Journal(tmp_path, "code")
    for trial in "abc":
        journal.put(trial, {"met": 0.25})
    with pytest.raises(ClusprError, match="another sweep"):
        Journal(tmp_path, "code")
    journal.close()
    file = tmp_path / Journal.FILE
    file.write_text(file.read_text().replace("0.25", "0.75", 1)[:-9])
    for expected in ([None, {"met": 0.25}, None], [None, {"met": 0.25}, 1]):
        journal = Journal(tmp_path, "code")
        assert list(map(journal.get, "abc")) == expected
        journal.put("c", 1)
        journal.close()
    assert "is damaged" in caplog.text
