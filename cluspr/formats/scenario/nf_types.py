"""NF types: the paper's with changes, a list of the scenario's own, or a file."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from cluspr.formats.fields import NF_SETTINGS, NF_TYPE, NF_TYPE_LIST
from cluspr.formats.scenario import bari
from cluspr.formats.scenario.names import check_unique
from cluspr.model import PAPER_NF_TYPES, NFType
from topologies import limits
from topologies.errors import FormatError, inside, nearest
from topologies.parsing.amounts import layered
from topologies.parsing.source import Source
from topologies.parsing.tables import find_header, read_table, without_total
from topologies.parsing.values import NAME, folded


def changed_types(changes: Mapping[str, Any], defaults: Mapping[str, Any], source: Source) -> tuple[NFType, ...]:
    """The paper's five, changed by name. A new name adds a type."""
    limits.check_count(len(changes), limits.NF_TYPES, "NF types")
    types = {nf_type.name: replace(nf_type, **defaults) for nf_type in PAPER_NF_TYPES}
    changed = set()
    for key, settings in changes.items():
        with inside("nf_types", key):
            name = NAME.read(folded(NAME.read(key)))
            if name in changed:
                raise FormatError(f"duplicate NF type {name!r}")
            changed.add(name)
            if name not in types and (similar := nearest(name, (nf.name for nf in PAPER_NF_TYPES), cutoff=0.75)):
                source.note(f"{name!r} adds an NF type, and leaves {similar!r} as it is")
            base = types.get(name) or NFType(name, **defaults)
            types[name] = NFType(**layered(asdict(base), NF_SETTINGS.read({} if settings is None else settings)))
    return tuple(types.values())


def listed_types(listed: Any, defaults: Mapping[str, Any]) -> tuple[NFType, ...]:
    with inside("nf_types"):
        types = tuple(NFType(**layered(defaults, values)) for values in NF_TYPE_LIST.read(listed))
    check_unique((nf_type.name for nf_type in types), "NF type", "nf_types")
    return types


def types_from_file(source: Source, defaults: Mapping[str, Any]) -> tuple[NFType, ...]:
    with source.blamed():
        if header := find_header(source, NF_TYPE):
            rows = read_table(source, header, NF_TYPE, NF_TYPE.required, limits.NF_TYPES, "NF types")
            entries = without_total(source, rows, "name")
        elif not (entries := bari.read_middleboxes(source)):
            raise FormatError("has no header such as name,cores,rate_mbps, and is not Bari et al.'s middlebox file")
        types: dict[str, NFType] = {}
        for line, values in entries:
            if not (name := folded(values.get("name", ""))):
                raise FormatError("name is missing", line=line)
            if name in types:
                raise FormatError(f"duplicate NF type {name!r}", line=line)
            types[name] = NFType(**layered(defaults, values, {"name": name}))
        return tuple(types.values())
