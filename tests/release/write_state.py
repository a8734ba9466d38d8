"""Has the released daemon build a state with one of everything, and proves that it has."""

import contextlib
import gzip
import signal
import socket
import sqlite3
import sys

import msgspec
from auditd.daemon.flow import _FlowState, _LedgerEntry

from auditd import wire
from auditd.fingerprint import Fingerprint
from auditd.keyfile import read_key
from tests.harness import PATIENCE, numbered, record, send
from tests.release.stored import FIXTURES, FLOWS, settings

_KILLED = """
import auditd, os, socket, sys
socket.gethostname = lambda: "fixture"
os._exit(not auditd.Probe(*sys.argv[1:]).flush(30))
"""


def write_state(world):
    host, socket.gethostname = socket.gethostname(), lambda: "fixture"  # it is in a probe's name
    world.probes = world.endpoint()
    (sent_tap, a), (received_tap, b) = world.bound(), world.bound()
    daemon = world.daemon(settings(world.probes, (a, b), timeout="3s")).ready()
    _settle(world, daemon, sent_tap, received_tap)
    _leave_open(world, daemon)
    assert daemon.end(signal.SIGTERM) == 0

    # With no report there is no checkpoint, so these frames stay in the journal.
    daemon = world.daemon(settings(world.probes, (a, b), interval="1h"))
    daemon.wait("started")
    for flow, window in (("journal", None), ("journal-window", 10)):
        _pass(world, flow, numbered(5), numbered(3), window)
    daemon.end(signal.SIGKILL)

    path = world.folder / "state/state.db"
    with contextlib.closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0
        _check(db, read_key(world.folder / "keys/daemon.key"))
    data = path.read_bytes()
    assert b"fixture:" in data
    assert f"{host}:".encode() not in data and bytes(world.folder) not in data
    (FIXTURES / "state.db.gz").write_bytes(gzip.compress(data, mtime=0))


def _pass(world, flow, sent, received, window=None):
    """Traffic through two probes that then say goodbye."""
    for point, messages in (("sent", sent), ("received", received)):
        assert record(world.probe(point, flow), messages, window).close(PATIENCE)


def _settle(world, daemon, sent_tap, received_tap):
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


def _leave_open(world, daemon):
    """The flows whose messages await their verdicts."""
    _pass(world, "open", numbered(5), numbered(4, 3))
    _pass(world, "fold", numbered(20), [])
    _pass(world, "window", numbered(20), numbered(15), 10)
    _pass(world, "order", numbered(4), [b"message %d" % n for n in (1, 2, 0, 3)])

    # One receiver is killed, and another takes its place: a blind span that has ended.
    where = world.probes, "blind", "received", world.folder / "keys/probe.key"
    assert world.process(sys.executable, "-c", _KILLED, *where).wait(PATIENCE) == 0
    assert record(world.probe("sent", "blind"), numbered(1)).close(PATIENCE)
    daemon.wait("probe_lost", flow="blind")
    assert world.probe("received", "blind").close(PATIENCE)
    daemon.next(flow="blind", status="pending")

    assert record(world.probe("sent", "live"), numbered(2)).close(PATIENCE)
    assert record(world.probe("received", "live"), numbered(1)).flush(PATIENCE)
    daemon.next(flow="live", in_flight=1)


def _check(db, key):
    def unpack(_, packed):
        return Fingerprint.from_bytes(key, packed)

    ledgers, rosters = {}, {}
    for name, data in db.execute("SELECT flow, data FROM flows"):
        flow = msgspec.msgpack.decode(data, type=_FlowState)
        entry = msgspec.msgpack.decode(flow.ledgers["received"], type=_LedgerEntry, dec_hook=unpack)
        ledgers[name], rosters[name] = entry.state, flow.rosters.get("received")
    assert ledgers.keys() == FLOWS.keys()

    assert set(db.execute("SELECT flow, kind FROM findings")) == {
        *(("faults", kind) for kind in ("lost", "corrupted", "duplicated", "unexpected")),
        ("missing", "lost"),
        ("tapped", "unverified"),
    }
    assert ("faults",) in db.execute("SELECT flow FROM history").fetchall()
    assert ledgers["faults"].owed == 1
    assert ledgers["tapped"].book.sights[1].spans and ledgers["tapped"].book.sights[1].blind
    assert ledgers["blind"].book.sights[1].spans and not ledgers["blind"].book.sights[1].blind
    assert sorted(ledgers["open"].details) == ["0", "1", "2", "5", "6"]
    assert ledgers["fold"].book.fold.sends == 16
    assert [window.label for window in ledgers["window"].open] == [1]
    assert len(ledgers["missing"].missing) == 3
    assert all(ledgers["order"].order.queues)
    assert len(rosters["live"].live) == 1
    assert [member.said_goodbye for member in rosters["blind"].past.values()] == [False, True]

    journal = db.execute("SELECT flow, data FROM journal").fetchall()
    batches = [(f, m) for f, data in journal if isinstance(m := wire.from_probe(data), wire.Batch)]
    assert {flow for flow, batch in batches if batch.records} == {"journal"}
    assert {flow for flow, batch in batches if batch.windows} == {"journal-window"}
    for flow in ("journal", "journal-window"):
        tally = ledgers[flow].book.tally
        assert not tally.counts["sent"] and not tally.totals["sent"]
