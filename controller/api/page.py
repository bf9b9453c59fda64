"""Serves the live page. Its files hold no data: the page gets all of that from the API, as any client does."""

from pathlib import Path

from flask import Blueprint, Response, abort

from cluspr import reports

_OWN = Path(__file__).parents[1] / "static"
# The map and the flow list are the report's too.
_COMMON = Path(reports.__file__).with_name("static")

# Browsers refuse a module of the wrong type, and the system's table of types cannot be relied on.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def blueprint() -> Blueprint:
    """The page at `/`, and its files under `/page/`."""
    page = Blueprint("page", __name__)
    paths = {
        f"{part}/{path.name}": path
        for part, folder in (("live", _OWN), ("common", _COMMON))
        for path in folder.iterdir()
    }

    @page.get("/", defaults={"name": "live/index.html"})
    @page.get("/page/<path:name>")
    def file(name: str) -> Response:
        if (path := paths.get(name)) is None or path.suffix not in _TYPES:
            abort(404)
        return Response(path.read_bytes(), mimetype=_TYPES[path.suffix], headers=_HEADERS)

    return page
