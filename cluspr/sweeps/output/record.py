"""repeat.json: a sweep's file with all its settings, and a record of what it ran on."""

import json
import logging
import os
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cluspr.formats.writing import write_bytes, write_text
from cluspr.sweeps.design.grid import Grid
from cluspr.sweeps.design.settings import VERSION
from cluspr.sweeps.running.store import Code, digest, library_versions

FILE = "repeat.json"
PLUGINS = "plugins"


def record_of(grid: Grid, code: Code) -> dict[str, Any]:
    return {
        "cluspr": version("cluspr"),
        "code": code.fingerprint,
        "python": platform.python_version(),
        "libraries": library_versions(),
        "machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "scenarios": digest([point.drawn for point in grid.points]),
        "plugins": {each.label: each.plugin.parcel.digest for each in grid.entrants if each.plugin},
    }


def write_record(grid: Grid, code: Code, out: Path) -> None:
    """With a copy of each plug-in, since its author will go on changing it."""
    stated = {key: value for key, value in asdict(grid.sweep).items() if value or key == "timeout_s"}
    stated["folder"] = os.path.relpath(grid.sweep.folder.resolve(), out.resolve())
    document = {"version": VERSION, **stated, "record": record_of(grid, code)}
    write_text(out / FILE, json.dumps(document, indent=1) + "\n")
    for plugin in filter(None, (each.plugin for each in grid.entrants)):
        top = os.path.commonpath([plugin.home.root, *plugin.parcel.files])
        for name, data in plugin.parcel.files.items():
            write_bytes(out / PLUGINS / plugin.parcel.digest / os.path.relpath(name, top), data)


def note_changes(grid: Grid, code: Code) -> None:
    """When a sweep is repeated from its record, say what is no longer as it was."""
    if before := grid.sweep.record:
        now = record_of(grid, code)
        parts = {"code": "cluspr or its libraries", "scenarios": "the scenarios", "plugins": "the plug-ins"}
        if changed := [name for key, name in parts.items() if before.get(key) != now[key]]:
            logging.getLogger("cluspr").warning("changed since this sweep was recorded: %s", "; ".join(changed))
