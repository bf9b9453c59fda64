"""How the network differs from the one that the controller was given."""

from dataclasses import dataclass, replace

from cluspr.network import Network

Ends = tuple[str, str]  # of a link
LinkDelay = tuple[str, str, float]


@dataclass(frozen=True, slots=True)
class Outage:
    links: frozenset[Ends] = frozenset()
    nodes: frozenset[str] = frozenset()
    delays_ms: frozenset[LinkDelay] = frozenset()  # as probes have measured them, where they differ from those given


def working_network(intact: Network, outage: Outage) -> Network:
    if outage == Outage():
        return intact
    network = intact.without(outage.links, outage.nodes)
    delays_ms = {(a, b): delay_ms for a, b, delay_ms in outage.delays_ms}
    links = [replace(link, delay_ms=delays_ms.get((link.a, link.b), link.delay_ms)) for link in network.links]
    return Network(network.nodes, links)
