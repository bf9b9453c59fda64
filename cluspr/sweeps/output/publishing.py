"""Turns a finished sweep into its files."""

from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from cluspr.errors import InputError
from cluspr.formats.writing import write_csv, write_text
from cluspr.sweeps.outcomes import Outcomes, Row
from cluspr.sweeps.output import record
from cluspr.sweeps.output.latex import latex_table
from cluspr.sweeps.output.wording import main_metrics
from cluspr.sweeps.running.store import Code, Journal

PAGE, PLOTS, STORE = "index.html", "plots", "finished"
WRITTEN = (PAGE, "runs.csv", "summary.csv", "pairs.csv", "table.tex", record.FILE, PLOTS, record.PLUGINS, STORE)


def check_folder(out: Path) -> None:
    """Refuse to write over files that no sweep made, such as a site's own index.html."""
    if file := next((path for path in (out, *out.parents) if path.exists() and not path.is_dir()), None):
        raise InputError(f"{file}: is a file; --out takes a folder")
    if not (out / STORE / Journal.FILE).exists() and not (
        (out / record.FILE).exists() and (out / "pairs.csv").exists()
    ):
        for path in (out / name for name in WRITTEN):
            if path.exists():
                raise InputError(f"{path} exists, and is not from a sweep; give another --out")


def publish(outcomes: Outcomes, out: Path, command: str, default_metrics: Iterable[str], code: Code) -> None:
    main = main_metrics(outcomes, default_metrics)
    first = next(rows := outcomes.rows())
    _write_rows(out / "runs.csv", list(first), chain([first], rows))
    _write_rows(out / "summary.csv", outcomes.summary_columns, outcomes.summary())
    _write_rows(out / "pairs.csv", outcomes.pair_columns, outcomes.pairs())
    write_text(out / "table.tex", latex_table(outcomes, main))
    record.write_record(outcomes.grid, code, out)

    from cluspr.sweeps.output.page import render_page  # Matplotlib is slow to load, so the tables come first.
    from cluspr.sweeps.output.plots import FORMATS, draw_plots

    (out / PLOTS).mkdir(exist_ok=True)
    for metric in outcomes.metric_names:  # An earlier sweep's must not pass for this one's.
        for extension in FORMATS:
            (out / PLOTS / f"{metric}.{extension}").unlink(missing_ok=True)
    svgs = {}
    for metric, files in draw_plots(outcomes, outcomes.known_metrics):
        svgs[metric] = files["svg"]
        for extension, content in files.items():
            (out / PLOTS / f"{metric}.{extension}").write_bytes(content)
    write_text(out / PAGE, render_page(outcomes, svgs, main, command, record.record_of(outcomes.grid, code)))


def _write_rows(path: Path, header: Sequence[str], rows: Iterable[Row]) -> None:
    write_csv(path, header, (list(row.values()) for row in rows))
