from importlib import import_module
from pathlib import Path

import pytest

import emulation.measure  # noqa: F401  It adds its own former paths.
from cluspr._former_paths import PRESENT
from tests import surface

PROMISED = set(surface.PROMISED.read_text().splitlines())


@pytest.fixture(scope="module")
def present():
    return surface.present()


def test_everything_that_was_released_is_still_there(present):
    assert surface.broken(PROMISED, present) == []


def test_nothing_becomes_public_by_accident(present):
    assert sorted(present - PROMISED) == [], "if these are meant to be public, run `python -m tests.surface`"


def test_a_new_required_argument_is_a_break_and_a_new_default_is_not():
    assert surface.broken({"f needs a", "g needs a, b"}, {"f needs a, b", "g needs a"}) == ["f needs a"]


def test_the_manual_lists_every_public_module():
    manual = (Path(__file__).parents[1] / "docs" / "compatibility.md").read_text()
    assert [name for name in surface.MODULES if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("former", PRESENT)
def test_a_module_that_was_moved_is_the_same_under_its_released_path(former):
    assert import_module(former) is import_module(PRESENT[former])
