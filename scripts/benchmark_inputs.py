#!/usr/bin/env python3
"""How reading scales, how soon oversized input is refused, and whether every named network can be planned on.

Usage: benchmark_inputs.py [scaling] [refusals] [matrices] [networks] [demands] [libraries] [NETWORK_FILE ...]
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from random import Random

from cluspr.errors import InputError
from cluspr.formats import load_scenario, save, to_json, write_csv
from cluspr.model import Scenario
from topologies import limits
from topologies.named import names

CLUSPR = str(Path(sys.executable).with_name("cluspr"))


def scaling(folder: Path) -> None:
    """CPU time is the best of five. Memory is Python's peak allocation."""
    print("form   flows    CPU s   ratio   peak MiB   ratio")
    small, large = (load_scenario("as1221", flows=flows) for flows in (2_000, 20_000))
    for form, write in ("json", _as_json), ("yaml", _as_yaml), ("csv", _as_csv):
        first = None
        for scenario in small, large:
            path = write(scenario, folder)
            cpu_s = min(_cpu_s(path) for _ in range(5))
            tracemalloc.start()
            if load_scenario(path) != scenario:
                sys.exit(f"{form}: what was read is not what was written")
            peak_mib = tracemalloc.get_traced_memory()[1] / limits.MIB
            tracemalloc.stop()
            first = first or (cpu_s, peak_mib)
            print(
                f"{form:<5}{len(scenario.flows):>7}{cpu_s:>9.3f}{cpu_s / first[0]:>8.1f}"
                f"{peak_mib:>11.1f}{peak_mib / first[1]:>8.1f}"
            )


def _cpu_s(path: Path) -> float:
    started_s = time.process_time()
    load_scenario(path)
    return time.process_time() - started_s


def _as_json(scenario: Scenario, folder: Path) -> Path:
    save(scenario, folder / "scenario.json")
    return folder / "scenario.json"


def _as_yaml(scenario: Scenario, folder: Path) -> Path:
    flows = "".join(f"  - {json.dumps(flow)}\n" for flow in to_json(scenario.flows))
    (folder / "listed.yaml").write_text(f"network: as1221\nflows:\n{flows}")
    return folder / "listed.yaml"


def _as_csv(scenario: Scenario, folder: Path) -> Path:
    rows = [(f.id, f.src, f.dst, " ".join(f.chain), f.rate_mbps, f.max_delay_ms) for f in scenario.flows]
    write_csv(folder / "flows.csv", ("id", "src", "dst", "chain", "rate_mbps", "max_delay_ms"), rows)
    (folder / "table.yaml").write_text("network: as1221\nflows: flows.csv\n")
    return folder / "table.yaml"


def _oversized() -> Iterator[tuple[str, str]]:
    flows, nodes = range(limits.FLOWS + 1), range(limits.NODES + 1)
    flow = '{"id": "f%d", "src": "a", "dst": "b", "chain": ["nat", "ids"], "rate_mbps": 0.5, "max_delay_ms": 80}'
    listed = '{"links": [["a", "b"]], "flows": [' + ",\n".join(flow % number for number in flows) + "]}"
    aliases = "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12))
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 9}">' for n in range(12))
    yield "size.json", " " * (limits.FILE_BYTES + 1)
    yield "nesting.json", "[" * 1_000_000
    yield "nesting.yaml", "flows: " + "[" * 1_000_000
    yield "nesting.graphml", "<graphml>" + "<graph>" * 100_000
    yield "nesting.gml", "graph [ " + "a [ " * 100_000
    yield "aliases.yaml", f"a0: &a0 [x]\n{aliases}"
    yield "entities.graphml", f'<!DOCTYPE graphml [<!ENTITY e0 "x">{entities}]><graphml>&e12;</graphml>'
    yield "values.json", "[" + "0," * 30_000_000 + "0]"
    yield "flows.json", listed
    for name, count in ("flows.yaml", len(flows)), ("values.yaml", 50_000):
        yield name, "flows:\n" + "- {src: a, dst: b, chain: [nat, ids], rate: 0.5}\n" * count
    yield "flows.csv", "src,dst,chain,rate_mbps\n" + "a,b,nat ids,0.5\n" * len(flows)
    yield "generated.yaml", "network: as1221\nflows: 1000000000"
    yield "nodes.graphml", "<graphml><graph>" + "".join(f'<node id="{n}"/>' for n in nodes) + "</graph></graphml>"
    yield "nodes.gml", "graph [" + "".join(f"node [ id {n} ]\n" for n in nodes) + "]"
    yield "nodes.intra", "".join(f"r{n} r{n + 1} 1\n" for n in nodes)
    yield "nodes.edgelist", "".join(f"r{n} r{n + 1} {{'delay': 1}}\n" for n in nodes)
    yield "nodes.graph", f"NODES {len(nodes)}\nlabel x y\n" + "r 0 0\n" * len(nodes)
    yield "links.csv", "a,b\n" + "".join(f"r{n % 400},s{n // 400}\n" for n in range(limits.LINKS + 1))


