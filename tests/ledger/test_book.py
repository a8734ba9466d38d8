"""The two promises of the ledger's design: the rules change nothing, and each send counts once."""

import pickle
import random
from collections import Counter

import msgspec
import pytest

from auditd import Fingerprint
from auditd.config import Flow
from auditd.ledger import SENT, rules
from auditd.ledger.book import Book
from auditd.ledger.facts import Facts
from auditd.ledger.fates import Delivered, Dropped, Finding, Unbalanced, Wait
from auditd.ledger.halves import Unnamed
from tests.ledger.bench import DEADLINE, KEY, Bench, evidence

SETTINGS = {
    "plain": {},
    "patient": dict(patience=5 * DEADLINE),
    "at least once": dict(delivery="at-least-once", duplicates="allow"),
}
STEPS = 60


def run_unruly_bus(bench, rng, after_report=lambda: None):
    """Messages go astray in every way, evidence comes late, and blind spans come and go."""
    due = []

    def later(passed, action, name, payload):
        due.append((passed + rng.choice([0, 0, 0, 3 * DEADLINE]), passed, action, name, payload))

    def receive_without_id(payload, passed, ids):
        bench.receive(payload, passed=passed, ids=[None])

    def discard(payload, passed, ids):
        bench.ledger.discard(evidence([payload], ids=ids), ["rejected"], bench.when(passed))

    def retract(payload, passed, ids):
        bench.ledger.retract(SENT, evidence([payload], ids=ids), bench.when(passed))

    for step in range(STEPS + 40):
        now, name = bench.now, str(step)
        payload = name.encode()
        if step < STEPS:
            later(now, bench.send, name, payload)
            for action, delay, content in rng.choice(
                [
                    *4 * [[(bench.receive, 0, payload)]],
                    [],
                    2 * [(bench.receive, 0, payload)],
                    [(bench.receive, 2 * DEADLINE, payload)],
                    [(bench.receive, DEADLINE / 2, payload + b" changed")],
                    [(receive_without_id, 0, payload)],
                    [(discard, 1, payload)],
                    [(retract, 0, payload)],
                ]
            ):
                later(now + delay, action, name, content)
        for item in [item for item in due if item[0] <= now]:
            due.remove(item)
            _, passed, action, name, content = item
            action(content, passed=passed, ids=[name])
        if rng.random() < 0.03:
            bench.blind(rng.randrange(2), now - 2 * DEADLINE, now - DEADLINE, probe=b"p")
        if rng.random() < 0.03:
            bench.ledger.coverage[rng.randrange(2)].retract_blind_spans(b"p")
        bench.report(DEADLINE / 4)
        after_report()


def everything_in(ledger):
    """All that a ledger would store, without its histories taking note."""
    facts = ledger._facts
    copies = [ledger.open_copies(side, float("inf")) for side in (0, 1)]
    payloads = [facts.table.facts(copy.key) for side in copies for copy in side]
    state = msgspec.msgpack.encode(ledger.state())
    return state, pickle.dumps([copies, payloads]), repr(list(facts.findings))


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_the_rules_change_nothing_and_give_one_answer(monkeypatch, settings):
    classify, kinds = rules.classify, set()

    def checked(half, facts):
        before = everything_in(bench.ledger), repr(half)
        fate = classify(half, facts)
        assert (everything_in(bench.ledger), repr(half)) == before
        assert classify(half, facts) == fate
        kinds.add(type(fate))
        return fate

    monkeypatch.setattr(rules, "classify", checked)
    for seed in range(5):
        run_unruly_bus(bench := Bench(**settings), random.Random(seed))
    assert kinds == {Wait, Delivered, Dropped, Finding}


def sends_in_findings(reports):
    """How many sends the reports have listed, less those that they have taken back."""
    listed, is_send, came_late = Counter(), {}, set()
    for report in reports:
        for finding in report.findings:
            if finding.kind == "lost":  # the span that excused its lateness has been taken back
                listed.subtract(("unverified", ref) for ref in came_late & finding.messages.keys())
            if finding.kind in ("lost", "unverified", "corrupted"):
                for ref, named in finding.messages.items():
                    # A corrupted message is listed by its receipt, and has used up a send too.
                    is_send[finding.kind, ref] = named.side is SENT or finding.kind == "corrupted"
                    listed[finding.kind, ref] += named.copies
        for outcome in report.outcomes:
            if outcome.outcome != "late":
                listed[outcome.kind, outcome.ref] -= outcome.copies
            elif outcome.kind == "unverified":
                came_late.add(outcome.ref)
    return sum(copies for name, copies in listed.items() if is_send.get(name))


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
@pytest.mark.parametrize("seed", range(10))
def test_each_send_is_counted_once(settings, seed):
    bench = Bench(max_named=1000, **settings)
    run_unruly_bus(bench, random.Random(seed))
    totals = Counter(bench.settle())
    harmless = totals["retracted"] + totals["discarded"] + totals["repeated"]
    in_findings = sends_in_findings(bench.reports)
    assert totals["sent"] == STEPS == totals["delivered"] + in_findings + harmless
    assert not totals["unbalanced"]


def test_a_cancelled_finding_without_names_takes_its_net_out_of_the_report():
    book = Book(Facts(KEY, Flow({})), 0.0, 10)
    for count in (5, 3):
        net = Fingerprint(KEY)
        net.update(b"%d" % n for n in range(count))
        book.record_unnamed(
            Unbalanced(Unnamed(net, 0.0, 0.0), "unbalanced", "no room", True, False)
        )
    book.undo(next(iter(book._findings)), 1, "withdrawn")
    _, (finding,), _ = book.tally.close(1.0, "match")
    assert (finding.count, finding.net) == (1, 3)
