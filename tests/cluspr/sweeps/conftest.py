import pytest

NETWORK = """
nodes: [{id: a, role: access}, {id: b, role: access}, {id: z, role: access}, {id: e, role: edge, cores: 6}]
links: [[a, e, 3ms, 1Gbps], [b, e, 5ms, 1Gbps], [e, z, 3ms, 1Gbps]]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a small network in it."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.yaml").write_text(NETWORK)
    return tmp_path


@pytest.fixture
def no_plots(monkeypatch):
    """They take longer than a small sweep."""
    monkeypatch.setattr("cluspr.sweeps.course.publish", lambda *_: None)
