"""Ryu's own apps, in the same process as ours."""

import json
import socket
import subprocess
from contextlib import closing
from http.client import HTTPConnection
from importlib.util import find_spec

import pytest

from tests.controller.networks import square
from tests.controller.rig import MANAGER, PATIENCE_S, Rig, environment, until

pytestmark = pytest.mark.skipif(not find_spec("ryu"), reason="Ryu is not installed")


def test_they_share_the_apis_port_its_token_and_the_switches(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]

    def ask(path, body=None, token="secret"):
        with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE_S)) as connection:
            headers = {"Authorization": f"Bearer {token}"}
            connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, response.read().decode()

    apps = "ryu.app.gui_topology.gui_topology", "--observe-links", f"--wsapi-port={port}"  # it brings ofctl_rest
    rig = Rig(tmp_path, *apps, CLUSPR_TOKEN="secret", CLUSPR_PROBE_S="0")
    rig.api_port = port
    with rig:
        rig.connect(square())
        assert ask("/stats/switches", token="guess")[0] == 401
        assert sorted(json.loads(ask("/stats/switches")[1])) == [1, 2, 3, 4, 5, 6, 7]
        assert ask("/index.html")[0] == 200 and "<title>cluspr" in ask("/")[1]
        tables = rig.tables()
        rules = json.loads(ask("/stats/flow/1")[1])["1"]
        assert len(rules) == len(tables["a"]) and 0x88CC in [rule["match"].get("dl_type") for rule in rules]

        assert ask("/stats/flowentry/add", {"dpid": 1, "priority": 999})[0] == 200
        (foreign,) = until(lambda: rig.client.events()["events"])
        assert "priority=999" in foreign["message"]
        until(lambda: rig.tables() == tables)


@pytest.mark.parametrize(("framework", "advice"), [("ryu", "--wsapi-port"), ("os-ken", "CLUSPR_FRAMEWORK=ryu")])
def test_where_they_cannot_run_one_line_says_what_to_set(framework, advice):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = [f"--wsapi-port={taken.getsockname()[1]}"] if framework == "ryu" else []
        done = subprocess.run(
            [*MANAGER, "ryu.app.ofctl_rest", "--ofp-tcp-listen-port=0", *port],
            env=environment(CLUSPR_LISTEN="127.0.0.1:0", CLUSPR_FRAMEWORK=framework),
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
        )
    assert done.returncode and advice in done.stderr.splitlines()[-1] and "Traceback" not in done.stderr
