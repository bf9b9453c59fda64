"""What a worker is given, and what it gives back."""

from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from cluspr.errors import ClusprError, InputError


class Task:
    """Work that can be pickled. Those whose `process` differs never share one, so plug-ins cannot meet each other."""

    @property
    def process(self) -> str:
        return ""

    @property
    def kind(self) -> Hashable:
        """Tasks of one kind take about as long, so quick ones can be sent many at a time."""
        return self

    def prepared(self) -> AbstractContextManager["Task"]:
        """Gives the task to run, outside its time limit. What it raises is the machine's fault, and stops the sweep."""
        return nullcontext(self)

    def run(self) -> Any:
        raise NotImplementedError


@dataclass(frozen=True, slots=True)
class Failure:
    """`status` is crashed, timeout, invalid or untrustworthy. `limit_s` is the limit that a timeout passed."""

    status: str
    error: str
    is_bad_input: bool = False
    limit_s: float | None = None

    @property
    def error_type(self) -> type[ClusprError]:
        return InputError if self.is_bad_input else ClusprError


def attempt(task: Task) -> Any:
    """What the task returns, or a Failure."""
    try:
        return task.run()
    except SystemExit as error:
        return Failure("crashed", f"it called exit({error.code!r})")
    except Exception as error:
        cause = str(error) if isinstance(error, ClusprError) else f"{type(error).__name__}: {error}"
        return Failure("crashed", cause, isinstance(error, InputError))
