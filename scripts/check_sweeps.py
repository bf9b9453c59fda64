"""Checks of sweeps that take too long for the tests. docs/results/sweeps.md has their figures.

.venv/bin/python scripts/check_sweeps.py [rows] [dask] [overhead] [example]
    [live] [live-dask] [live-ctrl-c] [live-dask-ctrl-c]

With no name it runs all that it can: the live ones need root. As root, Dask's workers cannot see the user's folder.
"""

import argparse
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
from rigs.sweeping import Cluster, single_run, stored, table, wait_until

ROOT, BIN = Path(__file__).resolve().parents[1], Path(sys.executable).parent
IS_ROOT = os.geteuid() == 0

# The plug-in is nothing without the two modules beside it.
FILES = {
    "mine.py": "import order\nfrom on_path import OnPath\n\n\ndef mine(flows, allocation, seed):\n"
    "    OnPath().decide(order.shuffled(flows, seed), allocation)\n",
    "order.py": "import random\n\n\ndef shuffled(flows, seed):\n"
    "    return random.Random(seed).sample(flows, len(flows))\n",
    "small.yaml": "nodes: [{id: a, role: access}, {id: z, role: access}, {id: e, role: edge, cores: 5}]\n"
    "links: [[a, e, 20ms, 1Gbps], [e, z, 20ms, 1Gbps]]\n"
    "flows: {generate: 4, chain_length: 1, delay_factor: [2, 3]}\n",
}
ROWS = ["sweep", "as1221.json", "--algorithm=mine.py:mine", "--algorithm=icluspr", "--algorithm=e2,locality=false"]
ROWS += ["--vary=flows=60,120", "--seeds=6"]
ROWS_TRIALS = 36
LIVE = [
    "sweep",
    "small.yaml",
    "--algorithm=mine.py:mine",
    "--algorithm=icluspr",
    "--seeds=3",
    "--duration=1",
    "--dilation=4",
]
LIVE += ["--sender=builtin"]