def _children_cpu_s() -> float:
    return os.times().children_user + os.times().children_system


def refusals(folder: Path) -> None:
    """CPU time of the whole command."""
    (folder / "with-table.yaml").write_text("links: [[a, b]]\nflows: flows.csv\n")
    for name, text in _oversized():
        (folder / name).write_text(text)
        command = [CLUSPR, "plan", "with-table.yaml" if name == "flows.csv" else name]
        started_s = _children_cpu_s()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120, check=False)
        print(f"{_children_cpu_s() - started_s:5.2f} s  exit {done.returncode}  {done.stderr.strip()[:130]}")
        if done.returncode != 2:
            sys.exit(f"{name} was not refused")
        (folder / name).unlink()


def plan_on(networks: list[str], *, each: bool) -> None:
    """Plan 20 generated flows on each network, and check the plan."""
    from cluspr.judging.check import check
    from cluspr.running.planning import plan

    admitted = 0
    for network in networks:
        scenario = load_scenario(network, flows=20)
        result = plan(scenario)
        if faults := check(scenario, result):
            sys.exit(f"{network}: {faults[0]}")
        admitted += len(result.flows)
        if each or result.rejected:
            size = f"{len(scenario.nodes)} nodes, {len(scenario.links)} links"
            print(f"{network}: {size}, {len(result.flows)} of 20 flows admitted")
    print(f"{len(networks)} networks planned on, {admitted} of {20 * len(networks)} flows admitted")


def networks(_: Path) -> None:
    plan_on([name for name in names() if name.startswith(("topozoo/", "sndlib/"))], each=False)


def demands(_: Path) -> None:
    """Plan every SNDlib network with its own demands, as they are and scaled to fit, and check the plans."""
    from cluspr.judging.check import check
    from cluspr.running.planning import plan

    print("network                  flows  admitted  CPU s   fitted flows  admitted  CPU s")
    for name in (name for name in names() if name.startswith("sndlib/")):
        print(f"{name:<22}", end="")
        for total in None, "fit":
            started_s = time.process_time()
            result = plan(scenario := load_scenario(name, total=total))
            cpu_s = time.process_time() - started_s
            if faults := check(scenario, result):
                sys.exit(f"{name}: {faults[0]}")
            print(f"{len(scenario.flows):>8}{len(result.flows):>10}{cpu_s:>7.1f}", end=" " * 7, flush=True)
        print()


def matrices(folder: Path) -> None:
    """CPU time to load a 1,000 by 1,000 matrix with every cell filled, with the most that may be, and with few."""
    ids, draw = [f"r{number}" for number in range(1000)], Random(0)
    write_csv(folder / "links.csv", ("a", "b", "delay_ms"), [(ids[n // 2], ids[n], 1) for n in range(1, len(ids))])
    for share in 1, 0.249, 0.01:
        rows = [[a, *(round(draw.uniform(0.1, 9), 4) * (a != b and draw.random() < share) for b in ids)] for a in ids]
        write_csv(folder / "matrix.csv", ("", *ids), rows)
        started_s = time.process_time()
        try:
            outcome = f"{len(load_scenario(folder / 'links.csv', flows=folder / 'matrix.csv').flows):,} flows"
        except InputError as error:
            outcome = str(error).partition(": ")[2]
        print(f"{share:6.1%} filled  {time.process_time() - started_s:5.1f} s  {outcome}")


_STARTS = {
    "our readers, with 720 flows": "from cluspr.formats import load_scenario; load_scenario('s.json')",
    "pydantic, with 12 empty models": "from pydantic import create_model; [create_model(f'M{n}') for n in range(12)]",
    "disjoint_set": "import disjoint_set",
    "networkx": "import networkx",
    "scipy.sparse.csgraph": "import scipy.sparse.csgraph",
}


def libraries(folder: Path) -> None:
    """What a library would add to every command that reads a scenario. CPU time after Typer is loaded, best of 7."""
    save(load_scenario("as1221", flows=720), folder / "s.json")
    for title, code in _STARTS.items():
        timed = f"import time, typer; start = time.process_time(); {code}; print(time.process_time() - start)"
        cpu_s = min(float(subprocess.check_output([sys.executable, "-c", timed], cwd=folder)) for _ in range(7))
        print(f"{1000 * cpu_s:5.0f} ms  {title}")


def main() -> None:
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (scaling, refusals, matrices, networks, demands, libraries)}
    asked = sys.argv[1:] or list(parts)
    if {"-h", "--help"} & set(asked):
        print(__doc__)
        return
    with tempfile.TemporaryDirectory() as folder:
        for name in filter(parts.__contains__, asked):
            parts[name](Path(folder))
    if files := [name for name in asked if name not in parts]:
        plan_on(files, each=True)


if __name__ == "__main__":
    main()
