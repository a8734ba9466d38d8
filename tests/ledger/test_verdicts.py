"""The five rules, on a made-up clock. The deadline is 10 s."""

import math

import pytest

from auditd import Fingerprint
from auditd.ledger import RECEIVED, SENT, open_findings
from auditd.ledger.coverage import Span
from auditd.ledger.naming import Sources
from auditd.ledger.open_findings import OpenFindings
from tests.harness import nonzero
from tests.ledger.bench import DEADLINE, KEY, Bench, evidence

restarts = pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])


def numbered(count, start=0):
    return [b"%d" % n for n in range(start, start + count)]


def outcomes(bench):
    return [(r.kind, r.outcome, r.count) for report in bench.reports for r in report.resolutions]


@restarts
@pytest.mark.parametrize(("first", "kind"), [("send", "lost"), ("receive", "unexpected")])
def test_a_half_that_passed_in_time_withdraws_the_finding(first, kind, restart):
    bench = Bench()
    getattr(bench, first)(b"a")
    assert bench.report(DEADLINE).overall == "mismatch"
    if restart:
        bench.restart()
    (bench.receive if first == "send" else bench.send)(b"a", passed=0)
    assert bench.settle() == {"sent": 1, "received": 1, "delivered": 1, kind: 1, "withdrawn": 1}
    assert outcomes(bench) == [(kind, "withdrawn", 1)]
    assert (bench.reports[-1].overall, bench.reports[-1].missing) == ("match", 0)
    bench.receive(b"a")
    assert bench.faults()["duplicated"] == 1


def test_what_is_withdrawn_before_a_report_is_never_reported():
    bench = Bench()
    bench.send(b"a")
    bench.wait(DEADLINE)
    bench.receive(b"a", passed=1)
    report = bench.report()
    assert (report.status, report.findings, report.resolutions) == ("match", [], [])
    assert report.tags[0] == report.tags[1]


def test_a_late_message_is_no_longer_missing_and_stays_a_fault():
    bench = Bench()
    bench.send(b"a", b"b")
    assert bench.report(DEADLINE).missing == 2
    bench.receive(b"a")
    report = bench.report(1)
    assert (report.missing, report.overall, outcomes(bench)) == (
        1,
        "mismatch",
        [("lost", "late", 1)],
    )


@pytest.mark.parametrize("order", [1, -1], ids=["send first", "receipt first"])
@pytest.mark.parametrize(("passed", "faults"), [(9, {}), (11, {"lost": 1, "late": 1})])
def test_lateness_does_not_depend_on_when_the_evidence_comes(order, passed, faults):
    bench = Bench()
    bench.now = 60
    for see, time in [(bench.send, 0), (bench.receive, passed)][::order]:
        see(b"a", passed=time)
    assert bench.faults() == faults


def test_a_changed_message_whose_halves_come_apart_is_one_fault():
    bench = Bench(id="frame:0")
    bench.send([b"7", b"good"])
    bench.report(DEADLINE)
    bench.receive([b"7", b"evil"], passed=1)
    assert bench.faults() == {"lost": 1, "withdrawn": 1, "corrupted": 1}
    assert bench.reports[-1].missing == 0


def test_a_corruption_is_withdrawn_when_the_other_content_was_sent_too():
    bench = Bench(id="frame:0")
    bench.send([b"key", b"lost"])
    bench.receive([b"key", b"other"])
    bench.report(DEADLINE)
    bench.send([b"key", b"other"], passed=0)
    assert bench.faults() == {"corrupted": 1, "withdrawn": 1, "lost": 1}


def test_a_late_retraction_withdraws_a_loss():
    bench = Bench()
    bench.send(b"a")
    bench.report(3 * DEADLINE)
    bench.ledger.retract(SENT, evidence([b"a"]), bench.when())
    assert bench.settle() == {"sent": 1, "retracted": 1, "lost": 1, "withdrawn": 1}


def test_when_a_silent_probe_is_back_what_it_does_not_have_is_lost():
    bench = Bench(id="frame:0")
    bench.blind(RECEIVED, 0, 5, probe=b"p")
    bench.send(b"arrived", b"dropped")
    assert bench.report(DEADLINE).unresolved == 2
    bench.ledger.coverage[RECEIVED].retract_blind_spans(b"p")
    bench.receive(b"arrived", passed=1)
    assert bench.faults() == {"unverified": 2, "withdrawn": 1, "lost": 1}
    assert (bench.named("lost"), bench.reports[-1].unresolved) == ([("dropped", 1)], 0)


def test_a_span_that_is_learned_late_turns_an_accusation_into_a_doubt():
    bench = Bench()
    bench.send(b"a")
    bench.report(DEADLINE)
    bench.blind(RECEIVED, 0, 5)
    assert bench.faults() == {"lost": 1, "withdrawn": 1, "unverified": 1}
    assert bench.reports[-1].overall == "inconclusive"


