"""The command ends before it has built anything."""

import socket

import pytest

from tests.live.command import CHECKOUT, finished

pytestmark = pytest.mark.root


@pytest.mark.parametrize("flag", ["--api-port", "--openflow-port"])
def test_a_taken_port_is_named_with_the_way_out(tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        output = finished(
            "--scenario", CHECKOUT / "examples" / "five-nodes.yaml", flag, port, "--out", tmp_path / "out", status=1
        )
    assert f"port {port} is taken" in output and flag in output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("argument", ["--scenario=missing.json", "--duration=0", "--rate-scale=nan", "--out=/dev/null"])
def test_bad_input_is_status_2(argument):
    assert argument.split("=")[0].lstrip("-").replace("scenario", "missing") in finished(argument, status=2)
