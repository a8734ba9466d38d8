"""A checkpoint writes what has changed, and what is written ahead of one counts only with it."""

import contextlib
import gzip
import signal
import sqlite3
from pathlib import Path

import pytest

from auditd import Key
from auditd.audit import Audit, gatherer
from auditd.config import Flow, Point, Probes, Settings
from auditd.kernel.table.records import When
from auditd.ledger import RECEIVED, SENT, Evidence
from auditd.state import store
from tests.harness import nonzero, numbered, record

BACKLOG = 10_000


class Run:
    """One run of an audit, on a database that outlives it."""

    def __init__(self, db=None, *, ordered=True):
        if db is None:
            db = sqlite3.connect(":memory:")
            db.executescript(store.SCHEMA)
            store.Writer(Path(), db).set_key(Key.generate(), shared=False)
            db.commit()
        points = {"sent": Point(), "received": Point("sent")}
        flow = Flow(points, id="regex:(\\d+)", ordered=ordered, max_tracked=2 * BACKLOG)
        settings, reader = Settings({"f": flow}, probes=Probes("", None)), store.Reader(Path(), db)
        self.db, self.writer = db, store.Writer(Path(), db)
        self.audit = Audit(settings, reader.key(None), reader, 0.0)
        self.ledger = self.audit.flows["f"].ledgers["received"]

    def add(self, side, messages):
        evidence = Evidence(*self.audit.key.digest(messages), messages, raw=True)
        self.ledger.add(side, evidence, When(0.0, 0.0, 0.0))

    def write_ahead(self):
        self.writer.add_ahead(self.audit.take_ahead())
        self.writer.commit()

    def checkpoint(self):
        """Returns how many bytes it had."""
        flows = self.audit.checkpoint(0.0).flows
        self.writer.checkpoint(store.StoredClock(0.0, []), flows)
        self.writer.commit()
        pieces = [piece for history in flows["f"].histories.values() for piece in history.pieces]
        return len(flows["f"].state) + sum(map(len, pieces))

    def open(self):
        return [int(copy.detail) for copy in self.ledger.open_copies(SENT, 1.0)]

    def stored(self):
        return self.db.execute("SELECT sum(length(data)) FROM history").fetchone()[0]

    def counts(self):
        for coverage in self.ledger.coverage:
            coverage.horizon = 100.0
        while self.ledger.judge(100.0):
            pass
        return nonzero(self.ledger.report(100.0).counts)


def test_its_size_follows_what_changed_and_not_the_backlog():
    run = Run()
    run.checkpoint()
    run.add(SENT, numbered(2 * BACKLOG))
    assert run.checkpoint() > 1_000_000
    assert run.checkpoint() < 5_000
    for start in range(0, 100, 10):
        run.add(RECEIVED, numbered(10, start))
        assert run.checkpoint() < 5_000
    assert Run(run.db).open() == list(range(100, 2 * BACKLOG))


def test_a_backlog_that_moves_does_not_grow_the_file(monkeypatch):
    monkeypatch.setattr(gatherer, "_SLACK_BYTES", 0)
    run, sizes = Run(), []
    run.add(SENT, numbered(BACKLOG))
    for start in range(0, 12 * BACKLOG, BACKLOG // 2):
        run.add(RECEIVED, numbered(BACKLOG // 2, start))
        run.add(SENT, numbered(BACKLOG // 2, BACKLOG + start))
        for _ in run.audit.gather():
            run.write_ahead()
        run.checkpoint()
        sizes.append(run.stored())
    whole = Run(run.db)
    assert whole.open() == list(range(12 * BACKLOG, 13 * BACKLOG))
    assert max(sizes) < 3 * whole.checkpoint()


@pytest.mark.parametrize("first", [True, False], ids=["a whole one", "changes"])
def test_a_crash_before_the_checkpoint_leaves_the_one_before(first):
    run = Run()
    run.add(SENT, numbered(BACKLOG))
    run.checkpoint()
    run = Run(run.db) if first else run
    before = run.stored()
    run.add(RECEIVED, numbered(BACKLOG // 2))
    run.add(SENT, numbered(BACKLOG, BACKLOG))
    for _ in run.audit.gather():
        run.write_ahead()
    assert run.stored() > before

    again = Run(run.db)
    assert again.open() == list(range(BACKLOG))
    # Messages come and go between the steps, and what the crash left is not taken for theirs.
    for step, _ in enumerate(again.audit.gather()):
        again.add(RECEIVED, numbered(1, step))
        again.write_ahead()
    again.checkpoint()
    last = Run(run.db)
    assert step > 4 and last.open() == list(range(step + 1, BACKLOG))
    last.add(RECEIVED, numbered(BACKLOG - step - 1, step + 1))
    assert last.counts() == dict(sent=BACKLOG, received=BACKLOG, delivered=BACKLOG)


def test_queues_from_before_order_was_switched_off_are_not_taken_up_again():
    run = Run()
    run.add(SENT, numbered(2))
    run.checkpoint()
    run = Run(run.db, ordered=False)
    run.add(RECEIVED, numbered(2))
    run.checkpoint()
    run = Run(run.db)
    run.add(RECEIVED, numbered(2)[::-1])
    assert run.counts() == dict(sent=2, received=4, delivered=2, duplicated=2)


def test_a_daemon_is_killed_with_a_large_backlog(world):
    count = 15 * BACKLOG
    daemon = world.probed("ordered = true", top='state_dir = "state"', deadline=3600)
    sender, receiver = world.probe("sent"), world.probe("received")
    assert record(sender, numbered(count)).flush()
    daemon.wait("report", lambda report: report["totals"]["sent"] == count)
    assert record(receiver, numbered(count // 2)).flush()
    daemon.end(signal.SIGKILL)
    again = world.start()
    record(receiver, numbered(count // 2, count // 2))
    assert again.settled(count, count) == dict(sent=count, received=count, delivered=count)


def test_format_2_opens_whole(tmp_path):
    """Commit da98b11 stored this, after messages 0 to 4 were sent, and 0 and 2 received."""
    stored = gzip.decompress(Path(__file__).with_name("format-2.db.gz").read_bytes())
    (tmp_path / "state.db").write_bytes(stored)
    with contextlib.closing(sqlite3.connect(tmp_path / "state.db")) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
        Run(db).checkpoint()
        assert db.execute("PRAGMA user_version").fetchone() == (store.FORMAT,)
        run = Run(db)
    assert run.open() == [1, 3, 4]
    run.add(RECEIVED, numbered(1, 1) + numbered(2, 3))
    assert run.counts() == dict(received=3, delivered=3, reordered=1)
    assert nonzero(run.ledger.tally.totals) == dict(sent=5, received=5, delivered=5, reordered=1)
