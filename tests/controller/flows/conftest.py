import pytest

from tests.controller.networks import square
from tests.controller.world import World


@pytest.fixture
def world(tmp_path):
    made = World(square(), tmp_path / "state.db")
    yield made
    made.store.close()
