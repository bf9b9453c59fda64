import csv
import math
import os
from pathlib import Path

import numpy as np
import pytest

from cluspr.formats import to_json, write_csv, write_text
from cluspr.model import Flow, Plan


def test_json_has_no_infinity_and_no_unset_times():
    flow = {"id": "f", "src": "a", "dst": "b", "chain": ["nat"], "rate_mbps": 0.5}
    assert to_json(Flow("f", "a", "b", ("nat",), 0.5)) == flow
    details = {"bound": math.inf, "count": np.int64(3), "shares": np.array([0.5, np.nan])}
    assert to_json(Plan("x", (), (), details=details))["details"] == {"bound": None, "count": 3, "shares": [0.5, None]}


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    risky = ["=1+1", "+1", "-x", "@SUM(A1)", " =1", "\t=1", "007", "1e5", "3-4", "TRUE"]
    plain = ['a,"b"', "Köln", "12"]
    write_csv(tmp_path / "out.csv", ["=head", "value"], [(name, -1.5) for name in risky + plain])
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        names, values = zip(*csv.reader(file), strict=True)
    assert names == ("'=head", *(f"'{name}" for name in risky), *plain)
    assert set(values[1:]) == {"-1.5"}


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(write, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    write("plan.json", "earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space left on device: 'plan\.json'"):
        write_text("plan.json", "later")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"plan.json": "earlier"}


def test_writing_keeps_links_and_permissions(write):
    os.chmod(write("real", "earlier"), 0o600)
    os.symlink("real", "link")
    write_text("link", "later")
    assert (Path("link").is_symlink(), Path("real").read_text(), os.stat("real").st_mode & 0o777) == (
        True,
        "later",
        0o600,
    )


def test_a_pipe_is_written_to_and_not_replaced(write):
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_text("pipe", "through")
    assert os.read(reader, 100) == b"through"
    os.close(reader)
