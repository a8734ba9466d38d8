"""One flow at run time: its ledgers, the points that feed them, and its stored form."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from msgspec import Struct, field

from auditd.audit.actions import Action
from auditd.audit.events import TapSpec
from auditd.audit.point import FlowParts
from auditd.audit.probed import ProbedPoint, ProbedState
from auditd.audit.stored import Entry, History, StoredFlow
from auditd.audit.tap import Tap
from auditd.audit.tapped import TappedPoint
from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.records import ITEM
from auditd.ledger import Ledger, WindowLedger
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.messages import LedgerState
from auditd.ledger.windows import WindowsState
from auditd.protocol import wire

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
    probed: dict[str, ProbedState] = field(name="rosters")


class FlowAudit:
    def __init__(
        self, name: str, settings: Flow, key: Key, actions: list[Action], *, stored: bool
    ) -> None:
        self.name, self.settings, self._key = name, settings, key
        kind = WindowLedger if settings.windowed else Ledger
        self.ledgers: dict[str, Ledger | WindowLedger] = {
            point_name: kind(key, settings, room=MAX_STORED_NAMES if stored else None)
            for point_name, point in settings.points.items()
            if point.after is not None
        }
        self._shapes = {point_name: self._shape(point_name) for point_name in self.ledgers}
        self._parts = FlowParts(name, settings, key, self.ledgers, actions)
        self.probed = {
            point_name: ProbedPoint(self._parts, point_name)
            for point_name, point in settings.points.items()
            if not point.tapped
        }
        self.tapped: dict[str, TappedPoint] = {}
        self._has_traffic = False
        self._pieces: dict[str, tuple[int, int]] = {}  # of each stored history: number, bytes

    def start(
        self, taps: Mapping[TapSpec, Tap], now: float, before: "FlowAudit | None" = None
    ) -> None:
        """Begin to listen, in place of `before` on a reload. Any state has been restored by now."""
        own = [tap for spec, tap in taps.items() if spec.flow == self.name]
        for name, point in self.settings.points.items():
            if point.tapped:
                here = [tap for tap in own if tap.spec.point == name]
                earlier = before.tapped.get(name) if before else None
                self.tapped[name] = TappedPoint(self._parts, name, here, earlier)
        for probed in self.probed.values():
            probed.excuse_silence(now, math.inf)

    @property
    def has_traffic(self) -> bool:
        if not self._has_traffic:
            tallies = [ledger.tally for ledger in self.ledgers.values()]
            counts = [c for tally in tallies for c in (tally.counts, tally.totals)]
            self._has_traffic = any(c["sent"] or c["received"] for c in counts)
        return self._has_traffic

    def _shape(self, name: str) -> str:
        flow, point = self.settings, self.settings.points[name]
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
                    whole
                    or pieces >= _MAX_PIECES
                    or size > 2 * ITEM.size * self.settings.max_tracked
                )
                piece = ledger.history(anew)
                pieces, size = (0, 0) if anew else (pieces, size)
                self._pieces[name] = pieces + bool(piece), size + len(piece)
                histories[name] = History(anew, [piece] if piece else [])
        probed = {name: point.state for name, point in self.probed.items()}
        return StoredFlow(encode(_FlowState(entries, probed)), histories)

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
        for name, point in self.probed.items():
            if name in state.probed:
                point.state = state.probed[name]
            else:
                point.add_blind_span(
                    -math.inf, now + ALLOWANCE, "probes are new here", startup=True
                )

    def replay(self, journal: Iterable[Entry]) -> None:
        """Count the frames that were stored after the checkpoint."""
        for entry in journal:
            # A frame that the settings no longer allow is left out. Its probe's next hello then
            # claims more than is known of it, which makes a blind span.
            with contextlib.suppress(KeyError, wire.ProtocolError):
                point, message = self.probed[entry.point], wire.from_probe(entry.frame)
                if isinstance(message, wire.Hello):
                    point.join(message, entry.time)
                elif isinstance(message, wire.Batch):
                    point.take(message, entry.time)

    def _fingerprint(self, _: type, packed: Any) -> Fingerprint:
        try:
            return Fingerprint.from_bytes(self._key, packed)
        except ValueError:  # made with another key, in which case the shape differs too
            return Fingerprint(self._key)
