"""The ledger of instances and admitted flows. It alone changes them, and it refuses to break a rule."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

from cluspr.errors import CapacityError, InputError
from cluspr.model import (
    TOLERANCE,
    Flow,
    Instance,
    NFType,
    Route,
    lacking,
    priorities_fault,
    resource_names,
    route_delay_ms,
    spoken,
)
from cluspr.network import Network


class Allocation:
    """What runs where. Algorithms read it, and change it only through `open`, `admit`, `reject` and `move`.

    Whoever runs the algorithm may replace `network`, and names in `pinned` the flows that must not move.
    """

    def __init__(self, network: Network, nf_types: Iterable[NFType]) -> None:
        self.network = network
        self.nf_types: Mapping[str, NFType] = {kind.name: kind for kind in nf_types}
        self.resources = resource_names(self.nf_types.values())
        self.grows = any(kind.cores_per_mbps for kind in self.nf_types.values())  # whether any cores follow the load
        self._has_plain_types = not self.grows and not any(kind.needs for kind in self.nf_types.values())
        self.pinned: Collection[str] = frozenset()
        self._instances: dict[str, Instance] = {}
        self._flows: dict[str, Flow] = {}
        self._routes: dict[str, Route] = {}
        self._rejections: dict[str, str] = {}
        self._by_type: dict[str, dict[str, Instance]] = {name: {} for name in self.nf_types}
        self._by_node: dict[str, dict[str, Instance]] = {node.id: {} for node in network.nodes}
        self._load_mbps: dict[str, float] = {}
        self._visits: dict[str, int] = {}
        self._idle = {name: kind.holds() for name, kind in self.nf_types.items()}
        # By node, worked out when asked for. It is dropped on a change there, and holds for one network.
        self._free: dict[str, dict[str, float]] = {}
        self._free_in = network
        self._bears_lateness = False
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
        """What the instance can take on: nothing on a barred node, and no more than its node has cores for."""
        instance = self._instances[instance_id]
        if instance.node in self.network.barred:
            return 0.0
        kind = self.nf_types[instance.type]
        free_mbps = kind.rate_mbps - self._load_mbps[instance_id]
        if kind.cores_per_mbps:
            return min(free_mbps, max(self._free_on(instance.node)["cores"], 0) / kind.cores_per_mbps)
        return free_mbps

    def free_on(self, node: str) -> dict[str, float]:
        """What the node has left of each of `resources`, in their order. Below 0 only on a barred or failed node."""
        return self._free_on(node).copy()

    def lacks(self, node: str, *wanted: Mapping[str, float]) -> str | None:
        """A resource that the node has too little left of for all of these, which come from `NFType.holds`."""
        if self.network.nodes[self.network.index[node]].cores <= 0:
            return "cores"  # Such a node hosts nothing, however small.
        return lacking(self._free_on(node), *wanted)

    def is_plain(self, flows: Iterable[Flow]) -> bool:
        """Whether these flows pose the paper's problem: fixed cores and memory alone, and no strict bound."""
        return self._has_plain_types and not any(flow.strict for flow in flows)

    def link_free_mbps(self, a: str, b: str) -> float:
        """What is left in the direction from a to b."""
        link = self.network.neighbours[a][b]
        free_mbps = link.capacity_mbps - self._link_load_mbps.get((a, b), 0.0)
        return free_mbps - self._link_load_mbps.get((b, a), 0.0) if link.shared else free_mbps

    def full_link(self, path: Sequence[str], rate_mbps: float) -> tuple[str, str] | None:
        """The first hop of the path that has no room for this rate, counting every crossing."""
        crossings: dict[tuple[str, str], int] = {}  # A Counter takes longer to make than the rest of this.
        for hop in pairwise(path):
            crossings[hop] = crossings.get(hop, 0) + 1
        for (a, b), times in crossings.items():
            if self.network.neighbours[a][b].shared:
                times += crossings.get((b, a), 0)
            if times * rate_mbps > self.link_free_mbps(a, b) + TOLERANCE:
                return a, b
        return None

    def flows_on(self, instance_id: str) -> list[str]:
        """The ids of the flows that pass this instance."""
        return [name for name, route in self._routes.items() if instance_id in route.instances]

    def can_host(self, nf_type: str, node: str, load_mbps: float = 0) -> bool:
        """Whether the node has the resources for one more instance, with this load."""
        if self.network.nodes[self.network.index[node]].cores <= 0:
            return False
        free = self._free_on(node)
        return all(amount <= free[name] + TOLERANCE for name, amount in self._amounts(nf_type, load_mbps).items())

    def open(self, nf_type: str, node: str, instance_id: str | None = None) -> Instance:
        """Start an instance. Raises CapacityError if the node is full."""
        if resource := self.lacks(node, self._idle[nf_type]):
            raise CapacityError(f"{node} has no {spoken(resource)} left for a {nf_type} instance")
        if instance_id in self._instances:
            raise InputError(f"instance {instance_id!r} exists already")
        while instance_id is None or instance_id in self._instances:
            instance_id = f"{nf_type}-{self._serials[nf_type]}"
            self._serials[nf_type] += 1
        instance = Instance(instance_id, nf_type, node)
        self._instances[instance_id] = self._by_type[nf_type][instance_id] = self._by_node[node][instance_id] = instance
        self._load_mbps[instance_id], self._visits[instance_id] = 0.0, 0
        self._free.pop(node, None)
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
        Raises CapacityError if an instance, a link or a node's cores are too full, or the flow is strict and would
        be late, and InputError if this is no route for the flow. Nothing changes in either case.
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
        The instances that it leaves keep what an idle one holds until the hand-over ends, so new ones must fit beside
        them. The cores of its load move at once. A strict flow that is late already may move, but become no later.
        Raises as `admit` does, and CapacityError for a pinned flow. Nothing changes in either case.
        """
        if flow_id not in self._routes:
            raise InputError(f"flow {flow_id!r} is not admitted, so it cannot move")
        if flow_id in self.pinned:
            raise CapacityError(f"flow {flow_id!r} is pinned, so it cannot move")
        flow, old = self._flows[flow_id], self._routes[flow_id]
        with self.lifted(flow_id):
            priorities = old.priorities if priorities is None else priorities
            route = self._checked_route(flow, instances, path, priorities, old)
            if (route.instances, route.path, route.priorities) == (old.instances, old.path, old.priorities):
                return old
            self._routes[flow_id] = route
        self._left[flow_id] = self._left.get(flow_id, ()) + old.instances
        self._moved_from.setdefault(flow_id, old)
        return route

    @contextmanager
    def lifted(self, flow_id: str) -> Iterator[None]:
        """Within this block the flow's rates, and the cores that they take, count as free.

        It is for looking, and for opening the instances that the flow then moves to.
        """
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

    @contextmanager
    def bearing_lateness(self) -> Iterator[None]:
        """Within this block a strict flow may be late. It is for one that runs already, and must not be dropped."""
        usual, self._bears_lateness = self._bears_lateness, True
        try:
            yield
        finally:
            self._bears_lateness = usual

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
        """After `network` got other delays: state anew those of the routes that still work, and return the changed.

        A strict flow that has become late stays admitted. The caller moves it, or reports it.
        """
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
            self._free.pop(instance.node, None)
        return idle

    def _amounts(self, nf_type: str, load_mbps: float) -> Mapping[str, float]:
        return self.nf_types[nf_type].holds(load_mbps) if self.grows else self._idle[nf_type]

    def _free_on(self, node: str) -> dict[str, float]:
        if self._free_in is not self.network:
            self._free, self._free_in = {}, self.network
        if (free := self._free.get(node)) is None:
            offered = self.network.nodes[self.network.index[node]].offers()
            free = self._free[node] = {name: offered.get(name, 0) for name in self.resources}
            for instance in self._by_node[node].values():
                for name, amount in self._amounts(instance.type, self._load_mbps[instance.id]).items():
                    free[name] -= amount
        return free

    def _checked_route(
        self,
        flow: Flow,
        instances: Sequence[str],
        path: Sequence[str] | None,
        priorities: Sequence[int],
        old: Route | None = None,
    ) -> Route:
        chain = [self._instances[name] for name in instances if name in self._instances]
        if len(chain) != len(instances) or tuple(instance.type for instance in chain) != tuple(flow.chain):
            raise InputError(f"flow {flow.id!r}: instances {list(instances)} are not its chain {list(flow.chain)}")
        if len(priorities) and (fault := priorities_fault(priorities, instances)):
            raise InputError(f"flow {flow.id!r}: {fault}")
        stops = [flow.src, *(instance.node for instance in chain), flow.dst]
        if path is None:
            path = self.network.walk(stops)
        elif not self._is_walk(path, stops):
            raise InputError(f"flow {flow.id!r}: its path is no walk from source to destination via its instances")
        for instance in chain:
            if instance.node in self.network.barred and not (old and instance.id in old.instances):
                raise CapacityError(f"{instance.id} is on {instance.node}, which takes no new flows")
            free_mbps = self.nf_types[instance.type].rate_mbps - self._load_mbps[instance.id]
            if instances.count(instance.id) * flow.rate_mbps > free_mbps + TOLERANCE:
                raise CapacityError(f"{instance.id} does not have {flow.rate_mbps:g} Mbit/s free")
        if self.grows:
            self._check_growth(flow, instances, old.instances if old else ())
        if hop := self.full_link(path, flow.rate_mbps):
            raise CapacityError(f"the link from {hop[0]} to {hop[1]} does not have {flow.rate_mbps:g} Mbit/s free")
        delay_ms = self._delay_ms(flow, path)
        if flow.strict and not flow.is_met_by(delay_ms):
            excused = self._bears_lateness or (old and delay_ms <= old.delay_ms + TOLERANCE)
            if not excused:
                raise CapacityError(
                    f"it would take {delay_ms:g} ms, and its bound of {flow.max_delay_ms:g} ms is strict"
                )
        stated = tuple(map(int, priorities)) if any(priorities) else ()
        return Route(flow.id, tuple(instances), tuple(path), delay_ms, priorities=stated)

    def _check_growth(self, flow: Flow, instances: Sequence[str], before: Sequence[str]) -> None:
        """A node must have the cores for all the flow's stages there. On a barred one it may keep what it had."""
        had = self._growth(flow, before)
        for node, cores in self._growth(flow, instances).items():
            kept = had[node] if node in self.network.barred else 0
            if cores > kept and self.lacks(node, {"cores": cores}):
                raise CapacityError(
                    f"{node} has no cores left for {flow.rate_mbps:g} Mbit/s more, which take {cores:g}"
                )

    def _growth(self, flow: Flow, instances: Sequence[str]) -> defaultdict[str, float]:
        cores: defaultdict[str, float] = defaultdict(float)
        for instance in map(self._instances.__getitem__, instances):
            cores[instance.node] += self.nf_types[instance.type].cores_per_mbps * flow.rate_mbps
        return cores

    def _delay_ms(self, flow: Flow, path: Sequence[str]) -> float:
        return route_delay_ms(path, flow.chain, self.network.link_delay_ms, self.nf_types)

    def _book(self, route: Route, rate_mbps: float, sign: int) -> None:
        for name in route.instances:
            self._visits[name] += sign
            self._load_mbps[name] = self._load_mbps[name] + sign * rate_mbps if self._visits[name] else 0.0
            if self.grows:
                self._free.pop(self._instances[name].node, None)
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