@contextmanager
def started(program, *arguments):
    """In a process group of its own, like a shell's job."""
    with (
        open("log", "w") as log,
        subprocess.Popen([BIN / program, *map(str, arguments)], stdout=log, stderr=log, process_group=0) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def finish(process):
    assert process.wait() == 0, Path("log").read_text()


def run(program, *arguments):
    with started(program, *arguments) as process:
        finish(process)


def half_way(process, out, trials=ROWS_TRIALS):
    wait_until(lambda: stored(out) >= trials // 2 or process.poll() is not None, 900)
    assert stored(out) < trials and process.poll() is None, f"it was not caught half way:\n{Path('log').read_text()}"


def descendants(process):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(process.pid).children(recursive=True)
    return []


def command_line(process):
    with suppress(psutil.Error):
        return " ".join(process.cmdline())
    return ""


def await_end(processes):
    """A zombie has no command line."""
    wait_until(lambda: not any(each.is_running() and command_line(each) for each in processes), 30)


@cache
def alone(label, seed, flows):
    options = {"locality": False} if label.startswith("e2") else {}
    figures = single_run("as1221.json", label.split(",")[0], seed, options, flows=flows)
    return {name: "" if value is None else float(value) for name, value in figures.items()}


def compare_rows(out, how):
    rows = table(Path(out, "runs.csv"))
    assert len({(row["algorithm"], row["seed"], row["flows"]) for row in rows}) == len(rows) == ROWS_TRIALS
    for row in rows:
        expected = alone(row["algorithm"], int(row["seed"]), int(row["flows"]))
        assert {name: row[name] and float(row[name]) for name in expected} == expected, row
    assert stored(out) == ROWS_TRIALS, "a finished trial ran again"
    print(f"{how}: all {len(rows)} rows equal single runs, in {len(expected)} metrics", flush=True)


def kill_command(out, *options, cluster=None):
    with started("cluspr", *ROWS, f"--out={out}", *options) as process:
        half_way(process, out)
        family = [each for parent in (process, *(cluster.workers if cluster else ())) for each in descendants(parent)]
        process.kill()
    await_end([] if cluster else family)  # Those on a cluster that are idle stay for a minute.


def rows(_):
    kill_command("killed")
    run("cluspr", *ROWS, "--out=killed")
    compare_rows("killed", "Local, with the command killed half way and run again")
    with started("cluspr", *ROWS, "--out=local") as process:
        half_way(process, "local")
        workers = [each for each in descendants(process) if "serve" in command_line(each)]
        assert workers
        for worker in workers:
            worker.kill()
        finish(process)
    compare_rows("local", f"Local, with its {len(workers)} worker processes killed half way")


@contextmanager
def two_workers():
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(folder, 2, hidden=os.getcwd() if IS_ROOT else None) as cluster,
    ):
        yield cluster


def dask(_):
    with two_workers() as cluster:
        scheduler = f"--scheduler={cluster.address}"
        kill_command("dask-killed", scheduler, cluster=cluster)
        run("cluspr", *ROWS, "--out=dask-killed", scheduler)
        compare_rows("dask-killed", "Dask, with the command killed half way and run again")
        with started("cluspr", *ROWS, "--out=dask", scheduler) as process:
            half_way(process, "dask")
            family = descendants(cluster.workers[0])
            cluster.workers[0].kill()
            finish(process)
        await_end(family)
        compare_rows("dask", "Dask, with a worker killed half way")


def measured(*arguments):
    """A command's processor time and wall time in s, with its workers, and the most MB that one process held."""
    began_s = time.monotonic()
    with started("cluspr", *arguments) as process:
        _, status, used = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        finish(process)
    return used.ru_utime + used.ru_stime, time.monotonic() - began_s, used.ru_maxrss / 1024


def overhead(options):
    scenario, sizes = ROOT / "examples" / "five-nodes.yaml", (4, 5)

    def sweep(trials):
        flows = f"--vary=flows={','.join(map(str, sizes))}"
        return measured("sweep", scenario, "--algorithm=e2", flows, f"--seeds={trials // 2}", f"--out=tiny-{trials}")

    _, _, few_mb = sweep(options.trials // 10)
    cpu_s, wall_s, many_mb = sweep(options.trials)
    single_run(scenario, "e2", 0, flows=1)
    began_s = time.process_time()
    for seed in range(options.trials // 2):
        for flows in sizes:
            single_run(scenario, "e2", seed, flows=flows)
    trials_s = time.process_time() - began_s
    assert {row["status"] for row in table(f"tiny-{options.trials}/runs.csv")} == {"ok"}
    print(
        f"{options.trials:,} trials in a loop: {trials_s:.1f} s of processor time. As a sweep, from start to plots: "
        f"{cpu_s:.1f} s ({cpu_s / trials_s - 1:+.0%}), and {wall_s:.1f} s on the clock. "
        f"Its largest process held {many_mb:.0f} MB, and {few_mb:.0f} MB for a tenth of the trials.",
        flush=True,
    )
    assert cpu_s <= 1.2 * trials_s, "the sweep costs over a fifth more than its trials"
    assert many_mb <= 1.2 * few_mb, "memory grows with the trials"


def example(options):
    cpu_s, wall_s, _ = measured("sweep", ROOT / "examples" / "sweep.yaml", "--out=example")
    print(Path("log").read_text().rpartition("150/150")[2].strip())
    assert [row["status"] for row in table("example/runs.csv")] == ["ok"] * 150
    assert Path("example/plots/met.pdf").exists()
    print(f"The example: {cpu_s:.0f} s of processor time, and {wall_s:.0f} s on the clock", flush=True)
    assert wall_s <= 180, "the example took over three minutes"


def check_live_rows(out, how):
    rows = table(Path(out, "runs.csv"))
    assert len(rows) == 6 and {row["status"] for row in rows} <= {"ok", "untrustworthy"}
    kept = [row for row in rows if row["status"] == "ok"]
    assert len({row["algorithm"] for row in kept}) == 2
    for row in kept:
        expected = single_run("small.yaml", row["algorithm"], int(row["seed"]))
        assert all(abs(float(row[name]) - expected[name]) < 1e-9 for name in ("met", "instances", "admitted_mbps")), row
        assert float(row["planned_delay_ms"]) == 40 < float(row["measured_delay_ms"]) < 65, row
    errors_ms = [float(row["median_error_ms"]) for row in kept]
    print(
        f"{how}: {len(kept)} of 6 trials trustworthy, after {sum(int(row['attempts']) for row in kept)} attempts. "
        f"Measured less planned delay: {min(errors_ms):.2f} to {max(errors_ms):.2f} ms. "
        f"Most lost: {max(float(row['loss_share']) for row in kept):.1%}",
        flush=True,
    )


def controllers(parents):
    """One for each testbed that is up."""
    return [each for parent in parents for each in descendants(parent) if "controller.manager" in command_line(each)]


def interrupt(process, out, parents):
    """Ctrl-C, once a trial is done and the next one's testbed is up."""
    wait_until(lambda: (stored(out) and controllers(parents)) or process.poll() is not None, 900)
    family, done = [each for parent in parents for each in descendants(parent)], stored(out)
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(60) == 1 and "the same command resumes" in Path("log").read_text(), Path("log").read_text()
    await_end(family)
    assert done <= stored(out) < 6


def live(_):
    run("cluspr-testbed", *LIVE, "--out=live")
    check_live_rows("live", "Live")


def ctrl_c(_):
    with started("cluspr-testbed", *LIVE, "--out=ctrl-c") as process:
        interrupt(process, "ctrl-c", [process])
    print("Live, Ctrl-C: what was done is kept, and no process is left", flush=True)


def ctrl_c_dask(_):
    with (
        two_workers() as cluster,
        started("cluspr-testbed", *LIVE, "--out=ctrl-c-dask", f"--scheduler={cluster.address}") as process,
    ):
        interrupt(process, "ctrl-c-dask", cluster.workers)
        wait_until(lambda: not any(map(descendants, cluster.workers)), 30)
    print("Live through Dask, Ctrl-C: what was done is kept, and the workers have no process left", flush=True)


def live_dask(_):
    with two_workers() as cluster:
        arguments = (*LIVE, "--out=live-dask", f"--scheduler={cluster.address}")
        busy = set()
        with started("cluspr-testbed", *arguments) as process:
            while process.poll() is None:
                up = [worker.pid for worker in cluster.workers if controllers([worker])]
                # A testbed lives for seconds, so two that only follow each other are not both there at a second look.
                assert len(up) < 2 or not all(controllers([worker]) for worker in cluster.workers), "two at once"
                busy.update(up)
                time.sleep(0.5)
            finish(process)
        assert len(busy) == 2 and not any(map(descendants, cluster.workers))
    check_live_rows("live-dask", "Live on two Dask workers of one machine, one testbed at a time")


PARTS = {"rows": rows, "dask": dask, "overhead": overhead, "example": example}
PARTS |= {"live": live, "live-dask": live_dask, "live-ctrl-c": ctrl_c, "live-dask-ctrl-c": ctrl_c_dask}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--trials", type=int, default=10_000, help="for overhead")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in this new folder, and leave the results there")
    options = parser.parse_args()
    for name in set(options.parts) - PARTS.keys():
        parser.error(f"no part is named {name}; choose from {', '.join(PARTS)}")
    logging.getLogger("cluspr").setLevel(logging.ERROR)  # or each single run would repeat its scenario's notes
    for number in (signal.SIGINT, signal.SIGTERM):  # Either ends what we started. Background jobs ignore the first.
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        if options.keep:
            options.keep.mkdir(parents=True)
        os.chdir(options.keep or folder)
        for name, text in FILES.items():
            Path(name).write_text(text)
        shutil.copy(ROOT / "examples" / "on_path.py", ".")
        Path("as1221.json").write_bytes(subprocess.check_output([BIN / "cluspr", "topology", "as1221", "--json"]))
        for name in options.parts or [name for name in PARTS if IS_ROOT or "live" not in name]:
            PARTS[name](options)


if __name__ == "__main__":
    main()
