"""Evidence that comes late takes back the findings that its absence caused."""

import signal
import time

import pytest

from tests.harness import nonzero, numbered, record
from tests.release.releases import FIRST
from tests.verdicts import rig
from tests.verdicts.rig import Bus, Worker, flow, flushed, names, through


@pytest.mark.parametrize("window", [None, 50], ids=["by message", "by window"])
@pytest.mark.parametrize(
    "home",
    [
        pytest.param(None, id="new probes"),
        pytest.param(FIRST.home, id="old probes", marks=FIRST.needed),
    ],
)
def test_a_sender_that_reaches_the_daemon_late_has_all_withdrawn(world, home, window):
    daemon = rig.start(world, flow(more="windowed = true" if window else ""))
    link = rig.link(world, up=False)
    sender, receiver = flushed(*(Worker(world, point, home=home) for point in ("sent", "received")))
    second = Worker(world, "sent", endpoint=link.endpoint, home=home)
    bus = Bus(world, through(sender, second, window=window), through(receiver, window=window))
    daemon.wait("report", lambda report: report["totals"]["unexpected"] >= 40, overall="mismatch")
    link.up = True
    flushed(second)
    bus.carry(20)

    totals = bus.settled(daemon)
    accused = daemon.named("unexpected")
    assert totals == bus.totals | dict(unexpected=len(accused), withdrawn=len(accused))
    assert all(int(name) % 2 for name in accused)  # the second sender's
    assert names(daemon.events("resolved", kind="unexpected", outcome="withdrawn")) == accused
    assert daemon.next()["overall"] == "match"


def test_a_receiver_that_reaches_the_daemon_late_leaves_only_the_true_loss(world):
    daemon = rig.start(world)
    sender, _ = rig.pair(world)
    link = rig.link(world, up=False)
    second = rig.probe_behind(world, link, "received")
    record(sender, numbered(10))
    record(second, numbered(9))
    assert daemon.settled(10, 0) == dict(sent=10, lost=10)
    link.up = True
    assert daemon.settled(10, 9) == dict(sent=10, received=9, delivered=9, lost=10, withdrawn=9)
    assert names(daemon.events("resolved", kind="lost", outcome="withdrawn")) == rig.ids(range(9))
    report = daemon.next()
    assert (report["overall"], report["missing"]) == ("mismatch", 1)


def test_what_is_withdrawn_before_its_report_is_never_reported(world):
    daemon = rig.start(world, interval="1h")
    _, receiver = rig.pair(world)
    link = rig.link(world, up=False)
    second = rig.probe_behind(world, link, "sent")
    record(second, numbered(20))
    record(receiver, numbered(20))
    time.sleep(3)  # the cut, which outlasts the deadline and the daemon's first moments
    link.up = True
    flushed(second, receiver)
    assert daemon.end(signal.SIGTERM) == 0

    (report,) = daemon.events("report")
    assert nonzero(report["totals"]) == dict(sent=20, received=20, delivered=20)
    assert report["overall"] == "match"
    assert not daemon.events("finding") and not daemon.events("resolved")
    assert not rig.findings(world)
