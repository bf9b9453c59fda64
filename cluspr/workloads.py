"""The workloads of the paper's section VI, drawn from a seed, and the networks of its Figs. 7 and 8."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from random import Random

import numpy as np

from cluspr.errors import InputError, unknown
from cluspr.model import Flow, Link, NFType, Node, Scenario
from cluspr.network import Network

__all__ = ["core_setup", "edge_setup", "generate", "nine_node_scenario"]

NINE_NODE_SOURCES, NINE_NODE_SINKS = ("n1", "n2"), ("n7", "n9")
_LEAST_RATE_MBPS = 0.001
_MEMORY_GB_PER_CORE = 2


def generate(
    network: Scenario,
    *,
    flows: int,
    chain_length: tuple[int, int] = (2, 4),
    seed: int = 0,
    online: bool = False,
    mean_rate_mbps: float = 0.5,
    rate_sigma: float = 0.5,
    delay_factor: tuple[float, float] = (1.0, 2.5),
    arrivals_per_s: float = 1.0,
    mean_duration_s: float = 700.0,
    sources: Sequence[str] | None = None,
    destinations: Sequence[str] | None = None,
    chain: Sequence[str] | None = None,
    strict: bool = False,
) -> Scenario:
    """`network` with `flows` new flows in place of its own. The defaults are the paper's.

    A flow joins two different, connected nodes, drawn uniformly from `sources` and `destinations`: by default the
    access nodes or, if no two of those are connected, every node. Its chain is `chain`, or else holds
    distinct NF types, and its rate is log-normal. Its delay bound is its shortest-path delay times a uniform draw from
    `delay_factor`, plus the delay of its NFs. Online, arrivals are Poisson and durations exponential.
    With `strict`, each flow is to be rejected rather than served late.

    A seed gives the same flows online and offline, and asking for more flows keeps the first ones.
    Raises InputError for a setting out of range, or a network on which no flow can be made.
    """
    _check_counts(flows, chain_length if chain is None else (0, 0), len(network.nf_types))
    _check_distributions(mean_rate_mbps, rate_sigma, delay_factor, arrivals_per_s, mean_duration_s)
    paths = Network(network.nodes, network.links)
    pairs = _pairs(paths, sources, destinations)
    draw, times = Random(f"flows {seed}"), _times(Random(f"times {seed}"), arrivals_per_s, mean_duration_s)
    log_mean = math.log(mean_rate_mbps) - rate_sigma**2 / 2
    made, fixed = [], _types(network, chain)
    for number in range(flows):
        src, dst = (paths.nodes[end].id for end in pairs[draw.randrange(len(pairs))])
        kinds = draw.sample(network.nf_types, draw.randint(*chain_length)) if fixed is None else fixed
        rate_mbps = max(round(draw.lognormvariate(log_mean, rate_sigma), 3), _LEAST_RATE_MBPS)
        bound_ms = _bound_ms(paths.shortest_delay_ms(src, dst) * draw.uniform(*delay_factor), kinds)
        arrival_s, duration_s = next(times) if online else (None, None)
        names = tuple(nf.name for nf in kinds)
        made.append(Flow(f"f{number}", src, dst, names, rate_mbps, bound_ms, arrival_s, duration_s, strict=strict))
    return replace(network, flows=tuple(made))


def draw_needs(
    network: Scenario,
    pairs: Iterable[tuple[str, str]],
    seed: int,
    chain: Sequence[str] | None,
    chain_length: tuple[int, int],
    delay_factor: tuple[float, float],
) -> dict[tuple[str, str], tuple[tuple[str, ...], float]]:
    """A chain and a delay bound for each pair of connected nodes, drawn as `generate` draws them."""
    _check_counts(0, chain_length if chain is None else (0, 0), len(network.nf_types))
    _check_factors(delay_factor)
    paths, draw, fixed = Network(network.nodes, network.links), Random(f"demands {seed}"), _types(network, chain)
    needs = {}
    for pair in pairs:
        kinds = draw.sample(network.nf_types, draw.randint(*chain_length)) if fixed is None else fixed
        bound_ms = _bound_ms(paths.shortest_delay_ms(*pair) * draw.uniform(*delay_factor), kinds)
        needs[pair] = tuple(nf.name for nf in kinds), bound_ms
    return needs


def _types(network: Scenario, chain: Sequence[str] | None) -> list[NFType] | None:
    by_name = {nf.name: nf for nf in network.nf_types}
    if strangers := [name for name in chain or () if name not in by_name]:
        raise InputError(unknown("NF type", strangers[0], by_name))
    return None if chain is None else [by_name[name] for name in chain]


def _bound_ms(links_ms: float, chain: Sequence[NFType]) -> float:
    """Rounding up keeps the shortest path within the bound, and the bound above zero."""
    return max(math.ceil(round((links_ms + sum(nf.delay_ms for nf in chain)) * 1000, 6)), 1) / 1000


def nine_node_scenario(*, seed: int = 0, flows: int = 50) -> Scenario:
    """A stand-in for the 9-node, 11-link network of Fig. 8a, whose drawing the paper's text does not give.

    The hosts and their cores are the paper's. Flows run from n1 or n2 to n7 or n9, so that n3 and n6 lie on their
    shortest paths, as the paper says. The links are our own, with the delays of the paper's tiers.
    """
    nodes = [Node(name, "access") for name in ("n1", "n2", "n7", "n9")]
    nodes += [_with_cores(Node(name, "edge"), 5) for name in ("n3", "n6")]
    nodes += [_with_cores(Node(name, "core"), cores) for name, cores in (("n4", 4), ("n5", 4), ("n8", 10))]
    ends_by_delay_ms = {
        3: [(1, 3), (2, 3), (6, 7), (6, 9)],
        10: [(3, 6), (3, 4), (3, 5), (4, 6), (5, 6)],
        40: [(4, 8), (5, 8)],
    }
    links = [Link(f"n{a}", f"n{b}", delay_ms, 1000) for delay_ms, ends in ends_by_delay_ms.items() for a, b in ends]
    network = Scenario(tuple(sorted(nodes, key=lambda node: node.id)), tuple(links))
    return generate(network, flows=flows, seed=seed, sources=NINE_NODE_SOURCES, destinations=NINE_NODE_SINKS)


def core_setup(scenario: Scenario) -> Scenario:
    """Fig. 7's "Core": three clouds of 44 cores, and none elsewhere. Links and flows are kept.

    The paper does not say where the clouds are. They go on core nodes, each in turn on the one that most shortens
    the way from the senders to their nearest cloud.
    """
    return _only_hosts(scenario, dict.fromkeys(_cloud_sites(scenario), 44))


def edge_setup(scenario: Scenario) -> Scenario:
    """Fig. 7's "Edge + Core": the clouds of `core_setup` keep 24 cores each, and 60 go to the edge.

    The 30 edge nodes with the most access nodes get two each. Fewer edge nodes (AS1221 has 17) share all 60.
    """
    paths = Network(scenario.nodes, scenario.links)
    access = {node.id for node in scenario.nodes if node.role == "access"}
    edges = [node.id for node in scenario.nodes if node.role == "edge"]
    if not edges:
        raise InputError("the edge set-up needs edge nodes, and the network has none")
    edges = sorted(edges, key=lambda edge: -len(access.intersection(paths.neighbours[edge])))[:30]
    each, spare = divmod(60, len(edges))
    cores = {edge: each + (rank < spare) for rank, edge in enumerate(edges)}
    return _only_hosts(scenario, cores | dict.fromkeys(_cloud_sites(scenario), 24))


def _cloud_sites(scenario: Scenario) -> list[str]:
    paths = Network(scenario.nodes, scenario.links)
    free = [node.id for node in scenario.nodes if node.role == "core"]
    if len(free) < 3:
        raise InputError(f"the three clouds need three core nodes, and the network has {len(free)}")
    senders = np.unique(_pairs(paths, None, None)[:, 0])
    delay_ms = np.nan_to_num(paths.delay_ms[senders], posinf=1e12)
    nearest_ms, sites = np.full(len(senders), np.inf), []
    for _ in range(3):
        totals_ms = [np.minimum(nearest_ms, delay_ms[:, paths.index[site]]).sum() for site in free]
        sites.append(free.pop(int(np.argmin(totals_ms))))
        nearest_ms = np.minimum(nearest_ms, delay_ms[:, paths.index[sites[-1]]])
    return sites


def _with_cores(node: Node, cores: int) -> Node:
    return replace(node, cores=cores, memory_gb=cores * _MEMORY_GB_PER_CORE)


def _only_hosts(scenario: Scenario, cores: dict[str, int]) -> Scenario:
    return replace(scenario, nodes=tuple(_with_cores(node, cores.get(node.id, 0)) for node in scenario.nodes))


def _pairs(paths: Network, sources: Sequence[str] | None, destinations: Sequence[str] | None) -> np.ndarray:
    """Rows of (source, destination) node indexes between which a flow can run."""
    for name in (*(sources or ()), *(destinations or ())):
        if name not in paths.index:
            raise InputError(unknown("node", name, paths.index))
    access = [node.id for node in paths.nodes if node.role == "access"]
    for default in (access, list(paths.index)):
        starts, ends = (
            np.array(sorted({paths.index[name] for name in (default if named is None else named)}), dtype=int)
            for named in (sources, destinations)
        )
        rows, columns = np.nonzero(np.isfinite(paths.delay_ms[np.ix_(starts, ends)]) & (starts[:, None] != ends))
        if len(rows):
            return np.column_stack((starts[rows], ends[columns]))
    raise InputError("no flow can be made: no source is connected to a destination other than itself")


def _times(draw: Random, arrivals_per_s: float, mean_duration_s: float) -> Iterator[tuple[float, float]]:
    now_s = 0.0
    while True:
        now_s += draw.expovariate(arrivals_per_s)
        yield round(now_s, 3), max(round(draw.expovariate(1 / mean_duration_s), 3), 0.001)


def _check_counts(flows: int, chain_length: tuple[int, int], nf_types: int) -> None:
    shortest, longest = chain_length
    if flows < 0:
        raise InputError(f"the number of flows must not be negative, and is {flows}")
    if not 0 <= shortest <= longest:
        raise InputError(f"chain lengths must run upwards from 0 or more, and run from {shortest} to {longest}")
    if longest > nf_types:
        raise InputError(f"chains of {longest} distinct NFs need as many NF types, and the network has {nf_types}")


def _check_distributions(
    mean_rate_mbps: float, sigma: float, factor: tuple[float, float], arrivals_per_s: float, mean_duration_s: float
) -> None:
    for name, value, least in (
        ("mean rate", mean_rate_mbps, _LEAST_RATE_MBPS),
        ("arrival rate", arrivals_per_s, 1e-6),
        ("mean duration", mean_duration_s, 0.001),
    ):
        if not least <= value <= 1e9:
            raise InputError(f"the {name} must be between {least:g} and 1e9, and is {value:g}")
    if not 0 <= sigma <= 5:
        raise InputError(f"the rates' sigma must be between 0 and 5, and is {sigma:g}")
    _check_factors(factor)


def _check_factors(factor: tuple[float, float]) -> None:
    if not 1 <= factor[0] <= factor[1] <= 1e9:
        raise InputError(f"delay factors must run upwards from 1 to 1e9, and run from {factor[0]:g} to {factor[1]:g}")
