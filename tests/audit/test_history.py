from auditd.audit.history import MAX_KEPT, MAX_LISTED, Event, during, remember


def test_an_event_that_recurs_is_counted():
    events = []
    for time in (0, 1, 2, 60):
        remember(events, Event("probe_refused", time, time, reason="an old key"))
    assert [(event.first, event.last, event.count) for event in events] == [(0, 2, 3), (60, 60, 1)]


def test_routine_events_crowd_no_death_out():
    events = []
    remember(events, death := Event("probe_lost", 0, 30, "a", "host:0"))
    for n in range(1, 1000):
        remember(events, Event("probe_joined", 31, 31, "a", f"host:{n}"))
    listed = during(events, ["a"], 0, 40)
    assert (len(events), len(listed), listed[0]) == (MAX_KEPT, MAX_LISTED, death)
    assert during(events, ["b"], 0, 40) == during(events, ["a"], 50, 60) == []
