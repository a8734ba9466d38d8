"""Patience, at-least-once delivery and discards, on a made-up clock. The deadline is 10 s."""

import math

import pytest

from auditd.ledger import RECEIVED, SENT, discards
from auditd.ledger.halves import Half
from tests.ledger import bench as plain
from tests.ledger.bench import DEADLINE, evidence

HOUR = 3600.0
REPEATS = dict(delivery="at-least-once", duplicates="allow")
restarts = pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])


class Bench(plain.Bench):
    def send(self, *messages, source="producer", **options):
        """From a probe. A tap is no source."""
        super().send(*messages, source=source, **options)


def numbered(count, start=0):
    return [b"%d" % n for n in range(start, start + count)]


def queue(**settings):
    bench = Bench(patience=HOUR, id="frame:0", **settings)
    bench.both(b"first")
    bench.report(3 * DEADLINE)
    return bench


def discard(bench, *messages, reason="dead letter", listed=True, ids=None):
    found = evidence(messages, ids=ids or [None] * len(messages))
    bench.ledger.discard(found, [reason] * len(messages) if listed else None, bench.when())


def test_the_late_receipt_of_a_lost_heartbeat_overtakes_nothing():
    bench = queue()
    bench.send(b"beat")
    bench.both(b"overtakes it")
    assert bench.report(2 * DEADLINE).missing == 1
    bench.send(b"still queued", b"beat")
    bench.wait(1)
    bench.receive(b"beat")
    bench.report(5 * DEADLINE)
    assert ("still queued", 1) not in bench.named("lost")


@restarts
def test_a_backlog_is_pending_says_how_far_and_then_matches(restart):
    bench = queue()
    bench.send(*numbered(200))
    report = bench.report(600)
    assert (report.status, report.overall, report.in_flight) == ("pending", "match", 200)
    assert (round(report.behind), round(report.stalled)) == (600, 600)
    assert report.reason == "the receiver is 200 messages and 600.0 s behind"
    bench.receive(*numbered(120))
    if restart:
        bench.restart()
    report = bench.report(100)
    assert (report.status, round(report.behind), round(report.stalled)) == ("pending", 700, 100)
    bench.receive(*numbered(80, 120))
    report = bench.report(1)
    assert (report.status, report.behind, report.stalled) == ("match", 0, 0)
    assert not bench.faults()


@restarts
def test_what_is_skipped_is_lost_one_deadline_later_and_the_rest_still_waits(restart):
    bench = queue()
    bench.send(*numbered(200))
    bench.report(600)
    bench.receive(*numbered(100, 7))
    assert not bench.report(DEADLINE - 1).missing
    if restart:
        bench.restart()
    assert (bench.report(2).missing, bench.report(500).in_flight) == (7, 93)
    assert bench.named("lost") == [(str(n), 1) for n in range(7)]


def test_the_receivers_evidence_may_come_first():
    bench = queue()
    bench.receive(*numbered(5, 2))
    bench.send(*numbered(10))
    assert (bench.report(100).missing, bench.reports[-1].in_flight) == (2, 3)


def test_patience_runs_out():
    bench = queue()
    bench.send(b"a")
    assert bench.report(HOUR + DEADLINE - 1).status == "pending"
    assert bench.report(2).status == "mismatch"
    bench.report(100)
    bench.receive(b"a")
    assert bench.faults() == {"lost": 1, "late": 1}


def test_a_sender_whose_evidence_came_late_overtakes_nobody():
    bench = queue()
    start = bench.now
    bench.wait(5)
    bench.send(b"later", source="b")
    bench.send(b"earlier", source="a", passed=start)
    bench.receive(b"earlier")
    assert bench.report(600).status == "pending"
    bench.send(b"newest", source="a")
    bench.receive(b"newest")
    assert bench.faults() == {"lost": 1}


@restarts
@pytest.mark.parametrize("pause", [1, 100], ids=["slow", "stalled"])
def test_a_producer_that_publishes_a_moment_after_it_records_is_not_skipped(pause, restart):
    bench = queue()
    bench.send(b"held up", source="a")
    for message in numbered(30):
        bench.wait(0.1)
        bench.send(message, source="b")
    for message in numbered(30):
        bench.report(pause if message != b"29" else 1)
        bench.receive(message)
        if restart:
            bench.restart()
    bench.report(1)
    bench.receive(b"held up")
    assert not bench.faults()


