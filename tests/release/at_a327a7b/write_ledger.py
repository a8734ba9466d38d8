"""Has the release write ledger.db.gz, and proves that the state holds all that it is meant to."""

import signal
from collections import defaultdict

import msgspec
from auditd.ledger.unseen import Hidden

from auditd.audit.flow import _LedgerEntry, _Stored
from auditd.fingerprint import Fingerprint
from auditd.ledger.halves import UNRECORDED, Half, Unnamed
from auditd.probe.session import Session
from auditd.protocol import wire
from tests.harness import cli, nonzero, send
from tests.release.at_a327a7b import ledger
from tests.release.at_a327a7b.ledger import bare, counted, enter, leave, named, report, ticks
from tests.release.write_state import keep_state, kill_a_receiver


def write_ledger(world, file):
    world.probes, taps = world.endpoint(), ledger.bind_taps(world)

    def start(**changes):
        world.file = world.write(ledger.settings(world.probes, taps, **changes))
        return world.run("--config", world.file)

    # A short timeout lets the daemon give up on the probe that is killed.
    daemon = start(timeout="3s").ready()
    _go_blind(world, daemon)
    _leave_open(world)
    _find_faults(world, daemon)
    _use_queues(world, daemon)
    _skip_numbers(daemon, taps)
    assert daemon.end(signal.SIGTERM) == 0

    daemon = start().ready()
    _seal_a_window(world, daemon)
    assert daemon.end(signal.SIGTERM) == 0

    # With no report there is no checkpoint, so these frames stay in the journal.
    daemon = start(interval="1h").ready()
    _fill_journal(world)
    daemon.end(signal.SIGKILL)
    keep_state(world, file, _check)


def _await(daemon, flow, **totals):
    daemon.next(flow=flow, where=lambda line: nonzero(line["totals"]).items() >= totals.items())


def _unconfirmed(sender, messages):
    """What a wrapped socket enters for a send that may or may not have been made."""

    def record(payload, id, window=None):
        sender._sink.record_unconfirmed(payload, id, window)

    enter(record, messages, sender.flow)


def _go_blind(world, daemon):
    """A receiver is killed, so nobody knows whether two messages arrived. Another follows it."""
    kill_a_receiver(world, "blind")
    sender = world.probe("sent", "blind")
    enter(sender.record, named(0, 1), "blind")
    daemon.wait("probe_lost", flow="blind")
    leave([sender, world.probe("received", "blind")])
    _await(daemon, "blind", unverified=2)


def _leave_open(world):
    leave(report(world, "given-ids", ticks("1", "2", "3"), ticks("1", "4")))
    leave(report(world, "no-ids", bare(0, 1, 2, 5, 5, 5), bare(0, 5, 7)))
    leave(report(world, "one-sided-ids", named(0, 1, 2), bare(0)))
    leave(report(world, "open-fold", named(*range(20)), named(0, 1)))
    leave(report(world, "open-window", named(*range(30)), named(*range(15), *range(20, 28))))
    # In each queue, one message has been overtaken already, and the last two are yet to arrive.
    leave(report(world, "order-by-id", ticks(*"012345"), ticks(*"1203")))
    leave(report(world, "order-by-payload", bare(*range(6)), bare(1, 2, 0, 3)))
    # The receiver has skipped 2 and 3. It has yet to get as far as 6 and 7.
    leave(report(world, "overtaken", named(*range(8)), named(0, 1, 4, 5)))

    # The send of the second discard is not known yet.
    _, receiver = probes = report(world, "discards", named(0, 1, 2), named(0))
    receiver.discard(b"message 1", "1", "dead letter")
    receiver.discard(b"message 7", "7", "too old")
    leave(probes)

    for flow in ("unconfirmed", "unconfirmed-window"):
        sender, _ = probes = report(world, flow, named(0), named(0))
        _unconfirmed(sender, named(1, 2))
        leave(probes)


