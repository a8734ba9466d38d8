"""Messages keep their fates when a ledger is restored from the keys of state format 3."""

import random

import pytest

from tests.ledger.bench import DEADLINE, Bench, evidence

SETTINGS = [
    {},
    {"delivery": "at-least-once"},
    {"ordered": True},
    # The table forgets old keys that findings and discards still have, and findings are compacted.
    {"max_tracked": 6},
    {"max_tracked": 6, "delivery": "at-least-once"},
]


def act(bench, rng, sent):
    """One thing happens to a new message or to an earlier one. Payloads recur, and ids do not."""
    what = rng.choice(["send", "deliver", "deliver", "receive", "receive", "discard", "wait"])
    if what == "wait":
        return bench.report(rng.choice([1, 3 * DEADLINE]))
    if what in ("send", "deliver") or not sent:
        sent.append((rng.choice([b"tick", b"message %d" % len(sent)]), str(len(sent))))
    payload, given = sent[-1] if what in ("send", "deliver") else rng.choice(sent)
    if what in ("send", "deliver"):
        bench.send(payload, ids=[given])
    if what == "discard":
        bench.ledger.discard(evidence([payload], ids=[given]), ["too old"], bench.when())
    elif what != "send":
        bench.receive(payload, ids=[given])
    bench.wait(0.1)


def reports(seed, settings, *, upgraded):
    rng, sent, bench = random.Random(seed), [], Bench(**settings)
    bench.ledger.use_old_keys(upgraded)
    for _ in range(40):
        act(bench, rng, sent)
    if seed % 2:
        bench.restart()
    else:  # as in a cluster, once its last old daemon has gone
        bench.ledger.use_old_keys(False)
    for step in range(60):
        act(bench, rng, sent)
        if step == 30:  # keys of both forms are stored together
            bench.restart()
    bench.settle()
    return [(it.status, it.counts, listed(it)) for it in bench.reports]


def listed(report):
    """The kind and the id of each copy that it names."""
    named = [(it.kind, message) for it in report.findings for message in it.messages.values()]
    return sorted((kind, message.id) for kind, message in named for _ in range(message.copies))


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_the_reports_are_those_of_a_ledger_that_had_new_keys_all_along(settings):
    for seed in range(60):
        upgraded, plain = (reports(seed, settings, upgraded=u) for u in (True, False))
        assert upgraded == plain, seed
