"""Admits one arriving flow on the pools that cost it least."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cluspr.algorithms.common.admission import admit_anywhere
from cluspr.algorithms.plus.kernels.pricing import choose, new_prices, new_router
from cluspr.algorithms.plus.kernels.state import STRETCH_LIMIT, State
from cluspr.algorithms.plus.online.target import Target
from cluspr.algorithms.plus.problem import SLACK, Substrate, shortest_counted_ms
from cluspr.allocation import Allocation
from cluspr.errors import CapacityError
from cluspr.model import Flow

_ATTEMPTS = 4


class Dispatcher:
    """For one network. It keeps no loads of its own, but reads them from the allocation for each flow."""

    def __init__(self, substrate: Substrate) -> None:
        self._substrate = substrate
        self._router: State | None = None
        self._pool = {
            (kind.name, node.id): number * substrate.host_count + host
            for number, kind in enumerate(substrate.kinds)
            for host, node in enumerate(substrate.nodes[: substrate.host_count])
        }
        self._names: list[str] = []
        self._instance_pools = np.zeros(0, np.int64)

    def steer(self, target: Target, sample: Sequence[Flow], allowance: float) -> None:
        """Price pools by this target. Rent for other instances rises steeply as their total nears `allowance`."""
        typical_mbps = sum(flow.rate_mbps for flow in sample) / len(sample) if sample else 1.0
        self._prices = new_prices(self._substrate, target, typical_mbps, allowance)
        shortest_ms = [self._substrate.network.shortest_delay_ms(flow.src, flow.dst) for flow in sample]
        self._least_ms = shortest_counted_ms(np.array(shortest_ms))

    def admit(self, flow: Flow, allocation: Allocation) -> None:
        """Admit a flow that has no `obstacle`, or reject it with a reason."""
        with suppress(CapacityError):  # A link is full.
            if (servers := self._find_servers(flow, allocation) if flow.chain else []) is not None:
                allocation.admit(flow, servers)
                return
        admit_anywhere(flow, allocation)

    def _find_servers(self, flow: Flow, allocation: Allocation) -> list[str] | None:
        """Instances with room for the chain, opened as needed."""
        substrate, router, barred = self._substrate, self._describe(flow), self._prices.pools["barred"]
        barred[:] = 0
        for _ in range(_ATTEMPTS):
            names = list(allocation.instances)
            if names != self._names:
                # One on a barred node is in no pool.
                pools = [self._pool.get((one.type, one.node), -1) for one in allocation.instances.values()]
                self._names, self._instance_pools = names, np.array(pools, np.int64)
            loads_mbps, usable = (
                np.fromiter(map(allocation.load_mbps, names), float, len(names)),
                self._instance_pools >= 0,
            )
            if not choose(router, self._prices, self._instance_pools[usable], loads_mbps[usable]):
                return None
            pools = router.stages["bin"][: len(flow.chain)].tolist()
            stops = [
                (name, substrate.nodes[pool % substrate.host_count].id)
                for name, pool in zip(flow.chain, pools, strict=True)
            ]
            servers = _take(stops, flow.rate_mbps, allocation)
            if len(servers) == len(stops):
                return servers
            # Stages are priced one by one, so two may have counted on the same room.
            allocation.close_idle(name for name in servers if name not in names)
            barred[pools[len(servers)]] = 1
        return None

    def _describe(self, flow: Flow) -> State:
        substrate = self._substrate
        if self._router is None or len(self._router.stages) < len(flow.chain):
            self._router = new_router(substrate, 2 * len(flow.chain) + 4)
        src, dst, record = substrate.index[flow.src], substrate.index[flow.dst], self._router.flows[0]
        unit_ms = max(substrate.delay_ms.item(src, dst), self._least_ms)
        record["src"], record["dst"], record["end"] = src, dst, len(flow.chain)
        record["rate_mbps"], record["limit_ms"] = flow.rate_mbps, substrate.limit_ms(flow)
        record["per_ms"], record["knee_ms"] = 1 / unit_ms, STRETCH_LIMIT * unit_ms
        self._router.stages["kind"][: len(flow.chain)] = [substrate.kind_index[name] for name in flow.chain]
        return self._router


def _take(stops: list[tuple[str, str]], rate_mbps: float, allocation: Allocation) -> list[str]:
    """The fullest instance with room at each (type, node), or a new one. It ends at a stop that has neither."""
    servers: list[str] = []
    for name, node in stops:
        roomy = [
            one.id
            for one in allocation.instances_on(node)
            if one.type == name and (servers.count(one.id) + 1) * rate_mbps <= allocation.free_mbps(one.id) + SLACK
        ]
        if not roomy and not allocation.can_host(name, node):
            break
        servers.append(min(roomy, key=allocation.free_mbps) if roomy else allocation.open(name, node).id)
    return servers
