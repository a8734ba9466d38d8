"""Payloads that recur, where their evidence is out of turn or folded. The deadline is 10 s."""

from auditd import Fingerprint
from auditd.ledger import RECEIVED, SENT
from tests.ledger.bench import DEADLINE, KEY, Bench, evidence

BEAT = b"beat"


def fold(bench, side, *messages):
    bench.ledger.add_fold(side, Fingerprint(KEY, messages), Fingerprint(KEY), bench.when())


def with_ids(**settings):
    """Both sides have given an id, long ago."""
    bench = Bench(**settings)
    bench.send(b"first", ids=["0"])
    bench.receive(b"first", ids=["0"])
    bench.report(3 * DEADLINE)
    return bench


def test_a_slow_heartbeat_is_not_late_because_one_worker_reports_before_another():
    bench = Bench()
    bench.wait(0)
    bench.now = 100
    bench.receive(BEAT, passed=30)
    for time in (1, 30):
        bench.send(BEAT, passed=time)
    bench.receive(BEAT, passed=1)
    bench.send(BEAT, passed=60)
    bench.receive(BEAT, passed=60)
    assert bench.faults() == {}


def test_a_fold_that_balances_by_chance_blames_no_heartbeat_that_arrived():
    bench = with_ids()
    bench.send(BEAT, ids=["arrives"])
    fold(bench, RECEIVED, BEAT)
    fold(bench, SENT, BEAT)  # this is another, which is lost
    bench.report(1)
    assert bench.faults() == {"unbalanced": 1}


def test_a_fold_leaves_a_discard_to_the_send_that_it_names():
    bench = with_ids()
    fold(bench, SENT, BEAT)  # it is lost
    bench.wait(0)
    bench.now += 3 * DEADLINE
    bench.send(BEAT, ids=["rejected"])
    bench.ledger.discard(evidence([BEAT], ids=["rejected"]), ["too old"], bench.when())
    assert bench.report(1).overall == "inconclusive"
    assert bench.faults() == {"discarded": 1, "unverified": 1}


def test_a_heartbeat_keeps_its_patience_if_it_may_stand_for_a_later_one():
    bench = Bench(patience=100.0)
    bench.now = 50
    bench.send(BEAT, passed=50, source="one")
    bench.send(BEAT, passed=1, source="two")
    bench.receive(BEAT, passed=1)
    assert bench.report(90).counts["lost"] == 0
    bench.receive(BEAT)
    assert bench.faults() == {}
