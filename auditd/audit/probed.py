"""A point that is fed by probes: who they are, what each has sent, and whether any is missing.

Probes keep their evidence until it is stored, so a silent one only holds the horizon back. The
point is blind only when a probe stays silent past the timeout, or when too few are left.
"""

import math

from msgspec import Struct

from auditd.audit.actions import Notice
from auditd.audit.point import FlowParts, Point
from auditd.fingerprint import Fingerprint
from auditd.ledger import Evidence, Ledger
from auditd.ledger.coverage import ALLOWANCE
from auditd.protocol import wire

# Live probes at one point, and past ones that are remembered so that a late batch counts once.
MAX_LIVE = 10_000
MAX_PAST = 10_000
# After a start or a stall, probes that the daemon has never met need this long to reach it.
GRACE = 1.5
# A fingerprint can claim any count. This is centuries of traffic, and overflows no total.
MAX_CLAIMED = 2**58


class KnownProbe(Struct):
    name: str
    seq: int  # of its last batch
    horizon: float
    heard: float
    said_goodbye: bool = False


class ProbedState(Struct):
    live: dict[bytes, KnownProbe] = {}
    past: dict[bytes, KnownProbe] = {}
    # Places that were left with a goodbye and have not been filled. Nothing passes there unseen.
    vacated: int = 0
    # It has had all of its sources.
    complete: bool = False
    # When another point of the flow first had evidence, while this one was not complete.
    needed: float | None = None
    # When the last of its first probes was created.
    born: float = -math.inf
    # The probe that sent records last.
    speaker: bytes = b""
    # The messages that its fingerprints have stood for, in all.
    claimed: int = 0


