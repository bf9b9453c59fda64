"""What the first few flows say of the demand to come. The instances that open then may run for many lifetimes."""

from collections.abc import Reversible, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from cluspr.algorithms.plus.problem import Substrate
from cluspr.model import Flow

_EARLY_ARRIVALS, _SMALLEST_SAMPLE = 200, 300
# A layout for too many flows loses a few now, and one for too few loses many until its instances have drained.
_CAUTION, _MOST_GROWTH = 2, 16


class Outlook:
    """Learns from departures how many flows arrive in a lifetime, which is how many will come to run at one time."""

    def __init__(self) -> None:
        self._arrivals = self._departures = 0
        self._lived = 0  # by all flows together, counted in arrivals
        self._last_running = self._last_arrivals = 0

    def note(self, arrivals: int, running: int, admitted: Reversible[bool]) -> None:
        """Call it before each decision. `admitted` ends with the outcomes of the one before."""
        self._departures += self._last_running + sum(islice(reversed(admitted), self._last_arrivals)) - running
        self._arrivals, self._lived = self._arrivals + arrivals, self._lived + arrivals * running
        self._last_running, self._last_arrivals = running, arrivals

    def count(self, wanting: float) -> float:
        """The flows to lay out for, when `wanting` would run now if all had been admitted."""
        if self._arrivals >= _EARLY_ARRIVALS:
            return wanting
        return max(wanting, min(_CAUTION * self._lived / max(self._departures, 1), _MOST_GROWTH * wanting))


def filled_out(sample: Sequence[Flow], substrate: Substrate, random: np.random.Generator) -> list[Flow]:
    """Add to a small sample flows that have the ends and spare delay of one, another's chain and a third's rate."""
    flows = list(sample)
    for chain_of, rate_of in random.integers(len(sample), size=(max(_SMALLEST_SAMPLE - len(sample), 0), 2)):
        flow, other = sample[len(flows) % len(sample)], sample[chain_of]
        bound_ms = flow.max_delay_ms + (substrate.processing_ms(other) - substrate.processing_ms(flow))
        flows.append(replace(flow, chain=other.chain, rate_mbps=sample[rate_of].rate_mbps, max_delay_ms=bound_ms))
    return flows
