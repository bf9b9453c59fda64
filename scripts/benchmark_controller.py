"""What changes, moves and failures cost running flows, counted by iperf, and how fast flows are set up.

Usage: sudo .venv/bin/python scripts/benchmark_controller.py [OPTION...] [PART...]
Exits with status 1 if a target is missed. An outage is a flow's lost packets times the interval between them.
"""

import argparse
import math
import os
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import networkx as nx

import cluspr
from cluspr.errors import ClusprError
from cluspr.model import Flow, Link, Scenario
from cluspr.network import Network
from emulation.emulator import Emulator, Settings, running_emulator
from emulation.measure.iperf import sending

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from tests.controller.networks import square
from tests.live import moving
from tests.live.observing import flows_by_id, process_ids, rule_ages_s, until

WATCHED_FLOWS = 30  # the workload of the testbed's default run
MOVES = 100
_ERROR_MS = 2  # what the testbed may add to a planned delay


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
            flows = flows_by_id(self.testbed)  # an earlier cut has moved those that it made late
            with self.traffic(4) as losses:
                datapath.cut_link(a, b, silent=silent)
            victims = [name for name, flow in flows.items() if {a, b} in map(set, pairwise(flow["path"]))]
            outages_ms += [losses.longest_outage_ms(victims)] if victims else []
            bystanders += losses.outside(victims)
            with self.traffic(3) as losses:
                datapath.restore_link(a, b)
            on_return += losses.outside()
            until(partial(self.are_back, flows))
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

    def moves(self) -> None:
        """Move five flows through firewall > nat > ids > proxy between two hosts, by draining each in turn."""
        self.start_afresh([])
        udp, moved, drains_s = moving.add_flows(self.testbed, 3), 0, []
        with self.moving_traffic(udp, 2.2 * MOVES / 5):
            while moved < MOVES:
                began = time.monotonic()
                moved += moving.move_all(self.testbed)
                drains_s.append(time.monotonic() - began)
        self.report("moves", moved)
        self.report("a drain until its node is empty, median, s", statistics.median(drains_s))

    def killed(self) -> None:
        """The same flows, but the controller gets SIGKILL at another moment of each drain, and starts again."""
        self.start_afresh([])
        udp, controller, unfinished = moving.add_flows(self.testbed, 3), self.testbed.controller, 0
        assert controller is not None
        with self.moving_traffic(udp, 12 * self.trials):
            for trial in range(self.trials):
                node = self.testbed.instances.find(self.client.flow("web")["instances"][0]).instance.node
                self.client.drain(node)
                if trial % 3 == 1:  # as the new instances report
                    until(lambda: all(each["state"] == "ready" for each in self.client.instances()["instances"]), 0.002)
                elif trial % 3 == 2:  # while the old ones linger
                    until(lambda: not self.client.flow("web")["moving"])
                controller.kill()
                controller.start()
                unfinished += bool(self.client.drain(node, wait_s=60)["instances"])
                self.client.undrain(node)
        self.report("drains that did not finish", unfinished, 0)

    def slower(self) -> None:
        """Triple the delay of the link that then makes most flows late which have another way."""
        waits_s, over_ms, lost = [], [], 0
        for _ in range(self.trials):
            self.start_afresh(self.watched)
            link, victims = max(self.curable_by_link().items(), key=lambda each: len(each[1]))
            with self.traffic(12) as losses:
                began = time.monotonic()
                self.testbed.datapath.set_link(link.a, link.b, delay_ms=3 * link.delay_ms)
                until(lambda: self.events("link_delay_changed"))
                until(partial(self.are_met, victims))
                waits_s.append(time.monotonic() - began)
            lost += losses.outside()
            with sending([self.testbed.stream(flow) for flow in victims], 1) as results:
                pass
            over_ms.append(
                max((r.delay_ms or math.inf) - f.max_delay_ms for f, r in zip(victims, results, strict=True))
            )
            self.testbed.datapath.set_link(link.a, link.b, delay_ms=link.delay_ms)
            print(f"  {link.a} - {link.b}: {len(victims)} made late, {len(self.events('flows_moved'))} rounds of moves")
        self.report("until they are within their bounds, s", waits_s, 10)
        self.report("the most that iperf then measures over a bound, ms", over_ms, _ERROR_MS)
        self.report("packets lost", lost, 0)

    def quiet(self) -> None:
        """Change nothing while the flows send."""
        self.start_afresh(self.watched)
        before = flows_by_id(self.testbed)
        with self.traffic(self.quiet_s) as losses:
            pass
        self.report(f"events in {self.quiet_s:g} s", len(self.client.events()["events"]), 0)
        self.report("flows changed", sum(flows_by_id(self.testbed)[name] != flow for name, flow in before.items()), 0)
        self.report(f"packets lost, of {losses.sent}", losses.outside())

    def curable_by_link(self) -> dict[Link, list[Flow]]:
        """The flows that each link would make late at thrice its delay, and that some host could serve in time."""
        scenario, flows, curable = self.testbed.scenario, flows_by_id(self.testbed), {}
        hosts = [node.id for node in scenario.nodes if node.cores]
        for link in scenario.links:
            crossings = {
                name: sum({*hop} == {link.a, link.b} for hop in pairwise(f["path"])) for name, f in flows.items()
            }
            late = [
                flow
                for flow in self.watched
                if 0 <= flow.max_delay_ms - flows[flow.id]["delay_ms"] < 2 * link.delay_ms * crossings[flow.id]
            ]
            links = [replace(each, delay_ms=3 * each.delay_ms) if each is link else each for each in scenario.links]
            delay_ms = Network(scenario.nodes, links).shortest_delay_ms
            curable[link] = [
                flow
                for flow in late
                if min(delay_ms(flow.src, host) + delay_ms(host, flow.dst) for host in hosts) + _ERROR_MS
                <= flow.max_delay_ms
            ]
        return curable

    def are_back(self, earlier: dict[str, dict]) -> bool:
        """Whether each flow has its earlier path again, unless it has moved to other instances."""
        pairs = [(flow, earlier[name]) for name, flow in flows_by_id(self.testbed).items()]
        return all(now["path"] == then["path"] or now["instances"] != then["instances"] for now, then in pairs)

    def are_met(self, flows: Sequence[Flow]) -> bool:
        answers = flows_by_id(self.testbed)
        return all(answers[flow.id]["met"] and answers[flow.id]["state"] == "active" for flow in flows)

    def events(self, kind: str) -> list[dict]:
        return [event for event in self.client.events()["events"] if event["kind"] == kind]

    @contextmanager
    def moving_traffic(self, udp: Sequence[Flow], duration_s: float) -> Iterator[None]:
        with moving.watched_traffic(self.testbed, udp, duration_s) as found:
            ends = time.monotonic() + duration_s
            yield
            self.report("seconds by which the moves outlasted iperf", max(0, time.monotonic() - ends), 0)
        self.report(f"datagrams lost, of {found.datagrams}", found.lost, 0)
        self.report("datagrams that an NF did not see", found.unseen, 0)
        self.report("datagrams out of order", found.reordered)
        self.report("long downloads with a wrong checksum", not found.download_is_whole, 0)
        self.report(f"short downloads that failed, of {found.short_downloads}", found.failed_downloads, 0)
        self.report("TCP resets", found.resets, 0)
        self.report("TCP segments sent again", found.retransmissions)
        self.report(
            f"signatures missed or counted twice, of {found.signatures}", abs(found.signatures - found.alerts), 0
        )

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