@pytest.mark.parametrize("drained", [False, True])
def test_another_producers_message_is_skipped_once_the_receiver_is_well_past_it(drained):
    bench = queue()
    bench.send(b"gone", source="a")
    bench.wait(1 if drained else DEADLINE + 1)
    bench.send(b"later", source="b")
    bench.wait(1)
    bench.send(b"last", source="b")
    bench.report(600)
    bench.receive(b"later", *[b"last"] * drained)
    assert not bench.report(DEADLINE - 1).missing
    bench.report(2)
    assert bench.named("lost") == [("gone", 1)]


@pytest.mark.parametrize("arrives", [False, True])
def test_a_retried_publish_has_the_place_of_its_last_try(arrives):
    bench = queue(**REPEATS)
    bench.send(b"retried", *numbered(5))
    bench.wait(1)
    bench.send(b"retried")
    bench.wait(1)
    bench.send(b"after")
    bench.receive(*numbered(5))
    assert bench.report(600).status == "pending" and not bench.reports[-1].missing
    bench.receive(*[b"retried"] * arrives, b"after")
    assert bench.faults() == {"repeated": 1} | ({} if arrives else {"lost": 1})


@pytest.mark.parametrize("arrives", [False, True])
def test_a_discarded_message_that_is_sent_again_is_awaited_again(arrives):
    bench = queue(**REPEATS)
    bench.send(b"a")
    discard(bench, b"a")
    bench.report(100)
    bench.send(b"a", b"b")
    bench.receive(*[b"a"] * arrives, b"b")
    assert bench.faults() == {"discarded": 1} | ({} if arrives else {"unverified": 1})
    assert bench.reports[-1].overall == ("match" if arrives else "inconclusive")


def test_a_receiver_that_works_through_what_was_queued_before_the_audit_has_not_stalled():
    bench = Bench(patience=HOUR)
    bench.send(b"new")
    for message in numbered(100):
        bench.receive(message)
        report = bench.report(5)
    assert report.behind == 500 and report.stalled <= DEADLINE + 5


@pytest.mark.parametrize(
    ("lost", "kind"), [(0, "unverified"), (3, "unverified"), (9, "unbalanced")]
)
def test_a_fold_that_took_what_was_queued_before_the_audit_accuses_only_of_sure_losses(lost, kind):
    bench = Bench(patience=HOUR, max_tracked=20)
    bench.send(*numbered(100))
    bench.report(100)
    for message in [*numbered(5, 1000), *numbered(100 - lost, lost)]:
        bench.receive(message)
        bench.report(1)
    bench.both(b"later")
    assert bench.faults().keys() == {kind} and bench.reports[-1].overall != "match"


def test_a_heartbeat_from_before_the_audit_is_not_taken_for_progress():
    bench = Bench(patience=HOUR)
    messages = [b"a", b"beat", b"b", b"beat", b"c"]
    for message in messages:
        bench.send(message)
        bench.wait(30)
    for message in [b"beat", b"old", *messages]:
        bench.receive(message)
        bench.report(30)
    assert not bench.named("lost") and not bench.named("unexpected")


@pytest.mark.parametrize("lost", [0, 1])
def test_two_producers_heartbeats_are_judged_when_the_backlog_has_drained(lost):
    bench = queue()
    start = bench.now
    bench.wait(100)
    for source in "ab":  # as after the daemon was down
        for age in (1, 40, 80):
            bench.send(b"beat", f"{source}{age}".encode(), source=source, passed=start + age)
    bench.receive(b"beat", b"a1", b"beat", b"b1")
    assert not bench.report(600).missing
    bench.receive(*[b"beat"] * (4 - lost), b"a40", b"b40", b"a80", b"b80")
    assert bench.faults() == ({"lost": 1} if lost else {})


def test_a_discard_that_took_another_copy_in_a_backlog_leaves_no_duplicate():
    bench = queue()
    bench.send(b"beat")
    discard(bench, b"beat")  # of a copy that was never sent
    bench.report(600)
    bench.receive(b"beat")
    assert bench.faults() == {"discarded": 1}


def test_an_old_heartbeat_does_not_hide_the_loss_of_one_with_another_id():
    bench = Bench(patience=HOUR, **REPEATS)
    bench.receive(b"beat", ids=["old"])
    bench.report(100)
    bench.send(b"beat", b"next", ids=["new", "next"])
    bench.receive(b"next", ids=["next"])
    bench.settle()
    assert bench.named("lost") == [("new", 1)]


def test_a_redelivery_that_meets_a_retry_overtakes_nothing():
    bench = queue(**REPEATS)
    bench.both(b"a")
    bench.send(*numbered(5), b"a")
    bench.receive(b"a")
    assert bench.report(600).status == "pending" and not bench.reports[-1].missing


