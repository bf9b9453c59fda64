"""`cluspr topology` and `cluspr schema`."""

import json
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer

from cluspr.commands.inputs import Delays, Format, Roles
from cluspr.errors import InputError
from cluspr.model import Scenario
from topologies.errors import counted, printable

commands = typer.Typer()


@commands.command()
def topology(
    network: Annotated[
        str | None,
        typer.Argument(metavar="NAME|FILE", help="as1221, topozoo/Geant2012, a network's file or a scenario."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help='Print a scenario\'s "nodes" and "links".')] = False,
    draw: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it, as .svg or .png.")] = None,
    delays: Delays = None,
    roles: Roles = None,
    format: Format = None,
    list_names: Annotated[bool, typer.Option("--list", help="List the networks that have a name.")] = False,
) -> None:
    """Describe, print or draw a network."""
    from cluspr.formats.loading import network_and_format
    from cluspr.formats.writing import json_text, to_json
    from topologies.named import names

    if list_names:
        print("\n".join(name for name in names() if (network or "").casefold() in name.casefold()))
        return
    if network is None:
        raise InputError("give a network's name or file; `cluspr topology --list` shows the names")
    if draw and draw.suffix.lower() not in (".svg", ".png"):
        raise InputError(f"--draw needs a file that ends in .svg or .png, not {draw.name!r}")
    scenario, format_name = network_and_format(network, delays=delays, roles=roles, format=format)
    if draw:
        from cluspr.reports.drawing import draw_network

        draw_network(scenario, draw)
    if as_json:
        document = to_json(Scenario(scenario.nodes, scenario.links))
        print(json_text({key: document[key] for key in ("version", "nodes", "links")}), end="")
        return
    facts = [*_facts(scenario), *([("Drawing", str(draw))] if draw else [])]
    encoding = sys.stdout.encoding or "utf-8"
    for line in f"{network} ({format_name})", *(f"  {title:<12}{text}" for title, text in facts):
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


@commands.command()
def schema() -> None:
    """Print the JSON Schema of scenarios."""
    from cluspr.formats.fields import scenario_schema

    print(json.dumps(scenario_schema(), indent=1))


def _facts(scenario: Scenario) -> Iterator[tuple[str, str]]:
    import numpy as np

    from cluspr.network import Network

    nodes, links = scenario.nodes, scenario.links
    roles = Counter(node.role for node in nodes)
    hosts = [node for node in nodes if node.cores > 0]
    yield "Nodes", f"{len(nodes)}: " + ", ".join(f"{roles[role]} {role}" for role in ("access", "edge", "core"))
    cores, memory_gb = sum(node.cores for node in hosts), sum(node.memory_gb for node in hosts)
    yield "Hosts", f"{len(hosts)}, with {cores:,.10g} cores and {memory_gb:,.10g} GB in all"
    named: Counter[str] = Counter()
    for node in hosts:
        named.update(node.resources)
    if named:
        having = {name: sum(bool(node.resources.get(name)) for node in hosts) for name in named}
        yield "Resources", ", ".join(f"{named[name]:,.10g} {name} on {counted(having[name], 'host')}" for name in named)
    yield "Links", str(len(links))
    if links:
        network = Network(nodes, links)
        yield "Degree", _spread([len(neighbours) for neighbours in network.neighbours.values()], "")
        yield "Delay", _spread([link.delay_ms for link in links], " ms")
        shared = ", for both directions together" if all(link.shared for link in links) else ""
        yield "Capacity", _spread([link.capacity_mbps for link in links], " Mbit/s") + shared
        reachable = np.isfinite(network.delay_ms)
        apart = "" if reachable.all() else ", where there is a path: the network is not connected"
        yield "Diameter", f"{network.delay_ms[reachable].max():,.6g} ms{apart}"
    yield "Names", ", ".join(repr(node.id) for node in nodes[:4]) + (", ... (--json lists all)" if nodes[4:] else "")


def _spread(values: Sequence[float], unit: str) -> str:
    from statistics import median

    if min(values) == max(values):
        return f"{values[0]:,.10g}{unit}"
    return f"{min(values):,.10g} to {max(values):,.10g}{unit}, median {median(values):,.10g}"
