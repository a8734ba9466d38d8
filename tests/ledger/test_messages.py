import math

import pytest

from auditd import Fingerprint
from auditd.ledger import RECEIVED, SENT, pieces
from tests.harness import nonzero
from tests.ledger.bench import DEADLINE, KEY, Bench, evidence


def numbered(count, start=0):
    return [b"%d" % n for n in range(start, start + count)]


def test_statuses_follow_a_message_through_its_life():
    bench = Bench()
    assert bench.report().status == "idle"
    bench.send(b"a")
    assert (bench.report(9).status, bench.ledger.in_flight) == ("pending", 1)
    lost = bench.report(1)
    assert (lost.status, nonzero(lost.counts)) == ("mismatch", {"lost": 1})
    assert lost.tags[0] != lost.tags[1]
    bench.receive(b"a")
    late = bench.report(1)
    assert (late.status, nonzero(late.counts)) == ("idle", {"received": 1, "late": 1})
    bench.both(b"b")
    bench.send(b"in flight")
    clean = bench.report()
    assert (clean.status, clean.overall) == ("match", "mismatch")
    assert clean.tags[0] == clean.tags[1] != lost.tags[0]


def test_a_send_waits_for_the_receivers_horizon():
    bench = Bench()
    bench.send(b"a")
    bench.ledger.coverage[SENT].horizon = 1000
    bench.ledger.coverage[RECEIVED].awaited = "the receiver"
    bench.ledger.judge(20)
    assert bench.ledger.report(20).status == "pending"
    assert bench.ledger.report(24).reason == "the receiver"


def test_the_fingerprints_catch_what_the_table_drops():
    bench = Bench()
    bench.send(b"a")
    bench.ledger._table.shed(SENT, math.inf, 1, 0, 0)
    assert bench.faults() == {"unbalanced": 1}


@pytest.mark.parametrize("lead", [-9, -0.2, 0.2, 9])
def test_a_changed_message_is_corrupted_whichever_half_comes_first(lead):
    bench = Bench(id="frame:0")
    halves = [(bench.send, [b"7", b"good"]), (bench.receive, [b"7", b"evil"])]
    for index, (see, message) in enumerate(halves[:: 1 if lead < 0 else -1]):
        bench.wait(index * abs(lead))
        see(message)
    for _ in range(100):
        bench.report(0.25)
    assert bench.faults() == {"corrupted": 1}
    assert bench.named("corrupted") == [("7", 1)]


def test_a_reused_id_does_not_turn_a_loss_into_a_corruption():
    bench = Bench(id="frame:0")
    bench.send([b"key", b"lost"])
    bench.wait(9)
    bench.receive([b"key", b"next"])
    bench.wait(2)
    bench.send([b"key", b"next"])
    assert bench.faults() == {"lost": 1}


def test_without_an_id_a_changed_message_is_lost_and_unexpected():
    bench = Bench(id="json:id", preview=4)
    bench.send(b"\xffnot json")
    bench.receive(b"other")
    assert bench.faults() == {"lost": 1, "unexpected": 1}
    assert bench.reports[0].findings[0].messages.popitem()[1].preview == "\\xffnot"


def test_ids_are_read_for_findings_alone():
    bench = Bench(id="frame:0")
    read = []
    bench.ledger._facts.describer._read_id = lambda message: read.append(message) or "x"
    bench.send(*numbered(100))
    bench.report(1)
    bench.receive(*numbered(99))
    assert bench.faults() == {"lost": 1}
    assert read == [b"99"]


def test_names_survive_when_messages_are_too_many_to_hold(monkeypatch):
    monkeypatch.setattr(pieces, "MAX_HELD", 100)
    bench = Bench(id="frame:0")
    for message in numbered(5):
        bench.send(message)
    assert bench.ledger._table.counts().held < 200
    bench.settle()
    assert bench.named("lost") == [(str(n), 1) for n in range(5)]


