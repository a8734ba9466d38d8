"""What passed while the daemon was away is judged if it can be, and is a gap if it cannot."""

import contextlib
import shutil
import signal
import sqlite3
import time

from tests.harness import FAULTS, numbered, record
from tests.verdicts import rig
from tests.verdicts.rig import Bus, flow, flushed, ids, names, through


def test_a_restart_without_state_is_a_gap(world):
    first = rig.start(world, top="")
    sender, receiver = rig.pair(world)
    record(sender, numbered(50))
    record(receiver, numbered(50))
    flushed(sender, receiver)
    first.end(signal.SIGKILL)
    record(sender, numbered(139, 50))
    time.sleep(1)  # the outage

    daemon = world.start("--duration", "2s")
    # Deliveries, so that the exit is not 3 merely because nothing was seen.
    Bus(world, *(lambda n, p=p: record(p, numbered(1, 1000 + n)) for p in (sender, receiver)))
    assert daemon.end() == 3
    totals = daemon.events("report")[-1]["totals"]
    assert totals["delivered"] and not any(totals[kind] for kind in FAULTS)
    assert daemon.named("unverified") == ids(range(50, 189))


def test_downtime_of_taps_stays_on_record(world):
    first, sent_tap, received_tap = world.tapped(top=rig.STATE)
    for tap in (sent_tap, received_tap):
        tap.send(b"before")
    first.wait("report", overall="match")
    first.end(signal.SIGKILL)
    sent_tap.send(b"dropped, and seen by nobody")
    time.sleep(1)  # the outage

    daemon = world.run("--config", world.folder / "audit.toml").ready()
    for tap in (sent_tap, received_tap):
        tap.send(b"after")
    assert daemon.settled(2, 2) == dict(sent=2, received=2, delivered=2)
    assert daemon.outlast_start_up(1).next()["overall"] == "inconclusive"


def test_a_restored_backup_is_a_gap_and_no_alarm(world):
    # The sends that are open in the backup must not run out of time before their receipts.
    first = rig.start(world, flow(deadline=2))
    sender, receiver = rig.pair(world)
    state, backup = world.folder / "state", world.folder / "backup.db"
    flushed(record(sender, numbered(10)))
    with (
        contextlib.closing(sqlite3.connect(state / "state.db")) as live,
        contextlib.closing(sqlite3.connect(backup)) as copy,
    ):
        live.backup(copy)
    # The restore takes away the receipts of the first ten, and the sends of the next ten.
    flushed(record(receiver, numbered(10)), record(sender, numbered(10, 10)))
    first.end(signal.SIGKILL)
    record(receiver, numbered(10, 10))
    shutil.rmtree(state)
    state.mkdir(mode=0o700)
    backup.rename(state / "state.db")

    daemon = world.start()
    assert daemon.settled(10, 10) == dict(sent=10, received=10, unverified=20)
    assert daemon.named("unverified") == ids(range(20))
    assert all("rolled back" in finding["reason"] for finding in daemon.events("finding"))
    assert daemon.next()["overall"] == "inconclusive"

    # The gap has an end.
    record(sender, numbered(2, 20))
    record(receiver, numbered(1, 20))
    assert daemon.settled(12, 11) == dict(sent=12, received=11, delivered=1, lost=1, unverified=20)
    assert daemon.named("lost") == ["21"]


def test_downtime_does_not_hide_that_a_message_was_late(world):
    first = rig.start(world)
    sender, receiver = rig.pair(world)
    flushed(record(sender, numbered(1)))
    first.end(signal.SIGKILL)
    record(sender, numbered(10, 1))
    record(receiver, numbered(9, 2))
    time.sleep(2.5)  # the delay of 0, whose send was stored, and of 1, whose send was not
    record(receiver, numbered(2))

    daemon = world.start()
    assert daemon.settled(11, 11) == dict(sent=11, received=11, delivered=9, lost=2, late=2)
    assert daemon.named("lost") == daemon.named("late") == ["0", "1"]
    assert names(daemon.events("resolved", kind="lost", outcome="late")) == ["0", "1"]
    report = daemon.next()
    assert (report["overall"], report["missing"]) == ("mismatch", 0)


def test_a_fold_waits_for_a_receiver_that_reconnects_later(world, caplog):
    first = rig.start(world)
    link = rig.link(world)
    sender, receiver = flushed(
        world.probe("sent", buffer=4096), rig.probe_behind(world, link, "received")
    )
    first.end(signal.SIGKILL)
    link.up = False
    # Some are always in flight, since at rest the fold would balance whatever the times were.
    behind = 20
    bus = Bus(world, through(sender), lambda n: n < behind or through(receiver)(n - behind))
    bus.carry(150)

    daemon = world.start()
    flushed(sender)
    assert "the buffer was full" in caplog.text
    bus.carry(300)  # three deadlines
    link.up = True
    outage = len(bus.sent)
    daemon.wait("report", lambda r: r["totals"]["delivered"] > outage or r["status"] == "mismatch")
    bus.stop()
    record(receiver, numbered(behind, len(bus.sent) - behind))
    assert bus.settled(daemon) == bus.totals
    assert not daemon.events("finding")
    assert daemon.next()["overall"] == "match"
