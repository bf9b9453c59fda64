"""Gets NF types ready before a testbed is built: real programs for the stand-ins, users' files, and images."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from cluspr.errors import InputError, unknown
from cluspr.model import Scenario
from nf_containers.programs.hosting.sandbox import replaced_files
from nf_containers.programs.hosting.supervisor import prepare_image
from nf_containers.programs.manifest import read_manifest
from nf_containers.runtime.catalogue import check_config, manifest_paths, nf_names

REAL_NFS = {"firewall": "nft-firewall", "nat": "nft-nat", "ids": "suricata", "proxy": "squid"}


def with_real_nfs(scenario: Scenario) -> Scenario:
    """Each built-in type that has a real counterpart is replaced by it, with the same size, rate and delay."""
    declared = {each.name: each for each in scenario.nf_types}
    names = [REAL_NFS.get(name, name) for name in declared]
    nf_types = {
        name: declared.get(name) or replace(each, name=name)
        for name, each in zip(names, declared.values(), strict=True)
    }
    flows = (replace(flow, chain=tuple(map(real_name, flow.chain))) for flow in scenario.flows)
    events = (replace(event, instance=event.instance and real_name(event.instance)) for event in scenario.events)
    return replace(scenario, nf_types=tuple(nf_types.values()), flows=tuple(flows), events=tuple(events))


def real_name(name: str) -> str:
    """Of a type, or of an instance, which is named after its type: nat-0 becomes nft-nat-0."""
    kind = re.sub(r"-\d+$", "", name)
    return REAL_NFS.get(kind, kind) + name.removeprefix(kind)


def find_nf_configs(directory: Path | None, note: Callable[[str], None] = lambda _: None) -> dict[str, Path]:
    """What each type takes from an --nf-config folder: its TOML file or, for a program, the whole folder."""
    if directory is None:
        return {}
    folder = directory.resolve()
    files = sorted(each for each in folder.glob("*") if each.is_file() and not each.name.startswith("."))
    configs = {file.stem: file for file in files if file.suffix == ".toml"}
    for name, file in configs.items():
        if name not in nf_names():
            raise InputError(f"{file}: {unknown('NF type', name, nf_names())}")
        _check(name, file)
    unused = {file.name for file in files if file.suffix != ".toml"}
    for name, path in manifest_paths().items() if files else ():
        if replaced := replaced_files(str(Path(path).parent), str(folder)):
            configs.setdefault(name, folder)
            unused -= set(replaced)
        elif Path(path).parent.samefile(folder):
            unused.clear()
    if not configs:
        raise InputError(f"--nf-config {directory} is not a folder with a file such as firewall.toml or suricata.rules")
    if unused:
        note(
            f"--nf-config: no NF has a file named {' or '.join(sorted(unused))}. It counts only if another includes it."
        )
    return configs


def nf_config_of(name: str, folder: Path | None) -> Path | None:
    """The same for one type, as the folder is now. It is not checked."""
    if folder is None or not folder.is_dir():
        return None
    if (file := folder / f"{name}.toml").is_file():
        return file
    manifest = manifest_paths().get(name)
    return folder if manifest and replaced_files(str(Path(manifest).parent), str(folder)) else None


def require_nfs(names: Iterable[str], configs: Mapping[str, Path]) -> None:
    """Raise InputError unless every program among these types could start. Unpacks their images."""
    paths = manifest_paths()
    problems = []
    for name in sorted(paths.keys() & names):
        try:
            check_config(name, configs.get(name))
            prepare_image(read_manifest(paths[name]))
        except ValueError as error:
            problems.append(str(error))
    if problems:  # all at once, so that one round of installing is enough
        raise InputError("\n".join(dict.fromkeys(problems)))


def _check(name: str, file: Path) -> None:
    try:
        check_config(name, file)
    except ValueError as error:
        raise InputError(str(error)) from None
