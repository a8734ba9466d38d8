"""Has a released daemon build a state with one of everything that every release can store."""

import contextlib
import gzip
import os
import signal
import sqlite3
import sys

from auditd.keyfile import read_key
from tests.harness import PATIENCE, numbered, record, send
from tests.release.stored import settings

# A probe is named after its machine, whose real name does not belong in a fixture.
HIDE_THE_HOST = """
import os, socket
socket.gethostname = lambda: "fixture"
os.uname = lambda real=os.uname(): os.uname_result((real[0], "fixture", *real[2:]))
"""
_HOST = os.uname().nodename
_KILLED = f"""{HIDE_THE_HOST}
import auditd, sys
os._exit(not auditd.Probe(*sys.argv[1:]).flush(30))
"""


def write_state(world, file, check):
    """`check` is given the database and the key, to prove that all of it was stored."""
    tell_the_story(world)
    keep_state(world, file, check)


def tell_the_story(world, nats=None, interval="100ms", **options):
    """Leaves the state in the world's folder, or in NATS. `options` are for the daemon."""
    world.probes = world.endpoint()
    (sent_tap, a), (received_tap, b) = world.bound(), world.bound()
    daemon = world.daemon(
        settings(world.probes, (a, b), timeout="3s", interval=interval, nats=nats), **options
    ).ready()
    settle(world, daemon, sent_tap, received_tap)
    leave_open(world, daemon)
    assert daemon.end(signal.SIGTERM) == 0

    # With no report there is no checkpoint, so these frames stay in the journal.
    daemon = world.daemon(settings(world.probes, (a, b), interval="1h", nats=nats), **options)
    daemon.wait("started")
    fill_journal(world)
    daemon.end(signal.SIGKILL)


def keep_state(world, file, check):
    path = world.folder / "state/state.db"
    with contextlib.closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0
        check(db, read_key(world.folder / "keys/daemon.key"))
    data = path.read_bytes()
    assert b"fixture:" in data
    assert f"{_HOST}:".encode() not in data and bytes(world.folder) not in data
    file.write_bytes(gzip.compress(data, mtime=0))


def fill_journal(world):
    for flow, window in (("journal", None), ("journal-window", 10)):
        _pass(world, flow, numbered(5), numbered(3), window)


def kill_a_receiver(world, flow):
    """A probe comes, and its process ends without a goodbye."""
    where = world.probes, flow, "received", world.folder / "keys/probe.key"
    assert world.process(sys.executable, "-c", _KILLED, *where).wait(PATIENCE) == 0


def _pass(world, flow, sent, received, window=None):
    """Traffic through two probes that then say goodbye."""
    for point, messages in (("sent", sent), ("received", received)):
        assert record(world.probe(point, flow), messages, window).close(PATIENCE)


def settle(world, daemon, sent_tap, received_tap):
    """The flows whose messages have their verdicts."""
    received = [b"message 1 changed", *numbered(8, 2), b"message 2", b"message 99"]
    _pass(world, "faults", numbered(10), received)
    faults = dict(lost=1, corrupted=1, duplicated=1, unexpected=1)
    assert daemon.settled(10, 11, flow="faults") == dict(
        sent=10, received=11, delivered=8, **faults
    )

    # A window is named only while its probes run.
    with world.probe("sent", "missing") as sender, world.probe("received", "missing") as receiver:
        record(sender, numbered(20), 10)
        record(receiver, numbered(17), 10)
        assert daemon.settled(20, 17, flow="missing")["lost"] == 3

    send(sent_tap, numbered(3))
    send(received_tap, numbered(3))
    daemon.settled(3, 3, flow="tapped")
    received_tap.close()
    daemon.next(flow="tapped", status="inconclusive")
    send(sent_tap, numbered(1, 3))
    assert daemon.settled(4, 3, flow="tapped")["unverified"] == 1


def leave_open(world, daemon):
    """The flows whose messages await their verdicts."""
    _pass(world, "open", numbered(5), numbered(4, 3))
    _pass(world, "fold", numbered(20), [])
    _pass(world, "window", numbered(20), numbered(15), 10)
    _pass(world, "order", numbered(4), [b"message %d" % n for n in (1, 2, 0, 3)])

    # One receiver is killed, and another takes its place: a blind span that has ended.
    kill_a_receiver(world, "blind")
    assert record(world.probe("sent", "blind"), numbered(1)).close(PATIENCE)
    daemon.wait("probe_lost", flow="blind")
    assert world.probe("received", "blind").close(PATIENCE)
    daemon.next(flow="blind", status="pending")

    assert record(world.probe("sent", "live"), numbered(2)).close(PATIENCE)
    assert record(world.probe("received", "live"), numbered(1)).flush(PATIENCE)
    daemon.next(flow="live", in_flight=1)
