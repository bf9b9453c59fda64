"""Finds the user's settings for NF types, and refuses wrong ones before anything is started."""

from pathlib import Path

from cluspr.errors import InputError, unknown
from nf_containers.runtime.catalogue import check_config, nf_names


def read_nf_configs(directory: Path | None, option: str = "--nf-config") -> dict[str, Path]:
    """Each type's TYPE.toml in the folder. `option` is how the user gave it."""
    if directory is None:
        return {}
    if not (files := sorted(directory.resolve().glob("*.toml"))):
        raise InputError(f"{option} {directory} is not a folder with a file such as firewall.toml")
    for file in files:
        if file.stem not in nf_names():
            raise InputError(f"{file}: {unknown('NF type', file.stem, nf_names())}")
        try:
            check_config(file.stem, file)
        except ValueError as error:
            raise InputError(str(error)) from None
    return {file.stem: file for file in files}
