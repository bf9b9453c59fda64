"""A user's algorithm: the files that make it up, and loading them anew for each trial."""

import os
import site
import sys
from dataclasses import dataclass
from functools import cache
from importlib import metadata, util
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType

from cluspr import algorithms
from cluspr.errors import ClusprError
from cluspr.sweeps.running.parcels import Parcel

_OUR_PACKAGES = ("cluspr", "controller", "emulation", "nf_containers", "topologies")

# In a worker: the modules that are known not to be the plug-in's.
_libraries: set[str] = set()
_compiled_here: set["Home"] = set()


@dataclass(frozen=True)
class Home:
    """`root` is where a plug-in's imports start. Its own files are under `own`: the root, or its installed package."""

    name: str
    root: str
    own: str

    @classmethod
    def of(cls, name: str) -> "Home":
        """Of a plug-in that can be loaded. Its `name` is spelled out as FILE:NAME or MODULE:NAME."""
        if ":" not in name:
            entry = metadata.entry_points(group=algorithms.ENTRY_POINT_GROUP)[name]
            name = f"{entry.module}:{entry.attr}"
        where, _, attribute = name.rpartition(":")
        if where.endswith(".py"):
            file = Path(where).expanduser().resolve()
            return cls(f"{file}:{attribute}", str(file.parent), str(file.parent))
        if (spec := util.find_spec(where.partition(".")[0])) is None:
            raise ClusprError(f"a worker lacks the installed algorithm {name}; install it on every worker")
        top = os.path.abspath(next(iter(spec.submodule_search_locations or [spec.origin or ""])))
        is_installed = top.startswith(_library_folders(os.sep))
        return cls(name, os.path.dirname(top), top if is_installed else os.path.dirname(top))

    @property
    def is_installed(self) -> bool:
        return self.own != self.root

    def owns(self, path: str) -> bool:
        """A virtual environment in its folder is no part of it, and nor is a checkout of cluspr."""
        inside = f"{path}{os.sep}"
        return inside.startswith(os.path.join(self.own, "")) and not inside.startswith(_library_folders(self.own))

    def loaded(self) -> dict[str, str]:
        """The places of its modules that this process has imported, by their names."""
        found = {}
        for name in sys.modules.keys() - _libraries:
            spec = getattr(sys.modules[name], "__spec__", None)
            place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
            if place and self.owns(place):
                found[name] = place
            else:
                _libraries.add(name)
        return found

    def forget(self) -> None:
        """In a worker: the next import runs its modules again."""
        if self.is_installed:
            return
        _compile_in_memory(self)
        for name, place in self.loaded().items():
            if not place.endswith(".so"):  # An extension cannot be loaded twice.
                del sys.modules[name]


@cache
def _library_folders(within: str) -> tuple[str, ...]:
    ours = (Path(__file__).parents[3] / name for name in _OUR_PACKAGES)
    folders = (Path(os.__file__).parent, *site.getsitepackages(), site.getusersitepackages(), *ours)
    return tuple(f"{each}{os.sep}" for each in folders if str(each).startswith(os.path.join(within, "")))


@dataclass(frozen=True)
class Plugin:
    """`working_folder` is where the paths in its options start."""

    home: Home
    parcel: Parcel
    working_folder: str

    def load_afresh(self) -> tuple[str, str]:
        """In a worker: forget its modules, so that a trial finds them as a run of its own would.

        Returns the algorithm's name there, and what to put before the paths of its files.
        """
        if self.home.is_installed:
            _require_installed(self.home, self.parcel.digest, tuple(self.parcel.files))
            return self.home.name, ""
        prefix = self.parcel.unpack()
        home = _settle(self.home, prefix, self.working_folder)
        home.forget()
        return home.name, prefix


@cache
def _settle(home: Home, prefix: str, working_folder: str) -> Home:
    home.forget()
    if not prefix:
        return home
    os.makedirs(prefix + working_folder, exist_ok=True)
    os.chdir(prefix + working_folder)
    is_file = home.name.startswith(os.sep)
    if not is_file:
        sys.path.insert(0, prefix + home.root)
        # A testbed's controller imports it too.
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, (sys.path[0], os.environ.get("PYTHONPATH"))))
    return Home(prefix * is_file + home.name, prefix + home.root, prefix + home.root)


def _compile_in_memory(home: Home) -> None:
    """Its modules are compiled once, and never taken from Python's cache, which can miss a quick edit."""
    if not _compiled_here:
        from_cache = SourceFileLoader.get_code

        def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
            if any(each.owns(loader.path) for each in _compiled_here):
                return _compiled(loader.path, loader.get_data(loader.path))
            return from_cache(loader, name)

        SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]
    _compiled_here.add(home)


@cache
def _compiled(path: str, source: bytes) -> CodeType:
    return compile(source, path, "exec", dont_inherit=True)


@cache
def _require_installed(home: Home, digest: str, files: tuple[str, ...]) -> None:
    """An installed package may need more than its source, so it is not sent: each worker must have the same one."""
    root = Path(Home.of(home.name).root)
    here = [root / os.path.relpath(file, home.root) for file in files]
    if not all(map(os.path.isfile, here)) or Parcel.read(here, root).digest != digest:
        raise ClusprError(f"a worker has another version of {home.name}; install the same one on every worker")
