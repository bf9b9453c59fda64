"""A table to \\input into a paper. It needs no package."""

from collections.abc import Sequence

from cluspr.sweeps.outcomes import Outcomes
from cluspr.sweeps.output.wording import table_of, title_of
from topologies.errors import printable

_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    # After the end of a row, LaTeX would take these as its arguments.
    | {char: f"{{{char}}}" for char in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "\u00d7": r"$\times$", "-": "{-}"}
)


def latex_table(outcomes: Outcomes, metrics: Sequence[str]) -> str:
    seeds, names = outcomes.grid.sweep.seeds, [*outcomes.columns, "Algorithm"]
    lines = [
        f"% Means over {seeds} seeds, with half the width of their 95% confidence intervals.",
        rf"\begin{{tabular}}{{{'l' * len(names)}{'r' * len(metrics)}}}",
        r"\hline",
        _row([*map(_text, names), *(_heading(title_of(metric)) for metric in metrics)]),
    ]
    for number, (head, figures, left_out) in enumerate(table_of(outcomes, metrics)):
        is_first = number % len(outcomes.labels) == 0
        values = [_text(value) * is_first for value in head[:-1]]
        label = _text(head[-1]) + f" ({seeds - left_out} of {seeds} seeds)" * bool(left_out)
        cells = ["--" if each == "-" else "$" + each.replace("±", r"\pm") + "$" for each in figures]
        lines += [r"\hline"] * is_first + [_row([*values, label, *cells])]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _text(text: str) -> str:
    return printable(text).translate(_ESCAPES)


def _heading(title: str) -> str:
    """On two lines if it is long, so that the table fits a page."""
    spaces = [at for at, char in enumerate(title) if char == " "]
    if len(title) <= 14 or not spaces:
        return _text(title)
    cut = min(spaces, key=lambda at: abs(2 * at - len(title)))
    return rf"\shortstack[r]{{{_text(title[:cut])}\\{_text(title[cut + 1 :])}}}"


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
