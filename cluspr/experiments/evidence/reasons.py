"""The likely reason for each miss that we have looked into, with our own measurements as its evidence.

`{ARM|MEASURE}` stands for that measure's mean in the claim's experiment, and `{EXPERIMENT/ARM|MEASURE}` in another.
A reason covers only results near those that we looked into, so that a regression is never published with an excuse.
"""

import re
from typing import NamedTuple

from cluspr.experiments.evidence.verdicts import Judgement
from cluspr.experiments.runs.suite import PRINTED, Results

UNEXPLAINED = "unexplained"


class KnownMiss(NamedTuple):
    lowest: float
    highest: float
    reason: str


def _placement(arm: str) -> str:
    return (
        f"Placement decides this: {{{arm}|out_of_reach_percent}}% of the flows have no route within their bound even "
        "on empty instances. Algorithm 2 fills the busiest nodes first, and short flows elsewhere must make a detour."
    )


def _worst(arm: str) -> str:
    return (
        f"One flow a seed decides this. It has a shortest path of {{{arm}|worst_flow_shortest_ms}} ms, and takes "
        f"{{{arm}|worst_flow_delay_ms}} ms. On a 6 ms path, a detour over one 10 ms link and back already gives "
        "4.3\u00d7, and over two, 7.7\u00d7. Nothing in the paper's placement looks at the worst flow."
    )


def _worst_ratio(baseline: str) -> str:
    return (
        f"This is a ratio of two single flows: {{{baseline}|worst_normalised_delay}}\u00d7 for {baseline}, and "
        "{ClusPR|worst_normalised_delay}\u00d7 for ClusPR. The paper's figures imply about 50\u00d7 and 5\u00d7. One "
        "core link more or less in either flow's detour changes the ratio greatly."
    )


def _growth(baseline: str, implied: int) -> str:
    return (
        "We read the paper's \u201cincrease\u201d as a difference, which implies a rise from about 50\u00d7 to "
        f"{implied}\u00d7. Our {baseline} goes from {{chain2/{baseline}|worst_normalised_delay}}\u00d7 to "
        f"{{{baseline}|worst_normalised_delay}}\u00d7. Each is a single flow a seed, and on a 6 ms path one more core "
        "link there and back adds 13."
    )


def _gain(baseline: str) -> str:
    return (
        f"ClusPR meets {{ClusPR|met_percent}}% here and {baseline} {{{baseline}|met_percent}}%, so the gap follows "
        "from the claims on each of them, above."
    )


_E2 = (
    "The paper describes E2 in a few lines. Ours counts the traffic to and from a flow's ends when it partitions, "
    "and gives each instance flows whose ends are near each other. "
    "With flows as listed it meets {E2, no locality|met_percent}%."
)
_DEPLOYING = (
    "The paper describes Deploying in a few lines. Ours reuses instances while a path stays within twice the fewest "
    "hops. That limit is our choice, and was not fitted to the paper's figure."
)
_FILLS_THE_CORES = (
    "Dunn's index gives 17 clusters, and so about 100 groups. Each gets at least one instance of each type that it "
    "needs, until no core is left. The paper reports the minimum count, which only few groups can give."
)
_ALPHA = (
    "Alpha sets how many instances run ({alpha = 0.2|mean_instances}, {alpha = 0.4|mean_instances} and "
    "{alpha = 0.8|mean_instances}), but not whether they are near a flow: one counts as reusable up to two hops from "
    "the group's paths. So flows met barely follow it ({alpha = 0.2|met_percent}%, {alpha = 0.4|met_percent}% and "
    "{alpha = 0.8|met_percent}%)."
)
_ALL_SLACK = (
    "Balancing takes any route within a flow's bound if its instances are less busy. With {ClusPR|instances} "
    "instances there are many such routes, so ClusPR's mean stretch is {ClusPR|mean_stretch_ms} ms."
)

