"""Keeps modules importable under the paths that they were released with, before their folders were grouped."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_GROUPS = {
    "cluspr.judging": "check explain metrics",
    "cluspr.running": "engine planning simulator",
    "cluspr.formats.scenario": "bari demands events flows names networks nf_types paths scenarios",
    "cluspr.formats.outcomes": "measurements results typed",
    "cluspr.experiments.runs": "presets store suite sweep trials",
    "cluspr.experiments.evidence": "claims findings reasons verdicts",
    "cluspr.experiments.output": "figures page panels publishing tables",
}
PRESENT = {f"cluspr.experiments.{old}": "cluspr.sweeps.estimates" for old in ("estimates", "evidence.estimates")}


class _Finder:
    def find_spec(self, name: str, _path: object = None, _target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in PRESENT else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Both paths then name one module, so its classes are the same."""
        sys.modules[module.__name__] = import_module(PRESENT[module.__name__])


def keep(groups: dict[str, str]) -> None:
    """`groups` has, for each new folder, the names of the modules that moved into it from the folder above."""
    for group, names in groups.items():
        PRESENT.update({f"{group.rpartition('.')[0]}.{name}": f"{group}.{name}" for name in names.split()})


def install() -> None:
    keep(_GROUPS)
    sys.meta_path.insert(0, _Finder())
