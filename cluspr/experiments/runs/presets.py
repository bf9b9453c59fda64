"""The workload of each of the paper's experiments, by name."""

from dataclasses import dataclass
from typing import Any, Literal

from cluspr import workloads
from cluspr.errors import InputError
from cluspr.formats import load_network
from cluspr.model import Scenario


@dataclass(frozen=True, slots=True)
class Workload:
    flows: int
    chain_length: tuple[int, int] = (2, 4)
    online: bool = False
    setup: Literal["plain", "core", "edge", "nine-node"] = "plain"

    def scenario(self, seed: int, network_name: str | None = None, **options: Any) -> Scenario:
        """The flows of `seed` on a network, by default AS1221. `options` go to `workloads.generate`."""
        if self.setup == "nine-node":
            if network_name is not None:
                raise InputError("the nine-node preset has a network of its own; leave out the network or the preset")
            network = workloads.nine_node_scenario(flows=0)
            options = {"sources": workloads.NINE_NODE_SOURCES, "destinations": workloads.NINE_NODE_SINKS} | options
        else:
            network = load_network("as1221" if network_name is None else network_name)
        if self.setup in ("core", "edge"):
            network = workloads.core_setup(network) if self.setup == "core" else workloads.edge_setup(network)
        return workloads.generate(
            network, flows=self.flows, chain_length=self.chain_length, seed=seed, online=self.online, **options
        )


PRESETS = {
    "mixed": Workload(700),
    "chain2": Workload(720, (2, 2)),
    "chain4": Workload(650, (4, 4)),
    "core": Workload(700, setup="core"),
    "edge": Workload(700, setup="edge"),
    "nine-node": Workload(50, setup="nine-node"),
    "online": Workload(5000, (2, 2), online=True),
}
