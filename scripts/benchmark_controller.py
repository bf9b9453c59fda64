"""What changes, failures and restarts cost running flows on AS1221, counted by iperf, and how fast flows are set up.

Usage: sudo .venv/bin/python scripts/benchmark_controller.py [--trials N] [--seed N] [--probe-s S] [PART...]
Exits with status 1 if a target is missed. An outage is a flow's lost packets times the interval between them.
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import networkx as nx

import cluspr
from cluspr.errors import ClusprError
from cluspr.model import Flow
from emulation.emulator import Emulator, Settings, running_emulator
from emulation.measure.iperf import sending

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests" / "live"))
from observing import flows_by_id, process_ids, rule_ages_s, until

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
    def __init__(self, testbed: Emulator, seed: int, trials: int) -> None:
        self.testbed, self.client, self.seed, self.trials = testbed, testbed.client, seed, trials
        self.missed = False
        self.watched = self.generate("watched", WATCHED_FLOWS)

    def restart(self) -> None:
        """SIGKILL the controller, and start it again."""
        controller = self.testbed.controller
        assert controller is not None
        self.start_afresh(self.watched)
        flows, rules, processes = flows_by_id(self.testbed), rule_ages_s(self.testbed), process_ids(self.testbed)
        began, ready_s, lost, sent = time.monotonic(), [], 0, 0
        for _ in range(self.trials):
            with self.traffic(15) as losses:
                killed = time.monotonic()
                controller.kill()
                controller.start()
                self.testbed.wait_until_ready()
                ready_s.append(time.monotonic() - killed)
            lost, sent = lost + losses.outside(), sent + losses.sent
        elapsed_s, after = time.monotonic() - began, rule_ages_s(self.testbed)
        changed = len(rules.keys() ^ after.keys()) + sum(age_s < elapsed_s for age_s in after.values())
        self.report(f"packets lost, of {sent}", lost, 0)
        self.report("flows changed or gone", sum(flows_by_id(self.testbed).get(n) != f for n, f in flows.items()), 0)
        self.report(f"rules changed or written again, of {len(rules)}", changed, 0)
        self.report("NF processes replaced", len(processes.items() ^ process_ids(self.testbed).items()), 0)
        self.report("from the kill until ready, s", ready_s)

    def churn(self) -> None:
        """Add and remove 200 other flows."""
        self.start_afresh(self.watched)
        rules, processes, lost, sent, most = rule_ages_s(self.testbed), process_ids(self.testbed), 0, 0, []
        for trial in range(self.trials):
            others = self.generate(f"other{trial}", 200)
            with self.traffic(25) as losses:
                self.require_active(others[:150])
                for flow in others[150:]:
                    self.client.add_flows([self.testbed.request(flow)])
                self.require_active(others[150:])
                most.append(len(self.testbed.instances.running()) - len(processes))
                for flow in others[:50]:
                    self.client.remove_flows([flow.id])
                self.client.remove_flows([flow.id for flow in others], wait_s=60)
                until(lambda: len(process_ids(self.testbed)) <= len(processes))
            lost, sent = lost + losses.outside(), sent + losses.sent
        self.report(f"packets lost on the running flows, of {sent}", lost, 0)
        self.report("rules that differ afterwards", len(rules.keys() ^ rule_ages_s(self.testbed).keys()), 0)
        self.report(
            "NF processes that differ afterwards", len(processes.items() ^ process_ids(self.testbed).items()), 0
        )
        self.report("instances started and stopped meanwhile", most)

    def link(self, silent: bool = False) -> None:
        """Cut each of the busiest links that have a way round, then restore it."""
        self.start_afresh(self.watched)
        flows, datapath = flows_by_id(self.testbed), self.testbed.datapath
        bridges = {frozenset(ends) for ends in nx.bridges(self.graph())}
        links = {name: {frozenset(hop) for hop in pairwise(flow["path"])} - bridges for name, flow in flows.items()}
        outages_ms, bystanders, on_return = [], 0, 0
        for a, b in _busiest([sorted(tuple(sorted(ends)) for ends in each) for each in links.values()], self.trials):
            with self.traffic(4) as losses:
                datapath.cut_link(a, b, silent=silent)
            victims = [name for name in flows if {a, b} in links[name]]
            outages_ms.append(losses.longest_outage_ms(victims))
            bystanders += losses.outside(victims)
            with self.traffic(3) as losses:
                datapath.restore_link(a, b)
            on_return += losses.outside()
            until(lambda: all(flow["path"] == flows[name]["path"] for name, flow in flows_by_id(self.testbed).items()))
        self.report("longest outage, ms", outages_ms, None if silent else 500)
        self.report("packets lost by other flows", bystanders, 0)
        self.report("packets lost when the link returns", on_return, 0)

    def silent(self) -> None:
        """The same, but the link only loses every frame: its ports stay up, and probes must find it."""
        self.link(silent=True)

    def nf(self) -> None:
        """SIGKILL each of the busiest instances."""
        self.start_afresh(self.watched)
        flows, outages_ms, bystanders = flows_by_id(self.testbed), [], 0
        for instance in _busiest([flow["instances"] for flow in flows.values()], self.trials):
            with self.traffic(4) as losses:
                self.testbed.instances.kill(instance)
            victims = [name for name, flow in flows.items() if instance in flow["instances"]]
            outages_ms.append(losses.longest_outage_ms(victims))
            bystanders += losses.outside(victims)
        self.report("longest outage, ms", outages_ms, 2000)
        self.report("packets lost by other flows", bystanders, 0)

    def switch(self) -> None:
        """Kill each of the busiest switches that the network can do without."""
        self.start_afresh(self.watched)
        needed, outages_ms, bystanders = set(nx.articulation_points(self.graph())), [], 0
        needed.update(end for flow in self.watched for end in (flow.src, flow.dst))
        crossed = [[node for node in flow["path"] if node not in needed] for flow in flows_by_id(self.testbed).values()]
        for node in _busiest(crossed, self.trials):
            victims = [name for name, flow in flows_by_id(self.testbed).items() if node in flow["path"]]
            with self.traffic(4) as losses:
                self.testbed.datapath.kill_switch(node)
            outages_ms += [losses.longest_outage_ms(victims)] if victims else []
            bystanders += losses.outside(victims)
            self.testbed.datapath.restore_switch(node)
            self.testbed.wait_until_ready()
        self.report("longest outage, ms", outages_ms)
        self.report("packets lost by other flows", bystanders, 0)

    def single(self) -> None:
        """Add flows one at a time, on running instances and without slots, while the others send."""
        self.start_afresh(self.watched, slot_s=0)
        running = set(process_ids(self.testbed))
        # Open vSwitch checks its whole cache after each change, and a request that follows at once waits for that.
        for manner, pause_s in ("0.1 s apart", 0.1), ("back to back", 0):
            waits_ms = []
            with self.traffic(15):
                for number, like in enumerate(self.watched * 2):
                    time.sleep(pause_s)
                    began = time.perf_counter()
                    (answer,) = self.require_active([replace(like, id=f"{manner} {number}", rate_mbps=0.01)])
                    if running.issuperset(answer["instances"]):
                        waits_ms.append((time.perf_counter() - began) * 1000)
                    running.update(answer["instances"])
            self.report(f"request to active, median of {len(waits_ms)} {manner}, ms", statistics.median(waits_ms), 50)
            self.report("95th percentile, ms", statistics.quantiles(waits_ms, n=20)[-1])

    def batch(self) -> None:
        """Add the paper's 720 flows in one request, with no instance running."""
        waits_s, instances, disconnections = [], [], self.client.health()["switches"]["disconnections"]
        for trial in range(self.trials):
            self.start_afresh([])
            flows = self.generate(f"batch{trial}", 720, chain_length=(2, 2))
            began = time.perf_counter()
            self.require_active(flows)
            waits_s.append(time.perf_counter() - began)
            instances.append(len(process_ids(self.testbed)))
        self.report("request until all are active, s", waits_s, 15)
        self.report("instances started", instances)
        self.report("switch disconnections", self.client.health()["switches"]["disconnections"] - disconnections, 0)

    def rules(self) -> None:
        """Count the rules that a flow adds to the switches, on its shortest and its longest path."""
        self.start_afresh([])
        self.report("with no flows, in all switches", before := len(rule_ages_s(self.testbed)))
        for length in 1, 2, 4:
            answers = self.require_active(self.generate(f"rules{length}", 30, chain_length=(length, length)))
            hops = [len(answer["path"]) - 1 for answer in answers]
            total = len(rule_ages_s(self.testbed))
            self.report(f"a flow, chain of {length}, {min(hops)} to {max(hops)} hops", (total - before) / len(answers))
            before = total

    def generate(self, name: str, count: int, chain_length: tuple[int, int] = (2, 4)) -> list[Flow]:
        self.seed += 1
        flows = cluspr.generate(self.testbed.scenario, flows=count, chain_length=chain_length, seed=self.seed).flows
        return [replace(flow, id=f"{name}-{flow.id}") for flow in flows]

    def graph(self) -> nx.Graph:
        return nx.Graph((link.a, link.b) for link in self.testbed.scenario.links)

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
        streams = {flow.id: self.testbed.stream(flow) for flow in self.watched}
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


