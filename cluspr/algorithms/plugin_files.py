"""Imports a user's algorithm from its file, and lets it import the modules beside it."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from hashlib import sha256
from importlib import util
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

from cluspr.errors import InputError


class _Beside:
    """Finds modules in the folder of the plug-in that was named last.

    It is asked last, so a user's random.py never replaces the real one. Two folders may each have a helper.py.
    """

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._found: defaultdict[Path | None, set[str]] = defaultdict(set)
        self._put_aside: dict[Path | None, dict[str, ModuleType]] = {}

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, [str(self._folder)]) if path is None else None
        if spec:
            self._found[self._folder].add(name)
        return spec

    def turn_to(self, folder: Path) -> None:
        if folder == self._folder:
            return
        theirs = [name for name in list(sys.modules) if name.partition(".")[0] in self._found[self._folder]]
        self._put_aside[self._folder] = {name: sys.modules.pop(name) for name in theirs}
        sys.modules.update(self._put_aside.pop(folder, {}))
        self._folder = folder
        if self not in sys.meta_path:
            sys.meta_path.append(self)


_beside = _Beside()


def import_file(path: Path) -> ModuleType:
    path = path.expanduser().resolve()
    if not path.is_file():
        raise InputError(f"cannot load an algorithm from {path}: there is no such file")
    _beside.turn_to(path.parent)
    # Named after its path, so that it takes no other module's name.
    module_name = f"cluspr_plugin_{sha256(bytes(path)).hexdigest()[:16]}"
    if module_name not in sys.modules:
        spec = util.spec_from_file_location(module_name, path)
        assert spec is not None and spec.loader is not None
        module = sys.modules[module_name] = util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException as error:
            del sys.modules[module_name]
            if hidden := _hidden_by_name(error, path.parent):
                raise InputError(f"{path}: {error}. An installed module has the name of {hidden}: rename it") from error
            raise
    return sys.modules[module_name]


def _hidden_by_name(error: BaseException, folder: Path) -> str | None:
    """The module beside the plug-in that an import which failed may have meant."""
    name = (error.name or "").partition(".")[0] if isinstance(error, ImportError) else ""
    if name in sys.modules and (meant := PathFinder.find_spec(name, [str(folder)])):
        return meant.origin if meant.origin != getattr(sys.modules[name], "__file__", None) else None
    return None
