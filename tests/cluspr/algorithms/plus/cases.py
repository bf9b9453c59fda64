"""Small scenarios, and the best that any plan can do on them, found by trying every plan."""

from dataclasses import replace
from functools import cache
from random import Random

from cluspr import Allocation, Flow, Link, NFType, Node, Prices, Scenario
from cluspr.errors import CapacityError
from cluspr.formats import load_network
from cluspr.judging.check import check
from cluspr.judging.metrics import metrics
from cluspr.network import Network
from cluspr.running.planning import plan
from cluspr.running.simulator import simulate
from cluspr.workloads import generate


@cache
def as1221(flows, chain_length=(2, 4), seed=1, **more):
    return generate(load_network("as1221"), flows=flows, chain_length=chain_length, seed=seed, **more)


def with_links_of(scenario, capacity_mbps):
    return replace(scenario, links=tuple(replace(link, capacity_mbps=capacity_mbps) for link in scenario.links))


def planned(scenario, **options):
    """A checked cluspr-plus plan, and its metrics."""
    result = plan(scenario, "cluspr-plus", **{"effort": 0.02, **options})
    assert check(scenario, result) == []
    return result, metrics(scenario, result)


def simulated(scenario, **options):
    """A checked icluspr-plus plan, and its metrics."""
    result = simulate(scenario, "icluspr-plus", **{"effort": 0.2, **options})
    assert check(scenario, result) == []
    return result, metrics(scenario, result)


def tiny(seed):
    """Five nodes, uneven types and five flows whose bounds and rates compete. Links have room."""
    draw, names = Random(seed), "abcde"
    nodes = [Node(name, "edge", draw.choice((0, 1, 2, 3)), draw.choice((2, 4, 8))) for name in names]
    ends = {(draw.randrange(far), far) for far in range(1, 5)} | {(0, 4)}
    links = [Link(names[a], names[b], draw.choice((1, 2, 5)), 1000) for a, b in sorted(ends)]
    kinds = [NFType(name, draw.choice((1, 1, 2)), draw.choice((1, 2)), 10, draw.choice((0, 0.5))) for name in "xyz"]
    network, flows = Network(nodes, links), []
    for number in range(5):
        src, dst = draw.sample(names, 2)
        chain = tuple(draw.choices("xyz", k=draw.choice((1, 2, 2))))
        bound_ms = network.shortest_delay_ms(src, dst) * draw.choice((1, 1.5, 2.5)) + 1
        flows.append(Flow(f"f{number}", src, dst, chain, draw.choice((1, 3, 4, 6)), bound_ms))
    return Scenario(tuple(nodes), tuple(links), tuple(kinds), tuple(flows))


def every_outcome(scenario, budget):
    """Each (flows admitted, flows met) that a plan along shortest paths can have with at most `budget` instances."""
    allocation, outcomes = Allocation(Network(scenario.nodes, scenario.links), scenario.nf_types), set()

    def serve(number, met, chosen):
        if number == len(scenario.flows):
            outcomes.add((len(allocation.routes), met))
            return
        flow = scenario.flows[number]
        if not chosen:
            serve(number + 1, met, [])
        if len(chosen) == len(flow.chain):
            try:
                route = allocation.admit(flow, chosen)
            except CapacityError:
                return
            serve(number + 1, met + flow.is_met_by(route.delay_ms), [])
            allocation.release(flow.id)
            return
        name = flow.chain[len(chosen)]
        for instance in allocation.instances_of(name):
            serve(number, met, [*chosen, instance.id])
        for node in scenario.nodes:
            if len(allocation.instances) < budget and allocation.can_host(name, node.id):
                serve(number, met, [*chosen, opened := allocation.open(name, node.id).id])
                allocation.close_idle([opened])

    serve(0, 0, [])
    return outcomes


def scarce(seed, nodes=3, flows=4):
    """A ring on which GPUs, cores for the load, strict bounds and the servers' price all matter."""
    draw, names = Random(seed), "abcdefgh"[:nodes]
    gpus = [1, *(draw.choice((0, 1, 2)) for _ in names[1:])]
    hosts = [Node(name, "edge", draw.choice((2, 3, 4)), 6, {"gpu": n}) for name, n in zip(names, gpus, strict=True)]
    links = [Link(names[n - 1], names[n], draw.choice((1, 2, 5)), 1000) for n in range(nodes)]
    kinds = (
        NFType("x", 0.5, 2, 10, cores_per_mbps=draw.choice((0.1, 0.3))),
        NFType("y", 1, 1, 10, cores_per_mbps=draw.choice((0, 0.2)), needs={"gpu": 1}),
    )
    network, made = Network(hosts, links), []
    for number in range(flows):
        src, dst = draw.sample(names, 2)
        chain = tuple(draw.choices("xy", k=draw.choice((1, 2))))
        bound_ms = network.shortest_delay_ms(src, dst) * draw.choice((1, 1.5, 2.5))
        made.append(Flow(f"f{number}", src, dst, chain, draw.choice((3, 4, 6)), bound_ms, strict=draw.random() < 0.6))
    return Scenario(tuple(hosts), tuple(links), kinds, tuple(made), prices=Prices(1, 0.1, draw.choice((2, 10))))
