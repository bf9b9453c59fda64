"""Which files of a folder a plug-in may import, by its source: an import in a function counts before it has run."""

import ast
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

_IMPORTERS = ("import_module", "__import__")


def imported_files(start: Iterable[Path], root: Path, is_own: Callable[[str], bool]) -> set[Path]:
    """Those of `start`, and all under `root` that they import, directly or not."""
    found, waiting = set(), list(start)
    while waiting:
        if (file := waiting.pop()) not in found and file.is_file() and is_own(str(file)):
            found.add(file)
            waiting += _candidates(file, root) if file.suffix == ".py" else ()
    return found


def _candidates(file: Path, root: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # The trials that import it will say so.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _along(root, alias.name)
        elif isinstance(node, ast.ImportFrom):
            base = file.parents[min(node.level, len(file.parents)) - 1] if node.level else root
            for alias in node.names:
                yield from _along(base, f"{node.module or ''}.{alias.name}")
                if alias.name == "*":
                    yield from base.joinpath(*(node.module or "").split(".")).glob("*.py")
        elif isinstance(node, ast.Call) and node.args and ast.unparse(node.func).endswith(_IMPORTERS):
            name = node.args[0].value if isinstance(node.args[0], ast.Constant) else None
            if isinstance(name, str) and not name.startswith("."):
                yield from _along(root, name)
            else:  # A name that is worked out could be any.
                yield from (*root.glob("*.py"), *file.parent.glob("*.py"))
                yield from (each for marker in root.glob("*/__init__.py") for each in marker.parent.rglob("*.py"))


def _along(folder: Path, dotted_name: str) -> Iterator[Path]:
    for part in filter(None, dotted_name.split(".")):
        yield from (folder / f"{part}.py", folder / part / "__init__.py")
        folder /= part