def _find_faults(world, daemon):
    changed = [(b"message 1 changed", "1")]
    leave(report(world, "faults", named(*range(6)), changed + named(2, 2, 3, 4, 99)))
    leave(report(world, "late", named(0, 1, 2), named(2)))
    leave(report(world, "reordered", named(0, 1, 2, 3), named(1, 2, 0, 3)))
    leave(report(world, "heartbeat", ticks(None, None, None, None), ticks(None)))
    leave(report(world, "acknowledged", named(0, 1, 2), named(2)))
    leave(report(world, "compacted", named(0, 1, 2)))
    leave(report(world, "bad-fold", named(*range(20))))
    # A window is named only while its probes run.
    leave(report(world, "unnamed-window", named(*range(10)), named(*range(7))))
    probes = report(world, "named-window", named(*range(10)), named(*range(7), 0))
    _await(daemon, "named-window", lost=3, duplicated=1)
    leave(probes)
    _await(daemon, "faults", lost=2, corrupted=1, duplicated=1, unexpected=1)
    _await(daemon, "reordered", reordered=1)
    _await(daemon, "heartbeat", lost=3)
    daemon.wait("finding", flow="bad-fold", kind="unbalanced")
    daemon.wait("finding", flow="unnamed-window", kind="unbalanced")

    _await(daemon, "late", lost=2)
    leave(report(world, "late", received=named(0)))
    _await(daemon, "late", late=1)

    # Only four findings are kept whole, so the oldest two become mere keys.
    _await(daemon, "compacted", lost=3)
    leave(report(world, "compacted", named(3, 4, 5)))
    _await(daemon, "compacted", lost=6)

    _await(daemon, "acknowledged", lost=2)
    assert cli("acknowledge", "--config", world.file, "--flow", "acknowledged").returncode == 0

    sender, _ = probes = report(world, "unrecorded", named(0), named(0))
    sender.retract(b"message 5", "5")
    leave(probes)
    _await(daemon, "unrecorded", unverified=1)

    sender, _ = probes = report(world, "ambiguous", named(0), named(0))
    _unconfirmed(sender, named(1, 2))
    leave(probes)
    _await(daemon, "ambiguous", ambiguous=2)


def _use_queues(world, daemon):
    leave(report(world, "backlog", named(*range(10)), named(0, 1, 2)))
    daemon.next(flow="backlog", where=lambda line: line["behind"])

    leave(report(world, "retries", named(0, 1, 1, 2, 3, 4), named(0, 0, 1, 2, 3)))
    _await(daemon, "retries", repeated=1, duplicated=1, lost=1)

    # Only four deliveries are remembered, so a receipt that is not known may be a replay.
    for first in range(0, 12, 2):
        leave(report(world, "forgetful", named(first, first + 1), named(first, first + 1)))
        _await(daemon, "forgetful", delivered=first + 2)
    leave(report(world, "forgetful", received=named(50)))
    _await(daemon, "forgetful", unverified=1)

    _, receiver = probes = report(world, "discarded", named(0, 1, 2, 3), named(0))
    receiver.discard(b"message 1", "1", "dead letter")
    leave(probes)
    _await(daemon, "discarded", discarded=1, lost=2)


def _skip_numbers(daemon, taps):
    def publish(flow, point, *numbers):
        send(taps[flow, point][0], counted(*numbers))

    # The receiver has two messages beyond the last that the sending tap saw.
    publish("ahead", "sent", 1, 2)
    publish("ahead", "received", 1, 2, 3, 4)
    _await(daemon, "ahead", unverified=2)
    # The sending tap misses 2 and 3. The receiver has one of them, and lacks 4, which was seen.
    publish("gap", "sent", 1, 4, 5)
    publish("gap", "received", 1, 2, 5)
    _await(daemon, "gap", lost=2)
    # The stop makes the taps blind, which must not reach back to these findings.
    daemon.outlast_start_up(3)


def _seal_a_window(world, daemon):
    """The daemon asks for the names in a window, and its probes stay but never answer."""
    receive, asked = Session.receive, []

    def ignore_questions(session, message, now):
        if isinstance(message, wire.Welcome | wire.Ack | wire.Refusal):
            return receive(session, message, now)
        asked.append(message)

    Session.receive = ignore_questions
    world.closers.append(lambda: setattr(Session, "receive", receive))
    report(world, "sealed-window", named(*range(10)), named(*range(8)))
    daemon.next(flow="sealed-window", where=lambda _: asked)


