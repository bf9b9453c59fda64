"""The controller's logic in a model of all around it, on its own clock. Messages wait until they are delivered."""

import heapq
import math
from itertools import pairwise

from cluspr.wiring import HOST_PORT, NF_PORT, Wiring
from controller.api.requests import FlowRequest, Plan
from controller.engine.decider import Decider
from controller.flows.nf_processes import Report
from controller.logic import Controller
from controller.messages import Decide, Setup
from controller.network.messages import Disconnect, ReadTable, SendProbes
from controller.state.store import Store
from controller.steering.standing import PROBE_OUT
from tests.controller.networks import planned
from tests.controller.tables import CONTROLLER, DataPlane, Packet


class World:
    def __init__(
        self, scenario, state=None, probe_interval_s=1.0, slot_s=0, algorithm="icluspr", has_monitors=True, **setup
    ):
        self.scenario, self.now, self.mail, self.changes = scenario, 1000.0, [], 0
        self.wiring = Wiring(scenario.nodes, scenario.links)
        self.plane = DataPlane(self.wiring)
        self.link_delays_ms = {frozenset((link.a, link.b)): link.delay_ms for link in scenario.links}  # the real ones
        self.dark, self.offline = set(), set()  # links without carrier, and switches without a connection
        self.wiped = set()  # switches that have died since their tables were last read
        self.broken_nodes, self.broken_types = set(), set()  # no such NF starts
        self.report_extras, self.has_monitors = {}, has_monitors
        self.probes_travel, self._probes = False, []  # whether answers take their time, and those on their way
        self.refuses = lambda node, rule: False
        self.state, self._probe_interval_s = state, probe_interval_s
        self._started, self._crashed = {}, set()
        self._boot()
        self.logic.set_network(
            Setup(scenario.nodes, scenario.links, scenario.nf_types, algorithm, slot_s=slot_s, **setup), True, 0
        )
        self._connect_all()
        self.settle()

    @property
    def coordinator(self):
        return self.logic.coordinator

    def add(self, *requests, plan=None):
        known = self.wiring, self.coordinator.ledger.nf_types, self.coordinator.further_hosts.by_name
        wanted = [FlowRequest(**each).request("", *known) for each in requests]
        self.coordinator.add_flows(wanted, Plan(**plan).plan() if plan else None, self.now)
        self.step()

    def serve(self, *arguments, **changes):
        """Add a flow with a plan, as `planned` makes them."""
        flow, plan = planned(*arguments, **changes)
        self.add(flow, plan=plan)
        self.settle()
        self.assert_served(flow["id"])
        return self.coordinator.flows[flow["id"]]

    def move(self, plan):
        self.coordinator.move_flows(Plan(**plan).plan())
        self.step()

    def remove(self, *flow_ids):
        self.coordinator.remove_flows(flow_ids)
        self.step()

    def restart(self):
        """As after SIGKILL: what was not yet delivered is lost."""
        self.store.close()
        self._boot()
        self._connect_all()

    def cut(self, a, b, silent=False):
        self.plane.dropping.add(frozenset((a, b)))
        if not silent:
            self.dark.add(frozenset((a, b)))
        self._tell_ports()

    def mend(self, a, b):
        self.plane.dropping.discard(frozenset((a, b)))
        self.dark.discard(frozenset((a, b)))
        self._tell_ports()

    def kill_switch(self, node):
        self.disconnect(node)
        self.plane.dead.add(node)
        self.wiped.add(node)
        self.plane.tables[node].clear()
        self._tell_ports()

    def disconnect(self, node):
        if node not in self.offline:
            self.offline.add(node)
            self.mail = [each for each in self.mail if getattr(each, "dpid", None) != self.wiring.dpid[node]]
            self.logic.switch_disconnected(self.wiring.dpid[node], self.now)
            self.step()

    def reconnect(self, node):
        if node in self.offline:
            self.offline.remove(node)
            self.plane.dead.discard(node)
            self.logic.switch_connected(self.wiring.dpid[node], self._ports_up(node), self.now)
            self._tell_ports()

    def tamper(self, node, remove=(), add=()):
        """Someone else changes a switch's rules."""
        table = self.plane.tables[node]
        for place in list(remove):
            del table[place]
        table.update({rule.key: rule for rule in add})
        if self.has_monitors and node not in self.offline:
            self.logic.table_touched(self.wiring.dpid[node])
        self.step()

    def kill_instance(self, instance_id):
        record = self.coordinator.processes.by_id[instance_id]
        self._crashed.add((record.number, record.attempt))
        self.plane.processes.pop(record.number, None)
        self._report()

    def step(self):
        self.mail += self.logic.step(self.now)

    def deliver(self, index=0):
        """One message, but none that would overtake another to the same switch."""
        addressee = getattr(self.mail[index], "dpid", None)
        message = next(each for each in self.mail if getattr(each, "dpid", None) == addressee)
        self.mail.remove(message)
        if isinstance(message, Decide):
            self.logic.decided(message, self._decider.decide(message), self.now)
        else:
            self._deliver_to_switch(self.wiring.node[message.dpid], message)

    def run_instances(self):
        """What the testbed does: run the listed processes and no others, and say how they are."""
        listed = {
            (record.number, record.attempt): record.instance for record in self.coordinator.processes.records.values()
        }
        self._crashed |= {
            key
            for key in listed.keys() - self._started
            if listed[key].node in self.broken_nodes or listed[key].type in self.broken_types
        }
        self._started = listed
        self.plane.processes = {key[0]: instance for key, instance in listed.items() if key not in self._crashed}
        self._report()

    def reports(self):
        return [Report(*key, key not in self._crashed, **self.report_extras) for key in self._started]

    def settle(self):
        """Until nothing more happens without the clock."""
        for _ in range(200):
            self.run_instances()
            if not self.mail and self._started.keys() == {
                (r.number, r.attempt) for r in self.coordinator.processes.records.values()
            }:
                return
            while self.mail:
                self.deliver()
            self.step()
        raise AssertionError("the controller does not come to rest")

    def wait(self, seconds):
        end = self.now + seconds
        self.settle()
        while self.now < end:
            answer_at = self._probes[0][0] if self._probes else math.inf
            self.now = min(end, max(self.now + 0.001, min(answer_at, self.logic.wake_at(self.now))))
            while self._probes and self._probes[0][0] <= self.now:
                self.logic.probe_returned(*heapq.heappop(self._probes)[1:], self.now)
            self.settle()

    def packet(self, record):
        each = record.classifier
        protocol = "udp" if each.protocol == "any" else each.protocol
        ends = (
            each.src_ip.partition("/")[0],
            each.dst_ip.partition("/")[0],
            each.src_port or 60000,
            each.dst_port or 60001,
        )
        return Packet.from_host(record.flow.src, protocol, *ends)

    def send(self, flow_id):
        return self.plane.carry(self.packet(self.coordinator.flows[flow_id]))

    def tables(self):
        return {node: dict(table) for node, table in self.plane.tables.items()}

    def states(self):
        return {name: record.state for name, record in self.coordinator.flows.items()}

    def events(self, kind):
        return [event for event in self.coordinator.event_log.events if event.kind == kind]

    def assert_served(self, flow_id):
        """Its packets take its planned path through its own instances, and replies come back through them."""
        record = self.coordinator.flows[flow_id]
        assert record.state == "active", record.reason
        # While it moves, each direction may take either route.
        routes = {each.path: [] for each in (record.route, record.placement)}
        for each in record.route, record.placement:
            routes[each.path].append([(instance, at) for at, instance in enumerate(each.instances)])
        packet = self.send(flow_id)
        assert packet.fate == "delivered" and packet.seen_by in routes[tuple(packet.path)]
        reply = self.plane.carry(packet.answer())
        assert (reply.fate, reply.node) == ("delivered", record.flow.src)
        assert any(reply.seen_by[::-1] in stages for stages in routes.values())
        assert reply.fields["ipv4_dst"] == self.packet(record).fields["ipv4_src"]

    def _boot(self):
        self.store, self._decider, self.mail = Store(self.state), Decider(), []
        self.logic = Controller(self.store, self._probe_interval_s)

    def _connect_all(self):
        for node, dpid in self.wiring.dpid.items():
            if node not in self.offline:
                self.logic.switch_connected(dpid, self._ports_up(node), self.now)
        self.step()

    def _ports_up(self, node):
        links = self.wiring.port[node].items()
        up = [
            port for other, port in links if frozenset((node, other)) not in self.dark and other not in self.plane.dead
        ]
        return {HOST_PORT, NF_PORT, *up}

    def _tell_ports(self):
        for dpid, told in list(self.logic.ports_up.items()):
            up = self._ports_up(self.wiring.node[dpid])
            for port in sorted(up ^ told):
                self.logic.port_changed(dpid, port, port in up)
        self.step()

    def _report(self):
        self.coordinator.take_reports(self.reports(), self.now)
        self.step()

    def _deliver_to_switch(self, node, message):
        table = self.plane.tables[node]
        if isinstance(message, Disconnect):
            self.disconnect(node)
            self.reconnect(node)
        elif isinstance(message, ReadTable):
            self.wiped.discard(node)
            self.logic.table_read(message.dpid, list(table.values()), self.has_monitors, self.now)
        elif isinstance(message, SendProbes):
            for port in dict.fromkeys(message.ports):
                probe = Packet(node, {"eth_dst": PROBE_OUT, "in_port": CONTROLLER}, [node])
                if port != CONTROLLER:
                    self.plane.cross(probe, port)
                if port == CONTROLLER or self.plane.carry(probe).fate == "controller":
                    crossed_ms = sum(self.link_delays_ms[frozenset(hop)] for hop in pairwise(probe.path))
                    round_trip_s = crossed_ms / 1000 * self.coordinator.setup.dilation
                    answer = message.dpid, probe.fields["in_port"], round_trip_s
                    if self.probes_travel:
                        heapq.heappush(self._probes, (self.now + round_trip_s, *answer))
                    else:
                        self.logic.probe_returned(*answer, self.now)
            if message.confirm:
                self.logic.probes_sent(message.dpid, self.now)
        else:
            refused = {rule.key: "table full" for rule in message.add if self.refuses(node, rule)}
            for place in message.remove:
                table.pop(place, None)
            table.update({rule.key: rule for rule in message.add if rule.key not in refused})
            self.changes += len(message.remove) + len(message.add)
            self.logic.table_updated(message.dpid, refused, self.now)
