"""Which instances saw each flow's packets during a run, by their own records."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from emulation.nfs.instances import Instances, RunningInstance


class Witnesses:
    """Counts from the moment it is made."""

    def __init__(self, instances: Instances) -> None:
        self._instances = instances
        self._before = {(each.nf, row["flow"], row["position"]): row["forward"] for each, row in self._records()}

    def seen_by(self) -> dict[int, tuple[str, ...]]:
        """By flow number: one instance for each stop, in the order in which packets first reached the stops.

        Instances that took over from those, after a failure or a move, follow in the order in which they did.
        """
        reached_ns: dict[tuple[int, int], int] = {}
        stops: dict[int, dict[int, list[tuple[int, str]]]] = defaultdict(lambda: defaultdict(list))
        for each, row in sorted(self._records(), key=lambda record: record[1]["first_seen_ns"]):
            flow, position = row["flow"], row["position"]
            reached_ns.setdefault((flow, position), row["first_seen_ns"])
            if row["forward"] > self._before.get((each.nf, flow, position), 0):
                visits = stops[flow][position]
                # A restarted instance is a new process, but not a new stop on the way.
                if each.instance.id not in (name for _, name in visits):
                    visits.append((row["first_seen_ns"], each.instance.id))
        seen_by = {}
        for flow, visits_at in stops.items():
            firsts = sorted((reached_ns[flow, position], visits[0][1]) for position, visits in visits_at.items())
            successors = sorted(visit for visits in visits_at.values() for visit in visits[1:])
            seen_by[flow] = tuple(name for _, name in firsts + successors)
        return seen_by

    def _records(self) -> Iterator[tuple[RunningInstance, dict[str, Any]]]:
        for each in self._instances.with_stats():
            yield from ((each, row) for row in each.nf.stats["flows"] if row["first_seen_ns"] is not None)
