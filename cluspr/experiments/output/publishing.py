"""Turns a finished sweep into its files: tables, figures and the page."""

from pathlib import Path

from cluspr.errors import InputError
from cluspr.experiments.evidence.findings import Finding, findings_of
from cluspr.experiments.output.figures import draw_figures
from cluspr.experiments.output.page import render_page
from cluspr.experiments.output.tables import TABLES, write_tables
from cluspr.experiments.runs.suite import Results
from cluspr.formats import write_text

PAGE = "index.html"


def check_folder(folder: Path) -> None:
    """Refuse to write over files that an earlier sweep did not make, such as a site's own index.html."""
    if not (folder / "trials").is_dir():
        for name in (PAGE, "figures", *(f"{table}.csv" for table in TABLES)):
            if (folder / name).exists():
                raise InputError(f"{folder / name} exists, and is not from `cluspr reproduce`; give another --out")


def publish(results: Results, folder: Path, code: str) -> list[Finding]:
    findings = findings_of(results)
    write_tables(results, findings, folder)
    pictures = list(draw_figures(results))
    (folder / "figures").mkdir(exist_ok=True)
    for picture in pictures:
        for extension, content in picture.files.items():
            (folder / "figures" / f"{picture.name}.{extension}").write_bytes(content)
    write_text(folder / PAGE, render_page(results, findings, pictures, code))
    return findings
