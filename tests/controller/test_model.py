"""Arrivals, departures, moves, failures and restarts in any order, with messages delivered late and out of step."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from cluspr.errors import InputError
from cluspr.judging.check import check
from cluspr.model import Link, NFType, Node, Plan, Prices, Scenario, priorities_of
from cluspr.queueing import predict_waits
from controller.steering.rules import Table
from tests.controller.restless import RESTLESS
from tests.controller.world import World

NF_TYPES = (
    NFType("nat", rate_mbps=4),
    NFType("ids", rate_mbps=4, delay_ms=1, needs={"gpu": 1}),
    NFType("proxy", cores=0.5, rate_mbps=4, cores_per_mbps=0.5),
)
BOUNDS = st.sampled_from([{}, {"max_delay_ms": 4}, *({"max_delay_ms": ms, "strict": True} for ms in (4, 9))])
PRIORITIES = st.lists(st.sampled_from([0, 1, 3]), min_size=3, max_size=3)
PICK = st.integers(0, 63)
CHAINS = st.lists(st.sampled_from([kind.name for kind in NF_TYPES]), max_size=3)


@st.composite
def networks(draw):
    """Few distinct delays, so that there are ties, and links that are no shortest path between their own ends."""
    names = "abcdefg"[: draw(st.integers(3, 7))]
    cores = [3, *(draw(st.sampled_from([2, 0, 3])) for _ in names[1:])]
    pairs = {(names[draw(st.integers(0, index - 1))], names[index]) for index in range(1, len(names))}
    pairs |= {tuple(sorted(draw(st.permutations(names))[:2])) for _ in range(draw(st.integers(2, 5)))}
    links = [
        Link(*ends, draw(st.sampled_from([1, 0, 2, 7])), draw(st.sampled_from([100, 5]))) for ends in sorted(pairs)
    ]
    gpus = [2, *(draw(st.sampled_from([1, 0])) for _ in names[1:])]
    nodes = (
        Node(name, "edge" if count else "access", count, 2 * count, {"gpu": gpu})
        for name, count, gpu in zip(names, cores, gpus, strict=True)
    )
    return Scenario(tuple(nodes), tuple(links), NF_TYPES)


def pick(choices, index):
    choices = list(choices)
    return choices[index % len(choices)]


class Machine(RuleBasedStateMachine):
    world = None

    @initialize(
        scenario=networks(),
        slot_s=st.sampled_from([0, 0.1]),
        algorithm=st.sampled_from(["icluspr", RESTLESS]),
        prices=st.sampled_from([None, Prices(1, 0, 5)]),
    )
    def start(self, scenario, slot_s, algorithm, prices):
        self.folder = tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None)
        self.world = World(
            scenario, Path(self.folder.name, "state.db"), slot_s=slot_s, algorithm=algorithm, prices=prices
        )
        self.empty_tables = self.world.tables()
        self.nodes = list(self.world.wiring.dpid)
        self.acknowledged, self.departed, self.travelling = {}, [], []
        self.arrivals = 0

    def request(self, src, dst, chain, rate_mbps, bound):
        self.arrivals += 1
        match = {"protocol": "udp", "src_port": 30000 + self.arrivals, "dst_port": 5000 + self.arrivals}
        ends = {"src": src, "dst": dst, "chain": chain, "rate_mbps": rate_mbps, **bound}
        return {"id": f"f{self.arrivals}", "match": match, **ends}

    def submit(self, requests, plan=None):
        self.world.add(*requests, plan=plan)
        self.acknowledged |= {each["id"]: self.world.coordinator.flows[each["id"]].number for each in requests}

    @rule(
        flows=st.lists(
            st.tuples(PICK, PICK, CHAINS, st.sampled_from([1, 0.1, 2]), BOUNDS),
            min_size=1,
            max_size=3,
        ),
        patient=st.booleans(),
    )
    def arrive(self, flows, patient):
        self.submit([self.request(pick(self.nodes, src), pick(self.nodes, dst), *rest) for src, dst, *rest in flows])
        if patient:
            self.world.wait(0.11)

    @rule(
        start=PICK,
        turns=st.lists(PICK, max_size=6),
        chain=CHAINS,
        bound=BOUNDS,
        priorities=PRIORITIES,
        queueing=st.sampled_from([None, "mean", "p99"]),
    )
    def arrive_on_a_route_of_its_own(self, start, turns, chain, bound, priorities, queueing):
        path = [pick(self.nodes, start)]
        for turn in turns:
            path.append(pick(self.world.wiring.port[path[-1]], turn))
        stages = zip(chain, (node for node in path if node in self.world.wiring.nf_nodes), strict=False)
        instances = [{"id": f"{name}@{node}", "type": name, "node": node} for name, node in stages]
        request = self.request(path[0], path[-1], [each["type"] for each in instances], 0.5, bound)
        route = {"id": request["id"], "instances": [each["id"] for each in instances], "path": path}
        plan = {"instances": list({each["id"]: each for each in instances}.values()), "details": {"queueing": queueing}}
        with suppress(InputError):  # it may cross a failure, be late, or not fit
            self.submit([request], plan | {"flows": [route | {"priorities": priorities[: len(instances)]}]})
            self.world.settle()

    @precondition(lambda self: self.world.coordinator.ledger.routes)
    @rule(which=PICK, where=st.none() | PICK, priorities=PRIORITIES)
    def move_by_hand(self, which, where, priorities):
        """Its last NF goes to another node, or only its priorities change."""
        ledger = self.world.coordinator.ledger
        route = pick(ledger.routes.values(), which)
        instances = [
            {key: getattr(ledger.instances[n], key) for key in ("id", "type", "node")} for n in route.instances
        ]
        if instances and where is not None:
            name, node = instances[-1]["type"], pick(self.world.wiring.nf_nodes, where)
            instances[-1] = {"id": f"{name}@{node}", "type": name, "node": node}
        names = [each["id"] for each in instances]
        wish = {"id": route.id, "instances": names, "priorities": priorities[: len(names)]}
        with suppress(InputError):
            self.world.move({"instances": list(dict(zip(names, instances, strict=True)).values()), "flows": [wish]})

    @precondition(lambda self: self.acknowledged)
    @rule(which=PICK)
    def depart(self, which):
        name = pick(self.acknowledged, which)
        self.departed.append(self.world.coordinator.flows[name])
        self.world.remove(name)
        del self.acknowledged[name]

    @rule(which=PICK, silent=st.booleans())
    def cut_link(self, which, silent):
        link = pick(self.world.scenario.links, which)
        self.world.cut(link.a, link.b, silent)

    @precondition(lambda self: self.world.plane.dropping)
    @rule(which=PICK)
    def restore_link(self, which):
        self.world.mend(*pick(sorted(map(sorted, self.world.plane.dropping)), which))

    @rule(which=PICK, dies=st.booleans())
    def lose_switch(self, which, dies):
        (self.world.kill_switch if dies else self.world.disconnect)(pick(self.nodes, which))

    @precondition(lambda self: self.world.offline)
    @rule(which=PICK)
    def regain_switch(self, which):
        self.world.reconnect(pick(sorted(self.world.offline), which))

    @precondition(lambda self: self.world.coordinator.processes.by_id)
    @rule(which=PICK, for_good=st.booleans())
    def kill_instance(self, which, for_good):
        record = pick(self.world.coordinator.processes.by_id.values(), which)
        if for_good:
            self.world.broken_nodes.add(record.instance.node)
        self.world.kill_instance(record.instance.id)

    @rule(which=PICK)
    def drain_or_undo(self, which):
        node, coordinator = pick(self.world.wiring.nf_nodes, which), self.world.coordinator
        coordinator.set_drained(node, node not in coordinator.hosts.drained)
        self.world.step()

    @precondition(lambda self: len(self.world.offline) < len(self.nodes))
    @rule(which=PICK, every=st.sampled_from([1, 2, 7]))
    def lose_rules(self, which, every):
        """To someone else. Until the switch has been read, its flows are active without them."""
        world = self.world
        node = pick((each for each in self.nodes if each not in world.offline), which)
        world.tamper(node, remove=[place for place in world.plane.tables[node] if place[0] != Table.ENTRY][::every])
        world.wait(0.6)

    @invariant()
    def no_rule_of_ours_is_taken_for_foreign(self):
        assert not self.world.events("foreign_rules")

    @rule()
    def restart(self):
        self.world.restart()

    @precondition(lambda self: self.world.mail)
    @rule(order=st.lists(PICK, min_size=1, max_size=6))
    def deliver_some(self, order):
        for index in order:
            if self.world.mail:
                self.world.deliver(index % len(self.world.mail))
                self.world.step()
                self.no_packet_skips_an_nf()

    @rule(seconds=st.sampled_from([0, 0.3, 1.5, 4]))
    def wait(self, seconds):
        self.world.wait(seconds)

    @invariant()
    def active_flows_take_their_planned_route(self):
        world = self.world
        # A failure can hide behind a switch that is out of touch or not yet read, or on a link that no probe has tried.
        hidden = world.wiped - world.coordinator.fabric.outage.nodes or any(
            b in world.coordinator.fabric.network.neighbours[a] for a, b in world.plane.dropping
        )
        for name, record in world.coordinator.flows.items():
            if record.state == "active" and not hidden:
                world.assert_served(name)
            elif record.state == "active":
                assert world.send(name).fate != "loop"

    @invariant()
    def no_packet_skips_an_nf(self):
        """Not even a slow one, which makes one hop for each change to the tables."""
        world, records = self.world, [*self.world.coordinator.flows.values(), *self.departed[-3:]]
        self.travelling += [(record.flow, world.packet(record)) for record in records]
        for _, packet in self.travelling:
            world.plane.hop(packet)
        for flow, packet in self.travelling + [(each.flow, world.plane.carry(world.packet(each))) for each in records]:
            stages = [(instance.type, position) for instance, position in packet.seen_by]
            chain = [(name, position) for position, name in enumerate(flow.chain)]
            assert stages == chain[: len(stages)]
            assert packet.fate != "delivered" or (stages, packet.node) == (chain, flow.dst)
        self.travelling = [each for each in self.travelling if not each[1].fate][-40:]

    @invariant()
    def acknowledged_flows_are_kept_within_capacity(self):
        coordinator = self.world.coordinator
        assert {name: record.number for name, record in coordinator.flows.items()} == self.acknowledged
        ledger, network = coordinator.ledger, self.world.scenario
        plan = Plan("", tuple(ledger.instances.values()), tuple(ledger.routes.values()))
        assert check(Scenario(network.nodes, network.links, NF_TYPES, tuple(ledger.flows.values())), plan) == []

    @invariant()
    def instances_hear_the_priorities_of_active_flows(self):
        coordinator = self.world.coordinator
        for record in filter(coordinator.lifecycle.is_settled, coordinator.flows.values()):
            wanted = priorities_of(coordinator.ledger.routes[record.flow.id])
            for position, number in enumerate(record.live.instances):
                told = coordinator.processes.priorities(number).get(record.number, {})
                assert told.get(position, 0) == wanted[position]

    @invariant()
    def no_flow_loses_its_service_unreported(self):
        reported = {name for event in self.world.events("flows_unserved") for name in event.flows}
        for name, record in self.world.coordinator.flows.items():
            assert record.placement or not record.was_active or (name in reported and record.reason)

    def teardown(self):
        if self.world:
            with self.folder:
                try:
                    self.everything_heals_and_nothing_stays()
                finally:
                    self.world.store.close()

    def everything_heals_and_nothing_stays(self):
        world = self.world
        for ends in list(world.plane.dropping):
            world.mend(*ends)
        for node in sorted(world.offline):
            world.reconnect(node)
        world.broken_nodes.clear()
        for node in world.coordinator.hosts.drained:
            world.coordinator.set_drained(node, False)
        world.wait(2.5)
        while any(bar.in_force for bar in world.coordinator.bookkeeping.bars):
            world.now += 10
            world.wait(0.2)
        assert world.coordinator.fabric.ready and world.coordinator.fabric.network.links == world.scenario.links
        for name, record in world.coordinator.flows.items():
            if record.state == "active":
                world.assert_served(name)
            else:
                assert record.state != "pending" and world.send(name).fate == "no rule"
                assert record.ended or "room" in record.reason or "strict" in record.reason
        ledger = world.coordinator.ledger
        waits = predict_waits(ledger.network, ledger.nf_types, ledger.instances, ledger.flows, ledger.routes)
        for record in (each for each in world.coordinator.lifecycle.placed() if each.flow.strict and each.queueing):
            wait_ms = getattr(waits[record.flow.id], f"{record.queueing}_ms")
            assert record.flow.is_met_by(record.placement.delay_ms + wait_ms)
        assert all(world.plane.carry(world.packet(record)).fate == "no rule" for record in self.departed)

        world.wait(1.5)
        tables, changes, states = world.tables(), world.changes, world.states()
        world.restart()
        world.settle()
        assert (world.tables(), world.changes, world.states()) == (tables, changes, states)

        world.remove(*self.acknowledged)
        world.wait(1.5)
        assert world.tables() == self.empty_tables
        assert not world.plane.processes and not world.coordinator.ledger.instances


TestMachine = seed(int(os.environ.get("CLUSPR_TEST_SEED", 1)))(Machine).TestCase
TestMachine.settings = settings(
    max_examples=int(os.environ.get("CLUSPR_TEST_EXAMPLES", 50)),
    stateful_step_count=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
