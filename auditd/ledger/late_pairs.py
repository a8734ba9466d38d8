"""Sends and receipts that the table has matched, though they passed over a deadline apart.

That happens when the evidence of both comes at once, as after a restart of the daemon, so that the
send was never overdue. The message was late all the same. Its verdict waits until the rest of that
time's evidence is in, which may show that the receipt belongs to another copy of the payload.
"""

import math
from collections import deque

from msgspec import Struct

from auditd.ledger.book import Book
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import SENT
from auditd.ledger.halves import Half
from auditd.ledger.rules.verdict import late_verdict
from auditd.ledger.table_facts import TableFacts

# Pairs that may wait. Beyond that, the oldest is judged at once, to bound the memory.
MAX_LATE = 100_000


class LatePair(Struct):
    time: float  # when the two were matched
    send: Half


class LatePairs:
    def __init__(self, facts: TableFacts, book: Book) -> None:
        self._facts, self._book = facts, book
        self.waiting: deque[LatePair] = deque()

    def collect(self, now: float) -> None:
        """Take over those that the table's last batch has made."""
        for copy in self._facts.table.take_late():
            send = self._facts.half(SENT, copy)
            send.copy = None
            self.waiting.append(LatePair(now, send))
            if len(self.waiting) > MAX_LATE:
                self._judge_oldest()

    def earliest(self) -> float:
        return min((pair.send.earliest for pair in self.waiting), default=math.inf)

    def judge(self, limit: int) -> bool:
        """Judge those whose evidence is complete. True means that there is more to do."""
        for _ in range(limit):
            if not self.waiting or self.waiting[0].time > self._facts.horizon:
                return False
            if self._facts.may_be_in_fold(self.waiting[0].send):
                return False  # an earlier copy may be in the fold, so wait for that to close
            self._judge_oldest()
        return True

    def abandon(self) -> None:
        while self.waiting:
            self._judge_oldest()

    def _judge_oldest(self) -> None:
        facts, send = self._facts, self.waiting.popleft().send
        sends, receipts = facts.table.facts(send.key).seen
        if sends > 1:
            # The receipt may have come in time for another send of the same payload.
            return self._book.count_delivered(1)
        if receipts <= 1:
            # One send and its own receipt are no recurrence, so no excuse was handed on to it.
            send.recurs_until, send.inherits_excuse = None, False
        doubt = Doubt(Cause.EARLIER_COPY_FOLDED) if facts.may_be_in_fold(send) else None
        self._book.record(late_verdict(send, facts, doubt))