class ProbedPoint(Point):
    def __init__(self, flow: FlowParts, name: str) -> None:
        super().__init__(flow, name)
        self.stamp = self.rules.stamp
        self.state = ProbedState()
        self._grace_until = -math.inf

    def excuse_silence(self, now: float, seconds: float, *, grace: bool = True) -> None:
        """The daemon was not listening for this long, so no probe is to blame for that."""
        if grace:
            self._grace_until = now + GRACE
        for probe in self.state.live.values():
            probe.heard = min(now, probe.heard + seconds)

    def join(self, hello: wire.Hello, now: float) -> KnownProbe:
        state = self.state
        probe = state.live.get(hello.probe) or state.past.get(hello.probe)
        forgotten = probe is None and hello.welcomed
        if probe is not None and probe.said_goodbye:
            return probe  # it missed the last acknowledgement
        if hello.probe not in state.live:
            if len(state.live) >= MAX_LIVE:
                raise wire.ProtocolError(f"a point has at most {MAX_LIVE} probes")
            if probe is None:
                probe = KnownProbe(hello.name, 0, now - hello.age, now)
                self._welcome(probe)
            else:
                # The other halves of its backlog have been written off.
                del state.past[hello.probe]
                why = f"probe {probe.name} was taken for dead, and came back"
                self.flow.add_blind_span(probe.horizon, now + ALLOWANCE, why)
            state.live[hello.probe] = probe
        assert probe is not None
        if forgotten or hello.acked > probe.seq:
            probe.seq = hello.acked
            why = "earlier evidence went to a daemon whose state is gone"
            self.flow.add_blind_span(-math.inf, now + ALLOWANCE, why, startup=True)
        probe.heard = now
        return probe

    def _welcome(self, newcomer: KnownProbe) -> None:
        state = self.state
        if state.complete:
            state.vacated = max(0, state.vacated - 1)
        else:
            state.born = max(state.born, newcomer.horizon)

    def beat(self, probe: KnownProbe, seq: int, until: float, now: float) -> None:
        probe.heard = now
        if seq == probe.seq:
            probe.horizon = max(probe.horizon, min(until, now))

    def take(self, batch: wire.Batch, now: float) -> str | None:
        """Count a probe's next batch. Returns why some of it was of no use, if so.

        Raises ProtocolError, having changed nothing, if the batch is not valid.
        """
        probe = self.state.live[batch.probe]
        error = None
        if batch.stamp == self.stamp:
            error = self._count(batch, now)
        elif batch.records or batch.retracted or batch.windows or batch.folds:
            error = (
                "some messages were read before the flow's frames, topics or canonical was known"
            )
        if error is not None:
            self.add_blind_span(min(batch.since, now), now + ALLOWANCE, error)
        probe.seq = batch.seq
        self.beat(probe, batch.seq, batch.until, now)
        if batch.goodbye:
            probe.said_goodbye = True
            self.state.vacated += 1
            self._retire(batch.probe)
        return error

    def _count(self, batch: wire.Batch, now: float) -> str | None:
        lanes, unpack = 1 + len(self.rules.filters), self._unpack
        try:
            if len(batch.windows) not in (0, lanes) or len(batch.folds) not in (0, lanes):
                raise ValueError(f"this point has {lanes} lanes")
            records, retracted = self._lanes(batch.records), self._lanes(batch.retracted)
            folds = [(unpack(added), unpack(taken)) for added, taken in batch.folds]
            windows = [
                [(label, unpack(change, taken), taken) for label, change, taken in changes]
                for changes in batch.windows
            ]
        except ValueError as error:
            raise wire.ProtocolError(f"a batch is not valid: {error}") from None
        parts = [part for fold in folds for part in fold]
        parts += [change for changes in windows for _, change, _ in changes]
        claimed = self.state.claimed + sum(part.magnitude for part in parts)
        claimed += sum(taken for changes in windows for _, _, taken in changes)
        if claimed > MAX_CLAIMED:
            raise wire.ProtocolError("a batch is not valid: its counts are out of range")
        self.state.claimed = claimed
        if records:
            if self.state.speaker != batch.probe and self.state.speaker in self.state.live:
                self.forget_order()
            self.state.speaker = batch.probe
        for ledger, side, lane in self.feeds:
            if isinstance(ledger, Ledger):
                if records:
                    ledger.add(side, records[lane], now, batch.since)
                if retracted:
                    ledger.retract(side, retracted[lane], now)
            elif windows:
                ledger.add(side, windows[lane], (batch.probe, batch.seq), now, batch.since)
            if folds:
                ledger.add_fold(side, *folds[lane], now, batch.since)
        if self.flow.settings.windowed and (records or retracted):
            return "the flow is windowed, but a probe recorded without a window; pass window="
        if windows and not self.flow.settings.windowed:
            return (
                "a probe recorded with a window, but the flow is not windowed; set windowed = true"
            )
        return None

    def _unpack(self, packed: bytes, retracted: int = 0) -> Fingerprint:
        fingerprint = Fingerprint.from_bytes(self.flow.key, packed)
        if fingerprint.count + retracted < 0:  # totals never fall
            raise ValueError("a fingerprint's count is out of range")
        return fingerprint

    def _lanes(self, records: wire.Records | None) -> list[Evidence]:
        if records is None:
            return []
        if len(records.picks) != len(self.rules.filters):
            raise ValueError(f"this point has {len(self.rules.filters)} filters")
        self.flow.key.field.check(records.residues)
        evidence = Evidence(records.residues, records.sizes, records.ids)
        return [evidence, *map(evidence.select, records.picks)]

    def _retire(self, identity: bytes) -> None:
        past = self.state.past
        past[identity] = self.state.live.pop(identity)
        if len(past) > MAX_PAST:
            del past[next(iter(past))]

    def tick(self, now: float, timeout: float, needed: bool) -> bool:
        """One tick. `needed` says that the flow has had traffic. True if a probe died."""
        state = self.state
        dead = {key: probe for key, probe in state.live.items() if now - probe.heard > timeout}
        for identity, probe in dead.items():
            self._retire(identity)
            self.add_blind_span(probe.horizon, now + ALLOWANCE, f"probe {probe.name} went silent")
            self.flow.actions.append(Notice("probe_lost", self.place, {"probe": probe.name}))
        present, sources = len(state.live) + state.vacated, self.settings.sources
        if not state.complete:
            if needed and state.needed is None:
                state.needed = now
            if present < sources:
                self.advance(-math.inf, f"{present} of {sources} probes have connected")
                return bool(dead)
            state.complete = True
            # Probes that start together are given the benefit of their first moments. One that
            # came long after the traffic was probably added to a running application.
            if state.needed is not None and state.born - state.needed > timeout:
                self.add_blind_span(
                    -math.inf, now + ALLOWANCE, "there was no probe yet", startup=True
                )
        # Once a place is filled again, an earlier goodbye no longer vouches for it.
        state.vacated = min(state.vacated, max(0, sources - len(state.live)))
        if present < sources:
            self.open_blind_span(now, f"{present} of {sources} probes are left")
        else:
            self.close_blind_span(now + ALLOWANCE)
        horizon = min((probe.horizon for probe in state.live.values()), default=now - ALLOWANCE)
        self.advance(horizon if now >= self._grace_until else -math.inf)
        return bool(dead)
