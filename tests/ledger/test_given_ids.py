"""Ids that one side gives first, or that a program begins to give after some messages."""

import pytest

from auditd.ledger import Ledger
from tests.ledger.bench import DEADLINE, KEY, Bench, evidence

IDS = [str(n) for n in range(10)]
TICKS = [b"tick"] * 10
AT_LEAST_ONCE = {"delivery": "at-least-once", "duplicates": "allow"}


@pytest.mark.parametrize("restart", [False, True])
def test_a_first_receipt_after_the_deadline_withdraws_only_its_own_loss(restart):
    bench = Bench(**AT_LEAST_ONCE)
    bench.send(*TICKS, ids=IDS)
    bench.report(2 * DEADLINE)
    if restart:
        bench.restart()
    bench.receive(*TICKS, ids=["0"] * 10)
    bench.settle()
    assert (bench.reports[-1].missing, bench.reports[-1].overall) == (9, "mismatch")


def test_a_first_send_after_the_deadline_withdraws_only_its_own_receipt():
    bench = Bench()
    bench.receive(*TICKS, ids=IDS)
    bench.report(2 * DEADLINE)
    bench.send(*TICKS, ids=["0"] * 10, passed=0.0)
    assert bench.faults() == {"unexpected": 10, "withdrawn": 1, "lost": 9}


@pytest.mark.parametrize("restart", [False, True])
def test_a_receiver_that_turns_out_to_give_no_ids_matches_at_once(restart):
    bench = Bench()
    bench.send(b"tick", ids=["first"])
    bench.report(2 * DEADLINE)
    bench.send(*TICKS, ids=IDS)
    bench.receive(*TICKS[:5])
    if restart:
        bench.restart()
    bench.send(b"tick", ids=["last"])
    bench.receive(*TICKS[:6])
    assert bench.report().totals["delivered"] == 11
    bench.receive(b"tick")
    assert bench.faults() == {"lost": 1, "late": 1}


def test_a_loss_and_a_duplicate_do_not_cancel_long_after_the_ids_began():
    bench = Bench()
    bench.both(b"tick")
    bench.send(b"tick", ids="0")
    bench.receive(b"tick", ids="0")
    bench.wait(2 * DEADLINE)
    bench.send(*TICKS[:3], ids="123")
    bench.receive(*TICKS[:3], ids="133")
    assert bench.faults() == {"lost": 1, "duplicated": 1}


def test_a_message_with_an_id_on_one_side_alone_can_be_late():
    bench = Bench()
    bench.send(b"first", ids=["1"])
    bench.receive(b"first", ids=["1"])
    bench.now += 2 * DEADLINE
    bench.send(b"slow", passed=0.0)
    bench.receive(b"slow", ids=["2"])
    assert bench.faults() == {"lost": 1, "late": 1}


def test_a_retry_with_an_id_accounts_for_a_first_try_without():
    bench = Bench(**AT_LEAST_ONCE)
    bench.send(b"order")
    bench.send(b"order", ids=["1"])
    bench.receive(b"other", ids=["2"])
    bench.send(b"other", b"more", ids="23")
    bench.send(b"more")
    bench.receive(b"order", b"more", ids="13")
    assert "lost" not in bench.faults()


def test_a_retry_of_what_was_delivered_without_an_id_is_not_lost():
    bench = Bench(**AT_LEAST_ONCE)
    bench.both(b"order")
    bench.wait(3 * DEADLINE)
    bench.receive(b"other", ids=["2"])
    bench.send(b"other", b"order", ids="21")
    assert bench.faults() == {"unverified": 1}


def test_a_discard_with_an_id_excuses_a_send_without():
    bench = Bench()
    bench.send(b"first", ids=["1"])
    bench.receive(b"first", ids=["1"])
    bench.send(b"order")
    bench.ledger.discard(evidence([b"order"], ids=["2"]), ["rejected"], bench.when())
    assert bench.faults() == {"discarded": 1}


def test_the_first_send_with_an_id_makes_a_duplicate_of_an_earlier_second_receipt():
    bench = Bench()
    bench.send(b"first")
    bench.receive(b"first", b"order", b"order", ids="122")
    bench.report(2 * DEADLINE)
    bench.send(b"order", ids=["2"], passed=0.0)
    assert bench.faults() == {"unexpected": 2, "withdrawn": 2, "duplicated": 1}


def test_ids_count_from_the_first_one_after_a_change_of_rules():
    bench = Bench(delivery="at-least-once")
    bench.both(b"under the old rules")
    bench.settle()
    old, bench.ledger = bench.ledger.state().base, Ledger(KEY, bench.flow)
    bench.ledger.inherit(old, bench.now)
    bench.wait(2 * DEADLINE)
    bench.restart()
    bench.send(b"tick", b"tick", ids=["1", "2"])
    bench.report(2 * DEADLINE)
    bench.receive(b"tick", b"tick", ids=["1", "1"])
    assert bench.faults() == dict(lost=2, withdrawn=1, duplicated=1)
