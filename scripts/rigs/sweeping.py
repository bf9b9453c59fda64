"""What the checks and the tests of sweeps share: a Dask cluster on loopback, and single runs to compare rows with."""

import csv
import json
import os
import subprocess
import sys
import time
from dataclasses import asdict
from pathlib import Path

import cluspr
from cluspr.algorithms import is_online, takes_option


def wait_until(condition, limit_s=300):
    deadline = time.monotonic() + limit_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


class Cluster:
    """A real scheduler and workers, each a process in a folder of its own.

    With `hidden`, which needs root, the workers see that folder as empty, as those of another machine would.
    """

    def __init__(self, folder, workers=2, hidden=None):
        self._folder, self._count, self._hidden, self._processes = Path(folder), workers, hidden, []

    def __enter__(self):
        found = self._folder / "scheduler.json"
        try:
            self._start("scheduler", ["scheduler", "--port", "0", "--idle-timeout", "900"])
            worker = ["worker", "--no-nanny", "--nthreads", "1", "--death-timeout", "300", "--local-directory", "."]
            self.workers = [self._start(f"worker-{number}", worker) for number in range(self._count)]
            wait_until(lambda: found.exists() and found.read_text().rstrip().endswith("\n}"))
            wait_until(lambda: (self._folder / "log").read_text().count("Registered to") == self._count)
        except BaseException:
            self.__exit__()
            raise
        self.address = json.loads(found.read_text())["address"]
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()

    def _start(self, name, role):
        (self._folder / name).mkdir(parents=True)
        command = [sys.executable, "-m", "dask", *role, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", self._folder / "scheduler.json"]
        if self._hidden:
            command = ["unshare", "-m", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', self._hidden, *command]
        with (self._folder / "log").open("a") as log:
            environment = os.environ | {"PYTHONPATH": str(Path(cluspr.__file__).parents[1])}
            self._processes.append(subprocess.Popen(command, cwd=self._folder / name, stderr=log, env=environment))
        return self._processes[-1]


def single_run(source, algorithm, seed, options=None, **inputs):
    """The figures that the public functions give, with no sweep."""
    scenario, options = cluspr.load_scenario(source, seed=seed, **inputs), dict(options or {})
    options |= {"seed": seed} if takes_option(algorithm, "seed") else {}
    plan = (cluspr.simulate if is_online(algorithm) else cluspr.plan)(scenario, algorithm, **options)
    assert not cluspr.check_plan(scenario, plan)
    return asdict(cluspr.evaluate(scenario, plan)) | asdict(cluspr.usage(scenario, plan))


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def stored(out):
    """How many trials a sweep has finished."""
    journal = Path(out, "finished", "trials.jsonl")
    return journal.read_bytes().count(b"\n") if journal.exists() else 0
