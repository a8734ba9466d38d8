"""One point's place in the ledgers of its flow."""

from collections.abc import Iterator
from typing import NamedTuple

from auditd.config import Flow
from auditd.ledger import RECEIVED, SENT, Ledger, WindowLedger
from auditd.ledger.sight import Sight


class Feed(NamedTuple):
    ledger: Ledger | WindowLedger
    side: int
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

    def sights(self) -> Iterator[Sight]:
        for ledger, side, _ in self.feeds:
            yield ledger.sights[side]

    def advance(self, horizon: float, awaited: str | None = None) -> None:
        for sight in self.sights():
            sight.horizon, sight.awaited = horizon, awaited and self._explain(awaited)

    def go_blind(self, start: float, why: str, *, startup: bool = False) -> None:
        for sight in self.sights():
            sight.go_blind(start, self._explain(why), startup=startup)

    def recover(self, end: float) -> None:
        for sight in self.sights():
            sight.recover(end)

    def blink(self, start: float, end: float, why: str, *, startup: bool = False) -> None:
        for sight in self.sights():
            sight.blink(start, end, self._explain(why), startup=startup)

    def forget_order(
        self, why: str | None = "several sources at once have no common order"
    ) -> None:
        for ledger, _, _ in self.feeds:
            if isinstance(ledger, Ledger):
                ledger.forget_order(why and self._explain(why))

    def _explain(self, why: str) -> str:
        return f"{self.name}: {why}"
