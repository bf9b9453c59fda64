"""Networks that have a name: those bundled here, and TopoHub's."""

from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from topologies.builder import TopologyBuilder
from topologies.errors import FormatError, nearest, shown
from topologies.parsing.documents import document_of
from topologies.parsing.source import Source, read_source
from topologies.topology import Topology

BUNDLED = "bundled"
_BUNDLED_FOLDER = Path(__file__).parent / "bundled"


@cache
def _bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUNDLED_FOLDER.glob("*.toml"))}


@cache
def _topohub() -> dict[str, Path]:
    """TopoHub has no call that lists its networks, so its data folder is read."""
    package = find_spec("topohub")
    if package is None or package.origin is None:
        return {}
    data = Path(package.origin).parent / "data"
    return {path.relative_to(data).as_posix().removesuffix(".json"): path for path in sorted(data.rglob("*.json"))}


def names() -> list[str]:
    """Every network that can be given by name."""
    return [*_bundled(), *_topohub()]


def read_named(name: str, notes: list[str]) -> Topology | None:
    """The network called `name`, or None. Case does not matter, nor does the collection where only one has the name."""
    if path := _bundled().get(name.strip().casefold()):
        return _read_bundled(path)
    if (key := _topohub_key(name.strip())) is None:
        return None
    from topologies.readers.node_link import from_node_link

    source = replace(read_source(_topohub()[key], notes), name=key)
    if key.casefold() != name.strip().casefold():
        Source(name, notes=notes).note(f"taken as TopoHub's {key}")
    with document_of(source) as document:
        return replace(from_node_link(document, source), format="TopoHub")


def nearest_name(name: str) -> str | None:
    short = {key.rpartition("/")[2]: key for key in names() if key.count("/") <= 1}
    match = nearest(name, [*short, *names()], cutoff=0.7)
    return short.get(match, match) if match else None


def _topohub_key(name: str) -> str | None:
    def spellings(key: str) -> tuple[str, ...]:
        return (key, key.rpartition("/")[2]) if key.startswith(("topozoo/", "sndlib/")) else (key,)

    found = [key for key in _topohub() if name.casefold() in spellings(key.casefold())]
    found = [key for key in found if name in spellings(key)] or found
    if len(found) > 1:
        raise FormatError(f"the network {shown(name)} may be {' or '.join(found)}; give one of those")
    return found[0] if found else None


def _read_bundled(path: Path) -> Topology:
    import tomllib

    stated = tomllib.loads(path.read_text(encoding="utf-8"))
    ids = {number: f"{place}{number}" for place, numbers in stated["routers"].items() for number in numbers}
    builder = TopologyBuilder(Source(path.stem), BUNDLED, directed=False)
    for number, others in stated["links"].items():
        for other in others:
            builder.add_link_and_ends(ids[int(number)], ids[other])
    builder.sort_nodes()
    return builder.finish()
