"""An online algorithm for tests of moves."""

from contextlib import suppress

from cluspr.algorithms.common.admission import admit_anywhere, best_walk, take
from cluspr.errors import CapacityError


class Restless:
    """Whenever a flow arrives, it moves every running flow to other instances, if it may."""

    slot_s = 0

    def decide(self, flows, allocation):
        for flow in list(allocation.flows.values()):
            with suppress(CapacityError):
                take(flow, allocation, best_walk(flow, allocation, avoid=allocation.routes[flow.id].instances))
        for flow in flows:
            admit_anywhere(flow, allocation)


RESTLESS = f"{__name__}:Restless"