def test_a_blind_span_anywhere_in_the_wait_excuses_either_half():
    bench = queue()
    bench.send(b"unseen receipt", b"next")
    bench.blind(SENT, bench.now + 1, bench.now + 2)
    bench.wait(300)
    bench.blind(RECEIVED, bench.now - 1, bench.now)
    bench.wait(300)
    bench.receive(b"next", b"unseen send")
    assert bench.faults() == {"unverified": 2}
    bench.both(b"caught up")
    bench.report(DEADLINE), bench.report(3 * DEADLINE)
    bench.receive(b"stray")
    assert bench.faults()["unexpected"] == 1


def test_what_was_queued_before_the_audit_is_forgiven_and_a_later_stray_is_not():
    bench = Bench(patience=HOUR)
    bench.send(b"new")
    bench.wait(100)
    bench.receive(b"old", b"new", b"old too")
    assert bench.faults() == {"unverified": 2} and bench.reports[-1].overall == "match"
    other = Bench(patience=HOUR)
    other.send(b"new")
    other.receive(b"new")
    other.wait(1)
    other.receive(b"stray")
    assert other.faults() == {"unexpected": 1}


def test_a_message_that_was_changed_in_a_backlog_is_corrupted():
    bench = queue()
    bench.send([b"7", b"right"])
    bench.wait(600)
    bench.receive([b"7", b"wrong"])
    assert bench.faults() == {"corrupted": 1}


@restarts
@pytest.mark.parametrize("settings", [{}, REPEATS], ids=["exactly-once", "at-least-once"])
@pytest.mark.parametrize("missing", [None, 5, 4_990])
def test_a_backlog_past_max_tracked_is_proved_whole_or_not(settings, missing, restart):
    bench = queue(max_tracked=100, **settings)
    for start in range(0, 5_000, 250):
        bench.send(*numbered(250, start))
        assert bench.report(3).status == "pending"
    assert bench.report(600).in_flight == 5_000
    for start in range(0, 5_000, 70):
        bench.receive(*(m for m in numbered(70, start)[: 5_000 - start] if int(m) != missing))
        if restart:
            bench.restart()
        assert bench.report(15).stalled < 31 and len(bench.ledger.open_copies(SENT, 1e9)) <= 100
    assert {report.status for report in bench.reports[1:-2]} == {"pending"}
    bench.both(b"live")
    unnamed = {"unverified" if settings else "unbalanced": 1}
    assert bench.faults() == {None: {}, 5: unnamed, 4_990: {"lost": 1}}[missing]
    assert missing or bench.reports[-1].totals["delivered"] == 5_002


def test_repeated_sends_redeliveries_and_replays_are_no_fault():
    bench = Bench(**REPEATS)
    bench.send(b"a", b"a", b"b")
    bench.receive(b"a", b"b", b"b")
    bench.report(100)
    bench.blind(SENT, bench.now - 1, bench.now - 0.5, affects_overall=False)
    bench.receive(b"a", b"b")
    bench.send(b"b", b"b", b"b")
    assert bench.faults() == {"repeated": 3, "duplicated": 2}
    assert bench.reports[-1].overall == "match"


@pytest.mark.parametrize("retried", [False, True])
def test_a_message_that_comes_late_at_least_once_withdraws_its_loss(retried):
    bench = Bench(**REPEATS)
    bench.send(b"a", b"a")
    assert bench.report(100).missing == 1
    bench.send(*[b"a"] * retried)
    bench.receive(b"a")
    assert bench.faults() == {"lost": 1, "withdrawn": 1, "repeated": 1 + retried}
    assert bench.reports[-1].overall == "match"


def test_given_ids_keep_equal_payloads_from_counting_as_repeats():
    bench = Bench(**REPEATS)
    bench.send(b"tick", b"tick", b"tick", ids="122")
    bench.receive(b"tick", ids="2")
    assert bench.faults() == {"lost": 1, "repeated": 1} and bench.named("lost") == [("1", 1)]


def test_a_replay_of_what_is_forgotten_is_unverified_and_a_stray_before_that_is_unexpected():
    bench = Bench(max_tracked=10, **REPEATS)
    bench.receive(b"stray")
    assert bench.faults() == {"unexpected": 1}
    for message in numbered(20):
        bench.both(message)
    bench.receive(b"0")
    assert bench.faults() == {"unexpected": 1, "unverified": 1}


