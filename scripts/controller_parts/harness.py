"""Keeps flows sending on a testbed, counts what they lose, and prints each figure beside its target."""

import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import cluspr
from cluspr.errors import ClusprError
from cluspr.model import Flow
from emulation.emulator import Emulator
from tests.live.background import sending, stream_of

WATCHED_FLOWS = 30  # the workload of the testbed's default run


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
    def __init__(self, testbed: Emulator, seed: int, trials: int, quiet_s: float) -> None:
        self.testbed, self.client, self.seed, self.trials = testbed, testbed.client, seed, trials
        self.quiet_s, self.missed = quiet_s, False
        self.watched = self.generate("watched", WATCHED_FLOWS)

    def generate(self, name: str, count: int, chain_length: tuple[int, int] = (2, 4)) -> list[Flow]:
        self.seed += 1
        flows = cluspr.generate(self.testbed.scenario, flows=count, chain_length=chain_length, seed=self.seed).flows
        return [replace(flow, id=f"{name}-{flow.id}") for flow in flows]

    def start_afresh(self, flows: Sequence[Flow], **options: float) -> None:
        self.testbed.use_algorithm("icluspr", options)
        self.require_active(flows)

    def require_active(self, flows: Sequence[Flow]) -> list[dict]:
        answers = list(self.testbed.add_flows(flows).values())
        for answer in answers:
            if answer["state"] != "active":
                raise ClusprError(f"{answer['id']} is {answer['state']}: {answer['reason']}")
        return answers

    @contextmanager
    def traffic(self, duration_s: float) -> Iterator[Losses]:
        """The watched flows send throughout the block."""
        streams = {flow.id: stream_of(self.testbed, flow) for flow in self.watched}
        losses = Losses(interval_s={name: stream.interval_s for name, stream in streams.items()})
        with sending(list(streams.values()), duration_s) as results:
            ends = time.monotonic() + duration_s
            time.sleep(0.5)
            yield losses
            if time.monotonic() > ends:
                self.report("seconds for which nothing was counted, as iperf had finished", time.monotonic() - ends, 0)
        losses.sent = sum(result.sent for result in results)
        losses.lost = {flow.id: result.lost for flow, result in zip(self.watched, results, strict=True)}

    def report(self, what: str, measured: float | Sequence[float], most: float | None = None) -> None:
        values = list(measured) if isinstance(measured, Sequence) else [measured]
        missed = most is not None and max(values) > most
        self.missed |= missed
        verdict = "" if most is None else f"  (at most {most:g}: {'MISSED' if missed else 'ok'})"
        print(f"  {what}: {', '.join(f'{round(value, 1):g}' for value in values)}{verdict}", flush=True)
