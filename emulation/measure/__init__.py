"""Sending traffic, and accounting for what became of it."""

from cluspr import _former_paths

_former_paths.keep(
    {
        f"{__name__}.running": "all_at_once events pacing recording replay results runner scaling traffic",
        f"{__name__}.judging": "changed_links fidelity meter replay_plan tally witnesses",
    }
)
