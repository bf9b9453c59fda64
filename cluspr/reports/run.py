"""`report.html`: one file that shows what one or more testbed runs planned and measured."""

import re
from base64 import b64encode
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from hashlib import sha256
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from cluspr.errors import InputError
from cluspr.measurements import Measurements
from cluspr.model import Plan, Scenario
from cluspr.reports import charts
from cluspr.reports.findings import Findings, common_flows
from cluspr.reports.layout import map_nodes

# Each module comes after those that it imports.
_MODULES = ("dom", "state", "glyphs", "map", "table", "details", "explorer", "report")
_STYLES = ("base", "explorer", "report")


def render_run_report(scenario: Scenario, runs: Sequence[tuple[Plan, Measurements]]) -> str:
    """A page of HTML that loads nothing else. Several runs of the scenario are also compared with each other.

    `scenario` has its rates as written, before any rate scale. Raises InputError if there is no run.
    """
    if not runs:
        raise InputError("a report needs at least one run")
    names = _distinct([plan.algorithm for plan, _ in runs])
    findings = [Findings(name, scenario, *run) for name, run in zip(names, runs, strict=True)]
    places = {place["id"]: place for place in map_nodes(scenario.nodes, scenario.links)}
    network = {
        "nodes": [asdict(node) | places[node.id] for node in scenario.nodes],
        "links": [{"a": link.a, "b": link.b} for link in scenario.links],
        "nf_types": [{"name": kind.name} for kind in scenario.nf_types],
    }
    script = _script()
    templates = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    templates.filters.update(ms=_milliseconds, percent=_percent, counted=_counted, grouped="{:,}".format)
    return templates.get_template("report.html").render(
        scenario=scenario,
        runs=findings,
        common_flows=common_flows(findings),
        delays_ms={run.name: list(run.delays_ms.values()) for run in findings if run.delays_ms},
        charts=charts,
        data={"network": network, "runs": [run.for_explorer() for run in findings]},
        style=Markup("".join(_static(f"{name}.css") for name in _STYLES)),
        script=Markup(script),
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
    )


def _distinct(names: Sequence[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} (run {number})" for number, name in enumerate(names, start=1)]


def _static(name: str) -> str:
    return files(__package__).joinpath("static", name).read_text(encoding="utf-8")


def _script() -> str:
    """The modules as one, since a single file has nowhere to import from."""
    source = "".join(_static(f"{name}.js") for name in _MODULES)
    return re.sub(r"^import .*\n|^export ", "", source, flags=re.MULTILINE)


def _milliseconds(value_ms: float | None, decimals: int = 2) -> str:
    if value_ms is None:
        return "none"
    # A data centre's delays must not all be rounded to the same.
    return f"{value_ms:,.{3 if 0 < abs(value_ms) < 10 ** (1 - decimals) else decimals}f} ms"


def _percent(share: float) -> str:
    # A small loss must not be rounded to none, nor a large one to all.
    return (
        f"{share:.2%}" if share in (0, 1) or 1e-4 <= share <= 0.9999 else "< 0.01%" if share < 1e-4 else f"{share:.4%}"
    )


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
