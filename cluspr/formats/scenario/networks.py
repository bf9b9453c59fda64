"""From what a file states to a whole network: roles, resources, delays and capacities, by default the paper's."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from statistics import median
from typing import Any, cast

from cluspr.formats.fields import NODE_ROW
from cluspr.formats.scenario.names import Names, check_unique
from cluspr.model import Link, Node, Role, directions_of
from topologies import limits
from topologies.builder import note_alike_names
from topologies.errors import FormatError, counted, inside
from topologies.parsing.amounts import layered
from topologies.parsing.source import Source
from topologies.parsing.tables import find_header, read_table, without_total
from topologies.parsing.values import RATE
from topologies.topology import StatedLink, StatedNode, Topology

HOST_CORES = 4.0
MEMORY_GB_PER_CORE = 2.0
CAPACITY_MBPS = 1000.0
# A link takes the delay of the outer tier that it touches.
TIER_DELAY_MS = {"access": 3.0, "edge": 10.0, "core": 40.0}
FIBRE_KM_PER_MS = 200
# A link's delay over that of straight fibre. Light in a vacuum has two thirds.
_PLAUSIBLE_SLOWNESS, _LEAST_TELLING_KM = (0.5, 100), 50
# With fewer leaves than this, a network has no access tier to speak of.
LEAST_LEAVES, LEAST_LEAF_SHARE = 4, 0.25

Note = Callable[[str], None]
Stated = Mapping[str, Any]


def listed_topology(source: Source, stated: Stated) -> Topology:
    """The network that a scenario lists itself. It is taken as written: nothing is merged or dropped."""
    links = stated.get("links", [])
    nodes = stated.get("nodes") or [{"id": end} for end in dict.fromkeys(link[end] for link in links for end in "ab")]
    if not nodes:
        raise FormatError("has no network: give network, or nodes and links")
    limits.check_count(len(nodes), limits.NODES, "nodes")
    check_unique((node["id"] for node in nodes), "node id", "nodes")
    if not stated.get("nodes"):
        note_alike_names((node["id"] for node in nodes), source)
    for index, node in enumerate(nodes):
        if abs(node.get("latitude", 0)) > 90 or abs(node.get("longitude", 0)) > 180:
            raise FormatError("its coordinates are not degrees", "nodes", index)
    known = [StatedLink(**link) for link in _with_known_ends(links, Names("node", (node["id"] for node in nodes)))]
    return Topology(source.name, "scenario", tuple(StatedNode(**node) for node in nodes), tuple(known))


def nodes_from_file(source: Source) -> list[dict[str, Any]]:
    """The rows of a table with one node a row."""
    with source.blamed():
        if not (header := find_header(source, NODE_ROW)):
            raise FormatError("has no header such as id,cores,resources")
        nodes: dict[str, dict[str, Any]] = {}
        rows = read_table(source, header, NODE_ROW, ["id"], limits.NODES, "nodes")
        for line, node in without_total(source, rows, "id"):
            if "id" not in node:
                raise FormatError("id is missing", line=line)
            if nodes.setdefault(node["id"], node) is not node:
                raise FormatError(f"duplicate node id {node['id']!r}", line=line)
        if not nodes:
            raise FormatError("has a header, and no nodes under it")
        return list(nodes.values())


def _with_known_ends(links: Sequence[Stated], names: Names) -> list[dict[str, Any]]:
    found: list[dict[str, Any]] = []
    first_index: dict[frozenset[str], int] = {}
    for index, link in enumerate(links):
        a, b = (names.find(link[end], "links", index, end) for end in "ab")
        if a == b:
            raise FormatError(f"joins {a!r} to itself", "links", index)
        if (first := first_index.setdefault(frozenset((a, b)), index)) != index:
            raise FormatError(f"duplicate link: links[{first}] joins {a!r} and {b!r}, both ways", "links", index)
        found.append({**link, "a": a, "b": b})
    return found


def complete(topology: Topology, stated: Stated, note: Note) -> tuple[tuple[Node, ...], tuple[Link, ...]]:
    """A scenario's changes come first, then its choices, the network's file, the scenario's defaults and ours."""
    node_changes, link_changes = _changes(topology, stated) if "network" in stated else ({}, {})
    defaults, choice = stated.get("defaults", {}), stated.get("roles", "auto")
    nodes = [node if choice == "auto" else replace(node, role=None) for node in topology.nodes]
    nodes = [StatedNode(**layered(asdict(n), node_changes[n.id])) if n.id in node_changes else n for n in nodes]
    roles = _roles(nodes, topology.links, choice, note)
    # A junction only forwards. The other nodes' roles, and delays by tier, do not depend on that.
    junctions = {node.id for node in nodes if node.junction and node.role is None and node.cores is None}
    if junctions:
        note(f"junctions, marked as hyperedges, neither send nor host: {counted(len(junctions), 'node')}")
    nodes = [replace(node, cores=0.0) if node.id in junctions else node for node in nodes]
    whole_nodes = _nodes(nodes, roles | dict.fromkeys(junctions, "core"), defaults, note)
    if junctions and sum(node.role == "access" for node in whole_nodes) < 2:
        # Otherwise flows would be drawn between all nodes. The others keep their cores.
        whole_nodes = tuple(node if node.id in junctions else replace(node, role="access") for node in whole_nodes)

    changes = [link_changes.get(frozenset((link.a, link.b)), {}) for link in topology.links]
    links = [replace(link, **change) if change else link for link, change in zip(topology.links, changes, strict=True)]
    delays_ms = _delays_ms(links, {node.id: node for node in nodes}, roles, stated, note)
    capacities_mbps = _capacities_mbps(links, stated, note)
    whole_links = tuple(
        Link(
            link.a,
            link.b,
            change.get("delay_ms", delay_ms),
            change.get("capacity_mbps", capacity_mbps),
            change.get("shared", stated.get("shared", link.shared)),
        )
        for link, change, delay_ms, capacity_mbps in zip(links, changes, delays_ms, capacities_mbps, strict=True)
    )
    for link in whole_links:
        if link.delay_ms > limits.LINK_DELAY_MS or link.capacity_mbps > limits.LARGEST_NUMBER:
            raise FormatError(
                f"the link between {link.a!r} and {link.b!r} has {link.delay_ms:g} ms and {link.capacity_mbps:g} "
                f"Mbit/s: the limits are {limits.LINK_DELAY_MS:,} ms and {limits.LARGEST_NUMBER:g} Mbit/s"
            )
    return whole_nodes, whole_links