# fmt: off
_EITHER_READING = {
    "chain2-met": KnownMiss(88, 93,
        _placement("ClusPR") + " cluspr-plus meets {cluspr-plus|met_percent}% of the same flows."),
    "chain2-met-e2": KnownMiss(62, 74, _E2),
    "chain2-met-deploying": KnownMiss(58, 68, _DEPLOYING),
    "chain2-gain-e2": KnownMiss(17, 33, _gain("E2")),
    "chain2-worst": KnownMiss(5, 9, _worst("ClusPR")),
    "chain2-worst-e2": KnownMiss(3, 9.5, _worst_ratio("E2")),
    "chain2-worst-deploying": KnownMiss(3, 9.5, _worst_ratio("Deploying")),
    "chain4-growth-e2": KnownMiss(10, 35, _growth("E2", 56)),
    "chain4-growth-deploying": KnownMiss(8, 35, _growth("Deploying", 57)),
    "edge-unstretched": KnownMiss(-1, 5,
        "A cloud of 44 cores holds every NF type, so a flow that passes it needs no detour "
        "({Core|unstretched_percent}% of them). An edge node holds at most four of the five, and balancing takes any "
        "route within the bound, so with the edge only {Edge + core|unstretched_percent}% keep their shortest path."),
    "ilp-balance": KnownMiss(-20, -2,
        "Nothing in the ILP's objective rewards an even load, so its solver stops at any optimal split. ClusPR "
        "balances, and its loads are the more even."),
    "ilp-time-ilp": KnownMiss(0, 30,
        "Our model states the paper's constraints (11) to (20) as linear flow conservation, without products of "
        "variables, and first pools the instances of a node. The solver, the machine and the network differ too."),
    "online-met-low": KnownMiss(-1, 4, _ALPHA),
}
_DEFAULT = _EITHER_READING | {
    "chain4-worst": KnownMiss(6, 15, _worst("ClusPR")),
    "balancing-gain": KnownMiss(-1, 1,
        "We route the flows with the fewest choices first, so few find a near instance full, and only those can gain "
        "from balancing. Without it {No balancing|met_percent}% are met. The paper gives no order."),
}
_AS_PRINTED = _EITHER_READING | {
    "chain2-instances": KnownMiss(200, 212, _FILLS_THE_CORES),
    "chain4-instances": KnownMiss(200, 212, _FILLS_THE_CORES),
    "chain2-gain-deploying": KnownMiss(27, 33, _gain("Deploying")),
    "chain2-stretch-e2": KnownMiss(-4, 5, _ALL_SLACK),
    "chain2-stretch-deploying": KnownMiss(-2, 8, _ALL_SLACK),
    "chain4-worst": KnownMiss(15, 50, _worst("ClusPR")),
    "chain4-adapts": KnownMiss(-30, 10, _worst("ClusPR")),
    "edge-worst": KnownMiss(-3, 3, _worst("Edge + core")),
    "balancing-band": KnownMiss(0, 10,
        "The groups' instances fill every core, so their mean utilisation is {k = 4|mean_utilisation_percent}%."),
    "balancing-gain": KnownMiss(3, 6,
        "The paper gives no workload for this figure. On ours, balancing raises the flows met from "
        "{No balancing|met_percent}% to {k = 3|met_percent}%, and {k = 3|out_of_reach_percent}% are out of reach even "
        "of empty instances."),
    "online-worst-low": KnownMiss(-5, 10, "One flow a seed decides this, so the interval is wide."),
}
# fmt: on


def reason(judgement: Judgement, results: Results) -> str:
    """Empty unless the claim was run and is not reproduced. `results` are those that it was judged on."""
    if judgement.ours is None or judgement.status == "reproduced":
        return ""
    known = (_AS_PRINTED if PRINTED in results.variants else _DEFAULT).get(judgement.claim.id)
    if known is None or not known.lowest <= judgement.ours.mean <= known.highest:
        return UNEXPLAINED

    def evidence(match: re.Match[str]) -> str:
        experiment, arm, measure = match.groups()
        return f"{results.values(experiment or judgement.claim.needs[0], arm, measure).mean():.1f}"

    return re.sub(r"\{(?:(\w+)/)?(.+?)\|(\w+)\}", evidence, known.reason)
