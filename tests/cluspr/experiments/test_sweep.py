import os
import shutil
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from cluspr.errors import ClusprError, InputError
from cluspr.experiments.runs.presets import Workload
from cluspr.experiments.runs.store import Store, code_fingerprint
from cluspr.experiments.runs.sweep import sweep
from cluspr.experiments.runs.trials import Outcome, Trial, run_trial
from cluspr.sweeps.running import cluster as cluster_module
from cluspr.sweeps.running import store as store_module
from cluspr.sweeps.running import workers as workers_module
from scripts.rigs.sweeping import Cluster, wait_until

TRIALS = [
    Trial(workload, algorithm, seed, options)
    for seed in (0, 1)
    for workload, algorithm, options in (
        (Workload(60), "cluspr", (("k", 2),)),
        (Workload(60), "e2", ()),
        (Workload(10, setup="nine-node"), "ilp", ()),
        (Workload(120, online=True), "icluspr", (("alpha", 0.2),)),
    )
]


@pytest.fixture(scope="module")
def expected():
    return {trial: run_trial(trial) for trial in TRIALS}


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "trials")


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask"), workers=1) as cluster:
        yield cluster.address


def test_local_processes_run_only_what_is_missing(store, expected):
    kept = {trial: replace(expected[trial], elapsed_s=-1) for trial in TRIALS[:3]}
    for trial, outcome in kept.items():
        store.save(trial, outcome)
    steps = []
    outcomes = sweep(TRIALS + TRIALS[-1:], store, jobs=2, progress=lambda *step: steps.append(step))
    assert list(outcomes.items()) == list(expected.items())
    assert [trial for trial, outcome in outcomes.items() if outcome.elapsed_s == -1] == list(kept)
    assert steps == [(done, 8) for done in range(3, 9)]
    assert {trial: store.load(trial) for trial in TRIALS} == expected


def test_a_dask_cluster_gives_the_same_results(store, expected, scheduler, monkeypatch):
    monkeypatch.delattr(workers_module._Local, "submit")
    assert list(sweep(TRIALS, store, scheduler=scheduler).items()) == list(expected.items())
    assert {trial: store.load(trial) for trial in TRIALS} == expected


def test_workers_with_other_code_are_refused(store, scheduler):
    store.code = "another release"
    with pytest.raises(ClusprError, match="another version of cluspr"):
        sweep(TRIALS[:1], store, scheduler=scheduler)
    assert not list(store.folder.iterdir())


def test_a_scheduler_that_is_not_there_is_reported(store, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with pytest.raises(ClusprError, match="no Dask scheduler answers"):
            sweep(TRIALS, store, scheduler=f"tcp://127.0.0.1:{unanswered.getsockname()[1]}")
    for address in ("tcp://127.0.0.1:port", "nonsense://127.0.0.1:1", ""):
        with pytest.raises(InputError, match="no Dask scheduler address"):
            sweep(TRIALS, store, scheduler=address)


def test_a_failed_trial_is_named_and_earlier_ones_are_kept(store, expected):
    before = psutil.Process().children()
    with pytest.raises(ClusprError, match=r"cluspr k=0 on 60 flows \(plain, seed 0\) failed: .*k"):
        sweep([TRIALS[1], replace(TRIALS[0], options=(("k", 0),))], store, jobs=1)
    assert store.load(TRIALS[1]) == expected[TRIALS[1]]
    assert psutil.Process().children() == before


def test_results_of_other_settings_or_other_code_are_never_reused(store, expected):
    trial = TRIALS[0]
    store.save(trial, expected[trial])
    for change in ({"seed": 1}, {"algorithm": "e2"}, {"options": (("k", 3),)}, {"workload": Workload(60, (2, 2))}):
        assert store.load(replace(trial, **change)) is None
    assert store.load(trial) == expected[trial]
    store.code = "another release"
    assert store.load(trial) is None


def test_the_fingerprint_follows_the_algorithms_and_not_the_page(tmp_path, monkeypatch):
    copy = tmp_path / "cluspr"
    shutil.copytree(Path(store_module.__file__).parents[2], copy, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(store_module, "_PACKAGE", copy)

    def changed_by(name):
        before = code_fingerprint.__wrapped__()
        (copy / name).write_text("# edited\n")
        return code_fingerprint.__wrapped__() != before

    assert all(
        map(changed_by, ("algorithms/routing.py", "workloads.py", "experiments/runs/trials.py", "sweeps/trials.py"))
    )
    assert not changed_by("experiments/output/page.py")


def test_a_trial_that_an_earlier_release_stored_is_found_for_the_same_code(store):
    (store.folder / "8b9361b281f367a1f70a3f1f.json").write_text(
        '{"version": 1, "code": "0123456789abcdef", "trial": {"workload": {"flows": 60, "chain_length": [2, 4], '
        '"online": false, "setup": "plain"}, "algorithm": "cluspr", "seed": 0, "options": [["k", 2]]}, "checksum":'
        ' "6506ccbc18e58d5fbcef49f8", "outcome": {"measures": {"met_percent": 50.0}, "flows": [["f0", 9.0, 6.0]], '
        '"instances": [["nat", "e", 5.0]], "timeline": [[1, 1]], "elapsed_s": 0.5}}'
    )
    store.code = "0123456789abcdef"
    outcome = Outcome({"met_percent": 50.0}, [("f0", 9.0, 6.0)], [("nat", "e", 5.0)], [(1, 1)], 0.5)
    assert sweep(TRIALS[:1], store) == {TRIALS[0]: outcome}


@pytest.mark.parametrize(
    "damage",
    [lambda text: text[:200], lambda text: "[]", lambda text: text.replace('"met_percent": ', '"met_percent": -')],
)
def test_a_damaged_file_is_reported_and_not_used(store, expected, damage, caplog):
    store.save(TRIALS[0], expected[TRIALS[0]])
    (path,) = store.folder.iterdir()
    path.write_text(damage(path.read_text()))
    assert store.load(TRIALS[0]) is None
    assert "is damaged" in caplog.text


@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_an_interrupted_command_keeps_its_trials_and_leaves_no_worker(tmp_path, how):
    command = [sys.executable, "-c", "from cluspr.commands import main; main()", "reproduce", "--out", tmp_path]
    command += ["--only", "balancing", "--seeds", "100", "--jobs", "1"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A shell's background jobs ignore it.
    ) as process:
        try:
            wait_until(lambda: list(tmp_path.glob("trials/*.json")))
            if how == "ctrl-c":
                os.killpg(process.pid, signal.SIGINT)
                process.wait(timeout=120)
        finally:
            process.kill()
        # The workers hold this pipe too, so it ends only when they have gone.
        _, said = process.communicate(timeout=120)
    assert list(tmp_path.glob("trials/*.json"))
    if how == "ctrl-c":
        assert process.returncode == 1
        assert "the same command resumes" in said
        assert "Traceback" not in said