def _fill_journal(world):
    sender, receiver = probes = report(world, "journal", named(*range(5)), named(0))
    sender.retract(b"message 1", "1")
    receiver.discard(b"message 2", "2", "dead letter")
    _unconfirmed(sender, named(5))
    leave(probes)
    leave(report(world, "journal-window", named(*range(5)), named(0, 1, 2)))


def read_flows(db, key):
    """Each flow's stored ledger, and the stored probes of its points."""

    def unpack(_, packed):
        return Fingerprint.from_bytes(key, packed)

    ledgers, probed = {}, {}
    for name, data in db.execute("SELECT flow, data FROM flows"):
        flow = msgspec.msgpack.decode(data, type=_Stored)
        assert flow.format == 3
        entry = msgspec.msgpack.decode(flow.ledgers["received"], type=_LedgerEntry, dec_hook=unpack)
        ledgers[name], probed[name] = entry.state, flow.probed
    return ledgers, probed


def _check(db, key):
    ledgers, _ = read_flows(db, key)
    assert ledgers.keys() == ledger.FLOWS.keys()
    parts, entries = defaultdict(set), defaultdict(dict)
    for flow, point, data in db.execute("SELECT flow, point, data FROM history ORDER BY id"):
        part = point.partition("\n")[2] or "settled"
        parts[flow].add(part)
        if part == "findings":
            entries[flow] |= msgspec.msgpack.decode(data, type=dict[int, Half | Unnamed | None])

    def found(flow, field="kind"):
        return {getattr(entry, field) for entry in entries[flow].values() if entry}

    assert found("faults") == {"lost", "corrupted", "replaced", "duplicated", "unexpected"}
    assert found("bad-fold") >= {"unbalanced"} and found("unnamed-window") == {"unbalanced"}
    assert found("named-window", "label") == {0}
    assert None not in found("heartbeat", "recurs_until")
    assert found("blind", "by_span") == {True} and ledgers["blind"].base.coverage[1].spans
    assert found("ahead", "doubt") == {Hidden.AHEAD.value}
    assert found("gap", "unseen") == {True, False}
    assert found("unrecorded", "doubt") == {UNRECORDED}
    assert "compacted" in parts["compacted"] and ledgers["compacted"].base.findings.compacted
    assert ledgers["acknowledged"].base.tally.acknowledged
    assert ledgers["given-ids"].overdue.gives_ids == [True, True]
    assert ledgers["one-sided-ids"].overdue.gives_ids == [True, False]
    assert parts["no-ids"] >= {"open", "settled"}
    assert ledgers["open-fold"].base.fold.sends
    assert [window.label for window in ledgers["open-window"].open] == [1, 2]
    assert [window.label for window in ledgers["sealed-window"].sealed] == [0]
    assert "queued" in parts["order-by-id"] & parts["order-by-payload"]
    assert ledgers["order-by-id"].ordered_by_id and not ledgers["order-by-payload"].ordered_by_id
    assert ledgers["overtaken"].overdue.progress.steps
    assert ledgers["backlog"].overdue.progress.places
    assert ledgers["forgetful"].overdue.forgetful
    assert len(ledgers["discards"].base.discards.waiting) == 2
    assert len(ledgers["unconfirmed"].base.unconfirmed.entered) == 2
    assert len(ledgers["ambiguous"].base.unconfirmed.dropped) == 2
    assert len(ledgers["unconfirmed-window"].open[0].unconfirmed) == 2

    frames = [wire.from_probe(data) for (data,) in db.execute("SELECT data FROM journal")]
    batches = [frame for frame in frames if isinstance(frame, wire.Batch)]
    for field in ("records", "retracted", "discarded", "unconfirmed", "windows", "goodbye"):
        assert any(getattr(batch, field) for batch in batches), field
    assert not ledgers["journal"].base.tally.totals["sent"]
