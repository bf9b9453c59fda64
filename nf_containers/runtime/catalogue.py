"""Finds network functions by file name: in functions/, and in the folders that CLUSPR_NF_PATH lists."""

import os
import sys
from importlib.util import module_from_spec, spec_from_file_location

from nf_containers.runtime.function import NetworkFunction
from nf_containers.runtime.instance import Limits
from nf_containers.runtime.settings import hint, read_settings

__all__ = ["check_config", "nf_names"]


def nf_names() -> list[str]:
    """The types that can be started."""
    return sorted(_files())


def check_config(name: str, path: str | os.PathLike[str] | None) -> None:
    """Raise ValueError, naming the cause, unless an instance of this type would start with this config file."""
    load(name, path)


def load(name: str, config_path: str | os.PathLike[str] | None) -> tuple[NetworkFunction, Limits]:
    function_class = _function_class(name)
    settings = read_settings(config_path)
    loaded = function_class(settings), Limits(settings)
    settings.reject_unknown_keys()
    return loaded


def _files() -> dict[str, str]:
    built_in = os.path.join(os.path.dirname(os.path.dirname(__file__)), "functions")
    files = {}
    for folder in built_in, *filter(None, os.environ.get("CLUSPR_NF_PATH", "").split(os.pathsep)):
        try:
            entries = os.listdir(folder)
        except OSError as error:
            raise ValueError(f"cannot list {folder}, which CLUSPR_NF_PATH names: {error.strerror}") from None
        for entry in entries:
            if entry.endswith(".py") and not entry.startswith(("_", ".")):
                files[entry.removesuffix(".py")] = os.path.join(folder, entry)
    return files


def _function_class(name: str) -> type[NetworkFunction]:
    files = _files()
    if name not in files:
        raise ValueError(f"unknown NF type {name!r}{hint(name, files)}")
    spec = spec_from_file_location(f"nf_containers.loaded.{name}", files[name])
    assert spec and spec.loader
    module = sys.modules[spec.name] = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"cannot load {files[name]}: {type(error).__name__}: {error}") from error
    classes = [
        value
        for value in vars(module).values()
        if isinstance(value, type) and value.__module__ == spec.name and issubclass(value, NetworkFunction)
    ]
    if len(classes) != 1 or classes[0].process is NetworkFunction.process:
        raise ValueError(f"{files[name]} must define exactly one subclass of NetworkFunction, with a process method")
    return classes[0]
