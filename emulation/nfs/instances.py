"""Keeps one process running for each NF instance that the controller wants, and tells it which do run.

The testbed asks and the controller answers, so the privileged side has no port that takes orders.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cluspr.client import Client
from cluspr.clock import Clock
from cluspr.errors import ClusprError, InputError, unknown
from cluspr.model import Instance
from emulation.network.hosts import INTERFACE, TestbedHost
from emulation.nfs.launcher import Launcher
from emulation.nfs.process import NFProcess
from emulation.nfs.state_folder import StateFolder
from nf_containers.runtime.catalogue import nf_names

_Key = tuple[int, int]  # an instance's number, and which attempt to run it this is

MAX_STOPPED = 4096  # instances whose last stats are kept
_SWEEP_INTERVAL_S = 20
_STATS_TIMEOUT_S, _LAST_WORDS_S = 5, 0.2


@dataclass(frozen=True, slots=True)
class RunningInstance:
    instance: Instance
    number: int
    nf: NFProcess


class Instances:
    def __init__(
        self,
        client: Client,
        hosts: Mapping[str, TestbedHost],
        clock: Clock,
        configs: Mapping[str, Path],
        directory: Path,
    ) -> None:
        self._client, self._hosts, self._clock, self._configs = client, hosts, clock, configs
        self._directory = directory
        self.log_directory = directory / "logs"
        self.log_directory.mkdir()
        self.more_arguments: Callable[[str], list[str]] = lambda _: []  # for an instance of a type
        self._running: dict[_Key, RunningInstance] = {}
        self._refused: dict[_Key, str] = {}
        self._stopped: deque[RunningInstance] = deque(maxlen=MAX_STOPPED)
        self._wanted: dict[_Key, dict[str, Any]] = {}
        self._strict_users = 0
        self._lock = threading.RLock()
        self._changed, self._closing = threading.Event(), threading.Event()

    @contextmanager
    def following_controller(self) -> Iterator[None]:
        self._state = StateFolder(self._directory / "nf-state")
        with closing(self._state):
            self._launcher = Launcher(self._directory / "nf-launcher.log", self._state.descriptor)
            for job in self._follow, self._report, self._sweep:
                threading.Thread(target=job, name="instances", daemon=True).start()
            try:
                yield
            finally:
                self._closing.set()
                self._changed.set()
                with self._lock:
                    _close([*self._running.values(), *self._stopped])
                    self._launcher.close()

    def running(self) -> list[RunningInstance]:
        return list(self._running.copy().values())

    def find(self, instance_id: str) -> RunningInstance:
        by_id = {running.instance.id: running for running in self.running()}
        if instance_id not in by_id:
            raise InputError(unknown("instance", instance_id, by_id))
        return by_id[instance_id]

    def id_for(self, name: str) -> str:
        """A running instance's id. A type stands for its instance with the most flows."""
        running, wanted = self._running.copy(), self._wanted
        flows = {each.instance.id: len(wanted.get(key, {}).get("flows", ())) for key, each in running.items()}
        of_type = sorted(each.instance.id for each in running.values() if each.instance.type == name)
        return max(of_type, key=flows.__getitem__) if of_type and name not in flows else self.find(name).instance.id

    def log_of(self, instance_id: str) -> Path:
        return self.log_directory / f"{quote(instance_id, safe='')[:200]}.jsonl"

    def kill(self, instance_id: str) -> None:
        """SIGKILL its process. The controller learns of it as it would of any crash."""
        running = self.find(instance_id)
        with self._lock:
            _refresh_stats([running], _LAST_WORDS_S)
        if "crash" in running.nf.operations:  # Of a tap, only the program dies.
            running.nf.call("crash")
        else:
            running.nf.process.kill()

    @contextmanager
    def without_bursts(self) -> Iterator[None]:
        """Without their burst allowance, instances queue as a single server does. That suits irregular traffic."""
        self._count_strict_users(1)
        try:
            yield
        finally:
            self._count_strict_users(-1)

    def _count_strict_users(self, change: int) -> None:
        with self._lock:
            self._strict_users += change
            self._book()
            _refresh_stats(self.running())  # Their answers show that they have read it.

    def with_stats(self) -> list[RunningInstance]:
        """The instances that have run, stopped ones too, each with its `nf.stats` up to date."""
        with self._lock:
            _refresh_stats(self.running())
            return [*self._stopped, *self.running()]

    def forget_all(self, clock: Clock) -> None:
        """For when the controller has forgotten its flows, whose numbers will now be used again."""
        with self._lock:
            self._clock = clock
            self._reconcile([])
            _close(list(self._stopped))
            self._stopped.clear()
            self._state.forget(self._state.flows())
            for log in self.log_directory.iterdir():
                log.unlink()

    def forget_removed_flows(self) -> set[int]:
        """Delete their NF state, and return their numbers. A flow with no instance may only be awaiting a repair."""
        booked = {int(number) for entry in self._wanted.values() for number in entry.get("flows", ())}
        if removed := self._state.flows() - booked:
            removed -= {flow["number"] for flow in self._client.flows()["flows"]}
            with self._lock:
                if not self._closing.is_set():
                    self._state.forget(removed)
        return removed

    def _follow(self) -> None:
        revision = None
        while not self._closing.is_set():
            try:
                wanted = self._client.instances(after=revision, wait_s=5)
            except ClusprError:
                # Instances outlive the controller: it may be restarting.
                revision = None
                self._closing.wait(0.1)
                continue
            revision = wanted["revision"]
            with self._lock:
                if not self._closing.is_set():
                    self._reconcile(wanted["instances"])

    def _reconcile(self, instances: list[dict[str, Any]]) -> None:
        wanted = self._wanted = {(int(entry["number"]), int(entry["attempt"])): entry for entry in instances}
        # Two processes with one number would each take its frames. Others stop last, so that no new flow waits.
        numbers = {number for number, _ in wanted}
        self._stop([key for key in self._running.keys() - wanted.keys() if key[0] in numbers])
        self._refused = {key: reason for key, reason in self._refused.items() if key in wanted}
        for key, entry in wanted.items():
            if key not in self._running and key not in self._refused and not self._closing.is_set():
                try:
                    self._running[key] = self._start(entry)
                except (ValueError, OSError) as error:
                    self._refused[key] = str(error)
                    self._changed.set()
        self._book()
        self._stop(list(self._running.keys() - wanted.keys()))

    def _stop(self, keys: list[_Key]) -> None:
        _refresh_stats([self._running[key] for key in keys])
        for key in keys:
            self._stopped.append(self._running.pop(key))
            self._stopped[-1].nf.process.kill()

    def _book(self) -> None:
        for key in self._running.keys() & self._wanted.keys():
            flows, priorities = (self._wanted[key].get(name, {}) for name in ("flows", "priorities"))
            rates_mbps = {number: self._clock.wall_mbps(rate_mbps) for number, rate_mbps in flows.items()}
            self._running[key].nf.book(rates_mbps, priorities, bursts=not self._strict_users)

    def _start(self, entry: dict[str, Any]) -> RunningInstance:
        # Only a known name and numbers reach the command line.
        instance, number = Instance(str(entry["id"]), entry["type"], entry["node"]), int(entry["number"])
        if instance.type not in (names := nf_names()):
            raise InputError(unknown("NF type", instance.type, names))
        if instance.node not in self._hosts:
            raise InputError(f"{instance.node} has no NF host")
        log, clock = self.log_of(instance.id), self._clock
        arguments = [instance.type, f"--interface={INTERFACE}", f"--number={number}", f"--log={log}"]
        arguments += [f"--rate-mbps={clock.wall_mbps(float(entry['rate_mbps']))}"]
        arguments += [f"--delay-ms={clock.wall_delay(float(entry['delay_ms']))}"]
        arguments += [f"--dilation={clock.dilation}", f"--state={self._state.path}"]
        arguments += self.more_arguments(instance.type)
        if instance.type in self._configs:
            arguments.append(f"--config={self._configs[instance.type]}")
        errors = self._directory / f"nf-{number}-{int(entry['attempt'])}.log"
        nf = NFProcess(
            self._launcher.launch, self._hosts[instance.node].namespace, arguments, errors, self._changed.set
        )
        return RunningInstance(instance, number, nf)

    def _report(self) -> None:
        next_check = 0.0
        while not self._closing.is_set():
            self._changed.clear()
            running = self._running.copy()
            if time.monotonic() >= next_check:
                next_check = time.monotonic() + 1
                for each in running.values():
                    each.nf.check_health()
            states = {key: self._status(each.nf) for key, each in running.items()}
            states |= {key: _failed(reason) for key, reason in self._refused.copy().items()}
            with suppress(ClusprError):
                self._client.report_instances(
                    {"number": number, "attempt": attempt, **status}
                    for (number, attempt), status in states.items()
                    if status["state"] != "starting"
                )
            self._changed.wait(max(0.0, next_check - time.monotonic()))

    def _status(self, nf: NFProcess) -> dict[str, Any]:
        def unscaled(part: dict[str, Any]) -> dict[str, Any]:
            return part | {"offered_mbps": round(self._clock.scenario_mbps(part["offered_mbps"]), 6)}

        if (state := nf.state) == "failed":
            return _failed(nf.reason)
        status: dict[str, Any] = {"state": state, **nf.troubles}
        if overload := status.get("overload"):
            status["overload"] = unscaled(overload) | {"culprits": list(map(unscaled, overload["culprits"]))}
        return status

    def _sweep(self) -> None:
        while not self._closing.wait(_SWEEP_INTERVAL_S):
            with suppress(ClusprError, OSError):
                self.forget_removed_flows()


def _failed(reason: str) -> dict[str, Any]:
    return {"state": "failed", "reason": reason[-2000:]}


def _close(instances: list[RunningInstance]) -> None:
    for running in instances:
        running.nf.process.kill()
    for running in instances:
        running.nf.close()


def _refresh_stats(instances: list[RunningInstance], timeout_s: float = _STATS_TIMEOUT_S) -> None:
    for running in instances:
        running.nf.request_stats()
    for running in instances:
        running.nf.await_stats(timeout_s)