@restarts
def test_a_fold_is_withdrawn_when_its_halves_come(restart):
    bench = Bench()
    bench.ledger.add_fold(SENT, Fingerprint(KEY, numbered(50)), Fingerprint(KEY), bench.when())
    assert bench.faults() == {"unbalanced": 1}
    if restart:
        bench.restart()
    bench.receive(*numbered(50), passed=1)
    assert bench.settle() == dict(sent=50, received=50, delivered=50, unbalanced=1, withdrawn=1)
    assert bench.reports[-1].overall == "match"


def test_a_fold_that_comes_late_withdraws_the_findings_of_its_time():
    bench = Bench()
    bench.receive(*numbered(50))
    bench.report(DEADLINE)
    bench.ledger.add_fold(SENT, Fingerprint(KEY, numbered(50)), Fingerprint(KEY), bench.when(0))
    assert bench.faults() == {"unexpected": 50, "withdrawn": 50}


@restarts
@pytest.mark.parametrize(("passed", "outcome"), [(1, "withdrawn"), (None, "late")])
def test_findings_past_the_limit_keep_their_keys(monkeypatch, passed, outcome, restart):
    monkeypatch.setattr(open_findings, "MAX_KEPT", 5)
    bench = Bench(id="frame:0", max_named=100)
    bench.send(*numbered(30))
    bench.report(DEADLINE)
    if restart:
        bench.restart()
    assert len(list(bench.ledger._facts.findings)) == 5
    bench.receive(*numbered(29), passed=passed)
    assert bench.faults() == {"lost": 30, outcome: 29}
    assert bench.reports[-1].missing == 1
    (resolution,) = [r for report in bench.reports for r in report.resolutions]
    assert sorted(int(message.id) for message in resolution.messages) == [*range(29)]


def test_match_waits_for_evidence_and_the_wait_leaves_no_mark():
    bench = Bench()
    sent, received = bench.ledger.coverage
    bench.wait(1)
    received.awaited, seen = "waiting for probe p", []
    bench.send(b"with the silent probe")
    for bench.now in (5, 15, 25):
        bench.both(b"%d" % bench.now)
        sent.horizon = bench.now
        report = bench.ledger.report(bench.now)
        seen.append((report.status, report.overall, report.reason, report.lag))
    assert seen == [
        ("match", "match", None, 4),
        ("pending", "match", None, 14),
        ("inconclusive", "inconclusive", "waiting for probe p", 24),
    ]
    bench.receive(b"with the silent probe", passed=2)
    report = bench.report()
    assert (report.status, report.overall, report.verified_until) == ("match", "match", 25)


def test_a_span_explains_no_more_copies_than_were_on_their_way():
    bench = Bench()
    bench.ledger.coverage[RECEIVED].add_blind_span(Span(-math.inf, 2.5, "starting", 2.5))
    for second in range(100):
        bench.send(b"ping")
        if second >= 3:
            bench.receive(b"ping")
        bench.wait(1)
    bench.send(*200 * [b"ping"])
    assert bench.faults() == {"unverified": 3, "lost": 200}


@restarts
def test_given_ids_tell_copies_apart(restart):
    bench = Bench()
    bench.send(*3 * [b"tick"], ids="123", source="host:1")
    if restart:
        bench.restart()
    bench.receive(*3 * [b"tick"], ids="133", source="host:2")
    assert bench.faults() == {"lost": 1, "duplicated": 1}
    assert (bench.named("lost"), bench.named("duplicated")) == ([("2", 1)], [("3", 1)])
    sources = [m.source for r in bench.reports for f in r.findings for m in f.messages.values()]
    assert sources == ["host:1", "host:2"]


@pytest.mark.parametrize(
    ("sent", "received"),
    [
        ("123", [None, None, None]),
        ("123", ["1", None, None]),
        ([None, "2", None], "123"),
        ([None, "2", "3"], ["1", None, "3"]),
    ],
)
def test_a_copy_without_an_id_matches_any(sent, received):
    bench = Bench()
    bench.send(*3 * [b"tick"], ids=sent)
    bench.receive(*3 * [b"tick"], ids=received)
    assert bench.settle() == {"sent": 3, "received": 3, "delivered": 3}


def test_acknowledging_clears_what_was_reported_and_nothing_newer():
    bench = Bench()
    bench.blind(SENT, 0, 1)
    bench.send(b"old")
    bench.report(DEADLINE)
    bench.ledger.acknowledge()
    report = bench.report()
    assert (report.overall, report.missing, report.totals["lost"]) == ("idle", 0, 1)
    bench.send(b"new")
    bench.wait(DEADLINE)
    bench.ledger.acknowledge()
    bench.receive(b"old")
    report = bench.report(1)
    assert (report.overall, report.missing) == ("mismatch", 1)
    assert nonzero(report.counts) == {"sent": 1, "received": 1, "lost": 1, "late": 1}


def test_the_oldest_source_gives_its_number_up():
    sources = Sources()
    numbers = [sources.number(f"host:{n}") for n in range(2**16)]
    assert (min(numbers), max(numbers), numbers[-1]) == (1, 2**16 - 1, numbers[0])
    assert [sources.name(n) for n in (0, 1, 2)] == [None, "host:65535", "host:1"]


