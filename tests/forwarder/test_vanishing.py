"""Rings that are deleted, or cannot be opened, before they have been read."""

import os
import shutil
import signal

import pytest

from auditd.fingerprint import Key
from auditd.forwarder import ring as watched
from auditd.forwarder.folder import Folder
from auditd.forwarder.forwarder import Forwarder, Send
from auditd.forwarder.source import StandIn
from auditd.protocol import wire
from auditd.protocol.rules import Rules
from tests.forwarder.rig import Site
from tests.harness import COMMAND, FAULTS, eventually, numbered, record
from tests.state.rig import command, done, unprivileged
from tests.verdicts import rig


def run_job(site, start, lost=0):
    record(site.probe("sent"), numbered(5, start)).close(0)
    record(site.probe("received"), numbered(5 - lost, start)).close(0)


def empty(folder):
    for file in folder.iterdir():
        file.unlink()


@pytest.mark.parametrize(
    ("stop", "harm"), [(signal.SIGTERM, shutil.rmtree), (signal.SIGKILL, empty)]
)
def test_a_spool_that_is_deleted_while_the_daemon_is_stopped_is_a_gap(world, stop, harm):
    site = Site(world)
    daemon = site.start()
    run_job(site, 0)
    daemon.settled(5, 5)
    site.await_no_files()
    daemon.end(stop)
    run_job(site, 5, lost=1)
    harm(site.folder)
    run_job(site, 10)
    daemon = site.start()
    assert "deleted or emptied" in daemon.wait("spool_failed")["reason"]
    assert daemon.settled(10, 10) == dict(sent=10, received=10, delivered=10)
    assert daemon.next(status="idle")["overall"] == "inconclusive"

    # It is the same spool from now on, so the next start is no gap.
    done(command(world, "acknowledge"))
    daemon.end(stop)
    run_job(site, 15)
    daemon = site.start()
    daemon.settled(15, 15)
    assert daemon.next()["overall"] == "match" and not daemon.events("spool_failed")


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_spool_that_is_deleted_while_its_agent_is_stopped_is_a_gap(world, stop):
    site = Site(world, agent=True)
    daemon = site.start()
    run_job(site, 0)
    daemon.settled(5, 5)
    site.await_no_files()
    site.agent.end(stop)
    (memory,) = (world.folder / "home-state/bus-auditd").glob("*.json")
    before = memory.read_text()
    run_job(site, 5, lost=1)
    shutil.rmtree(site.folder)
    site.start_agent()
    eventually(lambda: len(daemon.events("spool_failed")) == 2, "a gap at each point")
    assert all("deleted or emptied" in it["reason"] for it in daemon.events("spool_failed"))
    assert daemon.next(status="idle")["overall"] == "inconclusive"

    # Once the daemon has the gap, the agent takes the folder for the same one again.
    eventually(lambda: memory.read_text() != before)
    done(command(world, "acknowledge"))
    site.agent.end(stop)
    site.start_agent()
    run_job(site, 15)
    daemon.settled(10, 10)
    assert daemon.next()["overall"] == "match"


def test_a_reboot_that_empties_the_spool_blames_nobody_for_what_was_on_its_way(world):
    site = Site(world)
    daemon = site.start()
    run_job(site, 0)
    daemon.settled(5, 5)
    assert record(site.probe("sent"), numbered(5, 5)).close(30)
    daemon.end(signal.SIGKILL)
    record(site.probe("received"), numbered(5, 5)).close(0)
    shutil.rmtree(site.folder)
    daemon = site.start()
    assert daemon.settled(10, 5) == dict(sent=10, received=5, delivered=5, unverified=5)
    assert "mismatch" not in daemon.statuses()


def test_a_ring_that_is_deleted_after_it_was_met_is_a_gap_at_once(world):
    site = Site(world, agent=True)
    daemon = site.start()
    sender, receiver = rig.flushed(site.probe("sent"), site.probe("received"))
    site.agent.end(signal.SIGKILL)
    for probe in (sender, receiver):
        record(probe, numbered(5)).close(0)
    os.unlink(*site.rings("received"))
    site.start_agent()
    assert daemon.settled(5, 0) == dict(sent=5, unverified=5)
    assert "was deleted" in daemon.wait("spool_failed")["reason"]
    site.await_no_files()


def test_a_ring_that_is_deleted_while_it_waits_for_its_turn_is_a_gap(world):
    site = Site(world)
    for _ in range(2):
        record(site.probe("sent"), numbered(5)).close(0)
    forwarder = Forwarder(Folder(str(site.folder)), Key.generate(), 0.0)
    forwarder.max_rings = 1
    world.closers.append(forwarder.close)
    forwarder.tick(0.0, 0.0)
    os.unlink(*(ring for ring in site.rings("sent") if ring.stem not in forwarder.rings))
    forwarder.tick(0.1, 0.0)
    (source,) = (
        action.source
        for action in forwarder.take_actions()
        if isinstance(getattr(action, "source", None), StandIn)
    )
    rules = Rules()
    forwarder.connected(source, 0.1)
    forwarder.receive(source, wire.Welcome(rules, rules.stamp, 0, 0.1, 0.1, 30), 0.1)
    forwarder.tick(1.0, 0.0)
    sent = [it.message for it in forwarder.take_actions() if isinstance(it, Send)]
    assert any("was deleted" in (getattr(message, "gap", None) or "") for message in sent)


@pytest.mark.full  # It needs setpriv.
def test_a_ring_that_cannot_be_opened_is_blind_only_while_its_writer_lives(world):
    site = Site(world)
    record(site.probe("sent"), numbered(5)).close(0)
    receiver = record(site.probe("received"), numbered(5))
    (ring,) = site.rings("received")
    ring.chmod(0)
    daemon = world.start(command=[*unprivileged(), *COMMAND])
    assert "Permission denied" in daemon.wait("spool_failed")["reason"]
    assert daemon.settled(5, 0) == dict(sent=5, unverified=5)
    done(command(world, "acknowledge"))
    daemon.next(overall="inconclusive")
    assert ring.exists()

    receiver.close(0)
    site.await_no_files()
    daemon.next(status="idle")
    done(command(world, "acknowledge"))
    run_job(site, 5)
    assert not daemon.settled(10, 5).keys() & FAULTS
    assert daemon.next()["overall"] == "match"


def test_a_writer_whose_lock_is_hidden_owns_up_in_a_new_ring(world, monkeypatch):
    """A forwarder in a container does not see the locks of other containers' processes."""
    site = Site(world)
    writer = record(site.probe("sent"), numbered(5))
    (path,) = site.rings("sent")
    monkeypatch.setattr(os, "access", lambda *_, **__: False)
    monkeypatch.setattr(watched, "_locked_inodes", lambda *_: set())
    ring = watched.WatchedRing(str(path), None, 0.0)
    assert ring.may_be_written(0.0, written_off=True) and not path.exists()
    assert ring.may_be_written(1.0, written_off=True)
    assert not ring.may_be_written(2.0, written_off=True)
    eventually(lambda: record(writer, numbered(1)) and site.rings("sent"), "a new ring")
