"""The ledger of instances and admitted flows. It alone changes them, and it refuses to exceed a capacity."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

from cluspr.errors import CapacityError, InputError
from cluspr.model import TOLERANCE, Flow, Instance, NFType, Route, priorities_fault, route_delay_ms
from cluspr.network import Network


class Allocation:
    """What runs where. Algorithms read it, and change it only through `open`, `admit`, `reject` and `move`.

    Whoever runs the algorithm may replace `network`, and names in `pinned` the flows that must not move.
    """

    def __init__(self, network: Network, nf_types: Iterable[NFType]) -> None:
        self.network = network
        self.nf_types: Mapping[str, NFType] = {kind.name: kind for kind in nf_types}
        self.pinned: Collection[str] = frozenset()
        self._instances: dict[str, Instance] = {}
        self._flows: dict[str, Flow] = {}
        self._routes: dict[str, Route] = {}
        self._rejections: dict[str, str] = {}
        self._by_type: dict[str, dict[str, Instance]] = {name: {} for name in self.nf_types}
        self._by_node: dict[str, dict[str, Instance]] = {node.id: {} for node in network.nodes}
        self._load_mbps: dict[str, float] = {}
        self._visits: dict[str, int] = {}
        self._link_load_mbps: defaultdict[tuple[str, str], float] = defaultdict(float)
        self._serials: Counter[str] = Counter()
        self._left: dict[str, tuple[str, ...]] = {}  # for each flow in mid-move, the instances that it came from
        self._moved_from: dict[str, Route] = {}

    @property
    def instances(self) -> Mapping[str, Instance]:
        return self._instances

    @property
    def flows(self) -> Mapping[str, Flow]:
        """The admitted flows."""
        return self._flows

    @property
    def routes(self) -> Mapping[str, Route]:
        return self._routes

    def instances_of(self, nf_type: str) -> list[Instance]:
        return list(self._by_type[nf_type].values())

    def instances_on(self, node: str) -> list[Instance]:
        return list(self._by_node[node].values())

    def load_mbps(self, instance_id: str) -> float:
        return self._load_mbps[instance_id]

    def free_mbps(self, instance_id: str) -> float:
        """What the instance can take on, which is nothing on a barred node."""
        instance = self._instances[instance_id]
        if instance.node in self.network.barred:
            return 0.0
        return self.nf_types[instance.type].rate_mbps - self._load_mbps[instance_id]

    def link_free_mbps(self, a: str, b: str) -> float:
        """What is left in the direction from a to b."""
        link = self.network.neighbours[a][b]
        free_mbps = link.capacity_mbps - self._link_load_mbps.get((a, b), 0.0)
        return free_mbps - self._link_load_mbps.get((b, a), 0.0) if link.shared else free_mbps

    def full_link(self, path: Sequence[str], rate_mbps: float) -> tuple[str, str] | None:
        """The first hop of the path that has no room for this rate, counting every crossing."""
        crossings = Counter(pairwise(path))
        for (a, b), times in crossings.items():
            if self.network.neighbours[a][b].shared:
                times += crossings[b, a]
            if times * rate_mbps > self.link_free_mbps(a, b) + TOLERANCE:
                return a, b
        return None

    def flows_on(self, instance_id: str) -> list[str]:
        """The ids of the flows that pass this instance."""
        return [name for name, route in self._routes.items() if instance_id in route.instances]

    def can_host(self, nf_type: str, node: str) -> bool:
        """Whether the node has the cores and the memory for one more instance."""
        host = self.network.nodes[self.network.index[node]]
        kinds = [self.nf_types[nf_type], *(self.nf_types[other.type] for other in self._by_node[node].values())]
        return (
            host.cores > 0
            and sum(kind.cores for kind in kinds) <= host.cores + TOLERANCE
            and sum(kind.memory_gb for kind in kinds) <= host.memory_gb + TOLERANCE
        )

    def open(self, nf_type: str, node: str, instance_id: str | None = None) -> Instance:
        """Start an instance. Raises CapacityError if the node is full."""
        if not self.can_host(nf_type, node):
            raise CapacityError(f"{node} has no cores or memory left for a {nf_type} instance")
        if instance_id in self._instances:
            raise InputError(f"instance {instance_id!r} exists already")
        while instance_id is None or instance_id in self._instances:
            instance_id = f"{nf_type}-{self._serials[nf_type]}"
            self._serials[nf_type] += 1
        instance = Instance(instance_id, nf_type, node)
        self._instances[instance_id] = self._by_type[nf_type][instance_id] = self._by_node[node][instance_id] = instance
        self._load_mbps[instance_id], self._visits[instance_id] = 0.0, 0
        return instance

    def admit(
        self,
        flow: Flow,
        instances: Sequence[str],
        path: Sequence[str] | None = None,
        priorities: Sequence[int] | None = None,
    ) -> Route:
        """Serve a flow by these instances, along `path` or else along shortest paths between them.

        `priorities` has a number for each instance, which serves the lowest first. All are 0 by default.
        Raises CapacityError if an instance or a link is too full, and InputError if this is no
        route for the flow. Nothing changes in either case.
        """
        if flow.id in self._routes:
            raise InputError(f"flow {flow.id!r} is admitted already")
        route = self._checked_route(flow, instances, path, () if priorities is None else priorities)
        self._flows[flow.id], self._routes[flow.id] = flow, route
        self._rejections.pop(flow.id, None)
        self._book(route, flow.rate_mbps, +1)
        return route

    def move(
        self,
        flow_id: str,
        instances: Sequence[str],
        path: Sequence[str] | None = None,
        priorities: Sequence[int] | None = None,
    ) -> Route:
        """Give an admitted flow another route, as `admit` would. It may count on the rates that it holds now.

        It keeps its priorities unless it is given others, and a change of those alone is a move too.
        The instances that it leaves keep their cores until the hand-over ends, so new ones must fit beside them.
        Raises as `admit` does, and CapacityError for a pinned flow. Nothing changes in either case.
        """
        if flow_id not in self._routes:
            raise InputError(f"flow {flow_id!r} is not admitted, so it cannot move")
        if flow_id in self.pinned:
            raise CapacityError(f"flow {flow_id!r} is pinned, so it cannot move")
        flow, old = self._flows[flow_id], self._routes[flow_id]
        with self.lifted(flow_id):
            priorities = old.priorities if priorities is None else priorities
            route = self._checked_route(flow, instances, path, priorities, kept=old.instances)
            if (route.instances, route.path, route.priorities) == (old.instances, old.path, old.priorities):
                return old
            self._routes[flow_id] = route
        self._left[flow_id] = self._left.get(flow_id, ()) + old.instances
        self._moved_from.setdefault(flow_id, old)
        return route

    @contextmanager
    def lifted(self, flow_id: str) -> Iterator[None]:
        """Within this block the rates that the flow holds, if any, count as free. It is for looking only."""
        if flow := self._flows.get(flow_id):
            self._book(self._routes[flow_id], flow.rate_mbps, -1)
        try:
            yield
        finally:
            if flow:
                self._book(self._routes[flow_id], flow.rate_mbps, +1)

    def reject(self, flow: Flow, reason: str) -> None:
        """Say why a flow is not admitted."""
        self._rejections[flow.id] = reason

    # The rest is for whoever runs the algorithm: the planner, the simulator or the controller.

    def take_rejection(self, flow_id: str) -> str:
        return self._rejections.pop(flow_id, "the algorithm did not admit it, and gave no reason")

    def take_moves(self) -> dict[str, Route]:
        """For each flow that has moved since the last call, the route that it had then."""
        moved_from, self._moved_from = self._moved_from, {}
        return moved_from

    def finish_move(self, flow_id: str) -> tuple[str, ...]:
        """End a flow's hand-over, if it has one. Returns the instances that it left, for `close_idle`."""
        return self._left.pop(flow_id, ())

    def release(self, flow_id: str) -> Route:
        """Give back what a flow holds. Its instances stay until `close_idle`."""
        route = self._routes.pop(flow_id)
        self._book(route, self._flows.pop(flow_id).rate_mbps, -1)
        self._left.pop(flow_id, None)
        self._moved_from.pop(flow_id, None)
        return route

    def update_delays(self) -> list[Route]:
        """After `network` got other delays: state anew those of the routes that still work, and return the changed."""
        changed = [
            replace(route, delay_ms=delay_ms)
            for name, route in self._routes.items()
            if self._is_walk(route.path, (route.path[0], route.path[-1]))
            and (delay_ms := self._delay_ms(self._flows[name], route.path)) != route.delay_ms
        ]
        self._routes.update({route.id: route for route in changed})
        return changed

    def close_idle(self, among: Iterable[str] | None = None) -> list[Instance]:
        """Remove the instances that serve no flow and hand none over, and return them."""
        names = self._instances if among is None else dict.fromkeys(among)
        idle = [
            self._instances[name]
            for name in names
            if not self._visits[name] and not any(name in left for left in self._left.values())
        ]
        for instance in idle:
            del self._instances[instance.id], self._load_mbps[instance.id], self._visits[instance.id]
            del self._by_type[instance.type][instance.id], self._by_node[instance.node][instance.id]
        return idle

    def _checked_route(
        self,
        flow: Flow,
        instances: Sequence[str],
        path: Sequence[str] | None,
        priorities: Sequence[int],
        kept: Sequence[str] = (),
    ) -> Route:
        chain = [self._instances[name] for name in instances if name in self._instances]
        if len(chain) != len(instances) or tuple(instance.type for instance in chain) != tuple(flow.chain):
            raise InputError(f"flow {flow.id!r}: instances {list(instances)} are not its chain {list(flow.chain)}")
        if fault := priorities_fault(priorities, instances):
            raise InputError(f"flow {flow.id!r}: {fault}")
        stops = [flow.src, *(instance.node for instance in chain), flow.dst]
        if path is None:
            path = self.network.walk(stops)
        elif not self._is_walk(path, stops):
            raise InputError(f"flow {flow.id!r}: its path is no walk from source to destination via its instances")
        for instance in chain:
            if instance.node in self.network.barred and instance.id not in kept:
                raise CapacityError(f"{instance.id} is on {instance.node}, which takes no new flows")
            free_mbps = self.nf_types[instance.type].rate_mbps - self._load_mbps[instance.id]
            if instances.count(instance.id) * flow.rate_mbps > free_mbps + TOLERANCE:
                raise CapacityError(f"{instance.id} does not have {flow.rate_mbps:g} Mbit/s free")
        if hop := self.full_link(path, flow.rate_mbps):
            raise CapacityError(f"the link from {hop[0]} to {hop[1]} does not have {flow.rate_mbps:g} Mbit/s free")
        stated = tuple(map(int, priorities)) if any(priorities) else ()
        return Route(flow.id, tuple(instances), tuple(path), self._delay_ms(flow, path), priorities=stated)

    def _delay_ms(self, flow: Flow, path: Sequence[str]) -> float:
        return route_delay_ms(path, flow.chain, self.network.link_delay_ms, self.nf_types)

    def _book(self, route: Route, rate_mbps: float, sign: int) -> None:
        for name in route.instances:
            self._visits[name] += sign
            self._load_mbps[name] = self._load_mbps[name] + sign * rate_mbps if self._visits[name] else 0.0
        for hop in pairwise(route.path):
            self._link_load_mbps[hop] += sign * rate_mbps
            if self._link_load_mbps[hop] < TOLERANCE:
                del self._link_load_mbps[hop]

    def _is_walk(self, path: Sequence[str], stops: Sequence[str]) -> bool:
        if not path or (path[0], path[-1]) != (stops[0], stops[-1]):
            return False
        if any(b not in self.network.neighbours.get(a, ()) for a, b in pairwise(path)):
            return False
        position = 0
        for stop in stops:
            if stop not in path[position:]:
                return False
            position = path.index(stop, position)
        return True