def _changes(topology: Topology, stated: Stated) -> tuple[dict[str, Stated], dict[frozenset[str], Stated]]:
    names = Names("node", (node.id for node in topology.nodes), topology.dropped)
    nodes = [
        {**node, "id": names.find(node["id"], "nodes", index, "id")}
        for index, node in enumerate(stated.get("nodes", ()))
    ]
    check_unique((node["id"] for node in nodes), "node id", "nodes")
    joined = {frozenset((link.a, link.b)) for link in topology.links}
    links: dict[frozenset[str], Stated] = {}
    for index, link in enumerate(_with_known_ends(stated.get("links", ()), names)):
        a, b = link.pop("a"), link.pop("b")
        if frozenset((a, b)) not in joined:
            raise FormatError(f"the network has no link between {a!r} and {b!r} to change", "links", index)
        if "length_km" in link:
            link.setdefault("delay_ms", _fibre_ms(link["length_km"]))
        links[frozenset((a, b))] = link
    return {node["id"]: node for node in nodes}, links


def _roles(nodes: Sequence[StatedNode], links: Sequence[StatedLink], choice: str, note: Note) -> dict[str, Role]:
    roles = {node.id: cast(Role, node.role) for node in nodes if node.role}
    if len(roles) == len(nodes):
        return roles
    degree = Counter(end for link in links for end in (link.a, link.b))
    leaves = {name for name, count in degree.items() if count == 1}
    # A star has none either: its one host could not run even one instance of each of the paper's NFs.
    has_tiers = max(LEAST_LEAVES, LEAST_LEAF_SHARE * len(nodes)) <= len(leaves) < len(nodes) - 1
    flat = choice == "flat" or (choice == "auto" and not has_tiers)
    access = {node.id for node in nodes if node.role == "access" or (not node.role and node.id in leaves)}
    beside = {near for link in links for near, far in directions_of(link) if far in access}
    unstated = [node.id for node in nodes if not node.role]
    for name in unstated:
        roles[name] = "edge" if flat else "access" if name in access else "edge" if name in beside else "core"
    if choice == "auto":
        which = "no roles" if len(unstated) == len(nodes) else f"no role for {counted(len(unstated), 'node')}"
        if flat:
            note(f"{which}, and no tiers ({len(leaves)} of {len(nodes)} nodes are leaves): all are edge nodes")
        else:
            note(f"{which}: leaves are access nodes, their neighbours edge nodes, and the rest core nodes")
    return roles


def _nodes(nodes: Sequence[StatedNode], roles: Mapping[str, Role], defaults: Stated, note: Note) -> tuple[Node, ...]:
    completed, no_cores, no_memory = [], 0, 0
    for node in nodes:
        role = roles[node.id]
        given = layered({"cores": 0.0} if role == "access" else defaults.get("node", {}), defaults.get(role, {}))
        cores = given.get("cores", HOST_CORES) if node.cores is None else node.cores
        memory_gb = given.get("memory_gb", cores * MEMORY_GB_PER_CORE) if node.memory_gb is None else node.memory_gb
        no_cores += node.cores is None and "cores" not in given
        no_memory += cores > 0 and node.memory_gb is None and "memory_gb" not in given
        completed.append(Node(node.id, role, cores, memory_gb, {**given.get("resources", {}), **node.resources}))
    memory = f"{MEMORY_GB_PER_CORE:g} GB a core"
    if no_cores:
        note(
            f"no cores for {counted(no_cores, 'host')}: {HOST_CORES:g} assumed{f', and {memory}' if no_memory else ''}"
        )
    elif no_memory:
        note(f"no memory for {counted(no_memory, 'host')}: {memory} assumed")
    return tuple(completed)