@pytest.mark.parametrize("comes_back", [False, True])
def test_a_late_message_beside_a_silent_probe_is_never_delivered(comes_back):
    bench = Bench()
    bench.send(b"a")
    bench.now = 25
    bench.receive(b"a")
    bench.blind(RECEIVED, 0, 30, probe=b"p")
    assert bench.settle() == {"sent": 1, "received": 1, "unverified": 1}
    if comes_back:
        bench.ledger.coverage[RECEIVED].retract_blind_spans(b"p")
        assert bench.faults() == {"unverified": 1, "lost": 1, "late": 1}
    report = bench.reports[-1]
    assert report.overall == ("mismatch" if comes_back else "inconclusive")
    assert report.missing == report.unresolved == 0


def test_a_loss_from_after_a_folds_time_keeps_its_name():
    bench = Bench(id="frame:0")
    bench.now = 9
    bench.ledger.add_fold(RECEIVED, Fingerprint(KEY, [b"a"]), Fingerprint(KEY), bench.when(0))
    bench.send(b"a", b"lost in the fold's time", passed=(0, 9))
    for second in range(40):
        bench.both(b"busy %d" % second)
        if second == 3:
            bench.send(b"lost afterwards")
        bench.report(1)
    assert bench.faults() == {"unbalanced": 1, "lost": 1}
    assert bench.named("lost") == [("lost afterwards", 1)]


@pytest.mark.parametrize(("duplicates", "overall"), [("fault", "mismatch"), ("allow", "match")])
def test_what_was_unexpected_twice_is_a_duplicate_once_its_send_has_come(duplicates, overall):
    bench = Bench(duplicates=duplicates)
    bench.receive(b"a", b"a")
    bench.report(DEADLINE)
    bench.send(b"a", passed=0)
    assert bench.faults() == {"unexpected": 2, "withdrawn": 2, "duplicated": 1}
    assert bench.reports[-1].overall == overall


def test_a_backlog_from_before_the_audit_is_not_said_to_be_verified():
    bench = Bench()
    bench.send(b"a", passed=-15)
    bench.both(b"b")
    report = bench.report()
    assert (report.status, report.verified_until) == ("pending", -15)


def test_a_send_that_turns_up_late_finds_its_receipt_in_a_fold():
    bench = Bench(id="frame:0")
    bench.ledger.add_fold(SENT, Fingerprint(KEY, [b"lost"]), Fingerprint(KEY), bench.when(0))
    for second in range(32):
        bench.both(b"busy %d" % second)
        if second == 19:
            bench.receive(b"taken for a late arrival")
        if second == 25:
            bench.send(b"on its way")
        bench.report(1)
    assert bench.reports[-1].totals["unbalanced"] == 1
    bench.send(b"taken for a late arrival", passed=19.5)
    bench.receive(b"on its way")
    bench.settle()
    assert bench.named("lost") == []


@pytest.mark.parametrize("folded", [SENT, RECEIVED])
def test_a_fold_withdraws_findings_beside_a_fault_of_the_other_side(folded):
    bench = Bench()
    bench.send(b"a")
    bench.receive(b"b")
    bench.report(DEADLINE)
    half = Fingerprint(KEY, [b"b" if folded is SENT else b"a"])
    bench.ledger.add_fold(folded, half, Fingerprint(KEY), bench.when(0))
    assert bench.faults() == {"lost": 1, "unexpected": 1, "withdrawn": 1}
    assert bench.reports[-1].missing == (folded is SENT)


def test_a_flood_of_one_id_is_not_searched_for_its_own_other_halves(monkeypatch):
    bench, looked, called = Bench(), [], OpenFindings.called

    def counted(findings, alias):
        looked.extend(found := called(findings, alias))
        return found

    monkeypatch.setattr(OpenFindings, "called", counted)
    bench.send(b"lost", ids=["other"])
    bench.receive(*(b"%d" % n for n in range(1000)), ids=["same"] * 1000)
    assert bench.faults() == {"lost": 1, "unexpected": 1000}
    assert len(looked) < 10_000


def test_a_late_message_gets_no_excuse_from_a_span_that_was_only_learned_of_in_its_time():
    bench = Bench()
    bench.now = 4 * DEADLINE
    bench.blind(RECEIVED, 0.0, 1.0)
    bench.now += DEADLINE
    bench.send(b"slow", passed=2 * DEADLINE)
    bench.receive(b"slow")
    assert bench.faults() == {"lost": 1, "late": 1}


def test_a_heartbeat_gets_its_credit_back_when_its_finding_is_withdrawn():
    bench = Bench()
    bench.send(b"beat")  # its receipt passes unseen
    bench.blind(RECEIVED, 0, 1)
    for _ in range(6):
        bench.wait(DEADLINE / 2)
        bench.both(b"beat")
    # The evidence of one more receipt is slow, so two copies are left alone.
    bench.send(b"beat")
    slow = bench.now
    for _ in range(4):
        bench.wait(DEADLINE / 2)
        bench.both(b"beat")
    bench.report()
    bench.receive(b"beat", passed=slow)
    assert "lost" not in bench.faults()
