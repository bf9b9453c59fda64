"""The claims of the paper's section VI, and how each is measured on our results."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cluspr.experiments.evidence.verdicts import Claim, Relation, Unit
from cluspr.experiments.runs.suite import Results
from cluspr.experiments.runs.trials import Outcome

Values = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Quantity:
    """A value a seed, and the experiments that it comes from. Arithmetic pairs values by seed."""

    needs: tuple[str, ...]
    values: Callable[[Results], Values]

    def combine(self, other: "Quantity", operation: Callable[[Values, Values], Values]) -> "Quantity":
        needs = tuple(dict.fromkeys(self.needs + other.needs))
        return Quantity(needs, lambda results: operation(self.values(results), other.values(results)))

    def __sub__(self, other: "Quantity") -> "Quantity":
        return self.combine(other, np.subtract)

    def __truediv__(self, other: "Quantity") -> "Quantity":
        return self.combine(other, np.divide)


def _measure(name: str) -> Callable[[str, str], Quantity]:
    return lambda experiment, arm: Quantity((experiment,), lambda results: results.values(experiment, arm, name))


def _derived(compute: Callable[..., float], experiment: str, *arms: str) -> Quantity:
    def values(results: Results) -> Values:
        by_seed = zip(*(results.outcomes(experiment, arm) for arm in arms), strict=True)
        return np.array([compute(*outcomes) for outcomes in by_seed], dtype=float)

    return Quantity((experiment,), values)


def _percent_in_band(outcome: Outcome) -> float:
    return 100 * fmean(65 <= percent <= 75 for _, _, percent in outcome.instances)


def _percent_on_n3_and_n6(outcome: Outcome) -> float:
    return 100 * fmean(node in ("n3", "n6") for _, node, _ in outcome.instances)


def _instances_apart(one: Outcome, other: Outcome) -> float:
    counts = Counter(kind for kind, _, _ in one.instances)
    counts.subtract(kind for kind, _, _ in other.instances)
    return sum(map(abs, counts.values()))


admitted, met = _measure("admitted_percent"), _measure("met_percent")
mean, worst = _measure("mean_normalised_delay"), _measure("worst_normalised_delay")
stretch, unstretched = _measure("mean_stretch_ms"), _measure("unstretched_percent")
instances, mean_instances = _measure("instances"), _measure("mean_instances")
deviation, highest = _measure("utilisation_deviation_percent"), _measure("highest_utilisation_percent")
mean_flows, elapsed = _measure("mean_flows"), _measure("elapsed_s")


def _worst_growth(arm: str) -> Quantity:
    return worst("chain4", arm) - worst("chain2", arm)


def _claim(
    name: str, quantity: str, relation: Relation, paper: float, unit: Unit, ours: Quantity, **more: Any
) -> Claim:
    return Claim(name, ours.needs, quantity, relation, paper, unit, ours.values, **more)


_THEOREM_1 = "the default sizing is Theorem 1's count, and we chose the spread of rates that puts it near the paper's."
_STAND_IN = "we drew the stand-in network so that every shortest path crosses n3 and n6, which have room for all."


# fmt: off
CLAIMS = (
    _claim("chain2-instances", "Instances that ClusPR opens", "about", 74, "",
           instances("chain2", "ClusPR"), by_construction=_THEOREM_1),
    _claim("chain2-instances-e2", "Instances that E2 opens", "about", 74, "",
           instances("chain2", "E2"), by_construction=_THEOREM_1),
    _claim("chain2-admitted", "Flows admitted: ClusPR less the better baseline", "about", 0, "points",
           admitted("chain2", "ClusPR")
           - admitted("chain2", "E2").combine(admitted("chain2", "Deploying"), np.maximum)),
    _claim("chain2-met", "Flows met by ClusPR", "at least", 95, "%",
           met("chain2", "ClusPR")),
    _claim("chain2-met-e2", "Flows met by E2", "about", 60, "%",
           met("chain2", "E2")),
    _claim("chain2-met-deploying", "Flows met by Deploying", "about", 70, "%",
           met("chain2", "Deploying")),
    _claim("chain2-gain-e2", "Flows met: ClusPR less E2", "about", 35, "points",
           met("chain2", "ClusPR") - met("chain2", "E2")),
    _claim("chain2-gain-deploying", "Flows met: ClusPR less Deploying", "about", 25, "points",
           met("chain2", "ClusPR") - met("chain2", "Deploying")),
    _claim("chain2-stretch-e2", "Mean path stretch: E2 less ClusPR", "above", 0, "ms",
           stretch("chain2", "E2") - stretch("chain2", "ClusPR")),
    _claim("chain2-stretch-deploying", "Mean path stretch: Deploying less ClusPR", "above", 0, "ms",
           stretch("chain2", "Deploying") - stretch("chain2", "ClusPR")),
    _claim("chain2-mean-e2", "Mean normalised delay: E2 over ClusPR", "between", 1.2, "times",
           mean("chain2", "E2") / mean("chain2", "ClusPR"), up_to=1.6),
    _claim("chain2-mean-deploying", "Mean normalised delay: Deploying over ClusPR", "between", 1.2, "times",
           mean("chain2", "Deploying") / mean("chain2", "ClusPR"), up_to=1.6),
    _claim("chain2-worst", "Worst normalised delay of ClusPR", "at most", 5, "times",
           worst("chain2", "ClusPR")),
    _claim("chain2-worst-e2", "Worst normalised delay: E2 over ClusPR", "at least", 10, "times",
           worst("chain2", "E2") / worst("chain2", "ClusPR")),
    _claim("chain2-worst-deploying", "Worst normalised delay: Deploying over ClusPR", "at least", 10, "times",
           worst("chain2", "Deploying") / worst("chain2", "ClusPR")),

    _claim("chain4-instances", "Instances that ClusPR opens", "about", 132, "",
           instances("chain4", "ClusPR"), by_construction=_THEOREM_1),
    _claim("chain4-instances-e2", "Instances that E2 opens", "about", 132, "",
           instances("chain4", "E2"), by_construction=_THEOREM_1),
    _claim("chain4-stretch", "Mean path stretch of ClusPR: chains of four less chains of two", "above", 0, "ms",
           stretch("chain4", "ClusPR") - stretch("chain2", "ClusPR")),
    _claim("chain4-worst", "Worst normalised delay of ClusPR", "at most", 6, "times",
           worst("chain4", "ClusPR")),
    _claim("chain4-growth-e2", "Worst normalised delay of E2: chains of four less chains of two", "about", 6, "",
           _worst_growth("E2")),
    _claim("chain4-growth-deploying", "Worst normalised delay of Deploying: chains of four less chains of two",
           "about", 7, "",
           _worst_growth("Deploying")),
    _claim("chain4-adapts", "That growth in the worst delay: the better baseline's less ClusPR's", "above", 0, "",
           _worst_growth("E2").combine(_worst_growth("Deploying"), np.minimum) - _worst_growth("ClusPR")),

    _claim("edge-met-core", "Flows met with core clouds alone", "about", 75, "%",
           met("edge", "Core")),
    _claim("edge-met", "Flows met with edge and core", "at least", 86, "%",
           met("edge", "Edge + core")),
    _claim("edge-gain", "Flows met: edge and core less core alone", "at least", 11, "points",
           met("edge", "Edge + core") - met("edge", "Core")),
    _claim("edge-unstretched", "Flows with no stretch: edge and core less core alone", "above", 0, "points",
           unstretched("edge", "Edge + core") - unstretched("edge", "Core")),
    _claim("edge-mean", "Mean normalised delay: core alone less edge and core", "above", 0, "",
           mean("edge", "Core") - mean("edge", "Edge + core")),
    _claim("edge-worst", "Worst normalised delay: core alone less edge and core", "above", 0, "",
           worst("edge", "Core") - worst("edge", "Edge + core")),

    _claim("ilp-instances", "Difference between ClusPR's and the ILP's instance counts, summed over types",
           "at most", 0, "",
           _derived(_instances_apart, "ilp", "ClusPR", "ILP"), by_construction="both come to Theorem 1's counts."),
    _claim("ilp-hosts", "ClusPR's instances that are on n3 or n6", "about", 100, "%",
           _derived(_percent_on_n3_and_n6, "ilp", "ClusPR"), by_construction=_STAND_IN),
    _claim("ilp-hosts-ilp", "The ILP's instances that are on n3 or n6", "about", 100, "%",
           _derived(_percent_on_n3_and_n6, "ilp", "ILP"), by_construction=_STAND_IN),
    _claim("ilp-met", "Flows met by ClusPR", "at least", 100, "%",
           met("ilp", "ClusPR"), by_construction=_STAND_IN),
    _claim("ilp-met-ilp", "Flows met by the ILP", "at least", 100, "%",
           met("ilp", "ILP"), by_construction=_STAND_IN),
    _claim("ilp-balance", "Standard deviation of utilisation: ClusPR less the ILP", "about", 0, "points",
           deviation("ilp", "ClusPR") - deviation("ilp", "ILP")),
    _claim("ilp-time", "Time that ClusPR takes", "at most", 1, "s",
           elapsed("ilp", "ClusPR")),
    _claim("ilp-time-ilp", "Time that the ILP takes", "about", 3600, "s",
           elapsed("ilp", "ILP")),

    _claim("balancing-full", "Highest utilisation without balancing", "about", 100, "%",
           highest("balancing", "No balancing")),
    _claim("balancing-k1", "Standard deviation of utilisation: no balancing less k = 1", "above", 0, "points",
           deviation("balancing", "No balancing") - deviation("balancing", "k = 1")),
    _claim("balancing-band", "Instances at 65% to 75% utilisation with k = 4 (paper: most)", "above", 50, "%",
           _derived(_percent_in_band, "balancing", "k = 4"),
           by_construction="we size the instances for a load of 70%."),
    _claim("balancing-k4", "Standard deviation of utilisation: k = 3 less k = 4", "about", 0, "points",
           deviation("balancing", "k = 3") - deviation("balancing", "k = 4")),
    _claim("balancing-gain", "Flows met: k = 3 less no balancing", "at least", 8, "points",
           met("balancing", "k = 3") - met("balancing", "No balancing")),

    _claim("online-flows", "Mean flows in the system, at alpha 0.4", "about", 700, "",
           mean_flows("online", "alpha = 0.4"),
           by_construction="the generator draws one arrival a second, for 700 s each."),
    _claim("online-instances-low", "Mean instances: alpha 0.4 less alpha 0.2", "above", 0, "",
           mean_instances("online", "alpha = 0.4") - mean_instances("online", "alpha = 0.2")),
    _claim("online-instances-high", "Mean instances: alpha 0.8 less alpha 0.4", "above", 0, "",
           mean_instances("online", "alpha = 0.8") - mean_instances("online", "alpha = 0.4")),
    _claim("online-met-low", "Flows met: the worse of alpha 0.4 and 0.8, less alpha 0.2", "above", 0, "points",
           met("online", "alpha = 0.4").combine(met("online", "alpha = 0.8"), np.minimum)
           - met("online", "alpha = 0.2")),
    _claim("online-met-high", "Flows met: alpha 0.8 less alpha 0.4", "about", 0, "points",
           met("online", "alpha = 0.8") - met("online", "alpha = 0.4")),
    _claim("online-worst-low", "Worst normalised delay: alpha 0.2 less the worse of 0.4 and 0.8", "above", 0, "",
           worst("online", "alpha = 0.2")
           - worst("online", "alpha = 0.4").combine(worst("online", "alpha = 0.8"), np.maximum)),
    _claim("online-offline", "Flows met: iClusPR at alpha 0.4 less ClusPR on chains of two", "about", 0, "points",
           met("online", "alpha = 0.4") - met("chain2", "ClusPR")),
)
# fmt: on