def _busiest(uses: Sequence[Sequence], count: int) -> list:
    return [used for used, _ in Counter(used for each in uses for used in dict.fromkeys(each)).most_common(count)]


PARTS: dict[str, Callable[[Benchmark], None]] = {
    name: getattr(Benchmark, name)
    for name in ("restart", "churn", "link", "silent", "nf", "switch", "single", "batch", "rules")
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--probe-s", default="", help="the controller's CLUSPR_PROBE_S")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= PARTS.keys() or arguments.trials < 1:
        parser.error(f"the parts are {', '.join(PARTS)}, and there is at least one trial")
    if os.geteuid():
        parser.error("the testbed needs root: run this with sudo")
    # The testbed's own folder is in memory, where writing the state would cost nothing.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as on_disk:
        environment = {"CLUSPR_STATE": f"{on_disk}/state.db", "CLUSPR_PROBE_S": arguments.probe_s}
        with running_emulator(cluspr.load_network("as1221"), Settings(controller_environment=environment)) as testbed:
            benchmark = Benchmark(testbed, arguments.seed, arguments.trials)
            for name in arguments.parts or PARTS:
                print(f"{name}: {PARTS[name].__doc__}", flush=True)
                PARTS[name](benchmark)
    sys.exit(benchmark.missed)


if __name__ == "__main__":
    try:
        main()
    except ClusprError as error:
        sys.exit(f"benchmark_controller: {error}")
