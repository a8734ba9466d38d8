"""One point's place in the ledgers of its flow."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from auditd.audit.actions import Action
from auditd.config import Flow
from auditd.fingerprint import Key
from auditd.ledger import RECEIVED, SENT, Ledger, Side, WindowLedger
from auditd.ledger.coverage import Coverage


class Feed(NamedTuple):
    ledger: Ledger | WindowLedger
    side: Side
    lane: int  # 0 for all of the point's messages, or else its filter of that number


class FlowParts(NamedTuple):
    """What the points of a flow share."""

    name: str
    settings: Flow
    key: Key
    ledgers: Mapping[str, Ledger | WindowLedger]
    actions: list[Action]

    def add_blind_span(self, start: float, end: float, why: str, *, startup: bool = False) -> None:
        """At every point."""
        for ledger in self.ledgers.values():
            for coverage in ledger.coverage:
                coverage.add_blind_span(start, end, why, startup=startup)


class Point:
    """A point is the receiving side of its own ledger, and the sending side of its followers'."""

    def __init__(self, flow: FlowParts, name: str) -> None:
        self.flow, self.name = flow, name
        self.settings = flow.settings.points[name]
        self.rules = flow.settings.rules(name)
        self.feeds = [Feed(flow.ledgers[name], RECEIVED, 0)] if name in flow.ledgers else []
        for follower in flow.settings.followers(name):
            topics = flow.settings.points[follower].topics
            lane = 1 + self.rules.filters.index(topics) if topics else 0
            self.feeds.append(Feed(flow.ledgers[follower], SENT, lane))

    @property
    def place(self) -> dict[str, object]:
        """For a log line."""
        return {"flow": self.flow.name, "point": self.name}

    def coverage(self) -> Iterator[Coverage]:
        for feed in self.feeds:
            yield feed.ledger.coverage[feed.side]

    def advance(self, horizon: float, awaited: str | None = None) -> None:
        for coverage in self.coverage():
            coverage.horizon, coverage.awaited = horizon, awaited and self._explain(awaited)

    def open_blind_span(self, start: float, why: str, *, startup: bool = False) -> None:
        for coverage in self.coverage():
            coverage.open_blind_span(start, self._explain(why), startup=startup)

    def close_blind_span(self, end: float) -> None:
        for coverage in self.coverage():
            coverage.close_blind_span(end)

    def add_blind_span(self, start: float, end: float, why: str, *, startup: bool = False) -> None:
        for coverage in self.coverage():
            coverage.add_blind_span(start, end, self._explain(why), startup=startup)

    def forget_order(
        self, why: str | None = "several sources at once have no common order"
    ) -> None:
        for feed in self.feeds:
            if isinstance(feed.ledger, Ledger):
                feed.ledger.forget_order(why and self._explain(why))

    def _explain(self, why: str) -> str:
        return f"{self.name}: {why}"
