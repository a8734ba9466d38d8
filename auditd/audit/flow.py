"""One flow at run time: its ledgers, the points that feed them, and its stored form."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec
from msgspec import Struct

from auditd.audit import migration
from auditd.audit.actions import Action, PointReport
from auditd.audit.events import TapSpec
from auditd.audit.gatherer import Gatherer
from auditd.audit.history import Event, during, remember
from auditd.audit.point import FlowParts, FlowState, blind_span
from auditd.audit.probed import STATE_GONE, ProbedPoint, ProbedState
from auditd.audit.stored import ALL_LOST, Entry, HistoryName, StoredFlow
from auditd.audit.tap import Tap
from auditd.audit.tapped import TappedPoint
from auditd.config import ORIGIN, Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.ledger import Ledger, WindowLedger
from auditd.ledger.coverage import ALLOWANCE, Coverage, Span
from auditd.ledger.stored import LedgerState, WindowsState
from auditd.protocol import wire
from auditd.protocol.spool import SPOOL_GONE

# Messages that a stored finding lists. The log shows the first `max_named`.
MAX_STORED_NAMES = 100_000
# Points that were removed, and whose probes are remembered: as many as a flow may have.
_MAX_RETIRED = 32


class _LedgerEntry(Struct):
    # What its open items mean. If that has changed, only the record can be kept.
    shape: str
    state: LedgerState | WindowsState


class _Stored(Struct):
    format: int
    ledgers: dict[str, msgspec.Raw]
    probed: dict[str, ProbedState]
    common: FlowState
    # Of points that no longer take probes. They may again, and their probes must then be known.
    retired: dict[str, ProbedState] = {}


class FlowAudit:
    def __init__(
        self,
        name: str,
        settings: Flow,
        key: Key,
        actions: list[Action],
        now: float,
        *,
        stored: bool,
    ) -> None:
        self.name, self.settings, self._key = name, settings, key
        kind = WindowLedger if settings.windowed else Ledger
        self.ledgers: dict[str, Ledger | WindowLedger] = {
            point_name: kind(key, settings, now, room=MAX_STORED_NAMES if stored else None)
            for point_name, point in settings.points.items()
            if point.after is not None
        }
        self._shapes = {point_name: self._shape(point_name) for point_name in self.ledgers}
        self._parts = FlowParts(name, settings, key, self.ledgers, actions, FlowState())
        self.probed = {
            point_name: ProbedPoint(self._parts, point_name)
            for point_name, point in settings.points.items()
            if not point.tapped
        }
        self.tapped: dict[str, TappedPoint] = {}
        self._retired: dict[str, ProbedState] = {}
        self._has_traffic = False
        self.gatherers = {
            HistoryName(point_name, part): Gatherer(pieces)
            for point_name, ledger in self.ledgers.items()
            for part, pieces in ledger.histories().items()
        }
        self._stored_at = -math.inf
        self._rolled_back = False
        # Up to this time, the daemon's own spool has lost nothing unnoticed.
        self._spool_seen = -math.inf
        # Sides that the stored flow did not have, which cannot be seen before the start.
        self._new: list[tuple[Coverage, str]] = []
        self._keep_marks()

    def _keep_marks(self) -> None:
        """Have the ledgers keep receipts' marks from now on, if the origin's tap follows numbers.

        The journal is replayed before that tap starts and tells them so itself. A replayed receipt
        without its mark could not meet a send that the tap has missed, which would then be `lost`.
        """
        if self.settings.sequence and self.settings.points[ORIGIN].tapped:
            for name in self.settings.followers(ORIGIN):
                ledger = self.ledgers[name]
                assert isinstance(ledger, Ledger)
                ledger.follow_numbers(lambda mark, earliest, latest: None)

    def start(
        self, taps: Mapping[TapSpec, Tap], now: float, before: "FlowAudit | None" = None
    ) -> None:
        """Begin to listen, in place of `before` on a reload. Any state has been restored by now."""
        state = self._parts.state
        if before is None:
            horizons = [c.horizon for c in self._parts.coverage() if c.horizon > -math.inf]
            state.resumed, state.started = min(horizons, default=self._stored_at), now
        self._spool_seen = before._spool_seen if before else state.resumed
        # Probes that came and went since the backup cannot show that it lacks their evidence.
        for coverage in self._parts.coverage() if self._rolled_back else ():
            coverage.add_blind_span(blind_span(state.resumed, now + ALLOWANCE, STATE_GONE, now))
        if self._stored_at > -math.inf:
            away = now if before else self._stored_at
            self.note(Event("reloaded" if before else "daemon_started", away, now))
        for coverage, why in self._new:
            end, starting = now + ALLOWANCE, coverage.starting
            coverage.add_blind_span(
                Span(-math.inf, end, why, end, starting, affects_overall=not starting)
            )
        own = [tap for spec, tap in taps.items() if spec.flow == self.name]
        for name, point in self.settings.points.items():
            if point.tapped:
                here = [tap for tap in own if tap.spec.point == name]
                earlier = before.tapped.get(name) if before else None
                self.tapped[name] = TappedPoint(self._parts, name, here, earlier)
        for probed in self.probed.values():
            if before is None:
                probed.resume(self._stored_at, now)
            else:  # a reload ends every session
                probed.excuse_silence(now, now)

    def see_spool(self, identity: str, now: float) -> bool:
        """Returns True if the spool is another than before, which makes the time since a gap.

        Any process may have written to the old one, so each point that takes probes is blind.
        """
        state, since = self._parts.state, self._spool_seen
        replaced = state.spool not in (None, identity)
        state.spool, self._spool_seen = identity, now
        for point in self.probed.values() if replaced else ():
            point.add_blind_span(since, now + ALLOWANCE, SPOOL_GONE, now)
        return replaced

    def note(self, event: Event) -> None:
        remember(self._parts.state.events, event)

    @property
    def has_traffic(self) -> bool:
        if not self._has_traffic:
            tallies = [ledger.tally for ledger in self.ledgers.values()]
            counts = [c for tally in tallies for c in (tally.counts, tally.totals)]
            self._has_traffic = any(c["sent"] or c["received"] for c in counts)
        return self._has_traffic

    def report(self, point: str, now: float, refusals: list[Event]) -> PointReport:
        """`refusals` are those of probes whose flow is not known."""
        report, settings = self.ledgers[point].report(now), self.settings
        pair = point, settings.points[point].after or point
        events = self._parts.state.events
        if report.findings and not self.probed.keys().isdisjoint(pair):
            events = events + refusals
        reach = settings.deadline + settings.usual_wait
        around = {
            finding.kind: during(events, pair, finding.earliest - reach, finding.latest + reach)
            for finding in report.findings
        }
        return PointReport(self.name, point, settings, report, around)

    def _shape(self, name: str) -> str:
        flow, point = self.settings, self.settings.points[name]
        assert point.after is not None
        before, key = flow.points[point.after], Fingerprint(self._key).tag()
        meaning: list[object] = [key, point.after, point.topics, point.frames, before.frames]
        meaning += [flow.rules(name).topics, flow.canonical, flow.windowed]
        if flow.topic_syntax != "prefix" and (point.topics or flow.rules(name).topics):
            meaning.append(flow.topic_syntax)
        return msgspec.json.encode(meaning).decode()

    def use_old_keys(self, old: bool) -> None:
        for ledger in self.ledgers.values():
            if isinstance(ledger, Ledger):
                ledger.use_old_keys(old)

    def save(self, now: float, *, whole: bool = False) -> StoredFlow:
        """The flow as it is now. Histories may hold only what has changed since the last call.

        `whole` is for the flow that replaces this one, and is the last call.
        """
        encode = msgspec.msgpack.Encoder(enc_hook=Fingerprint.to_bytes).encode
        entries, histories, version = {}, {}, migration.FORMAT_OF_OLD_KEYS
        for point, ledger in self.ledgers.items():
            entry = _LedgerEntry(self._shapes[point], ledger.state())
            if isinstance(ledger, Ledger) and ledger.may_have_new_keys:
                version = migration.FORMAT
            entries[point] = msgspec.Raw(encode(entry))
        for name, gatherer in self.gatherers.items():
            if whole:
                gatherer.rewind()
            if (history := gatherer.take()).whole or history.pieces:
                histories[name] = history
        probed = {name: point.state for name, point in self.probed.items()}
        self._parts.state.saved = now
        return StoredFlow(
            encode(_Stored(version, entries, probed, self._parts.state, self._retired)),
            histories,
            whole=sum(history.whole for history in histories.values()) == len(self.gatherers),
        )

    def restore(self, stored: StoredFlow, now: float) -> None:
        """Carry on from a saved flow, whose settings may have been different."""
        self._rolled_back = stored.rolled_back
        if stored == ALL_LOST:
            return
        stored = migration.upgrade(stored, self.settings, self._key)
        state = msgspec.msgpack.decode(stored.state, type=_Stored)
        self._parts.state, self._stored_at = state.common, state.common.saved
        if state.format > migration.FORMAT_OF_OLD_KEYS:
            self.use_old_keys(False)
        for name, ledger in self.ledgers.items():
            if name not in state.ledgers:
                self._new += [(coverage, f"{name} is a new point") for coverage in ledger.coverage]
                continue
            entry = msgspec.msgpack.decode(
                state.ledgers[name], type=_LedgerEntry, dec_hook=self._fingerprint
            )
            histories = {n.part: h.pieces for n, h in stored.histories.items() if n.point == name}
            if entry.shape != self._shapes[name]:
                ledger.inherit(entry.state.base, now)
            else:  # the shape has `windowed`, so the state is of the ledger's kind
                ledger.restore(entry.state, histories)  # type: ignore[arg-type]
        for name, point in self.probed.items():
            if name in state.probed:
                point.adopt(state.probed[name])
            else:
                if name in state.retired:
                    point.recall(state.retired[name])
                why = point.explain("probes are new here")
                self._new += [(coverage, why) for coverage in point.coverage()]
        known = (state.retired | state.probed).items()
        self._retired = dict([item for item in known if item[0] not in self.probed][-_MAX_RETIRED:])

    def replay(self, journal: Iterable[Entry]) -> None:
        """Count the frames that were stored after the checkpoint."""
        for entry in journal:
            self._stored_at = max(self._stored_at, entry.time)
            # A frame that the settings no longer allow is left out. Its probe's next hello then
            # claims more than is known of it, which makes a blind span.
            with contextlib.suppress(KeyError, wire.ProtocolError):
                point, message = self.probed[entry.point], wire.from_probe(entry.frame)
                if isinstance(message, wire.Hello):
                    point.join(message, entry.time, self._parts.state.saved)
                elif isinstance(message, wire.Batch):
                    point.take(message, entry.time)

    def _fingerprint(self, _: type, packed: Any) -> Fingerprint:
        try:
            return Fingerprint.from_bytes(self._key, packed)
        except ValueError:  # made with another key, in which case the shape differs too
            return Fingerprint(self._key)
