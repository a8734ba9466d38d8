"""Who is taken for dead, and how a flow's clock moves between machines."""

import pytest

from auditd.cluster.members import BEAT, LEASE, Members
from auditd.cluster.messages import Heartbeat
from auditd.daemon.clock import Clock, uptime
from auditd.state.interface import StoredClock


def listen(members, start, end, *others):
    for step in range(int((end - start) / BEAT) + 1):
        now = start + step * BEAT
        for sender in ("me", *others):
            members.hear(sender, Heartbeat(sender, "boot", now, "settings"), now)


def test_silence_counts_only_while_a_daemon_hears_itself():
    members = Members("me")
    listen(members, 0, 10, "other")
    assert not members.cut_off(10)
    assert members.cut_off(60) and not members.is_gone("other", 60)  # it was paused itself
    listen(members, 60, 60 + LEASE)
    assert not members.is_gone("other", 60 + LEASE)
    listen(members, 60 + LEASE, 61 + LEASE)
    assert members.is_gone("other", 61 + LEASE) and members.is_gone("unheard of", 61 + LEASE)


def test_a_late_daemon_may_hide_probes_until_it_is_gone():
    members = Members("me")
    listen(members, 0, 1, "other")
    listen(members, 1, 3)
    assert members.cut_off(3)
    listen(members, 3, 2 + LEASE)
    assert not members.cut_off(2 + LEASE)


def test_an_old_daemon_holds_the_format_back_until_a_minute_after_it_has_gone():
    members = Members("me")
    members.hear("old", Heartbeat("old", "boot", 0, "settings"), 0)
    for now, expected in ((0, 3), (59, 3), (61, 4)):
        members.hear("new", Heartbeat("new", "boot", now, "settings", format=4), now)
        assert members.oldest_format(now) == expected


def test_a_clock_moves_by_heartbeats_and_not_by_the_date():
    members, theirs = Members("me"), uptime() + 1e6
    for delay in (0.3, 0.001, 0.2):
        members.hear("other", Heartbeat("other", "far", theirs, "settings"), theirs - 1e6 + delay)
    # That machine's date is decades off. Its flow's clock stood at 100 s, five seconds ago.
    stored = StoredClock(100.0, [(0.0, 0.0)], "far", 105.0 - theirs)
    elapsed = uptime() - (theirs - 1e6)
    assert (
        105 - 0.002 + elapsed <= Clock(stored, members.skews()).now() == pytest.approx(105, abs=30)
    )
