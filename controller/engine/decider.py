"""Answers the controller's questions with the simulator's own engine, on a copy of the controller's ledger."""

import traceback
from typing import Any

from cluspr.algorithms import online_algorithm, price_options, takes_option
from cluspr.model import Flow
from cluspr.network import Network
from cluspr.running.engine import Engine, OnlineAlgorithm
from controller.flows.ledger import Ledger
from controller.messages import LIVE_SLOT_S, Decide, Decision, Setup
from controller.network.outage import Outage, working_network


def live_algorithm(name: str, options: dict[str, Any]) -> OnlineAlgorithm:
    if "slot_s" not in options and takes_option(name, "slot_s"):
        algorithm = online_algorithm(name, **options)
        if algorithm.slot_s <= LIVE_SLOT_S:
            return algorithm
        options = {**options, "slot_s": LIVE_SLOT_S}
    return online_algorithm(name, **options)


def _algorithm_of(setup: Setup) -> OnlineAlgorithm:
    return live_algorithm(setup.algorithm, price_options(setup.algorithm, setup.prices) | setup.options)


class Decider:
    """The algorithm lives as long as its setup does, so it can learn from one decision to the next."""

    def __init__(self) -> None:
        self._engine: Engine | None = None

    def check(self, setup: Setup) -> float:
        """Returns the algorithm's slot. A trial decision gets imports and compilation done before a flow waits."""
        slot_s = _algorithm_of(setup).slot_s
        if setup.nf_types:
            kind = setup.nf_types[0]
            trial = Flow("trial", setup.nodes[0].id, setup.nodes[-1].id, (kind.name,), kind.rate_mbps / 10)
            try:
                Decider().decide(Decide(setup, Outage(), {}, (trial,)))
            except Exception:  # a real flow will show it, and carry the message
                traceback.print_exc()
        return slot_s

    def decide(self, question: Decide) -> Decision:
        if setup := question.setup:
            self._intact = self._working = Network(setup.nodes, setup.links)
            self._outage = Outage()
            self._ledger = Ledger(self._intact, setup.nf_types)
            self._engine = Engine(self._ledger, _algorithm_of(setup))
        if self._engine is None:
            return Decision(has_no_copy=True)
        if question.outage != self._outage:
            self._outage, self._working = question.outage, working_network(self._intact, question.outage)
        self._ledger.use(self._working, question.barred)
        self._ledger.pinned = question.pinned
        self._ledger.enter(question.changes)
        self._ledger.changed.clear()  # nothing copies the copy
        decisions = self._engine.decide(question.flows)
        return Decision(
            {route.id: self._ledger.placement(route.id) for route in decisions.admitted},
            {route.id: self._ledger.placement(route.id) for route in decisions.moved},
            {rejection.id: str(rejection.reason) for rejection in decisions.rejected},
        )

    def background(self) -> None:
        """Let the algorithm use the time between decisions."""
        try:
            if self._engine:
                self._engine.background()
        except Exception:
            traceback.print_exc()
            self._engine = None
