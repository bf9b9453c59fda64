"""Every combination of a sweep's values and algorithms, checked before anything runs."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from cluspr.errors import InputError, unknown
from cluspr.model import Scenario
from cluspr.sweeps.design import scenarios
from cluspr.sweeps.design.entrants import Entrant, examined
from cluspr.sweeps.design.scenarios import Key, Recipe, Recipes
from cluspr.sweeps.design.settings import MOST_TRIALS, Sweep, text_of
from cluspr.sweeps.running.store import digest
from cluspr.sweeps.running.workers import Workers

_OPTIONS = "options."


@dataclass(frozen=True)
class Point:
    """One value for each varied name. `drawn` is a digest of seed 0's scenario, and so of the files behind it."""

    values: tuple[Any, ...]
    recipe: Recipe
    drawn: str
    is_online: bool
    options: Mapping[str, Any]


@dataclass(frozen=True)
class Cell:
    """The trials that differ only in their seed. `identity` is all that decides their results."""

    recipe: Recipe
    entrant: Entrant
    options: Mapping[str, Any]
    identity: str


class Grid:
    """`cells[index[point][entrant]]` has their trials. One cell serves all values of an option that it lacks."""

    def __init__(self, sweep: Sweep, workers: Workers) -> None:
        self.sweep, self.notes = sweep, list[str]()
        entrants = sweep.entrants()
        if (count := math.prod(map(len, sweep.vary.values())) * len(entrants) * sweep.seeds) > MOST_TRIALS:
            raise InputError(f"this sweep has {count:,} trials; the limit is {MOST_TRIALS:,}")
        self._targets = _targets(sweep)
        recipes = Recipes(sweep.scenario, sweep.folder, self.notes)
        self._drawn: dict[str, tuple[Recipe, str, bool]] = {}
        self.points = [self._point(values, recipes) for values in product(*sweep.vary.values())]
        offers, included = [point.options for point in self.points], [sweep.folder / name for name in sweep.include]
        self.entrants = examined(entrants, offers, included, workers, sweep.timeout_s or None)
        self._check_options()
        cells = [[_cell(point, entrant) for entrant in self.entrants] for point in self.points]
        distinct = {cell.identity: cell for row in cells for cell in row}
        numbers = {identity: number for number, identity in enumerate(distinct)}
        self.cells = list(distinct.values())
        self.index = [[numbers[cell.identity] for cell in row] for row in cells]
        self._note_what_may_mislead()

    def _point(self, values: tuple[Any, ...], recipes: Recipes) -> Point:
        varied = dict(zip(self.sweep.vary, values, strict=True))
        given = {self._targets[name]: value for name, value in {**self.sweep.settings, **varied}.items()}
        changes = {key: value for key, value in given.items() if isinstance(key, tuple)}
        if (known := repr(changes)) not in self._drawn:
            try:
                recipe = recipes.changed(changes)
                if not (scenario := recipe.draw(0, self.notes)).flows:
                    raise InputError(f"{recipe.name} has no flows; give --flows N, or --vary flows=100,200")
            except InputError as error:
                where = [f"{name}={text_of(value)}" for name, value in varied.items() if self._targets[name] in changes]
                raise InputError(f"with {', '.join(where)}: {error}" if where else str(error)) from None
            self._drawn[known] = recipe, _digest(scenario), scenario.online
        return Point(values, *self._drawn[known], {key: value for key, value in given.items() if isinstance(key, str)})

    def _check_options(self) -> None:
        for name, target in self._targets.items():
            for entrant in self.entrants if isinstance(target, tuple) and len(target) > 1 else ():
                if name in entrant.namesakes:
                    meant = f"{'.'.join(target)} or {_OPTIONS}{name}"
                    raise InputError(f"{name} is a setting of the flows, and an option of {entrant.label}; say {meant}")
            if isinstance(target, str) and not any(target in entrant.takes for entrant in self.entrants):
                if any(target in entrant.options for entrant in self.entrants):
                    raise InputError(
                        f"{name} would change nothing: each algorithm that takes it has a value of its own"
                    )
                advice = "" if name.startswith(_OPTIONS) else f", and {unknown('setting', name, scenarios.NAMES)}"
                raise InputError(f"no algorithm here has the option {target!r}{advice}")

    def _note_what_may_mislead(self) -> None:
        for axis, (name, values) in enumerate(self.sweep.vary.items()):
            if len(values) > 1 and isinstance(self._targets[name], tuple):
                others = [repr(point.values[:axis] + point.values[axis + 1 :]) for point in self.points]
                if len(set(zip(others, (point.drawn for point in self.points), strict=True))) == len(set(others)):
                    self.notes.append(f"{name} changes nothing in this scenario")
        first = self.points[0]
        if self.sweep.seeds > 1 and _is_same_for_other_seeds(first):
            self.notes.append(
                "every seed has the same flows, so intervals show only what the algorithms draw; --flows N draws others"
            )
        if any(point.is_online for point in self.points):
            self.notes += [
                f"{entrant.label} is offline, so it plans as if all flows ran at once"
                for entrant in self.entrants
                if not entrant.is_online
            ]


def _targets(sweep: Sweep) -> dict[str, Key | str]:
    """What each name sets: the way to a scenario's key, or an algorithm's option."""
    targets: dict[str, Key | str] = {}
    for name in (*sweep.settings, *sweep.vary):
        if name in ("seed", "seeds", "algorithm", "algorithms"):
            raise InputError(f"a sweep sets {name} itself; give --seeds N, and --algorithm for each algorithm")
        target = scenarios.key_of(name) or name.removeprefix(_OPTIONS).replace("-", "_")
        if twin := next((other for other, same in targets.items() if same == target), None):
            raise InputError(f"{name} is both given a value and varied" if twin == name else f"{name} is {twin} again")
        targets[name] = target
    return targets


def _cell(point: Point, entrant: Entrant) -> Cell:
    recipe, options, plugin = point.recipe, entrant.options_among(point.options), entrant.plugin
    # Seed 0 shows all but how other seeds draw their flows.
    flows = [recipe.overrides.get("flows", recipe.document.get("flows")), recipe.flow_overrides]
    algorithm = [plugin.home.name.removeprefix(plugin.home.root), plugin.parcel.digest] if plugin else entrant.name
    return Cell(recipe, entrant, options, digest([point.drawn, flows, algorithm, options]))


def _digest(scenario: Scenario) -> str:
    return hashlib.sha256(repr(scenario).encode()).hexdigest()[:16]


def _is_same_for_other_seeds(point: Point) -> bool:
    try:
        return _digest(point.recipe.draw(1)) == point.drawn
    except InputError:
        return False