@restarts
@pytest.mark.parametrize("settings", [{}, {"patience": HOUR}])
@pytest.mark.parametrize("recorded", ["never", "before", "after"])
def test_a_discard_is_no_fault_whether_or_not_it_was_recorded(settings, recorded, restart):
    bench = Bench(**settings)
    bench.send(b"a")
    bench.receive(*[b"a"] * (recorded == "before"))
    discard(bench, b"a", ids=["7"])
    if restart:
        bench.restart()
    bench.receive(*[b"a"] * (recorded == "after"))
    assert bench.faults() == {"discarded": 1}
    (named,) = bench.reports[0].findings[0].messages.values()
    assert (named.id, named.reason) == ("7", "dead letter")
    bench.send(b"a", b"b")
    bench.receive(b"b")
    assert bench.faults()["lost"] == 1


def test_a_discard_after_the_deadline_withdraws_the_loss():
    bench = Bench()
    bench.both(b"ok")
    bench.send(b"a")
    bench.report(100)
    discard(bench, b"a")
    assert bench.faults() == {"lost": 1, "withdrawn": 1, "discarded": 1}
    assert bench.reports[-1].overall == "match"


def test_what_the_point_before_discarded_is_not_expected():
    bench = Bench()
    bench.send(b"recorded there")
    discard(bench, b"recorded there", b"not recorded", listed=False)
    assert bench.faults() == {"retracted": 1}


@pytest.mark.parametrize("lost", [0, 1])
def test_discards_balance_a_fold(lost):
    bench = Bench(max_tracked=10)
    bench.send(*numbered(100))
    bench.receive(*numbered(95 - lost, 5 + lost))
    discard(bench, *numbered(5))
    assert bench.faults() == {"discarded": 5} | ({"unverified": 6} if lost else {})


def test_discards_past_the_limit_accuse_nobody(monkeypatch):
    monkeypatch.setattr(discards, "MAX_DISCARDS", 3)
    bench = Bench()
    bench.send(*numbered(5))
    discard(bench, *numbered(5))
    assert bench.faults() == {"discarded": 5, "unverified": 2}


def test_a_redelivery_is_not_left_unverified_when_its_sender_comes_back():
    bench = queue(**REPEATS)
    start = bench.now
    bench.blind(SENT, start - 1, start + 1, probe=b"silent")
    bench.receive(b"a", b"a")
    bench.report(2 * DEADLINE)
    bench.ledger.coverage[SENT].retract_blind_spans(b"silent")
    bench.send(b"a", passed=start)
    assert bench.faults()["duplicated"] == 1 and bench.reports[-1].overall == "match"


def test_at_least_once_a_receipt_may_be_of_a_send_in_any_earlier_gap():
    bench = Bench(**REPEATS)
    bench.blind(SENT, 0, 1)
    bench.wait(600)
    bench.receive(b"late")
    assert bench.faults() == {"unverified": 1}


def test_a_replay_and_a_retry_of_a_message_whose_first_send_was_missed_are_no_faults():
    bench = Bench(**REPEATS)
    bench.start_up(1)
    bench.receive(b"a")
    bench.report(100)
    bench.receive(b"a")
    assert bench.faults() == {"unverified": 1, "duplicated": 1}
    bench.send(b"a")
    assert "lost" not in bench.faults() and bench.reports[-1].overall == "match"


def test_sends_with_different_ids_are_no_repeats_before_the_receiver_has_given_any():
    bench = Bench(**REPEATS)
    bench.send(b"tick", b"tick", ids="12")
    assert bench.faults() == {"lost": 2}


def test_patience_counts_from_when_a_message_passed():
    bench = queue()
    start = bench.now
    bench.wait(HOUR / 2)
    bench.send(b"a", passed=start)
    assert bench.report(HOUR / 2 + DEADLINE + 1).missing == 1


def test_a_backlog_is_told_of_past_the_patience_while_evidence_is_awaited():
    bench = queue()
    bench.send(b"a")
    report = bench.ledger.report(bench.now + 2 * HOUR)
    assert (report.status, round(report.behind)) == ("inconclusive", 2 * HOUR)


def test_a_run_that_ends_on_a_backlog_leaves_it_to_the_next():
    bench = queue()
    bench.send(b"a")
    end = bench.now + 1
    bench.ledger.end_at(end, bench.now)
    bench.wait(5)
    bench.send(b"after the end")
    bench.send(b"b", passed=end - 1, source="other")
    bench.wait(2 * DEADLINE)
    bench.ledger.abandon("over")
    report = bench.report()
    assert (report.overall, report.verified_until) == ("inconclusive", end)
    bench.restart()
    bench.wait(600)
    bench.receive(b"a", b"b")
    assert bench.faults() == {"unverified": 2, "withdrawn": 2}
    assert bench.reports[-1].overall == "match"


