import pytest

from emulation.nfs.calibration import fit_cores


@pytest.mark.parametrize(
    ("cores", "line"),
    [
        ([0.1, 0.3, 0.5], (0.1, 0.002)),
        ([0.0, 0.1, 0.7], (0, 0.003)),  # The nearest line of all would start below 0.
        ([1.0, 0.99, 0.98], (0.99, 0)),  # a program that polls
    ],
)
def test_cores_are_a_line_that_neither_starts_below_zero_nor_falls(cores, line):
    assert fit_cores(list(zip([0, 100, 200], cores, strict=True))) == pytest.approx(line)
