"""A ledger on a made-up clock."""

import msgspec

from auditd import Key
from auditd.config import Flow
from auditd.ledger import RECEIVED, SENT, Evidence, Ledger
from auditd.ledger.messages import LedgerState
from tests.harness import nonzero

KEY = Key.generate()
DEADLINE = 10.0


def evidence(messages, soft=None):
    return Evidence(*KEY.digest(messages), list(messages), raw=True, soft=soft)


class Bench:
    def __init__(self, **settings):
        self.flow = Flow({}, deadline=DEADLINE, **settings)
        self.ledger = Ledger(KEY, self.flow)
        self.now = 0.0
        self.reports = []

    def send(self, *messages, **options):
        self.ledger.add(SENT, evidence(messages, **options), self.now)

    def receive(self, *messages, **options):
        self.ledger.add(RECEIVED, evidence(messages, **options), self.now)

    def both(self, *messages):
        self.send(*messages)
        self.receive(*messages)

    def wait(self, seconds):
        self.now += seconds
        for coverage in self.ledger.coverage:
            coverage.horizon = self.now
        while self.ledger.judge():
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
        return [(message.id, message.copies) for finding in found for message in finding.messages]

    def restart(self):
        stored = msgspec.msgpack.encode(self.ledger.state())
        history = self.ledger.history(True)
        self.ledger = Ledger(KEY, self.flow)
        self.ledger.restore(msgspec.msgpack.decode(stored, type=LedgerState), [history])
