"""Puts the gaps in a sender's numbers into the ledgers, as sends that the tap did not see."""

import math

from auditd.audit.actions import Notice
from auditd.audit.counter import JUMPED, Counter, Gap, Unclear
from auditd.audit.point import Feed, Point
from auditd.audit.sequence import MAX_COUNTERS, Numbering
from auditd.kernel.table.records import When
from auditd.ledger import Cause, Doubt, Evidence, Ledger
from auditd.protocol import marks
from auditd.protocol.rules import Raw
from auditd.protocol.topics import matcher
from auditd.text import as_text

# Missing numbers that are named at once, and each second from then on. One takes the ledger some
# 20 µs, and a field that is no counter must not stall the other flows.
MAX_NAMED = 200_000
_NAMED_A_SECOND = 20_000
_UNREADABLE = (
    "no whole number could be read from it with `sequence`, so gaps around it may be missed"
)


class GapFinder:
    def __init__(self, point: Point, spec: str, numbering: Numbering | None) -> None:
        """`numbering` is that from before a reload."""
        self.numbering = numbering or Numbering(spec, point.flow.settings.deadline)
        self.numbering.deadline = point.flow.settings.deadline
        self._point = point
        self._room, self._refilled = float(MAX_NAMED), 0.0
        for feed in point.feeds:
            assert isinstance(feed.ledger, Ledger)
            feed.ledger.follow_numbers(self.numbering.hidden)

    def take(self, peer: int, messages: list[Raw], when: When, endpoint: str) -> None:
        """`messages` are without their envelopes, and of all topics."""
        point, numbering = self._point, self.numbering
        self._room = min(MAX_NAMED, self._room + _NAMED_A_SECOND * (when.time - self._refilled))
        self._refilled = when.time
        for news in numbering.follow(peer, messages, when):
            if isinstance(news, Unclear):
                self._note_doubt(news, when)
            elif isinstance(news, Counter):
                self._look_back(news, when, peer, endpoint)
            elif self._is_among(news, point.rules.topics):
                self._enter(news, when, peer, endpoint, point.feeds)
        if numbering.unreadable:
            fields = point.place | {
                "endpoint": endpoint,
                "reason": f"a message came: {_UNREADABLE}",
            }
            point.flow.actions.append(Notice("sequence_unreadable", fields))
        if numbering.untracked:
            why = f"there are over {MAX_COUNTERS:,} counters, and gaps in the others are missed"
            for feed in point.feeds:
                feed.ledger.doubt(Doubt(Cause.OTHER, point.explain(why)))
        numbering.unreadable = numbering.untracked = 0

    def _note_doubt(self, doubt: Unclear, when: When) -> None:
        if doubt.reason is not None:
            since = min(doubt.since, when.earliest)
            self._point.add_blind_span(
                since, when.latest, doubt.reason, when.time, doubt.token or None
            )
        else:
            for coverage in self._point.coverage():
                coverage.retract_blind_spans(doubt.token)

    def _look_back(self, counter: Counter, when: When, peer: int, endpoint: str) -> None:
        """The numbers just before a topic's first were sent, as far as they have been received."""
        for feed in self._point.feeds:
            assert isinstance(feed.ledger, Ledger)
            start, claim = counter.first, feed.ledger.claim_receipt
            while counter.first - start < self._room and claim(f"{start - 1}/{counter.tag}"):
                start -= 1
            if numbers := range(start, counter.first):
                gap = Gap(counter.topic, counter.tag, numbers, None, -math.inf, when.time)
                self._enter(gap, when, peer, endpoint, [feed])

    def _is_among(self, gap: Gap, topics: tuple[bytes, ...]) -> bool:
        return not topics or matcher(self._point.rules.syntax, topics)(gap.topic or b"")

    def _enter(self, gap: Gap, when: When, peer: int, endpoint: str, feeds: list[Feed]) -> None:
        point, when = self._point, when._replace(earliest=min(gap.since, when.earliest))
        numbers = gap.numbers[: MAX_NAMED if gap.closed else max(0, int(self._room))]
        self._room -= len(numbers)
        if not gap.closed and numbers != gap.numbers:
            point.add_blind_span(when.earliest, when.latest, JUMPED, when.time)
        if not numbers:
            return
        wrapped = (n % gap.modulus if gap.modulus and n > 0 else n for n in numbers)
        unseen = [f"{marks.UNSEEN}{number}/{gap.tag}" for number in wrapped]
        place = f"unseen {peer} {gap.found}".encode()  # no two are copies of one message
        residues = point.flow.key.digest([[place, mark.encode()] for mark in unseen])[0]
        details = [(None, None, mark) for mark in unseen]
        source = f"{endpoint}, topic {as_text(gap.topic[:64])}" if gap.topic else endpoint
        evidence = Evidence(residues, bytes(4 * len(unseen)), details, source=source)
        for feed in feeds:
            assert isinstance(feed.ledger, Ledger)
            if gap.closed:
                feed.ledger.cancel_unseen(evidence, when)
            elif self._is_among(gap, feed.topics):
                feed.ledger.add_unseen(evidence, when)
