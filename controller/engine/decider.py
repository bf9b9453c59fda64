"""Answers the controller's questions with the simulator's own engine, on a copy of the controller's ledger."""

from typing import Any

from cluspr.algorithms import online_algorithm, takes_option
from cluspr.allocation import Allocation
from cluspr.engine import Engine, OnlineAlgorithm
from cluspr.network import Network
from controller.messages import Decide, Decision, Setup
from controller.network.outage import Outage, working_network

# The paper's slots last 40 s, which nobody wants to wait for at a terminal.
LIVE_SLOT_S = 0.1


def live_algorithm(name: str, options: dict[str, Any]) -> OnlineAlgorithm:
    if "slot_s" not in options and takes_option(name, "slot_s"):
        algorithm = online_algorithm(name, **options)
        if algorithm.slot_s <= LIVE_SLOT_S:
            return algorithm
        options = {**options, "slot_s": LIVE_SLOT_S}
    return online_algorithm(name, **options)


class Decider:
    """It lives as long as its setup does, so an algorithm can learn from one decision to the next."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._intact = self._working = Network(setup.nodes, setup.links)
        self._outage = Outage()
        self._engine = Engine(Allocation(self._intact, setup.nf_types), live_algorithm(setup.algorithm, setup.options))

    def decide(self, question: Decide) -> Decision:
        allocation = self._engine.allocation
        allocation.network = self._intact  # what is placed already may be on a node that takes nothing new
        self._catch_up(question)
        if question.outage != self._outage:
            self._outage, self._working = question.outage, working_network(self._intact, question.outage)
        allocation.network = self._working
        decisions = self._engine.decide(question.flows)
        return Decision(
            {name: allocation.instances[name] for route in decisions.admitted for name in route.instances},
            {route.id: route for route in decisions.admitted},
            {rejection.id: str(rejection.reason) for rejection in decisions.rejected},
        )

    def background(self) -> None:
        """Let the algorithm use the time between decisions."""
        self._engine.background()

    def _catch_up(self, question: Decide) -> None:
        allocation = self._engine.allocation
        gone = {name for name, instance in allocation.instances.items() if question.instances.get(name) != instance}
        for name, route in list(allocation.routes.items()):
            flow, now = question.placed.get(name, (None, None))
            if now != route or flow != allocation.flows[name] or not gone.isdisjoint(route.instances):
                allocation.release(name)
        allocation.close_idle(gone)
        for name, instance in question.instances.items():
            if name not in allocation.instances:
                allocation.open(instance.type, instance.node, name)
        for name, (flow, route) in question.placed.items():
            if name not in allocation.routes:
                allocation.admit(flow, route.instances, route.path)
