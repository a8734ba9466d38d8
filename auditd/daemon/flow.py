"""One flow at run time: its ledgers, the points that feed them, and its stored form."""

import math
from typing import Any

import msgspec
from msgspec import Struct

from auditd.config import Flow
from auditd.daemon.log import Log
from auditd.daemon.pump import Pump
from auditd.daemon.roster import Roster, RosterState
from auditd.daemon.store import History, StoredFlow
from auditd.daemon.tap import Tap, TapSpec
from auditd.daemon.tapped import TappedPoint
from auditd.daemon.view import View
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.records import ITEM
from auditd.ledger import Ledger, WindowLedger
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.messages import LedgerState
from auditd.ledger.windows import WindowsState

# Messages that a stored finding lists. The log shows the first `max_named`.
MAX_STORED_NAMES = 100_000
# A history is stored as what changed, until it is in this many pieces or twice its size.
_MAX_PIECES = 512


class _LedgerEntry(Struct):
    # What its open items mean. If that has changed, only the totals can be kept.
    shape: str
    state: LedgerState | WindowsState


class _FlowState(Struct):
    ledgers: dict[str, msgspec.Raw]
    rosters: dict[str, RosterState]


def tap_specs(name: str, flow: Flow) -> list[TapSpec]:
    return [
        TapSpec(name, point_name, endpoint, bind, point.socket, point.queue, flow.max_message)
        for point_name, point in flow.points.items()
        for bind, endpoints in ((False, point.connect), (True, point.bind))
        for endpoint in endpoints
    ]


class FlowAudit:
    def __init__(self, name: str, flow: Flow, key: Key, *, stored: bool) -> None:
        self.name, self.flow, self._key = name, flow, key
        kind = WindowLedger if flow.windowed else Ledger
        self.ledgers: dict[str, Ledger | WindowLedger] = {
            point_name: kind(key, flow, room=MAX_STORED_NAMES if stored else None)
            for point_name, point in flow.points.items()
            if point.after is not None
        }
        self._shapes = {point_name: self._shape(point_name) for point_name in self.ledgers}
        self._views = [View(name, flow, point_name, self.ledgers) for point_name in flow.points]
        self.rosters = {
            view.name: Roster(view, key, self._blink)
            for view in self._views
            if not view.point.tapped
        }
        self.tapped: list[TappedPoint] = []
        self._has_traffic = False
        self._pieces: dict[str, tuple[int, int]] = {}  # of each stored history: number, bytes

    def start(
        self, taps: list[Tap], pump: Pump, log: Log, now: float, before: "FlowAudit | None"
    ) -> None:
        """Begin to listen, in place of `before` on a reload. Any state has been restored by now."""
        earlier = {point.view.name: point for point in before.tapped} if before else {}
        for view in self._views:
            if view.point.tapped:
                own = [tap for tap in taps if tap.spec.point == view.name]
                self.tapped.append(
                    TappedPoint(view, own, self._key, pump, log, earlier.get(view.name))
                )
        for roster in self.rosters.values():
            roster.excuse_silence(now, math.inf)

    def _blink(self, start: float, end: float, why: str, *, startup: bool = False) -> None:
        for ledger in self.ledgers.values():
            for coverage in ledger.coverage:
                coverage.add_blind_span(start, end, why, startup=startup)

    @property
    def has_traffic(self) -> bool:
        if not self._has_traffic:
            tallies = [ledger.tally for ledger in self.ledgers.values()]
            counts = [c for tally in tallies for c in (tally.counts, tally.totals)]
            self._has_traffic = any(c["sent"] or c["received"] for c in counts)
        return self._has_traffic

    def evidence(self, point: str) -> str:
        """The weakest kind of evidence that a point's findings rest on."""
        after = self.flow.points[point].after
        if self.flow.windowed:
            return "window"
        return "probe" if point in self.rosters and after in self.rosters else "tap"

    def _shape(self, name: str) -> str:
        flow, point = self.flow, self.flow.points[name]
        assert point.after is not None
        before, key = flow.points[point.after], Fingerprint(self._key).tag()
        meaning: list[object] = [key, point.after, point.topics, point.frames, before.frames]
        meaning += [flow.rules(name).topics, flow.canonical, flow.windowed]
        return msgspec.json.encode(meaning).decode()

    def save(self, *, whole: bool = False) -> StoredFlow:
        """The flow as it is now. Histories may hold only what has changed since the last call.

        `whole` is for the flow that replaces this one, and is the last call.
        """
        encode = msgspec.msgpack.Encoder(enc_hook=Fingerprint.to_bytes).encode
        entries, histories = {}, {}
        for name, ledger in self.ledgers.items():
            entries[name] = msgspec.Raw(encode(_LedgerEntry(self._shapes[name], ledger.state())))
            if isinstance(ledger, Ledger):
                pieces, size = self._pieces.get(name, (_MAX_PIECES, 0))
                anew = (
                    whole or pieces >= _MAX_PIECES or size > 2 * ITEM.size * self.flow.max_tracked
                )
                piece = ledger.history(anew)
                pieces, size = (0, 0) if anew else (pieces, size)
                self._pieces[name] = pieces + bool(piece), size + len(piece)
                histories[name] = History(anew, [piece] if piece else [])
        rosters = {name: roster.state for name, roster in self.rosters.items()}
        return StoredFlow(encode(_FlowState(entries, rosters)), histories)

    def restore(self, stored: StoredFlow, now: float) -> None:
        """Carry on from a saved flow, whose settings may have been different."""
        state = msgspec.msgpack.decode(stored.state, type=_FlowState)
        for name, ledger in self.ledgers.items():
            if name not in state.ledgers:
                for coverage in ledger.coverage:
                    coverage.add_blind_span(
                        -math.inf, now + ALLOWANCE, f"{name} is a new point", startup=True
                    )
                continue
            entry = msgspec.msgpack.decode(
                state.ledgers[name], type=_LedgerEntry, dec_hook=self._fingerprint
            )
            if entry.shape != self._shapes[name]:
                ledger.inherit(entry.state.base, now + ALLOWANCE)
            elif isinstance(ledger, Ledger) and isinstance(entry.state, LedgerState):
                history = stored.histories.get(name)
                ledger.restore(entry.state, history.pieces if history else [])
            elif isinstance(ledger, WindowLedger) and isinstance(entry.state, WindowsState):
                ledger.restore(entry.state)
        for name, roster in self.rosters.items():
            if name in state.rosters:
                roster.state = state.rosters[name]
            else:
                roster.view.add_blind_span(
                    -math.inf, now + ALLOWANCE, "probes are new here", startup=True
                )

    def _fingerprint(self, _: type, packed: Any) -> Fingerprint:
        try:
            return Fingerprint.from_bytes(self._key, packed)
        except ValueError:  # made with another key, in which case the shape differs too
            return Fingerprint(self._key)
