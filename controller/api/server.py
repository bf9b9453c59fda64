"""Serves the API: Flask, on eventlet's WSGI server."""

import json
import logging
import socket
import time
from collections.abc import Iterable
from functools import cache, partial
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from flask import Flask, Request, Response, g, request
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic_core import from_json
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge, UnsupportedMediaType
from werkzeug.routing import BaseConverter

from cluspr.errors import InputError
from controller.api import page, requests
from controller.api.guards import guard
from controller.api.metrics import Metrics
from controller.api.openapi import body_models, describe
from controller.api.routes import Api, NotFoundError, Route
from controller.service import Service
from controller.settings import Settings
from controller.state.records import ConflictError

_IDLE_TIMEOUT_S = 60


class _AnyText(BaseConverter):
    """A flow's id may hold anything, slashes included."""

    regex = r"[\s\S]+"
    part_isolating = False


def serve(
    listener: socket.socket,
    service: Service,
    settings: Settings,
    framework: str,
    openflow: tuple[str, int],
    web_apps: WSGIApplication | None = None,
) -> None:
    """`web_apps` get the paths that are not ours."""
    from eventlet import tpool, wsgi

    tpool.set_num_threads(4)  # for the map's layout, and for requests that wait for the disk
    api = Api(service, framework, openflow, settings.algorithm or "icluspr", tpool.execute)
    log = logging.getLogger("controller.http")
    log.setLevel(logging.WARNING)
    # Without keep-alive a refused body is never read: its connection just closes.
    options = {"log": log, "log_output": False, "debug": False, "keepalive": False, "socket_timeout": _IDLE_TIMEOUT_S}
    app = create_app(api, settings.token)
    wsgi.server(listener, _beside(app, web_apps, settings.token) if web_apps else app, **options)


def _beside(ours: Flask, theirs: WSGIApplication, token: str | None) -> WSGIApplication:
    """Behind the same guard. Flask does not carry their requests, because it cannot hand a WebSocket over."""

    def dispatch(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        asked = Request(environ)
        if asked.path in ("/", "/metrics") or asked.path.startswith(("/v1/", "/page/")):
            return ours(environ, start_response)
        try:
            guard(asked, token)
        except HTTPException:
            return ours(environ, start_response)  # which refuses it in the usual words
        if asked.headers.get("Upgrade", "").lower() == "websocket":
            environ["eventlet.input"].get_socket().settimeout(None)  # it may be silent for hours
        return theirs(environ, start_response)

    return dispatch


def create_app(api: Api, token: str | None) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = requests.MAX_BODY_BYTES + 1  # a chunked body is cut here, and found too long
    app.url_map.merge_slashes = False
    app.url_map.converters["text"] = _AnyText
    metrics = Metrics(api)
    description = cache(lambda: json.dumps(describe(Api.routes())))

    for route in Api.routes():
        path = route.path.replace("{", "<text:").replace("}", ">")
        app.add_url_rule(path, route.handler.__name__, partial(_handle, api, route), methods=[route.method])
    app.add_url_rule("/v1/openapi.json", "get_openapi", lambda: Response(description(), mimetype="application/json"))
    app.add_url_rule(
        "/metrics", "get_metrics", lambda: Response(generate_latest(metrics.registry), content_type=CONTENT_TYPE_LATEST)
    )
    app.register_blueprint(page.blueprint())
    app.register_error_handler(InputError, _refuse)
    app.register_error_handler(HTTPException, _refuse_by_protocol)

    @app.before_request
    def admit() -> None:
        g.started_at = time.monotonic()
        guard(request, token)

    @app.after_request
    def finish(response: Response) -> Response:
        response.headers.setdefault("X-Content-Type-Options", "nosniff")
        response.headers.setdefault("Cache-Control", "no-store")
        seconds = time.monotonic() - g.started_at
        metrics.requests.labels(request.endpoint or "unknown", response.status_code).observe(seconds)
        return response

    return app


def _handle(api: Api, route: Route, /, **arguments: Any) -> Response:
    query_model = route.handler.__annotations__.get("query")
    query = requests.parse(query_model or requests.Query, request.args.to_dict())
    if query_model:
        arguments["query"] = query
    if models := body_models(route):
        document = _document()
        batch = isinstance(document, dict) and ("flows" in document or "plan" in document)
        arguments["body"] = requests.parse(models[0] if batch else models[-1], document)
    return Response(route.handler(api, **arguments).model_dump_json(), mimetype="application/json")


def _document() -> Any:
    # A browser asks first before it lets another origin send this type, and we never say yes.
    if request.mimetype != "application/json":
        raise UnsupportedMediaType("Content-Type: it must be application/json")
    if len(body := request.get_data(cache=False)) > requests.MAX_BODY_BYTES:
        raise RequestEntityTooLarge
    try:
        return from_json(body.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise InputError(f"body: it is not JSON in UTF-8 ({error})") from None


def _refuse(error: InputError) -> tuple[dict[str, str], int]:
    problem = {"error": str(error)}
    if isinstance(error, ConflictError) and error.flow_id is not None:
        problem["conflicts_with"] = error.flow_id
    return problem, 409 if isinstance(error, ConflictError) else 404 if isinstance(error, NotFoundError) else 400


def _refuse_by_protocol(error: HTTPException) -> tuple[dict[str, Any], int, dict[str, str]]:
    status = error.code or 500
    messages = {
        404: "there is no such route; /v1/openapi.json lists them",
        413: f"body: it is over the limit of {requests.MAX_BODY_BYTES // 2**20} MiB",
        500: "the controller failed on this request; its log says why",
    }
    headers = {name: value for name, value in error.get_headers() if name == "Allow"}
    headers |= {"WWW-Authenticate": "Bearer"} if status == 401 else {}
    return {"error": messages.get(status, error.description)}, status, headers
