"""Finds where demand last changed, so that icluspr-plus does not plan for flows of a kind that no longer come."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

from cluspr.model import Flow

_STEP = 100
# So many standard deviations, that steady demand passes hundreds of tests a run without a false alarm.
_SIGNIFICANT = 6


def since_last_shift(newest_first: Sequence[Flow]) -> Sequence[Flow]:
    """The flows back to the latest change in where flows go or in which NFs they need. All, if there was none."""
    steps = [newest_first[start : start + _STEP] for start in range(0, len(newest_first), _STEP)]
    ends = [Counter(node for flow in step for node in {flow.src, flow.dst}) for step in steps]
    types = [Counter(name for flow in step for name in set(flow.chain)) for step in steps]
    return newest_first[: _STEP * min(_steps_alike(ends), _steps_alike(types))]


def _steps_alike(steps: Sequence[Counter[str]]) -> int:
    for count, newer in enumerate(accumulate(steps), start=1):
        if _differ(newer, sum(steps[count : count + 2], Counter())):
            return count
    return len(steps)


def _differ(newer: Counter[str], older: Counter[str]) -> bool:
    """Pearson's chi-squared test of whether two sets of counts come from one distribution."""
    names, new_total, old_total = newer.keys() | older.keys(), newer.total(), older.total()
    spread = math.fsum(
        (newer[name] * old_total - older[name] * new_total) ** 2 / (newer[name] + older[name]) for name in names
    )
    return spread > new_total * old_total * (len(names) + _SIGNIFICANT * math.sqrt(2 * len(names)))
