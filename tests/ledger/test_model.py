"""The ledger against a plain model, under schedules that hypothesis picks."""

import heapq
from collections import Counter

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from auditd.ledger import RECEIVED, SENT
from auditd.ledger.coverage import ALLOWANCE
from tests.harness import nonzero
from tests.ledger.bench import DEADLINE, Bench

# How long after a send the daemon sees it, or its receipt. Either may come first.
delays = st.floats(0, 0.9 * DEADLINE)


class Bus(RuleBasedStateMachine):
    """Plays sightings to a ledger in time order."""

    def start(self, **settings):
        self.bench = Bench(**settings)
        self.due, self.serial, self.model = [], 0, Counter()
        self.blind_until = [-1.0, -1.0]

    def schedule(self, side, message, delay):
        self.serial += 1
        heapq.heappush(self.due, (self.bench.now + delay, self.serial, side, message))

    @rule(seconds=st.floats(0, 2 * DEADLINE))
    def wait(self, seconds):
        end = self.bench.now + seconds
        while self.due and self.due[0][0] <= end:
            time, _, side, message = heapq.heappop(self.due)
            self.bench.wait(max(0, time - self.bench.now))
            if time > self.blind_until[side]:
                (self.bench.receive if side else self.bench.send)(message)
        self.bench.wait(max(0, end - self.bench.now))

    @rule()
    def report(self):
        self.bench.report()

    @rule()
    def restart(self):
        self.bench.restart()

    def finish(self):
        self.wait(5 * DEADLINE)
        return self.bench.settle()


class FaultsAreCountedExactly(Bus):
    @initialize(ids=st.booleans())
    def begin(self, ids):
        self.start(id="frame:0" if ids else None, max_named=1000)
        self.names = {kind: Counter() for kind in ("lost", "duplicated", "corrupted", "unexpected")}

    @rule(
        fate=st.sampled_from(["fine", "lost", "duplicated", "corrupted", "unexpected", "late"]),
        send=delays,
        receipts=st.tuples(delays, delays),
    )
    def message(self, fate, send, receipts):
        name = str(self.serial)
        message, changed = [name.encode(), b"body"], [name.encode(), b"changed"]
        sends, arrivals, counts = {
            "fine": (1, [message], ["delivered"]),
            "lost": (1, [], ["lost"]),
            "duplicated": (1, [message, message], ["delivered", "duplicated"]),
            "corrupted": (
                1,
                [changed],
                ["corrupted"] if self.bench.flow.id else ["lost", "unexpected"],
            ),
            "unexpected": (0, [message], ["unexpected"]),
            "late": (1, [message], ["lost", "late"]),
        }[fate]
        if sends:
            self.schedule(SENT, message, send)
        for arrival, delay in zip(arrivals, receipts, strict=False):
            self.schedule(RECEIVED, arrival, delay + (fate == "late") * 3.1 * DEADLINE)
        self.model.update(counts + ["sent"] * sends + ["received"] * len(arrivals))
        for kind in self.names.keys() & counts:
            self.names[kind][name] += 1

    def teardown(self):
        if not hasattr(self, "bench"):
            return
        assert self.finish() == nonzero(self.model)
        for kind, names in self.names.items() if self.bench.flow.id else ():
            assert Counter(dict(self.bench.named(kind))) == names
        for report in self.bench.reports:
            assert report.status != "mismatch" or report.tags[0] != report.tags[1]


class RepeatedPayloadsBalance(Bus):
    """However copies pair up, what stays missing or extra is the difference of two Counters."""

    @initialize()
    def begin(self):
        self.start()
        self.seen = [Counter(), Counter()]

    @rule(side=st.sampled_from([SENT, RECEIVED]), payload=st.sampled_from([b"a", b"b", b"c"]))
    def sight(self, side, payload):
        self.schedule(side, payload, 0)
        self.seen[side][payload] += 1

    @rule(seconds=st.floats(0, 0.15))
    def wait(self, seconds):
        super().wait(seconds)

    def teardown(self):
        if hasattr(self, "bench"):
            totals, (sent, received) = Counter(self.finish()), self.seen
            assert totals["delivered"] == (sent & received).total()
            assert totals["lost"] == (sent - received).total()
            assert totals["duplicated"] + totals["unexpected"] == (received - sent).total()


class NoFaultNoMismatch(Bus):
    @initialize(max_tracked=st.sampled_from([4, 1000]), ids=st.booleans(), repeats=st.booleans())
    def begin(self, max_tracked, ids, repeats):
        self.start(max_tracked=max_tracked, id="frame:0" if ids else None)
        self.repeats, self.was_blind = repeats, False

    @rule(batch=st.lists(st.tuples(st.integers(0, 2), delays, delays), max_size=6))
    def messages(self, batch):
        for payload, send, receipt in batch:
            message = [b"one id", b"%d" % (payload if self.repeats else self.serial)]
            self.schedule(SENT, message, min(send, receipt + ALLOWANCE))
            self.schedule(RECEIVED, message, receipt)
            self.model.update(["sent", "received", "delivered"])

    @rule(side=st.sampled_from([SENT, RECEIVED]), seconds=st.floats(0, 2 * DEADLINE))
    def open_blind_span(self, side, seconds):
        self.was_blind = True
        self.blind_until[side] = max(self.blind_until[side], self.bench.now + seconds)
        end = self.bench.now + seconds + 1.01 * ALLOWANCE
        self.bench.blind(side, self.bench.now, end)

    @invariant()
    def never_cries_wolf(self):
        assert all(report.status != "mismatch" for report in self.bench.reports)

    def teardown(self):
        if hasattr(self, "bench"):
            totals = self.finish()
            self.never_cries_wolf()
            if not self.was_blind and not (self.repeats and self.bench.flow.max_tracked < 1000):
                assert totals == nonzero(self.model)


TestFaults = FaultsAreCountedExactly.TestCase
TestRepeats = RepeatedPayloadsBalance.TestCase
TestNoFault = NoFaultNoMismatch.TestCase
TestFaults.settings = TestRepeats.settings = TestNoFault.settings = settings(
    max_examples=100, stateful_step_count=40
)
