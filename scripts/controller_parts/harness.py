"""Keeps flows sending on a testbed, counts what they lose, and prints each figure beside its target."""

import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import cycle

import cluspr
from cluspr.errors import ClusprError
from cluspr.formats import to_json
from cluspr.model import Flow
from emulation import Testbed
from scripts.rigs.observing import api

WATCHED_FLOWS = 30  # the workload of the testbed's default run
_IDLE_SRC_PORT = 65_000  # the testbed's own senders stay below it


@dataclass
class Losses:
    sent: int = 0
    lost: dict[str, int] = field(default_factory=dict)
    interval_s: dict[str, float] = field(default_factory=dict)

    def outside(self, flow_ids: Collection[str] = ()) -> int:
        return sum(count for name, count in self.lost.items() if name not in flow_ids)

    def longest_outage_ms(self, flow_ids: Collection[str]) -> float:
        return max(self.lost[name] * self.interval_s[name] for name in flow_ids) * 1000


class Benchmark:
    def __init__(self, testbed: Testbed, seed: int, trials: int, quiet_s: float) -> None:
        self.testbed, self.client, self.seed, self.trials = testbed, api(testbed), seed, trials
        self.quiet_s, self.missed = quiet_s, False
        self.watched = self.generate("watched", WATCHED_FLOWS)
        self._idle_ports = cycle(range(1024, _IDLE_SRC_PORT))

    def generate(self, name: str, count: int, chain_length: tuple[int, int] = (2, 4)) -> list[Flow]:
        self.seed += 1
        flows = cluspr.generate(self.testbed.scenario, flows=count, chain_length=chain_length, seed=self.seed).flows
        return [replace(flow, id=f"{name}-{flow.id}") for flow in flows]

    def start_afresh(self, flows: Sequence[Flow], **options: float) -> None:
        self.testbed.use_algorithm("icluspr", options)
        for flow in self.testbed.add_flows(flows) if flows else []:
            if flow.state != "active":
                raise ClusprError(f"{flow.id} is {flow.state}: {flow.reason}")

    def requests(self, flows: Sequence[Flow]) -> list[dict]:
        """The API's form of flows that send nothing. They go straight to the controller, so that only it is timed."""
        return [
            to_json(flow) | {"match": {"protocol": "udp", "src_port": _IDLE_SRC_PORT, "dst_port": port}}
            for flow, port in zip(flows, self._idle_ports, strict=False)
        ]

    def require_active(self, requests: Sequence[dict]) -> list[dict]:
        answers = self.client.add_flows(requests, wait_s=60)["flows"]
        for answer in answers:
            if answer["state"] != "active":
                raise ClusprError(f"{answer['id']} is {answer['state']}: {answer['reason']}")
        return answers

    @contextmanager
    def traffic(self, least_s: float) -> Iterator[Losses]:
        """The watched flows send throughout the block, and for at least so long."""
        losses = Losses()
        with self.testbed.send([flow.id for flow in self.watched], least_s + 600) as background:
            began = time.monotonic()
            time.sleep(0.5)
            yield losses
            time.sleep(max(0, began + least_s - time.monotonic()))
            sent_for_s = time.monotonic() - began
        for flow in background.measurements.flows:
            losses.sent += flow.sent
            losses.lost[flow.id], losses.interval_s[flow.id] = flow.lost, sent_for_s / flow.sent

    def report(self, what: str, measured: float | Sequence[float], most: float | None = None) -> None:
        values = list(measured) if isinstance(measured, Sequence) else [measured]
        missed = most is not None and max(values) > most
        self.missed |= missed
        verdict = "" if most is None else f"  (at most {most:g}: {'MISSED' if missed else 'ok'})"
        print(f"  {what}: {', '.join(f'{round(value, 1):g}' for value in values)}{verdict}", flush=True)
