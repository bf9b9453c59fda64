"""A client of the controller's HTTP API. Each method is one route, and returns that route's JSON."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from cluspr.errors import ClusprError, InputError

DEFAULT_URL = "http://127.0.0.1:8080"
_LOADING_S = 300

Json = Mapping[str, Any]


class UnreachableError(ClusprError):
    """No controller answered. A repeated request is harmless, so the caller may try again."""


class Client:
    """Threads may share one. A refused request raises InputError, and any other failure ClusprError."""

    def __init__(self, url: str = DEFAULT_URL, token: str | None = None, *, timeout_s: float = 30) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            address = urlsplit(self.url)
            if address.scheme not in ("http", "https") or not address.hostname:
                raise ValueError("it needs http:// and a host")
            self._host, self._port, self._prefix = address.hostname, address.port, address.path
        except ValueError as error:
            raise InputError(f"{url!r} is no controller address like {DEFAULT_URL}: {error}") from None
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("the controller's token must be printable ASCII")
        self._connect = HTTPSConnection if address.scheme == "https" else HTTPConnection
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._timeout_s = timeout_s

    def health(self) -> dict[str, Any]:
        return self._ask("GET", "health")

    def network(self) -> dict[str, Any]:
        return self._ask("GET", "network")

    def set_network(
        self,
        network: Json,
        *,
        algorithm: str | None = None,
        options: Json | None = None,
        replace: bool = False,
        dilation: float | None = None,
        time_scale: float | None = None,
    ) -> dict[str, Any]:
        """`network` is a scenario's JSON, whose flows are not sent. `replace` forgets all present flows."""
        body = {key: network[key] for key in ("nodes", "links", "nf_types", "prices") if key in network}
        body |= {"algorithm": algorithm, "options": options, "replace": replace}
        return self._ask("PUT", "network", body | {"dilation": dilation, "time_scale": time_scale})

    def hosts(self) -> dict[str, Any]:
        return self._ask("GET", "hosts")

    def set_hosts(self, hosts: Iterable[Json]) -> dict[str, Any]:
        """Name the services and guests: the whole list of `{name, node, ip}`. One that is left out loses its flows."""
        return self._ask("PUT", "hosts", {"hosts": list(hosts)})

    def add_flows(self, flows: Iterable[Json], *, plan: Json | None = None, wait_s: float = 0) -> dict[str, Any]:
        """Submit flows, and wait up to `wait_s` until none of them is pending. `plan` overrides the engine."""
        return self._ask("POST", "flows", {"flows": list(flows), "plan": plan}, wait_s=wait_s)

    def flows(self) -> dict[str, Any]:
        return self._ask("GET", "flows")

    def flow(self, flow_id: str) -> dict[str, Any]:
        return self._ask("GET", f"flows/{_in_path(flow_id)}")

    def remove_flows(self, flow_ids: Iterable[str], *, wait_s: float = 0) -> dict[str, Any]:
        """Remove flows, and wait up to `wait_s` until their rules are gone. Unknown ids are listed, not refused."""
        return self._ask("POST", "removals", {"ids": list(flow_ids)}, wait_s=wait_s)

    def move_flows(self, plan: Json, *, wait_s: float = 0) -> dict[str, Any]:
        """Give running flows the plan's instances, paths and priorities, and wait up to `wait_s` until they have."""
        return self._ask("POST", "moves", plan, wait_s=wait_s)

    def drains(self) -> dict[str, Any]:
        return self._ask("GET", "drains")

    def drain(self, node: str, *, wait_s: float = 0) -> dict[str, Any]:
        """Move every flow off a node's instances, and wait up to `wait_s` until all that can leave have left."""
        return self._ask("PUT", f"drains/{_in_path(node)}", wait_s=wait_s)

    def undrain(self, node: str) -> dict[str, Any]:
        return self._ask("DELETE", f"drains/{_in_path(node)}")

    def plan(self) -> dict[str, Any]:
        return self._ask("GET", "plan")

    def events(self, *, after: int = 0) -> dict[str, Any]:
        return self._ask("GET", "events", after=after)

    def instances(self, *, after: int | None = None, wait_s: float = 0) -> dict[str, Any]:
        """The instances that should run. Waits up to `wait_s` for a revision other than `after`."""
        return self._ask("GET", "instances", after=after, wait_s=wait_s)

    def report_instances(self, instances: Iterable[Json]) -> dict[str, Any]:
        """Say which instances do run: the whole list of `{number, attempt, state, reason?, overload?}`."""
        return self._ask("PUT", "instances/status", {"instances": list(instances)})

    def report_measurements(self, flows: Iterable[Json]) -> dict[str, Any]:
        """Attach `{id, measured_delay_ms}` to flows, for the live page."""
        return self._ask("PUT", "measurements", {"flows": list(flows)})

    def _ask(self, method: str, route: str, body: Json | None = None, **query: float | None) -> dict[str, Any]:
        headers, payload = dict(self._headers), None
        if body is not None:
            headers["Content-Type"] = "application/json"
            payload = json.dumps({key: value for key, value in body.items() if value is not None}).encode()
        given = urlencode({key: value for key, value in query.items() if value is not None})
        # A new network waits for its algorithm to load, and the first time to be compiled.
        timeout_s = self._timeout_s + (
            _LOADING_S if (method, route) == ("PUT", "network") else query.get("wait_s") or 0
        )
        try:
            # http.client, unlike urllib, follows no redirect and no proxy, so the token goes nowhere else.
            connection = self._connect(self._host, self._port, timeout=timeout_s)
            try:
                connection.connect()
                with suppress(BrokenPipeError, ConnectionResetError):  # a body may be refused before all of it is sent
                    connection.request(method, f"{self._prefix}/v1/{route}?{given}".removesuffix("?"), payload, headers)
                response = connection.getresponse()
                text = response.read()
            finally:
                connection.close()
        except (OSError, HTTPException) as error:
            cause = getattr(error, "strerror", None) or repr(error)
            advice = "is `ryu-manager controller/app.py` running?"
            raise UnreachableError(f"no controller answers at {self.url} ({cause}); {advice}") from None
        try:
            answer = json.loads(text)
        except ValueError:
            answer = None
        if not isinstance(answer, dict):
            raise ClusprError(f"{self.url} is not a cluspr controller: it answered {response.status} without JSON")
        if response.status >= 300:
            failure = InputError if 400 <= response.status < 500 else ClusprError
            raise failure(answer.get("error", f"{self.url} answered {response.status}"))
        return answer


def _in_path(name: str) -> str:
    return quote(name, safe="", errors="replace")
