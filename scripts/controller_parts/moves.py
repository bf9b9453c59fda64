"""What moving flows costs them, and when the controller moves one by itself."""

import math
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise

from cluspr.model import Flow, Link
from cluspr.network import Network
from scripts.controller_parts.harness import Benchmark
from scripts.rigs.moving import Mover
from scripts.rigs.observing import flows_by_id, until

MOVES = 100
_ERROR_MS = 2  # what the testbed may add to a planned delay


def moves(bench: Benchmark) -> None:
    """Move five flows through firewall > nat > ids > proxy between two hosts, by draining each in turn."""
    bench.start_afresh([])
    mover, moved, drains_s = Mover(bench.testbed, udp_count=3), 0, []
    with _moving_traffic(bench, mover):
        while moved < MOVES:
            began = time.monotonic()
            moved += mover.move_all()
            drains_s.append(time.monotonic() - began)
    bench.report("moves", moved)
    bench.report("a drain until its node is empty, median, s", statistics.median(drains_s))


def killed(bench: Benchmark) -> None:
    """The same flows, but the controller gets SIGKILL at another moment of each drain, and starts again."""
    bench.start_afresh([])
    mover, controller, unfinished = Mover(bench.testbed, udp_count=3), bench.testbed.controller, 0
    with _moving_traffic(bench, mover):
        for trial in range(bench.trials):
            node = mover.host()
            bench.client.drain(node)
            if trial % 3 == 1:  # as the new instances report
                until(lambda: all(each["state"] == "ready" for each in bench.client.instances()["instances"]), 0.002)
            elif trial % 3 == 2:  # while the old ones linger
                until(lambda: not bench.client.flow("web")["moving"])
            controller.kill()
            controller.restore()
            unfinished += bool(bench.client.drain(node, wait_s=60)["instances"])
            bench.client.undrain(node)
    bench.report("drains that did not finish", unfinished, 0)


def slower(bench: Benchmark) -> None:
    """Triple the delay of the link that then makes most flows late which have another way."""
    waits_s, over_ms, lost = [], [], 0
    for _ in range(bench.trials):
        bench.start_afresh(bench.watched)
        link, victims = max(_curable_by_link(bench).items(), key=lambda each: len(each[1]))
        with bench.traffic(12) as losses:
            began = time.monotonic()
            bench.testbed.link(link.a, link.b).set(delay_ms=3 * link.delay_ms)
            until(lambda: _events(bench, "link_delay_changed"))
            until(partial(_are_met, bench, victims))
            waits_s.append(time.monotonic() - began)
        lost += losses.outside()
        afterwards = bench.testbed.send([flow.id for flow in victims], 1).wait()
        measured = {flow.id: flow.measured_delay_ms for flow in afterwards.flows}
        over_ms.append(max((measured[flow.id] or math.inf) - flow.max_delay_ms for flow in victims))
        bench.testbed.link(link.a, link.b).set(delay_ms=link.delay_ms)
        print(f"  {link.a} - {link.b}: {len(victims)} made late, {len(_events(bench, 'flows_moved'))} rounds of moves")
    bench.report("until they are within their bounds, s", waits_s, 10)
    bench.report("the most that iperf then measures over a bound, ms", over_ms, _ERROR_MS)
    bench.report("packets lost", lost, 0)


def quiet(bench: Benchmark) -> None:
    """Change nothing while the flows send."""
    bench.start_afresh(bench.watched)
    before = flows_by_id(bench.testbed)
    with bench.traffic(bench.quiet_s) as losses:
        pass
    bench.report(f"events in {bench.quiet_s:g} s", len(bench.client.events()["events"]), 0)
    bench.report("flows changed", sum(flows_by_id(bench.testbed)[name] != flow for name, flow in before.items()), 0)
    bench.report(f"packets lost, of {losses.sent}", losses.outside())


def _curable_by_link(bench: Benchmark) -> dict[Link, list[Flow]]:
    """The flows that each link would make late at thrice its delay, and that some host could serve in time."""
    scenario, flows, curable = bench.testbed.scenario, flows_by_id(bench.testbed), {}
    hosts = [node.id for node in scenario.nodes if node.cores]
    for link in scenario.links:
        crossings = {name: sum({*hop} == {link.a, link.b} for hop in pairwise(f["path"])) for name, f in flows.items()}
        late = [
            flow
            for flow in bench.watched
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


def _are_met(bench: Benchmark, flows: Sequence[Flow]) -> bool:
    answers = flows_by_id(bench.testbed)
    return all(answers[flow.id]["met"] and answers[flow.id]["state"] == "active" for flow in flows)


def _events(bench: Benchmark, kind: str) -> list[dict]:
    return [event for event in bench.client.events()["events"] if event["kind"] == kind]


@contextmanager
def _moving_traffic(bench: Benchmark, mover: Mover) -> Iterator[None]:
    with mover.watched_traffic() as found:
        yield
    bench.report(f"datagrams lost, of {found.datagrams}", found.lost, 0)
    bench.report("datagrams that an NF did not see", found.unseen, 0)
    bench.report("datagrams out of order", found.reordered)
    bench.report("long downloads with a wrong checksum", not found.download_is_whole, 0)
    bench.report(f"short downloads that failed, of {found.short_downloads}", found.failed_downloads, 0)
    bench.report("TCP resets", found.resets, 0)
    bench.report("TCP segments sent again", found.retransmissions)
    bench.report(f"signatures missed or counted twice, of {found.signatures}", abs(found.signatures - found.matches), 0)
