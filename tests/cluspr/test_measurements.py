import json
from dataclasses import replace

from cluspr.formats import load_measurements, save
from cluspr.measurements import DelaySpread, FlowMeasurement, Happening, Measurements, TcpMeasurement, Timeline

FLOW = {"id": "f0", "planned_delay_ms": 6, "measured_delay_ms": None, "sent": 447, "lost": 447, "seen_by": []}


def test_a_file_without_the_later_keys_opens_as_an_undilated_run_by_iperf(tmp_path):
    (tmp_path / "m.json").write_text(json.dumps({"version": 1, "datapath": "kernel", "rate_scale": 1, "flows": [FLOW]}))
    loaded = load_measurements(tmp_path / "m.json")
    assert (loaded.dilation, loaded.sender, loaded.flows) == (
        1,
        "iperf",
        (FlowMeasurement("f0", 6, None, 447, 447, ()),),
    )


def test_everything_is_saved_at_version_1_and_read_back(tmp_path):
    silent = FlowMeasurement("f0", 6, None, 447, 447, ())
    flows = silent, replace(silent, spread=DelaySpread(1, 2, 3, 4, 0.5, 1)), replace(silent, tcp=TcpMeasurement(9.5, 0))
    line = Timeline(0.1, (None, 7), (None, 6), (1, 0), (0, 2.5), (None, None))
    measurements = Measurements("userspace", 1, flows, dilation=10, timeline=line, events=(Happening(1, "cut"),))
    save(measurements, tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text())
    assert document["version"] == 1 and FLOW.items() <= document["flows"][0].items()
    assert load_measurements(tmp_path / "m.json") == measurements
