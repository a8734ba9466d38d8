"""How much of one side the ledger knows.

Evidence can be incomplete in two ways. It may not have come in yet, and the *horizon* says how far
it has. Or the point may have been unable to see, and a *blind span* says when. The ledger waits for
the first, and doubts for the second.

The points keep both up to date. For example, `audit/probed.py` does this when a probe goes silent:

1. The horizon stays at the probe's last word, so nothing after that is overdue.
2. After the probes' timeout, it opens a span from that word on, and lets the horizon move again.
   What then lacks its other half is `unverified`.
3. If another probe takes its place, the span ends. If the same one comes back with its evidence,
   the span is retracted, and `revisions.py` has those findings judged again.
"""

import math
from operator import attrgetter

from msgspec import Struct

# The slack, in seconds, wherever the times of two sources are compared. Subscriptions take a moment
# to reach a publisher, and one tap's copy of a message can trail the other's. For the same reasons,
# a point adds this to the end of each blind span that it closes.
ALLOWANCE = 0.5
# Past this, the oldest spans merge. That can only excuse more, never accuse.
MAX_SPANS = 256


class Span(Struct):
    """A time in which messages may have passed unseen. While it lasts, its end is infinite."""

    start: float
    end: float
    reason: str
    # The time at which it hands the job of excusing heartbeats over to the table. That is its end,
    # or when it became known if that is later. Until then, the span itself excuses any copy of a
    # payload that recurs. From then on, only the payload's credit does (`credit.py`).
    handover: float
    # It lies before the pair's audit was first ready, so what it excuses is no flaw in the audit.
    forgiven: bool = False
    # It counts against `overall` by itself, until it is acknowledged.
    affects_overall: bool = True
    # The silent probe that caused it. If that comes back, nothing was missed, and the span goes.
    probe: bytes | None = None


class Coverage(Struct):
    # All that this side saw up to this time has reached the ledger.
    horizon: float = -math.inf
    # Whose evidence the horizon waits for, in words for the report.
    awaited: str | None = None
    # The point has yet to have all of its first probes. No deadline starts before it has them.
    incomplete: bool = False
    deadlines_from: float = -math.inf
    # The pair's audit has never been ready, so a new blind span is forgiven.
    starting: bool = True
    spans: list[Span] = []  # in the order of their handovers
    # The earliest time that a change to the spans bears on, until the ledger has taken note.
    changed: float | None = None

    @property
    def open_spans(self) -> list[Span]:
        """Those that have not ended."""
        if not self.spans or self.spans[-1].end < math.inf:
            return []
        return [span for span in self.spans if span.end == math.inf]

    def overdue(self, deadline: float) -> float:
        """The other side's copies whose evidence arrived by the returned time are overdue."""
        until = self.horizon - deadline
        return until if until >= self.deadlines_from else -math.inf

    def add_blind_span(self, span: Span) -> None:
        """If the same span is known already, it only starts earlier."""
        for other in self.spans:
            if (other.end, other.reason, other.probe) == (span.end, span.reason, span.probe):
                if span.start < other.start:
                    other.start = span.start
                    self._note_change(span.start)
                return
        self.spans.append(span)
        self._note_change(span.start)
        if len(self.spans) > MAX_SPANS:
            old, new = self.spans.pop(0), self.spans[0]
            new.start, new.end = min(old.start, new.start), max(old.end, new.end)
            new.forgiven &= old.forgiven
            new.affects_overall |= old.affects_overall
            new.probe = None

    def extend_blind_span(self, span: Span) -> None:
        """Add one that may be the continuation of another."""
        for other in self.spans:
            if other.reason == span.reason and other.start <= span.start <= other.end:
                other.end, other.handover = (
                    max(other.end, span.end),
                    max(other.handover, span.handover),
                )
                other.affects_overall = True
                return self._note_change(span.start)
        self.add_blind_span(span)

    def open_blind_span(self, start: float, reason: str) -> None:
        """Begin a span with no end yet, or give the one that is open its present reason."""
        for span in self.open_spans:
            if span.probe is None:
                span.reason = reason
        starting = self.starting
        self.add_blind_span(Span(start, math.inf, reason, math.inf, starting, not starting))

    def close_blind_spans(self, end: float) -> None:
        for span in self.open_spans:
            span.end = span.handover = end
            self._note_change(end)

    def retract_blind_spans(self, probe: bytes) -> None:
        for span in [span for span in self.spans if span.probe == probe]:
            self.spans.remove(span)
            self._note_change(span.start)

    def extend_start(self, born: float, end: float, now: float) -> bool:
        """Prolong the span in which the pair began, for a probe from before. False if none is."""
        for span in reversed(self.spans):
            if span.start == -math.inf and not span.affects_overall and born <= span.end:
                span.end, span.handover = max(span.end, end), max(span.handover, now + ALLOWANCE)
                self._note_change(born)
                return True
        return False

    def start_deadlines(self, time: float) -> None:
        if time != self.deadlines_from:
            self.deadlines_from = time
            self._note_change(math.inf)

    def end_start_up(self, now: float) -> None:
        """Blindness is no longer forgiven from now on, even where it began earlier."""
        self.starting = False
        for span in self.open_spans:
            if span.forgiven:
                self.close_blind_spans(now)
                self.open_blind_span(now, span.reason)

    def acknowledge(self) -> None:
        """The spans that have ended no longer count against `overall`."""
        for span in self.spans:
            if span.end < math.inf:
                span.affects_overall = False

    def _note_change(self, time: float) -> None:
        self.spans.sort(key=attrgetter("handover"))
        self.changed = time if self.changed is None else min(self.changed, time)

    def span_between(
        self, earliest: float, latest: float, *, recurring: bool = False
    ) -> Span | None:
        """A span that overlaps these times. A forgiven one is returned only if there is no other.

        For a `recurring` payload, a span lasts until its handover.
        """
        found = None
        for span in reversed(self.spans):
            if span.handover < earliest:
                break
            if span.start <= latest and (recurring or span.end >= earliest):
                if not span.forgiven:
                    return span
                found = found or span
        return found

    def last_before(self, time: float) -> Span | None:
        return next((span for span in reversed(self.spans) if span.start <= time), None)