def test_a_finding_lists_up_to_max_named_and_counts_all():
    bench = Bench(max_named=2, id="frame:0")
    bench.send(b"a", b"b", b"c", b"a")
    assert bench.faults() == {"lost": 4}
    assert bench.named("lost") == [("a", 2), ("b", 1)]


def test_allowed_duplicates_are_counted_and_are_no_mismatch():
    bench = Bench(duplicates="allow")
    bench.send(b"a")
    bench.receive(b"a", b"a")
    assert bench.faults() == {"duplicated": 1}
    assert all(r.overall == "match" and r.tags[0] == r.tags[1] for r in bench.reports)


def test_a_subscription_is_ambiguous_unless_it_matches():
    bench = Bench()
    bench.send(b"\x01topic", b"\x01real", b"plain", soft=b"\1\1\0")
    bench.receive(b"\x01real", b"plain")
    assert bench.report().in_flight == 0
    assert bench.settle() == {"sent": 2, "received": 2, "delivered": 2, "ambiguous": 1}
    assert bench.reports[-1].overall == "match"


@pytest.mark.parametrize(
    ("blind", "expected"),
    [(SENT, {"lost": 1, "unverified": 1}), (RECEIVED, {"unexpected": 1, "unverified": 1})],
)
def test_a_blind_side_excuses_only_what_it_could_have_missed(blind, expected):
    bench = Bench()
    bench.send(b"a")
    bench.receive(b"b")
    bench.blind(blind, 1, 2)
    assert bench.faults() == expected
    assert "unplugged" in bench.reports[0].reason


def test_a_span_excuses_nothing_that_was_sent_after_it():
    bench = Bench()
    bench.blind(RECEIVED, 0, 1)
    assert bench.report(1.1).status == "inconclusive"
    bench.send(b"a")
    assert bench.faults() == {"lost": 1}


def test_delayed_evidence_keeps_the_excuse_of_its_time():
    bench = Bench()
    bench.blind(RECEIVED, 0, 1)
    bench.wait(50)
    bench.send(b"old", passed=0.5)
    bench.wait(1)
    bench.send(b"new", passed=(50, 51))
    assert bench.faults() == {"unverified": 1, "lost": 1}


def started():
    bench = Bench()
    bench.start_up(0)
    bench.wait(0.1)
    return bench


def test_what_was_on_its_way_at_start_up_does_not_count_against_overall():
    bench = started()
    bench.receive(b"early")
    bench.both(b"a")
    assert bench.faults() == {"unverified": 1}
    assert "inconclusive" in [report.status for report in bench.reports]
    assert bench.reports[-1].overall == "match"


@pytest.mark.parametrize(("span_end", "verdict"), [(0.5, "unverified"), (-0.5, "lost")])
def test_a_send_that_trails_a_receipt_from_a_blind_span_shares_its_excuse(span_end, verdict):
    bench = Bench()
    bench.blind(RECEIVED, -1, span_end)
    bench.wait(0.1)
    bench.receive(b"second")
    bench.wait(2.5)
    bench.send(b"first")
    bench.wait(0.5)
    bench.send(b"second")
    assert bench.faults() == {verdict: 1}


def test_a_duplicate_counts_straight_after_start_up():
    bench = started()
    bench.send(b"a")
    bench.receive(b"a", b"a")
    assert bench.faults() == {"duplicated": 1}


def test_a_recurring_payload_keeps_its_excuse_until_it_pauses():
    bench = started()
    for _ in range(100):
        bench.receive(b"ping")
        bench.wait(1)
        bench.send(b"ping")
    bench.receive(b"ping")
    assert bench.faults() == {"unverified": 1}
    assert bench.reports[-1].overall == "inconclusive"
    bench.send(b"ping")
    assert bench.faults() == {"unverified": 1, "lost": 1}


def test_retraction_is_no_fault_unless_the_message_arrives():
    bench = Bench()
    bench.send(b"a", b"b")
    bench.ledger.retract(SENT, evidence([b"a", b"b"]), bench.when())
    assert (bench.report().status, bench.ledger.in_flight) == ("idle", 0)
    bench.receive(b"b")
    assert bench.faults() == {"retracted": 2, "unexpected": 1}


