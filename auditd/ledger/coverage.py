"""When one side of a ledger could be seen, and how far its evidence has come in."""

import math

from msgspec import Struct

# A blind span lasts this long after its point is back. Subscriptions take a moment to reach a
# publisher, and one tap's copy of a message can trail the other's.
ALLOWANCE = 0.5
# Past this, the oldest spans merge. That can only excuse more, never accuse.
MAX_SPANS = 256


class Span(Struct):
    """A time in which messages may have passed unseen."""

    start: float
    end: float
    reason: str
    # It is the blindness before the audit began, and so no flaw in the audit.
    startup: bool = False
    # Evidence from the other side that arrived by this time may date from within the span.
    reach: float = -math.inf
    # A fold may have passed its excuse on to any copy up to this time, however young.
    carried: float = -math.inf

    def overlaps(self, earliest: float, latest: float) -> bool:
        return self.start <= latest and max(self.end, self.reach, self.carried) >= earliest


class Coverage(Struct):
    # All that this side saw up to this time has reached the ledger.
    horizon: float = -math.inf
    spans: list[Span] = []
    # The span that has not ended yet.
    blind: Span | None = None
    # Why the point has yet to be seen at all, while its evidence may still come.
    awaited: str | None = None
    # Spans that ended since the last report.
    recent: list[Span] = []
    last_end: float = -math.inf

    def open_blind_span(self, start: float, reason: str, *, startup: bool = False) -> None:
        """Open a span, or give the open one its present reason."""
        if self.blind is None:
            self.blind = Span(start, math.inf, reason, startup)
        self.blind.start = min(self.blind.start, start)
        self.blind.reason = reason

    def close_blind_span(self, end: float) -> None:
        if (span := self.blind) is not None:
            self.blind = None
            span.end = end
            self._keep(span)

    def add_blind_span(
        self, start: float, end: float, reason: str, *, startup: bool = False
    ) -> None:
        """Record a span that is already over."""
        self._keep(Span(start, end, reason, startup))

    def _keep(self, span: Span) -> None:
        self.spans.append(span)
        self.last_end = max(self.last_end, span.end)
        if not span.startup and not any(seen.reason == span.reason for seen in self.recent):
            self.recent = [*self.recent[-3:], span]
        if len(self.spans) > MAX_SPANS:
            old, new = self.spans.pop(0), self.spans[0]
            new.start, new.end = min(old.start, new.start), max(old.end, new.end)
            new.reach, new.startup = max(old.reach, new.reach), old.startup and new.startup
            new.carried = max(old.carried, new.carried)

    def extend_for_fold(self, since: float, until: float) -> None:
        """What was seen from `since` on has been folded, and its excuses now hold until then."""
        for span in self.spans:
            if since <= span.end:
                span.carried = max(span.carried, until)

    def extend_for_late_evidence(self, since: float, now: float) -> None:
        """The other side's evidence arrives now, but may be as old as `since`."""
        if since <= self.last_end:
            for span in self.spans:
                if since <= span.end:
                    span.reach = max(span.reach, now)

    def excuse(self, earliest: float, latest: float) -> Span | None:
        """A span that overlaps these times. One of start-up is returned only if it stands alone."""
        found = None
        if self.blind is not None and self.blind.start <= latest:
            found = self.blind
        for span in reversed(self.spans):
            if found is not None and not found.startup:
                break
            if span.overlaps(earliest, latest):
                found = span if found is None or not span.startup else found
        return found