def _fibre_ms(length_km: float | None) -> float | None:
    return None if length_km is None else round(length_km / FIBRE_KM_PER_MS, 3)


def _delays_ms(
    links: Sequence[StatedLink], nodes: Mapping[str, StatedNode], roles: Mapping[str, Role], stated: Stated, note: Note
) -> list[float]:
    choice = stated.get("delays", "auto")
    if not isinstance(choice, str):
        return [choice] * len(links)
    by_tier = [min(TIER_DELAY_MS[roles[link.a]], TIER_DELAY_MS[roles[link.b]]) for link in links]
    if choice == "tiers" or not links:
        return by_tier

    if choice != "coordinates":
        _note_implausible_delays(links, nodes, note)
    found: list[float | None] = []
    origins: Counter[str] = Counter()
    for link in links:
        delay_ms = None if choice == "coordinates" else link.delay_ms
        if delay_ms is None and choice != "coordinates" and link.length_km is not None:
            delay_ms, origins["lengths"] = _fibre_ms(link.length_km), origins["lengths"] + 1
        if delay_ms is None and choice != "file":
            delay_ms = _fibre_ms(nodes[link.a].distance_km(nodes[link.b]))
            origins["coordinates"] += delay_ms is not None
        found.append(delay_ms)
    for origin, count in (+origins).items():
        note(f"delays of {counted(count, 'link')} come from {origin}, at {FIBRE_KM_PER_MS} km a ms")

    known = [delay_ms for delay_ms in found if delay_ms is not None]
    if not known and choice != "auto":
        lacking = "states no delays or lengths" if choice == "file" else "has no coordinates in degrees"
        raise FormatError(f"the network {lacking}; choose auto or tiers, or give one delay such as 5ms", "delays")
    fallback_ms = stated.get("defaults", {}).get("link", {}).get("delay_ms")
    if fallback_ms is None:
        if not known:
            note("no delays: the paper's are used (3 ms at an access node, else 10 ms at an edge node, else 40 ms)")
            return by_tier
        fallback_ms = round(median(known), 3)
        if len(known) < len(found):
            note(f"no delay for {counted(len(found) - len(known), 'link')}: the median, {fallback_ms:g} ms, assumed")
    elif len(known) == len(found):
        note("the default delay is not used, as every link has its own; `delays` sets them all")
    return [fallback_ms if delay_ms is None else delay_ms for delay_ms in found]


def _note_implausible_delays(links: Sequence[StatedLink], nodes: Mapping[str, StatedNode], note: Note) -> None:
    """A delay in the wrong unit is off by a thousand. Real ones have detours, and places are only roughly known."""
    odd = []
    for link in links:
        length_km = nodes[link.a].distance_km(nodes[link.b]) if link.length_km is None else link.length_km
        if link.delay_ms is not None and length_km is not None and length_km >= _LEAST_TELLING_KM:
            slowness = link.delay_ms / (length_km / FIBRE_KM_PER_MS)
            if not _PLAUSIBLE_SLOWNESS[0] <= slowness <= _PLAUSIBLE_SLOWNESS[1]:
                odd.append((length_km, link))
    if odd:
        length_km, link = max(odd, key=lambda each: each[0])
        note(
            f"the delays of {counted(len(odd), 'link')} are implausible for their distances: {link.a!r} to {link.b!r} "
            f"takes {link.delay_ms:g} ms for {length_km:,.0f} km, and fibre would take {_fibre_ms(length_km):g} ms. "
            "Check their unit, or choose others with --delays"
        )


def _capacities_mbps(links: Sequence[StatedLink], stated: Stated, note: Note) -> list[float]:
    if "capacities" in stated:
        with inside("capacities"):
            return [RATE.read(stated["capacities"])] * len(links)
    default_mbps = stated.get("defaults", {}).get("link", {}).get("capacity_mbps")
    missing = sum(link.capacity_mbps is None for link in links)
    if missing and default_mbps is None:
        note(f"no capacity for {counted(missing, 'link')}: {CAPACITY_MBPS:g} Mbit/s assumed")
    elif default_mbps is not None and not missing:
        note("the default capacity is not used, as every link has its own; `capacities` sets them all")
    return [link.capacity_mbps or default_mbps or CAPACITY_MBPS for link in links]
