"""The experiments of the paper's section VI: which algorithms run on which workloads."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cluspr.errors import InputError, unknown
from cluspr.experiments.runs.presets import PRESETS, Workload
from cluspr.experiments.runs.trials import Outcome, Trial

ILP_TIME_LIMIT_S = 120

# A variant is an arm run again with other options. Each claim is judged on ClusPR as the paper prints it too, and
# with each choice that the paper's few lines on a baseline leave open.
PRINTED = "as printed"
BASELINE_CHOICES: dict[str, tuple[str, dict[str, Any]]] = {
    "stretch = 1": ("deploying", {"stretch": 1}),
    "always reusing": ("deploying", {"stretch": 1000}),
    "no locality": ("e2", {"locality": False}),
}


@dataclass(frozen=True, slots=True)
class Arm:
    """One side of a comparison: a line or a bar in its figure."""

    label: str
    workload: Workload
    algorithm: str
    options: tuple[tuple[str, Any], ...] = ()

    def trial(self, seed: int) -> Trial:
        return Trial(self.workload, self.algorithm, seed, self.options)

    def variants(self) -> list["Arm"]:
        changes = {name: options for name, (owner, options) in BASELINE_CHOICES.items() if owner == self.algorithm}
        if self.algorithm in ("cluspr", "icluspr"):
            # Section IV-A1 lets a small number of flows skip clustering.
            few_flows = {"sizing": "one-group"} if self.workload.setup == "nine-node" else {}
            changes[PRINTED] = {"reading": "printed", **few_flows}
        return [
            _arm(f"{self.label}, {name}", self.workload, self.algorithm, **dict(self.options) | options)
            for name, options in changes.items()
        ]


@dataclass(frozen=True, slots=True)
class Experiment:
    name: str
    title: str
    figures: str
    setup: str
    arms: tuple[Arm, ...]

    @property
    def arms_and_variants(self) -> list[Arm]:
        return [each for arm in self.arms for each in (arm, *arm.variants())]


def _arm(label: str, workload: Workload, algorithm: str, **options: Any) -> Arm:
    return Arm(label, workload, algorithm, tuple(sorted(options.items())))


def _comparison(workload: Workload) -> tuple[Arm, ...]:
    algorithms = {"ClusPR": "cluspr", "E2": "e2", "Deploying": "deploying", "cluspr-plus": "cluspr-plus"}
    return tuple(_arm(label, workload, algorithm) for label, algorithm in algorithms.items())


_CHAIN2, _NINE_NODES, _ONLINE = PRESETS["chain2"], PRESETS["nine-node"], PRESETS["online"]

EXPERIMENTS = (
    Experiment(
        "chain2",
        "Chains of two",
        "Figs. 3 and 4a-c",
        "720 flows on AS1221, each through two NFs. Every algorithm has its default settings.",
        _comparison(_CHAIN2),
    ),
    Experiment(
        "chain4",
        "Chains of four",
        "Figs. 4d and 5",
        "650 flows on AS1221, each through four NFs. Every algorithm has its default settings.",
        _comparison(PRESETS["chain4"]),
    ),
    Experiment(
        "edge",
        "Edge against core",
        "Fig. 7",
        "700 flows with chains of two to four, on 132 cores: three clouds of 44, or three of 24 and 60 at the edge. "
        "The paper has 30 edge nodes of two cores; our AS1221 has 17, which share the 60. The paper does not say "
        "where the clouds are; ours are on the core nodes that bring the senders nearest to one.",
        (_arm("Core", PRESETS["core"], "cluspr"), _arm("Edge + core", PRESETS["edge"], "cluspr")),
    ),
    Experiment(
        "ilp",
        "ClusPR against the ILP",
        "Fig. 8",
        "50 flows with chains of two to four, on a 9-node, 11-link stand-in with the paper's hosts and cores. "
        "Every shortest path crosses n3 and n6, as the paper describes, which makes it an easy case. "
        f"HiGHS takes the place of CPLEX, with a limit of {ILP_TIME_LIMIT_S} s.",
        (
            _arm("ClusPR", _NINE_NODES, "cluspr"),
            _arm("ILP", _NINE_NODES, "ilp", time_limit_s=ILP_TIME_LIMIT_S),
            _arm("cluspr-plus", _NINE_NODES, "cluspr-plus"),
        ),
    ),
    Experiment(
        "balancing",
        "Load balancing by k",
        "Fig. 9",
        "The paper gives no workload here. We take the 720 flows with chains of two. Its instances run near 70%, "
        "which the minimum count cannot give, so ClusPR is sized for a utilisation of 0.7.",
        (
            _arm("No balancing", _CHAIN2, "cluspr", utilisation=0.7, balance=False),
            *(_arm(f"k = {k}", _CHAIN2, "cluspr", utilisation=0.7, k=k) for k in (1, 2, 3, 4)),
        ),
    ),
    Experiment(
        "online",
        "iClusPR by alpha",
        "Figs. 10 and 11",
        "5,000 flows arrive at one a second and stay for 700 s on average. iClusPR decides every 40 s, and "
        "icluspr-plus on arrival. The paper gives no chain length here; we take two, to compare with offline ClusPR. "
        "Mean flows and instances cover the second half of the run.",
        (
            *(_arm(f"alpha = {alpha}", _ONLINE, "icluspr", alpha=alpha, slot_s=40) for alpha in (0.2, 0.4, 0.8)),
            _arm("icluspr-plus", _ONLINE, "icluspr-plus"),
        ),
    ),
)


def choose(names: Iterable[str] = ()) -> tuple[Experiment, ...]:
    """The named experiments in the paper's order, or all if none is named."""
    wanted, known = list(names), [experiment.name for experiment in EXPERIMENTS]
    for name in wanted:
        if name not in known:
            raise InputError(unknown("experiment", name, known))
    return tuple(experiment for experiment in EXPERIMENTS if not wanted or experiment.name in wanted)


def trials_of(experiments: Sequence[Experiment], seeds: Sequence[int]) -> list[Trial]:
    """Seed by seed, so that progress is even, and an interrupted sweep holds whole seeds."""
    return [arm.trial(seed) for seed in seeds for experiment in experiments for arm in experiment.arms_and_variants]


@dataclass(frozen=True, slots=True)
class Results:
    """A finished sweep. Arms share their seeds, so arithmetic on two arms' values compares like with like."""

    experiments: Sequence[Experiment]
    seeds: Sequence[int]
    by_trial: Mapping[Trial, Outcome]
    variants: tuple[str, ...] = ()

    def under(self, variant: str) -> "Results":
        """The same results, in which each arm that has this variant stands for it."""
        return replace(self, variants=(*self.variants, variant))

    def has(self, experiment: str) -> bool:
        return any(one.name == experiment for one in self.experiments)

    def arm(self, experiment: str, label: str) -> Arm:
        arms = {arm.label: arm for one in self.experiments if one.name == experiment for arm in one.arms_and_variants}
        return next((arms[name] for variant in self.variants if (name := f"{label}, {variant}") in arms), arms[label])

    def outcomes(self, experiment: str, label: str) -> list[Outcome]:
        arm = self.arm(experiment, label)
        return [self.by_trial[arm.trial(seed)] for seed in self.seeds]

    def values(self, experiment: str, label: str, measure: str) -> NDArray[np.float64]:
        """One value a seed."""
        return np.array([all_measures(outcome)[measure] for outcome in self.outcomes(experiment, label)])


def all_measures(outcome: Outcome) -> dict[str, float]:
    return outcome.measures | {"elapsed_s": outcome.elapsed_s}
