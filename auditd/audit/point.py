"""One point's place in the ledgers of its flow."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from msgspec import Struct

from auditd.audit.actions import Action
from auditd.audit.history import Event, remember
from auditd.config import Flow
from auditd.fingerprint import Key
from auditd.ledger import RECEIVED, SENT, Cause, Doubt, Ledger, Side, WindowLedger
from auditd.ledger.coverage import ALLOWANCE, Coverage, Span
from auditd.protocol.rules import Rules


class Feed(NamedTuple):
    ledger: Ledger | WindowLedger
    side: Side
    topics: tuple[bytes, ...]  # that pick its messages, if it does not take all

    @property
    def coverage(self) -> Coverage:
        return self.ledger.coverage[self.side]

    def lane(self, rules: Rules) -> int | None:
        """Its place in evidence that was made under these rules, if it has one."""
        if not self.topics:
            return 0
        return 1 + rules.filters.index(self.topics) if self.topics in rules.filters else None


class FlowState(Struct):
    """What the points of a flow store in common."""

    # The state held all evidence up to `resumed` when the daemon `started`.
    resumed: float = -math.inf
    started: float = -math.inf
    saved: float = -math.inf
    events: list[Event] = []
    # The identity of the daemon's own spool, as it was last seen.
    spool: str | None = None


class FlowParts(Struct):
    """What the points of a flow share."""

    name: str
    settings: Flow
    key: Key
    ledgers: Mapping[str, Ledger | WindowLedger]
    actions: list[Action]
    state: FlowState

    def coverage(self) -> Iterator[Coverage]:
        for ledger in self.ledgers.values():
            yield from ledger.coverage


class Point:
    """A point is the receiving side of its own ledger, and the sending side of its followers'."""

    def __init__(self, flow: FlowParts, name: str) -> None:
        self.flow, self.name = flow, name
        self.settings = flow.settings.points[name]
        self.rules = flow.settings.rules(name)
        self.feeds = [Feed(flow.ledgers[name], RECEIVED, ())] if name in flow.ledgers else []
        for follower in flow.settings.followers(name):
            topics = flow.settings.points[follower].topics
            self.feeds.append(Feed(flow.ledgers[follower], SENT, topics))

    @property
    def place(self) -> dict[str, object]:
        """For a log line."""
        return {"flow": self.flow.name, "point": self.name}

    def coverage(self) -> Iterator[Coverage]:
        return (feed.coverage for feed in self.feeds)

    def advance(self, horizon: float, awaited: str, *, incomplete: bool = False) -> None:
        awaited = self.explain(awaited)
        for coverage in self.coverage():
            coverage.horizon, coverage.awaited, coverage.incomplete = horizon, awaited, incomplete

    def open_blind_span(self, start: float, why: str) -> None:
        for coverage in self.coverage():
            coverage.open_blind_span(start, self.explain(why))

    def close_blind_spans(self, now: float) -> None:
        for coverage in self.coverage():
            coverage.close_blind_spans(now + ALLOWANCE)

    def add_blind_span(
        self, start: float, end: float, why: str, now: float, probe: bytes | None = None
    ) -> None:
        for coverage in self.coverage():
            coverage.add_blind_span(blind_span(start, end, self.explain(why), now, probe))

    def note(self, event: Event) -> None:
        event.point = self.name
        remember(self.flow.state.events, event)

    def forget_order(
        self, why: str | None = "several sources at once have no common order"
    ) -> None:
        for feed in self.feeds:
            if isinstance(feed.ledger, Ledger):
                feed.ledger.forget_order(Doubt(Cause.OTHER, self.explain(why)) if why else None)

    def explain(self, why: str) -> str:
        return f"{self.name}: {why}"


def blind_span(start: float, end: float, why: str, now: float, probe: bytes | None = None) -> Span:
    """A gap that has become known now."""
    return Span(start, end, why, max(end, now + ALLOWANCE), probe=probe)
