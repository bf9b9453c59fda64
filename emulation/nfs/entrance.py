"""How to run a user's command where an instance's or a service's own commands run."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from nf_containers.programs.requirements import tool


@dataclass(frozen=True, slots=True)
class Entrance:
    """The sandbox's namespaces, as descriptors that whoever holds this must close, and bubblewrap's arguments."""

    namespaces: dict[str, int]
    arguments: Sequence[str]

    def command_line(self, command: Sequence[str]) -> list[str]:
        """For a process that inherits the descriptors."""
        entering = [f"--{kind}=/proc/self/fd/{self.namespaces[kind]}" for kind in ("mount", "net", "pid")]
        options = ["--pidns", str(self.namespaces["program"])] if "program" in self.namespaces else []
        options += ["--setenv", "TERM", os.environ["TERM"]] if "TERM" in os.environ else []
        # The environment of bubblewrap's first process can be read from inside.
        return [tool("env"), "-i", tool("nsenter"), *entering, *self.arguments, *options, "--", *command]

    def close(self) -> None:
        for descriptor in self.namespaces.values():
            os.close(descriptor)
