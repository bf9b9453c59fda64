"""Shows how many trials are done."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cluspr.commands._summary import say


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A live bar on a terminal. A log, which cannot be redrawn, gets a line for each twentieth."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    console, last, resumed, started_s = Console(stderr=True), None, 0, time.monotonic()
    columns = ("trials", BarColumn(), MofNCompleteColumn(), TextColumn("{task.fields[left]}"))
    with Progress(*columns, console=console, disable=not console.is_interactive, refresh_per_second=2) as bar:
        task = bar.add_task("trials", total=None, left="")

        def show(done: int, total: int) -> None:
            nonlocal last, resumed
            if last is None and (resumed := done):
                say(f"resuming: {done} of {total} trials are done already", err=True)
            left = ""
            if resumed < done < total:
                left_s = round((time.monotonic() - started_s) * (total - done) / (done - resumed))
                left = f"about {left_s // 60}:{left_s % 60:02} left"
            bar.update(task, completed=done, total=total, left=left)
            filled = 20 * done // total
            if bar.disable and filled != last:
                say(f"trials [{'#' * filled:-<20}] {done}/{total} {left}".rstrip(), err=True)
            last = filled

        yield show
