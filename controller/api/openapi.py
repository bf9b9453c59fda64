"""The API's OpenAPI 3.1 description, made from the handlers and models that serve it."""

import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, get_args

from pydantic.json_schema import JsonSchemaMode, models_json_schema

from controller.api.answers import Problem
from controller.api.requests import MAX_BODY_BYTES
from controller.api.routes import Route

_PROBLEMS = {
    "400": "Malformed. Nothing has changed.",
    "401": "The token is missing or wrong.",
    "403": "From another origin, or to another host name.",
    "404": "No such flow or node.",
    "409": "At odds with what the controller holds. Nothing has changed.",
    "413": f"The body is over {MAX_BODY_BYTES} bytes.",
    "415": "The body is not application/json.",
}
_MAY_NOT_FIND = "get_flow", "drain", "undrain"


def body_models(route: Route) -> tuple[Any, ...]:
    kind = route.handler.__annotations__.get("body")
    return get_args(kind) or ((kind,) if kind else ())


def describe(routes: Sequence[Route]) -> dict[str, Any]:
    models: dict[tuple[Any, JsonSchemaMode], None] = {(Problem, "serialization"): None}
    for route in routes:
        models |= {(kind, "validation"): None for kind in body_models(route)}
        models[route.handler.__annotations__["return"], "serialization"] = None
    references, schemas = models_json_schema(list(models), ref_template="#/components/schemas/{model}")
    reference = {kind: schema for (kind, _), schema in references.items()}
    paths: dict[str, dict[str, Any]] = {
        "/metrics": {"get": _plain("get_metrics", "Prometheus metrics.", "text/plain")},
        "/v1/openapi.json": {"get": _plain("get_openapi", "This description.", "application/json")},
    }
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, reference)
    return {
        "openapi": "3.1.0",
        "info": {"title": "cluspr controller", "version": version("cluspr")},
        "paths": paths,
        "components": {"schemas": schemas["$defs"], "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
        "security": [{}, {"token": []}],
    }


def _plain(name: str, summary: str, media_type: str) -> dict[str, Any]:
    return {"operationId": name, "summary": summary, "responses": {"200": _answer("Done.", {}, media_type)}}


def _answer(description: str, schema: dict[str, Any], media_type: str = "application/json") -> dict[str, Any]:
    return {"description": description, "content": {media_type: {"schema": schema}}}


def _operation(route: Route, reference: dict[Any, Any]) -> dict[str, Any]:
    annotations = route.handler.__annotations__
    fields = annotations["query"].model_json_schema()["properties"] if "query" in annotations else {}
    parameters = [{"name": name, "in": "query", "schema": schema} for name, schema in fields.items()]
    for name in re.findall(r"{(\w+)}", route.path):
        parameters.append({"name": name, "in": "path", "required": True, "schema": {"type": "string"}})
    bodies = [reference[kind] for kind in body_models(route)]
    impossible = [*([] if bodies else ["413", "415"]), *([] if route.handler.__name__ in _MAY_NOT_FIND else ["404"])]
    problems = {code: _answer(text, reference[Problem]) for code, text in _PROBLEMS.items() if code not in impossible}
    operation: dict[str, Any] = {
        "operationId": route.handler.__name__,
        "summary": route.handler.__doc__,
        "parameters": parameters,
        "responses": {"200": _answer("Done.", reference[annotations["return"]]), **problems},
    }
    if bodies:
        schema = bodies[0] if len(bodies) == 1 else {"oneOf": bodies}
        operation["requestBody"] = {"required": True, "content": {"application/json": {"schema": schema}}}
    return operation
