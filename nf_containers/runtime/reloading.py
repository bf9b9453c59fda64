"""Gives a running Python function new settings. It keeps its tables and counters, and so its connections."""

from _thread import allocate_lock

from nf_containers.runtime.function import NetworkFunction
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.settings import Limits, read_settings
from nf_containers.runtime.settings_files import SettingsFiles

_reloading = allocate_lock()


def reload(
    function: NetworkFunction, instance: Instance, limits: Limits, files: SettingsFiles, config: str | None = None
) -> None:
    """Raises ValueError, and changes nothing, if the file is bad. `limits` are those that the instance has."""

    def apply(config: str | None) -> None:
        settings = read_settings(config)
        trial, new_limits = type(function)(settings), Limits(settings)
        settings.reject_unknown_keys()
        if len(trial._tables) > len(function._tables):
            raise ValueError(f"with {config} it needs more tables than it has, and so a new instance")
        with instance.between_packets():
            function._take(settings)
        function.log("reloaded", None)
        if vars(new_limits) != vars(limits):
            function.log(
                "advice", None, text="burst_bytes, queue_bytes and log_lines_per_s change in new instances only"
            )

    with _reloading:
        files.change(config or files.config, apply)