def test_a_fold_proves_a_backlog_delivered_in_bounded_memory():
    bench = Bench(max_tracked=10)
    bench.send(*numbered(1000))
    assert (bench.report().status, bench.ledger.in_flight) == ("pending", 1000)
    bench.receive(*numbered(1000))
    assert sum(bench.ledger._table.counts().open) <= 10
    assert nonzero(bench.report().totals) == {"sent": 1000, "received": 1000, "delivered": 1000}


@pytest.mark.parametrize(("extra", "net"), [([], 1), ([b"changed"], 0)])
def test_a_fault_in_a_fold_is_unbalanced_once(extra, net):
    bench = Bench(max_tracked=10)
    bench.send(*numbered(100))
    bench.receive(*numbered(99, 1), *extra)
    assert bench.faults() == {"unbalanced": 1}
    assert [f.net for report in bench.reports for f in report.findings] == [net]
    bench.both(b"after")
    assert bench.report().status == "match"


def test_an_overload_that_holds_the_verdicts_back_is_inconclusive():
    bench = Bench(max_tracked=10)
    statuses = []
    for second in range(25):
        bench.send(*numbered(20, 20 * second))
        statuses.append(bench.report(1).status)
    assert statuses == 23 * ["pending"] + 2 * ["inconclusive"]


def test_a_heartbeat_that_was_folded_raises_no_alarm():
    bench = Bench(max_tracked=10)
    bench.send(b"ping", *numbered(20))
    bench.receive(*numbered(20))
    for _ in range(60):
        bench.receive(b"ping")
        bench.send(b"ping")
        bench.report(1)
    bench.receive(b"ping")
    assert set(bench.faults()) == {"unverified", "withdrawn"}
    assert bench.reports[-1].overall == "match"


def test_a_probes_fold_meets_its_other_halves():
    bench = Bench()
    bench.receive(*numbered(49))
    added, taken = Fingerprint(KEY, numbered(50)), Fingerprint(KEY, [b"49"])
    bench.ledger.add_fold(SENT, added, taken, bench.when())
    assert bench.settle() == {"sent": 50, "received": 49, "delivered": 49, "retracted": 1}


def test_only_what_came_before_the_cutoff_is_judged():
    bench = Bench()
    bench.send(b"before")
    bench.ledger.end_at(1, 0)
    bench.wait(2)
    bench.send(b"before, but reported after", passed=0.5)
    bench.wait(1)
    bench.send(b"after")
    assert not bench.ledger.finished
    assert bench.report(5 * DEADLINE).counts["lost"] == 2
    assert bench.ledger.finished


def test_latency_is_measured_where_it_can_be_known():
    bench = Bench()
    bench.send(*numbered(100))
    bench.wait(0.003)
    bench.receive(*numbered(99), b"receipt first")
    bench.wait(2)
    bench.receive(b"99")
    bench.send(b"receipt first")
    latency = bench.report().latency
    assert (sum(latency.counts), latency.quantile(0.5), latency.longest) == (100, 0.00315, 2.003)
    bench.send(b"delayed evidence")
    bench.receive(b"delayed evidence", passed=(0, bench.now))
    assert bench.report().latency is None


@pytest.mark.parametrize(("received", "verdict"), [(101, "unverified"), (99, "unbalanced")])
def test_a_fold_cannot_tell_an_allowed_duplicate_from_a_fault_but_knows_a_loss(received, verdict):
    bench = Bench(max_tracked=10, duplicates="allow")
    bench.send(*numbered(100))
    bench.receive(*(2 * numbered(100))[:received])
    assert bench.faults() == {verdict: 1}


def test_a_fold_at_start_up_does_not_get_a_later_loss_forgiven():
    bench = Bench(max_tracked=10)
    bench.start_up(0.5)
    bench.both(*numbered(100))
    assert bench.report(5).counts["delivered"] == 100
    bench.send(b"sent well after the start, and never received")
    assert bench.faults() == {"lost": 1}
