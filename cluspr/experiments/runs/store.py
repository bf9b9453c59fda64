"""The paper's finished trials on disk."""

from dataclasses import asdict
from pathlib import Path

from cluspr.experiments.runs.trials import Outcome, Trial
from cluspr.sweeps.running import store
from cluspr.sweeps.running.store import code_fingerprint


class Store(store.Store):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, code_fingerprint())

    def load(self, trial: Trial) -> Outcome | None:
        if (stored := self.get(asdict(trial))) is None:
            return None
        rows = {name: [tuple(row) for row in stored[name]] for name in ("flows", "instances", "timeline")}
        return Outcome(**(stored | rows))

    def save(self, trial: Trial, outcome: Outcome) -> None:
        self.put(asdict(trial), asdict(outcome))
