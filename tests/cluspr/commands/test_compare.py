import pytest

from cluspr.commands.compare import _verdict


def row(name, met, on_average, by_99_percent):
    shares = {"met": met, "met_on_average": on_average, "met_by_99_percent": by_99_percent}
    return {"algorithm": name, "admitted": 1, "instances": 5, "cost": None, **shares}


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ((0.8, 0.4, 0.1), "a serves the most flows within their delay bounds, with queues too."),
        ((0.8, 0.7, 0.6), "if no packet waits in a queue. With queues, b leads on average, and by 99% of packets."),
        ((0.9, 0.4, 0.6), "With queues, a leads on average, and b leads by 99% of packets."),
    ],
)
def test_the_verdict_counts_queues_and_says_that_it_is_one_sample(other, words):
    said = " ".join(_verdict([row("a", 0.9, 0.5, 0.2), row("b", *other)]))
    assert words in said and "one sample. `cluspr sweep`" in said


def test_admitted_traffic_is_shown_only_where_flows_are_rejected(run):
    rejecting, whole = (run("compare", name, "--algorithm", "e2")[1] for name in ("offline.json", "online.json"))
    assert rejecting.split()[:3] == ["algorithm", "admitted", "Mbit/s"] and whole.split()[2] == "met"
    assert "on average  by 99%" in whole
