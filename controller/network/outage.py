"""How the network differs from the one that the controller was given."""

from dataclasses import dataclass

from cluspr.model import Node
from cluspr.network import Network


@dataclass(frozen=True, slots=True)
class Outage:
    """`barred` nodes work, but get no new instance: one could not be kept running there."""

    links: frozenset[tuple[str, str]] = frozenset()
    nodes: frozenset[str] = frozenset()
    barred: frozenset[str] = frozenset()


def working_network(intact: Network, outage: Outage) -> Network:
    if outage == Outage():
        return intact
    network = intact.without(outage.links, outage.nodes)
    return Network([Node(n.id, n.role) if n.id in outage.barred else n for n in network.nodes], network.links)
