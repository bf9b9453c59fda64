"""Reads `measurements.json`."""

from typing import Any

from cluspr.formats.fields import check_version
from cluspr.formats.outcomes.typed import read_dataclass
from cluspr.measurements import Measurements


def read_measurements(document: Any) -> Measurements:
    check_version(document, newest=1)
    return read_dataclass(Measurements, document)
