"""Small scenarios with plans and measurements written out, and a workload of the paper's size."""

from dataclasses import replace

import networkx as nx

from cluspr.measurements import FlowMeasurement, Measurements
from cluspr.model import Flow, Instance, Link, NFType, Node, Plan, Rejection, Route, Scenario

# Each would run, load something or break out of its place if it were taken for markup.
MARKUP = (
    '<img src=x onerror="window.broken=1">',
    "</script><script>window.broken=1</script><!--",
    "\"'><b>&amp; {{7*7}} $\\x$ ../?#/",
    "__proto__",
)


def network_of(graph):
    nodes = tuple(Node(str(name), "core" if graph.degree(name) > 1 else "access") for name in graph)
    return Scenario(nodes, tuple(Link(str(a), str(b), 1, 1000) for a, b in graph.edges))


def two_tier(routers, leaves):
    """A meshed core, with leaves crowded onto a few of its routers."""
    graph = nx.connected_watts_strogatz_graph(routers, 4, 0.1, seed=1)
    graph.add_edges_from((routers + leaf, leaf**2 % routers) for leaf in range(leaves))
    return network_of(graph)


def diamond(name=lambda plain: plain):
    """west - hub - east, with a detour from hub to east through side. `name` renames everything."""
    west, hub, side, east, nat, ids = map(name, ("west", "hub", "side", "east", "nat", "ids"))
    scenario = Scenario(
        (Node(west, "access"), Node(hub, "edge", 4, 8), Node(side, "core", 4, 8), Node(east, "access")),
        (Link(west, hub, 3, 1000), Link(hub, east, 3, 1000), Link(hub, side, 10, 1000), Link(side, east, 40, 1000)),
        (NFType(nat), NFType(ids)),
        (
            Flow(name("f10"), west, east, (ids, nat), 2, 20),
            Flow(name("f2"), east, west, (nat,), 5.5, 6.2),
            Flow(name("f3"), west, east, (), 1),
            Flow(name("huge"), west, east, (ids,), 50, 100),
        ),
    )
    nat_0, ids_0 = name("nat-0"), name("ids-0")
    plan = Plan(
        name("tidy"),
        (Instance(nat_0, nat, hub), Instance(ids_0, ids, side)),
        (
            Route(name("f10"), (ids_0, nat_0), (west, hub, side, hub, east), 26),
            Route(name("f2"), (nat_0,), (east, hub, west), 6),
            Route(name("f3"), (), (west, hub, east), 6),
        ),
        (Rejection(name("huge"), name("no ids instance serves 50 Mbit/s")),),
    )
    flows = (
        FlowMeasurement(name("f10"), 26, 27.5, 400, 3, (ids_0, nat_0)),
        FlowMeasurement(name("f2"), 6, 6.5, 500, 0, (nat_0,)),
        FlowMeasurement(name("f3"), 6, None, 100, 100, ()),
    )
    return scenario, plan, Measurements("userspace", 1.0, flows)


def marked_up(plain):
    return MARKUP[3] if plain in ("hub", "ids", "f2") else "".join(MARKUP[:3]) + plain


def online_diamond():
    """f10 runs from 10 to 40 s, f2 from 20 to 100 s and f3 from 30 to 35 s."""
    scenario, plan, measurements = diamond()
    times = ((10, 30), (20, 80), (30, 5), (0, 1))
    flows = [replace(flow, arrival_s=a, duration_s=d) for flow, (a, d) in zip(scenario.flows, times, strict=True)]
    routes = [replace(route, start_s=flow.arrival_s) for route, flow in zip(plan.flows, flows, strict=False)]
    instances = (replace(plan.instances[0], start_s=10), replace(plan.instances[1], start_s=10, stop_s=40))
    return replace(scenario, flows=tuple(flows)), replace(plan, flows=tuple(routes), instances=instances), measurements


def as_measured(plan):
    """Stand-in measurements: every flow 1 ms slower than planned."""
    flows = (FlowMeasurement(each.id, each.delay_ms, each.delay_ms + 1, 100, 0, each.instances) for each in plan.flows)
    return Measurements("userspace", 1.0, tuple(flows))
