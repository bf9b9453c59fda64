"""Changes that running flows should not notice, and how fast new flows are set up."""

import statistics
import time
from dataclasses import replace

from scripts.controller_parts.harness import Benchmark
from scripts.rigs.observing import flows_by_id, process_ids, rule_ages_s, until


def restart(bench: Benchmark) -> None:
    """SIGKILL the controller, and start it again."""
    controller = bench.testbed.controller
    bench.start_afresh(bench.watched)
    flows, rules, processes = flows_by_id(bench.testbed), rule_ages_s(bench.testbed), process_ids(bench.testbed)
    began, ready_s, lost, sent = time.monotonic(), [], 0, 0
    for _ in range(bench.trials):
        with bench.traffic(15) as losses:
            killed = time.monotonic()
            controller.kill()
            controller.restore()
            ready_s.append(time.monotonic() - killed)
        lost, sent = lost + losses.outside(), sent + losses.sent
    elapsed_s, after = time.monotonic() - began, rule_ages_s(bench.testbed)
    changed = len(rules.keys() ^ after.keys()) + sum(age_s < elapsed_s for age_s in after.values())
    bench.report(f"packets lost, of {sent}", lost, 0)
    bench.report("flows changed or gone", sum(flows_by_id(bench.testbed).get(n) != f for n, f in flows.items()), 0)
    bench.report(f"rules changed or written again, of {len(rules)}", changed, 0)
    bench.report("NF processes replaced", len(processes.items() ^ process_ids(bench.testbed).items()), 0)
    bench.report("from the kill until ready, s", ready_s)


def churn(bench: Benchmark) -> None:
    """Add and remove 200 other flows."""
    bench.start_afresh(bench.watched)
    rules, processes, lost, sent, most = rule_ages_s(bench.testbed), process_ids(bench.testbed), 0, 0, []
    for trial in range(bench.trials):
        others = bench.requests(bench.generate(f"other{trial}", 200))
        with bench.traffic(25) as losses:
            bench.require_active(others[:150])
            for flow in others[150:]:
                bench.client.add_flows([flow])
            bench.require_active(others[150:])
            most.append(len(process_ids(bench.testbed)) - len(processes))
            for flow in others[:50]:
                bench.client.remove_flows([flow["id"]])
            bench.client.remove_flows([flow["id"] for flow in others], wait_s=60)
            until(lambda: len(process_ids(bench.testbed)) <= len(processes))
        lost, sent = lost + losses.outside(), sent + losses.sent
    bench.report(f"packets lost on the running flows, of {sent}", lost, 0)
    bench.report("rules that differ afterwards", len(rules.keys() ^ rule_ages_s(bench.testbed).keys()), 0)
    bench.report("NF processes that differ afterwards", len(processes.items() ^ process_ids(bench.testbed).items()), 0)
    bench.report("instances started and stopped meanwhile", most)


def single(bench: Benchmark) -> None:
    """Add flows one at a time, on running instances and without slots, while the others send."""
    bench.start_afresh(bench.watched, slot_s=0)
    running = set(process_ids(bench.testbed))
    # Open vSwitch checks its whole cache after each change, and a request that follows at once waits for that.
    for manner, pause_s in ("0.1 s apart", 0.1), ("back to back", 0):
        waits_ms = []
        with bench.traffic(15):
            for number, like in enumerate(bench.watched * 2):
                time.sleep(pause_s)
                requests = bench.requests([replace(like, id=f"{manner} {number}", rate_mbps=0.01)])
                began = time.perf_counter()
                (answer,) = bench.require_active(requests)
                if running.issuperset(answer["instances"]):
                    waits_ms.append((time.perf_counter() - began) * 1000)
                running.update(answer["instances"])
        bench.report(f"request to active, median of {len(waits_ms)} {manner}, ms", statistics.median(waits_ms), 50)
        bench.report("95th percentile, ms", statistics.quantiles(waits_ms, n=20)[-1])


def batch(bench: Benchmark) -> None:
    """Add the paper's 720 flows in one request, with no instance running."""
    waits_s, instances, disconnections = [], [], bench.client.health()["switches"]["disconnections"]
    for trial in range(bench.trials):
        bench.start_afresh([])
        flows = bench.requests(bench.generate(f"batch{trial}", 720, chain_length=(2, 2)))
        began = time.perf_counter()
        bench.require_active(flows)
        waits_s.append(time.perf_counter() - began)
        instances.append(len(process_ids(bench.testbed)))
    bench.report("request until all are active, s", waits_s, 15)
    bench.report("instances started", instances)
    bench.report("switch disconnections", bench.client.health()["switches"]["disconnections"] - disconnections, 0)


def rules(bench: Benchmark) -> None:
    """Count the rules that a flow adds to the switches, on its shortest and its longest path."""
    bench.start_afresh([])
    bench.report("with no flows, in all switches", before := len(rule_ages_s(bench.testbed)))
    for length in 1, 2, 4:
        flows = bench.generate(f"rules{length}", 30, chain_length=(length, length))
        answers = bench.require_active(bench.requests(flows))
        hops = [len(answer["path"]) - 1 for answer in answers]
        total = len(rule_ages_s(bench.testbed))
        bench.report(f"a flow, chain of {length}, {min(hops)} to {max(hops)} hops", (total - before) / len(answers))
        before = total
