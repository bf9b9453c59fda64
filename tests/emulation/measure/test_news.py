from emulation.measure.judging.news import notes_on


def event(kind, *flows):
    return {"kind": kind, "message": f"<{kind}>", "flows": flows}


def test_an_overload_is_not_called_a_failure_a_repair_or_a_move():
    overloads = [event("instance_overloaded"), event("instance_relieved"), event("instance_overloaded")]
    assert list(notes_on(overloads)) == [
        "Instances reported 2 overloads: no flow is to blame. First: <instance_overloaded>"
    ]


def test_events_are_counted_by_what_they_are():
    kinds = "link_down", "flows_rerouted", "instance_failed", "link_delay_changed"
    assert list(notes_on([event("instance_overloaded", "f3"), *map(event, kinds)])) == [
        "The controller handled 2 failures, 1 repair, 1 other event. First: <link_down>",
        "Instances reported 1 overload: f3 sent more than booked. First: <instance_overloaded>",
    ]
