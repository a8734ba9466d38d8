"""A ledger on a made-up clock."""

import math

import msgspec

from auditd import Key
from auditd.audit.gatherer import Gatherer
from auditd.config import Flow
from auditd.kernel.table.records import When
from auditd.ledger import RECEIVED, SENT, Evidence, Ledger
from auditd.ledger.coverage import Span
from auditd.ledger.stored import LedgerState
from tests.harness import nonzero

KEY = Key.generate()
DEADLINE = 10.0


def evidence(messages, soft=None, ids=None, source=None):
    if ids is None:
        return Evidence(*KEY.digest(messages), list(messages), raw=True, soft=soft, source=source)
    return Evidence(*KEY.digest(messages), list(ids), given=b"\1" * len(ids), source=source)


class Bench:
    def __init__(self, **settings):
        self.flow = Flow({}, deadline=DEADLINE, **settings)
        self.ledger = Ledger(KEY, self.flow)
        self.now = 0.0
        self.reports = []

    def when(self, passed=None):
        """Evidence arrives now. It is of this moment, of another, or from between two."""
        passed = self.now if passed is None else passed
        return When(self.now, *(passed if isinstance(passed, tuple) else (passed, passed)))

    def send(self, *messages, passed=None, **options):
        self.ledger.add(SENT, evidence(messages, **options), self.when(passed))

    def receive(self, *messages, passed=None, **options):
        self.ledger.add(RECEIVED, evidence(messages, **options), self.when(passed))

    def blind(self, side, start, end, reason="unplugged", **options):
        span = Span(start, end, reason, max(end, self.now), **options)
        self.ledger.coverage[side].add_blind_span(span)

    def start_up(self, end):
        for side in (SENT, RECEIVED):
            self.blind(side, -math.inf, end, "starting", forgiven=True, affects_overall=False)

    def both(self, *messages):
        self.send(*messages)
        self.receive(*messages)

    def wait(self, seconds):
        self.now += seconds
        for coverage in self.ledger.coverage:
            coverage.horizon = self.now
        while self.ledger.judge(self.now):
            pass

    def report(self, after=0.0):
        self.wait(after)
        self.reports.append(self.ledger.report(self.now))
        return self.reports[-1]

    def settle(self):
        """The totals that are not 0, once everything has its verdict."""
        for _ in range(4):
            report = self.report(DEADLINE)
        assert report.in_flight == 0
        return nonzero(report.totals)

    def faults(self):
        ignored = ("sent", "received", "delivered")
        return {name: count for name, count in self.settle().items() if name not in ignored}

    def named(self, kind):
        found = [f for report in self.reports for f in report.findings if f.kind == kind]
        return [
            (message.id, message.copies)
            for finding in found
            for message in finding.messages.values()
        ]

    def restart(self):
        stored = msgspec.msgpack.encode(self.ledger.state())
        histories = {p: Gatherer(dump).take().pieces for p, dump in self.ledger.histories().items()}
        self.ledger = Ledger(KEY, self.flow)
        self.ledger.restore(msgspec.msgpack.decode(stored, type=LedgerState), histories)