def test_a_skipped_message_is_not_held_up_by_one_that_waits_for_another_sender():
    bench = queue()
    bench.send(b"waits", source="a")
    bench.send(b"skipped", b"taken", source="b", passed=(bench.now - 1, bench.now))
    bench.receive(b"taken")
    report = bench.report(DEADLINE + 1)
    assert (bench.named("lost"), report.in_flight) == ([("skipped", 1)], 1)


def test_the_order_in_which_taps_are_read_overtakes_nothing():
    bench = queue()
    bench.send(b"second", source=None)
    bench.wait(0.1)
    bench.send(b"first of all", source=None)
    bench.receive(b"first of all")
    assert bench.report(600).status == "pending"
    bench.both(b"later")
    assert bench.faults() == {"lost": 1}


def test_an_old_backlog_is_forgiven_though_another_consumer_reports_first():
    bench = Bench(patience=HOUR)
    bench.wait(1)
    bench.both(b"new")
    bench.wait(2 * DEADLINE)
    bench.receive(b"old", passed=0.5)
    assert bench.faults() == {"unverified": 1} and bench.reports[-1].overall == "match"


def test_an_unseen_heartbeat_in_a_backlog_makes_no_later_one_a_duplicate():
    bench = queue()
    bench.both(b"beat")
    bench.blind(SENT, bench.now + 20, bench.now + 30)
    bench.wait(100)
    bench.send(b"x", b"beat")
    bench.wait(100)
    bench.receive(b"beat", b"x")
    for _ in range(4):
        bench.report(DEADLINE)
    bench.receive(b"beat")
    assert bench.faults() == {"unverified": 1}


def test_a_receipt_that_joins_the_fold_ahead_of_its_send_makes_no_loss():
    bench = queue(max_tracked=10)
    bench.send(*numbered(20))
    bench.report(600)
    bench.now += 1
    bench.receive(b"early", b"early too")
    bench.send(b"early", b"early too")
    bench.receive(*numbered(9, 1), *numbered(10, 10))
    bench.wait(5)
    bench.both(b"live")
    assert bench.faults() == {"unbalanced": 1}


def test_a_receiver_that_skipped_a_whole_table_is_seen_to_move_though_it_reports_first():
    bench = queue(max_tracked=10)
    bench.send(*numbered(20))
    bench.report(600)
    for message in numbered(5, 100):
        bench.now += 1
        bench.receive(message)
        bench.send(message)
    assert bench.settle()["unbalanced"] == 1


def test_a_late_receipt_is_no_second_fault_for_a_blind_span_that_is_then_retracted():
    bench = queue()
    bench.send(b"a", b"b")
    bench.receive(b"b")
    bench.report(100)
    bench.blind(SENT, bench.now - 1, bench.now, probe=b"silent")
    bench.receive(b"a")
    bench.report(2 * DEADLINE)
    bench.ledger.coverage[SENT].retract_blind_spans(b"silent")
    assert bench.faults() == {"lost": 1, "late": 1}


def test_replays_do_not_crowd_a_backlog_out_of_its_fold():
    bench = queue(max_tracked=10)
    bench.send(*numbered(20))
    bench.report(600)
    bench.receive(*numbered(5), *numbered(5), *numbered(15, 5))
    bench.wait(5)
    bench.both(b"live")
    assert bench.faults() == {"unbalanced": 1}


@restarts
def test_a_message_that_is_recorded_and_discarded_late_is_no_duplicate(restart):
    bench = Bench()
    bench.send(b"a")
    bench.report(100)
    bench.receive(b"a")
    discard(bench, b"a")
    if restart:
        bench.restart()
    assert bench.faults() == {"lost": 1, "withdrawn": 1, "discarded": 1}
    bench.receive(b"a")
    assert bench.faults()["duplicated"] == 1


def test_a_discard_that_comes_after_a_verdict_without_names_casts_doubt_on_it():
    bench = Bench(max_tracked=10)
    bench.send(*numbered(100))
    bench.receive(*numbered(99, 1))
    assert bench.faults() == {"unbalanced": 1}
    bench.ledger.discard(evidence([b"0"], ids=[None]), ["dead letter"], bench.when(1.0))
    assert bench.report(1).overall == "inconclusive"


def test_a_send_of_no_known_time_is_not_taken_for_a_forgotten_discard():
    bench = Bench()
    bench.send(b"a", passed=(-math.inf, 0.0))
    assert bench.faults() == {"lost": 1}


def test_by_window_a_discard_excuses_a_later_copy_that_its_lack_has_rolled_on_to():
    waiting = discards.Discards()
    waiting.add(key := bytes(20), 1.0, upstream=False)
    assert waiting.covering(Half(key, SENT, 2.0, 2.0)) == 0
    assert waiting.covering(Half(key, SENT, 2.0, 2.0, label=7)) == 1
