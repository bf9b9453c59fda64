"""The settings of icluspr-plus that depend on its budget of moves. They were found by trial on AS1221."""

import math
from typing import NamedTuple

from cluspr.algorithms.plus.kernels.state import STRETCH_LIMIT


class Tuning(NamedTuple):
    """The defaults are for no moves: a mistake then lasts until its flows leave, so it plans far ahead and widely."""

    headroom: float = 0.16  # the share of instances planned beyond the load
    shift_headroom: float = 0.3  # more after a shift in demand, while instances in the wrong places drain
    margin: float = 1  # scales the instances allowed beyond the target, for tight flows that it does not cover
    fragmentation: float = 1.05  # flows are not split, so instances cannot be quite full
    lifetimes_sampled: float = 2.5
    running_sampled: float = 0  # the share of the running flows that is added to the sample
    period: float = 1  # scales the arrivals from one target to the next
    effort: float = 1  # scales the work for each
    inertia: float = 1  # scales the cost of a change to the target
    shift_easing: float = 1  # how much of that a shift in demand may lift
    waiting: float = 0.5  # the share of an instance's dependent flows that miss while its successor waits for cores
    patience: float = 16  # how sharply changes are put off while instances still drain
    caution: float = 1  # scales the price of the room that flows with tight bounds depend on
    delay_weight: float = 1
    stretch_limit: float = STRETCH_LIMIT
    fill: float = 1  # how full the target's instances are meant to be before headroom
    least_wait: float = 0  # the service times that the target allows each stage to wait


_WITH_MOVES = Tuning(
    headroom=0.06,
    shift_headroom=0.03,
    margin=0.35,
    fragmentation=1.04,
    lifetimes_sampled=0.6,
    running_sampled=1,
    period=0.4,
    effort=0.7,
    inertia=0.6,
    shift_easing=0,
    waiting=0.02,
    patience=0,
    caution=0.1,
    delay_weight=0.15,
    stretch_limit=10,
)


_WITH_QUEUEING = {"mean": {"fill": 0.92, "least_wait": 0.6}, "p99": {"fill": 0.8, "least_wait": 1.8}}


def tuning_for(moves: float, queueing: str | None) -> Tuning:
    """Between the settings for no moves and those for one a flow. The first moves change the most."""
    share = math.sqrt(min(moves, 1))
    tuning = Tuning(*(still + share * (moving - still) for still, moving in zip(Tuning(), _WITH_MOVES, strict=True)))
    return tuning._replace(**_WITH_QUEUEING[queueing]) if queueing else tuning
