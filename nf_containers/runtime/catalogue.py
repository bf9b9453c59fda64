"""Finds network functions by file name: among the built-in ones, and in the folders that CLUSPR_NF_PATH lists."""

import os
import re
import sys
from functools import lru_cache
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location

from nf_containers.runtime.function import NetworkFunction, ProgramFunction
from nf_containers.runtime.settings import Limits, hint, read_settings
from nf_containers.runtime.settings_files import SettingsFiles

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_FUNCTIONS, _MANIFESTS = os.path.join(_PACKAGE, "functions"), os.path.join(_PACKAGE, "programs", "manifests")
# A function's settings are in TOML too, and may lie in the same folder.
_MANIFEST_KEY = re.compile(rb"""^[ \t]*["']?(mode|command|setup|image)["']?[ \t]*=""", re.MULTILINE)
_MANIFEST_MODE = re.compile(rb"""\bmode["']?\s*=\s*["']\s*(router|bridge|tap|service)\s*["']""", re.IGNORECASE)
_COMMENT_LINE = re.compile(rb"^[ \t]*#.*", re.MULTILINE)
# A user's function that began as a copy of a built-in one may import these from the top of the package.
_FORMER_MODULES = dict.fromkeys(("packet", "segments", "reassembly", "http1", "applications"), "packets")
_FORMER_MODULES |= dict.fromkeys(("function", "settings", "table"), "runtime")


def nf_names() -> list[str]:
    """The types that can be started."""
    return sorted(_files())


def manifest_paths() -> dict[str, str]:
    """The types that are programs, each with its manifest."""
    return {name: path for name, path in _files().items() if path.endswith(".toml")}


def check_config(name: str, path: str | os.PathLike[str] | None) -> None:
    """Raise ValueError, naming the cause, unless an instance of this type would start with this config file."""
    load(name, path)


def nf_traits(name: str) -> dict[str, bool]:
    """What the controller must know of a type. Raises ValueError if there is no such type, or it cannot be loaded."""
    function_class = _function_class(name)
    # A user's own nat.py has its replies translated without saying so.
    declared = any("rewrites_source" in vars(each) for each in function_class.__mro__ if each is not NetworkFunction)
    rewrites_source = function_class.rewrites_source if declared else name == "nat"
    return {"rewrites_source": bool(rewrites_source), "movable": bool(function_class.movable)}


def load(name: str, config_path: str | os.PathLike[str] | None) -> tuple[NetworkFunction, Limits]:
    function_class = _function_class(name)
    read = function_class.read_config if issubclass(function_class, ProgramFunction) else read_settings
    settings = read(config_path)
    loaded = function_class(settings), Limits(settings)
    settings.reject_unknown_keys()
    return loaded


def settings_files_of(name: str, config: str | None, kept_in: str | None) -> SettingsFiles:
    def paths_of(config: str | None) -> list[str]:
        function_class = _function_class(name)
        return function_class.settings_files(config) if issubclass(function_class, ProgramFunction) else [config or ""]

    return SettingsFiles(name, config, kept_in, paths_of)


def load_built_in_functions() -> None:
    """Run their files, so that a forked process need not."""
    for name, suffix in map(os.path.splitext, os.listdir(_FUNCTIONS)):
        if suffix == ".py" and not name.startswith(("_", ".")):
            _class_in(name, os.path.join(_FUNCTIONS, name + suffix))


def _files() -> dict[str, str]:
    users_folders = filter(None, os.environ.get("CLUSPR_NF_PATH", "").split(os.pathsep))
    files: dict[str, str] = {}
    for folder in *filter(os.path.isdir, (_MANIFESTS, _FUNCTIONS)), *users_folders:
        try:
            entries = [entry for entry in os.listdir(folder) if not entry.startswith(("_", "."))]
        except OSError as error:
            raise ValueError(f"cannot list {folder}, which CLUSPR_NF_PATH names: {error.strerror}") from None
        files |= _types_in(folder, entries)
    return files


def _types_in(folder: str, entries: list[str]) -> dict[str, str]:
    """Loading a function runs its file in this process, as root. So that must never happen to a program's script."""
    scripts, tomls = (
        {entry.removesuffix(suffix): os.path.join(folder, entry) for entry in entries if entry.endswith(suffix)}
        for suffix in (".py", ".toml")
    )
    texts = {name: text for name, path in tomls.items() if _MANIFEST_KEY.search(text := _text_of(path))}
    if not texts:
        return scripts
    functions = {name: path for name, path in scripts.items() if b"nf_containers" in _text_of(path)}
    manifests = {name: text for name, text in texts.items() if name not in functions or _MANIFEST_MODE.search(text)}
    named = {os.fsdecode(name) for text in manifests.values() for name in re.findall(rb"([^\s\"'/=]+)\.py\b", text)}
    files = {name: path for name, path in functions.items() if name not in named}
    return files | {name: tomls[name] for name in manifests}


def _text_of(path: str) -> bytes:
    """Less its comments, and near enough to ASCII for a search, also if it is UTF-16."""
    try:
        with open(path, "rb") as file:
            return _COMMENT_LINE.sub(b"", file.read().replace(b"\0", b"").lstrip(b"\xff\xfe\xef\xbb\xbf"))
    except OSError:
        return b""


def _function_class(name: str) -> type[NetworkFunction]:
    files = _files()
    if name not in files:
        raise ValueError(f"unknown NF type {name!r}{hint(name, files)}")
    if files[name].endswith(".toml"):
        program: type[NetworkFunction] = import_module("nf_containers.programs").function_class(files[name])
        return program
    return _class_in(name, files[name])


def _class_in(name: str, path: str) -> type[NetworkFunction]:
    try:
        status = os.stat(path)
    except OSError as error:
        raise ValueError(f"cannot load {path}: {error.strerror}") from None
    return _load_class(name, path, (status.st_mtime_ns, status.st_size))


@lru_cache
def _load_class(name: str, path: str, _version: tuple[int, int]) -> type[NetworkFunction]:
    """A file is run once, unless it changes."""
    for former, present in _FORMER_MODULES.items():
        if f"nf_containers.{former}" not in sys.modules:
            sys.modules[f"nf_containers.{former}"] = import_module(f"nf_containers.{present}.{former}")
            setattr(sys.modules["nf_containers"], former, sys.modules[f"nf_containers.{former}"])
    spec = spec_from_file_location(f"nf_containers.loaded.{name}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from error
    classes = [
        value
        for value in vars(module).values()
        if isinstance(value, type) and value.__module__ == spec.name and issubclass(value, NetworkFunction)
    ]
    if len(classes) != 1 or classes[0].process is NetworkFunction.process:
        raise ValueError(f"{path} must define exactly one subclass of NetworkFunction, with a process method")
    return classes[0]
