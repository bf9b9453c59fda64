import pytest

from tests.nf_containers.programs.rig import Rig


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """For manifests. Its name would break a command line or mount options that were put together carelessly."""
    (folder := tmp_path / "my nfs, 'new'").mkdir()
    monkeypatch.setenv("CLUSPR_NF_PATH", str(folder))
    monkeypatch.setenv("CLUSPR_IMAGE_CACHE", str(tmp_path / "cache"))
    return folder


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig
