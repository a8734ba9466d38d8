"""One point's place in the ledgers of its flow."""

from collections.abc import Iterator
from typing import NamedTuple

from auditd.config import Flow
from auditd.ledger import RECEIVED, SENT, Ledger, Side, WindowLedger
from auditd.ledger.coverage import Coverage


class Feed(NamedTuple):
    ledger: Ledger | WindowLedger
    side: Side
    lane: int  # 0 for all of the point's messages, or else its filter of that number


class View:
    """A point is the receiving side of its own ledger, and the sending side of its followers'."""

    def __init__(
        self, flow_name: str, flow: Flow, name: str, ledgers: dict[str, Ledger | WindowLedger]
    ) -> None:
        self.flow_name, self.flow, self.name = flow_name, flow, name
        self.point = flow.points[name]
        self.rules = flow.rules(name)
        self.feeds = [Feed(ledgers[name], RECEIVED, 0)] if name in ledgers else []
        for follower in flow.followers(name):
            topics = flow.points[follower].topics
            lane = 1 + self.rules.filters.index(topics) if topics else 0
            self.feeds.append(Feed(ledgers[follower], SENT, lane))

    def coverage(self) -> Iterator[Coverage]:
        for ledger, side, _ in self.feeds:
            yield ledger.coverage[side]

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
        for ledger, _, _ in self.feeds:
            if isinstance(ledger, Ledger):
                ledger.forget_order(why and self._explain(why))

    def _explain(self, why: str) -> str:
        return f"{self.name}: {why}"
