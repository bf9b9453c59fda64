"""Keeps one process running for each NF instance that the controller wants, and tells it which do run.

The testbed asks and the controller answers, so the privileged side has no port that takes orders.
"""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from cluspr.client import Client
from cluspr.errors import ClusprError, InputError, unknown
from cluspr.model import Instance
from emulation.network.hosts import INTERFACE, TestbedHost
from emulation.nfs.process import NFProcess
from nf_containers.runtime.catalogue import nf_names

_Key = tuple[int, int]  # an instance's number, and which attempt to run it this is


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
        rate_scale: float,
        configs: Mapping[str, Path],
        directory: Path,
        dilation: float = 1.0,
    ) -> None:
        self._client, self._hosts, self._configs = client, hosts, configs
        self._rate_factor, self._dilation = rate_scale / dilation, dilation
        self._directory = directory
        self.log_directory = directory / "logs"
        self.log_directory.mkdir()
        self._running: dict[_Key, RunningInstance] = {}
        self._refused: dict[_Key, str] = {}
        self._stopped: list[RunningInstance] = []
        self._lock = threading.RLock()
        self._changed, self._closing = threading.Event(), threading.Event()

    @contextmanager
    def following_controller(self) -> Iterator[None]:
        for job in self._follow, self._report:
            threading.Thread(target=job, name="instances", daemon=True).start()
        try:
            yield
        finally:
            self._closing.set()
            self._changed.set()
            with self._lock:
                for running in self._running.values():
                    running.nf.process.kill()
                for running in self._running.values():
                    running.nf.close()

    def running(self) -> list[RunningInstance]:
        return list(self._running.copy().values())

    def find(self, instance_id: str) -> RunningInstance:
        by_id = {running.instance.id: running for running in self.running()}
        if instance_id not in by_id:
            raise InputError(unknown("instance", instance_id, by_id))
        return by_id[instance_id]

    def kill(self, instance_id: str) -> None:
        """SIGKILL its process. The controller learns of it as it would of any crash."""
        self.find(instance_id).nf.process.kill()

    def with_stats(self) -> list[RunningInstance]:
        """Every instance that has run, stopped ones too, with its `nf.stats` up to date."""
        with self._lock:
            _refresh_stats(self.running())
            return self._stopped + self.running()

    def forget_all(self) -> None:
        """For when the controller has forgotten its flows, whose numbers will now be used again."""
        with self._lock:
            self._reconcile([])
            self._stopped.clear()
            for log in self.log_directory.iterdir():
                log.unlink()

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
        wanted = {(int(entry["number"]), int(entry["attempt"])): entry for entry in instances}
        surplus = [self._running.pop(key) for key in self._running.keys() - wanted.keys()]
        _refresh_stats(surplus)
        for running in surplus:
            running.nf.close()
        self._stopped += surplus
        self._refused = {key: reason for key, reason in self._refused.items() if key in wanted}
        for key, entry in wanted.items():
            if key not in self._running and key not in self._refused and not self._closing.is_set():
                try:
                    self._running[key] = self._start(entry)
                except (ValueError, OSError) as error:
                    self._refused[key] = str(error)
                    self._changed.set()

    def _start(self, entry: dict[str, Any]) -> RunningInstance:
        # Only a known name and numbers reach the command line.
        instance, number = Instance(str(entry["id"]), entry["type"], entry["node"]), int(entry["number"])
        if instance.type not in nf_names():
            raise InputError(unknown("NF type", instance.type, nf_names()))
        if instance.node not in self._hosts:
            raise InputError(f"{instance.node} has no NF host")
        log = self.log_directory / f"{quote(instance.id, safe='')[:200]}.jsonl"
        arguments = [instance.type, f"--interface={INTERFACE}", f"--number={number}", f"--log={log}"]
        arguments += [f"--rate-mbps={float(entry['rate_mbps']) * self._rate_factor}"]
        arguments += [f"--delay-ms={float(entry['delay_ms']) * self._dilation}"]
        if instance.type in self._configs:
            arguments.append(f"--config={self._configs[instance.type]}")
        errors = self._directory / f"nf-{number}.log"
        nf = NFProcess(self._hosts[instance.node].namespace, arguments, errors, self._changed.set)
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
            states = {key: (each.nf.state, each.nf.reason) for key, each in running.items()}
            states |= {key: ("failed", reason) for key, reason in self._refused.copy().items()}
            with suppress(ClusprError):
                self._client.report_instances(
                    {"number": number, "attempt": attempt, "state": state} | ({"reason": why[-2000:]} if why else {})
                    for (number, attempt), (state, why) in states.items()
                    if state != "starting"
                )
            self._changed.wait(max(0.0, next_check - time.monotonic()))


def _refresh_stats(instances: list[RunningInstance]) -> None:
    for running in instances:
        running.nf.request_stats()
    for running in instances:
        running.nf.await_stats()