_ON_AS1221 = "restart", "churn", "link", "silent", "nf", "switch", "single", "batch", "rules", "slower", "quiet"
_ON_TWO_HOSTS = "moves", "killed"
PARTS: dict[str, Callable[[Benchmark], None]] = {name: getattr(Benchmark, name) for name in _ON_AS1221 + _ON_TWO_HOSTS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--probe-s", default="", help="the controller's CLUSPR_PROBE_S")
    parser.add_argument("--quiet-s", type=float, default=300, help="how long the part `quiet` lasts")
    arguments = parser.parse_args()
    if not set(arguments.parts) <= PARTS.keys() or arguments.trials < 1:
        parser.error(f"the parts are {', '.join(PARTS)}, and there is at least one trial")
    if os.geteuid():
        parser.error("the testbed needs root: run this with sudo")
    missed = False
    for network, its_parts in (cluspr.load_network("as1221"), _ON_AS1221), (square(), _ON_TWO_HOSTS):
        if parts := [name for name in arguments.parts or PARTS if name in its_parts]:
            missed |= _run(network, parts, arguments)
    sys.exit(missed)


def _run(network: Scenario, parts: Sequence[str], arguments: argparse.Namespace) -> bool:
    """Returns whether a target was missed."""
    # As a controller that is started by hand: its state is on the disk before a request is answered.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as on_disk:
        environment = {
            "CLUSPR_STATE": f"{on_disk}/state.db",
            "CLUSPR_STATE_SYNC": "1",
            "CLUSPR_PROBE_S": arguments.probe_s,
        }
        with running_emulator(network, Settings(controller_environment=environment)) as testbed:
            benchmark = Benchmark(testbed, arguments.seed, arguments.trials, arguments.quiet_s)
            for name in parts:
                print(f"{name}: {PARTS[name].__doc__}", flush=True)
                PARTS[name](benchmark)
    return benchmark.missed


if __name__ == "__main__":
    try:
        main()
    except ClusprError as error:
        sys.exit(f"benchmark_controller: {error}")
