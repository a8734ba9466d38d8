"""All that passed under one name at the two points of a pair, and what may be said of it.

Copies with one payload and one id are interchangeable, so they are counted and not followed.
"""

import math
from functools import cached_property
from operator import attrgetter


def _unmatched(sends, receipts, due):
    """How many of each are left, when as many as can be are paired within the deadline."""
    pairs, waiting = 0, list(sends)
    for receipt in receipts:
        while waiting and due(waiting[0]) < receipt.time:
            waiting.pop(0)
        if waiting and waiting[0].time <= receipt.time:
            waiting.pop(0)
            pairs += 1
    return len(sends) - pairs, len(receipts) - pairs


class Message:
    """All that passed under one name at the two points of a pair."""

    def __init__(self, name, before, after):
        self.name, self.records = name, before + after
        self.before, self.after = before, after
        self.names = [name]  # under which findings list it
        self.payload = self.records[0].payload
        # Sends that the tap did not get. At most their numbers are known.
        self.missed = [p for p in before if p.missed]
        self.sends = [
            p for p in before if not (p.failed or p.retraction or p.withheld or p.discard)
        ]
        self.receipts = [p for p in after if not p.discard]
        self.discards = [p for p in self.records if p.discard]
        # Discards that stand in for receipts, and records that only a discard takes back.
        self.rejections = [p for p in after if p.discard and not p.withheld]
        self.withheld = [p for p in before if p.withheld]
        # Its pair sets these. Around a reload, a setting may have applied and yet not for sure.
        self.due = self._asked = self._certain = None
        self.may_wait = self.must_wait = self.may_repeat = self.repeats = False
        self.first = min(p.time for p in self.records)
        self.last = max(p.time for p in self.records)
        sent = len(self.sends) + sum(not p.discard for p in self.withheld)
        self.recurs = sent > 1 or name.startswith("beat")
        # It was sent once and received once.
        self.plain = len(self.records) == 2 and len(self.sends) == len(self.receipts) == 1

    @property
    def blurred(self):
        """For all that the daemon can tell, it may have passed at any time since this."""
        return min(p.blurred for p in self.records)

    @property
    def sound(self):
        """It was sent once, and the bus delivered it once, unchanged and without a delay."""
        if not self.plain or self.missed:
            return False
        send, receipt = self.records
        return send.payload == receipt.payload and send.time < receipt.time and not receipt.delayed

    @property
    def cancels(self):
        """One of its sends did not arrive, and another arrived twice or was not seen."""
        causes = [receipt.cause for receipt in self.receipts]
        undelivered = any(send not in causes for send in self.sends)
        return undelivered and (len(set(causes)) < len(causes) or bool(self.missed))

    @property
    def follows_discard(self):
        """At least once, such a send may be a repeat or a new try, and nobody can tell which."""
        discarded = min((p.time for p in self.discards), default=math.inf)
        return self.may_repeat and any(p.time > discarded for p in self.before if not p.discard)

    @cached_property
    def by_payload(self):
        """The sends and the receipts of each payload that has passed under this name."""
        return [
            tuple([p for p in side if p.payload == payload] for side in (self.sends, self.receipts))
            for payload in dict.fromkeys(p.payload for p in self.records)
        ]

    def certain(self, until):
        """The copies that had passed by a time, and are missing or extra in any pairing."""
        question = min(until, self.last), self.may_repeat
        if question != self._asked:  # it is asked at each report, long after its last record
            self._asked, self._certain = question, self._count_certain(until)
        return self._certain

    def _count_certain(self, until):
        missing = extra = 0
        for sends, receipts in self.by_payload:
            sent = sum(p.time <= until for p in sends)
            # Nobody can tell which copy a discard was of, nor whether that was recorded.
            accounted = len(receipts) + len(self.discards)
            missing += max(0, (min(1, sent) if self.may_repeat else sent) - accounted)
            if not (self.may_repeat and sends):
                had = len(sends) + len(self.withheld)
                extra += max(0, sum(p.time <= until for p in receipts) - had)
        return missing, extra

    def possible(self, now=math.inf):
        """The most that may be called lost, and extra. A late receipt is no second fault."""
        lost = extra = 0
        for sends, receipts in self.by_payload:
            rejected = sum(p.payload == sends[0].payload for p in self.rejections) if sends else 0
            overdue = [p for p in sends if self.due(p) <= now]
            if self.repeats:
                lost += bool(overdue and not (receipts or rejected))
            else:
                # A later copy's receipt may seem to be in time for one that really was dropped.
                unmatched = _unmatched(overdue, receipts, self.due)[0]
                dropped = len(set(overdue) - {receipt.cause for receipt in receipts})
                lost += max(0, max(unmatched, min(dropped, len(sends) - len(receipts))) - rejected)
            if self.may_repeat:
                extra += max(0, len(receipts) - bool(sends))
            elif self.recurs:
                extra += _unmatched(sends, receipts, self.due)[1]
            else:
                extra += max(0, len(receipts) - len(sends))
        return lost, extra

    def amends(self):
        """Records that come too late to prevent a finding, and withdraw it."""
        due = min(map(self.due, self.sends), default=math.inf)
        late = [p for p in self.rejections + self.receipts * self.may_repeat if p.time > due]
        return late + [p for p in self.withheld if p.discard]


class Pool(Message):
    """Messages with one payload and different ids, which copies without ids have mixed up."""

    def __init__(self, name, members):
        time = attrgetter("time")
        before = sorted((p for member in members for p in member.before), key=time)
        after = sorted((p for member in members for p in member.after), key=time)
        super().__init__(name, before, after)
        self.members = members
        self.names += [member.name for member in members]

    def possible(self, now=math.inf):
        """Where their ids do tell them apart, a loss and a duplicate do not cancel."""
        apart = map(sum, zip(*(member.possible(now) for member in self.members), strict=True))
        return tuple(map(max, super().possible(now), apart))
