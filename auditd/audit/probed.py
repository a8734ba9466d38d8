"""A point that is fed by probes: who they are, what each has sent, and whether any is missing.

Probes keep their evidence until it is stored, so a silent one only holds the horizon back. Past the
timeout it is taken for dead, which makes a blind span. If it comes back, so does its evidence, and
the span is retracted.
"""

import math
from collections import deque
from operator import attrgetter
from typing import NamedTuple

from msgspec import Struct, field

from auditd.audit.actions import Notice
from auditd.audit.batches import Contents, unpack_batch
from auditd.audit.history import Event
from auditd.audit.point import Feed, FlowParts, Point, blind_span
from auditd.audit.speakers import Speakers, Speech
from auditd.config import ORIGIN
from auditd.kernel.table.records import When
from auditd.ledger import RECEIVED, Ledger, WindowLedger
from auditd.ledger.coverage import ALLOWANCE, Span
from auditd.protocol import wire
from auditd.protocol.rules import Rules

# Live probes at one point, and past ones that are remembered so that a late batch counts once.
MAX_LIVE = 10_000
MAX_PAST = 10_000
# After a start or a stall, probes that the daemon has never met need this long to reach it.
GRACE = 1.5
# A fingerprint can claim any count. This is centuries of traffic, and overflows no total.
MAX_CLAIMED = 2**58
# Rules from before reloads, under which a probe that was cut off may have made its batches.
MAX_RULES = 8
# A probe reads its clock just before it takes the last message of a batch.
_HELD_MARGIN = 0.1

# Stands for a probe, in the span before the first ones.
_NO_PROBE = b""
_OTHER_RULES = "some messages were read before the flow's frames, topics or canonical was known"
STATE_GONE = "evidence went to a daemon whose state is gone, or was rolled back"


class KnownProbe(Struct):
    name: str
    seq: int  # of its last batch
    born: float  # no later than it was made
    heard: float
    # It has promised that all before this time is in its batches so far.
    promised: float = -math.inf
    said_goodbye: bool = False
    # The lowest and the highest label of its windows.
    labels: tuple[int, int] | None = None
    died: bool = False
    born_by: float = math.inf  # no earlier than it was made

    @property
    def horizon(self) -> float:
        return max(self.born, self.promised)


class ProbedState(Struct):
    live: dict[bytes, KnownProbe] = {}
    past: dict[bytes, KnownProbe] = {}
    # Places that were left with a goodbye and have not been filled. Nothing passes there unseen.
    vacated: int = 0
    # It has had all of its sources.
    complete: bool = False
    # When another point of the flow first had evidence, while this one was not complete.
    needed: float | None = None
    # Of its oldest probes, as many as it has sources: between which times each was made.
    births: list[tuple[float, float]] = []
    speakers: Speakers = field(default_factory=Speakers)
    # The messages that its fingerprints have stood for, in all.
    claimed: int = 0
    rules: list[Rules] = []  # oldest first


class _Absence(NamedTuple):
    """The daemon was not listening from `start` until `end`."""

    start: float
    end: float


class ProbedPoint(Point):
    def __init__(self, flow: FlowParts, name: str) -> None:
        super().__init__(flow, name)
        self.stamp = self.rules.stamp
        self._absences: deque[_Absence] = deque()
        # No question will come about windows whose evidence had arrived by this time.
        self.settled = -math.inf
        self._began = True  # the ledgers know of `births`
        self.adopt(ProbedState())

    def adopt(self, state: ProbedState) -> None:
        self.state = state
        earlier = [rules for rules in state.rules if rules.stamp != self.stamp]
        state.rules = [*earlier[1 - MAX_RULES :], self.rules]
        # A batch is of use if its residues are made as they are now. The defaults have no stamp.
        self._usable = {
            rules.stamp: rules for rules in (Rules(), *state.rules) if rules.reads_like(self.rules)
        }

    def recall(self, earlier: ProbedState) -> None:
        """The point is back after its removal. It waits for none of its probes, but knows them."""
        past = dict([*(earlier.past | earlier.live).items()][-MAX_PAST:])
        self.adopt(ProbedState(past=past, claimed=earlier.claimed, rules=earlier.rules))

    def excuse_silence(self, start: float, now: float, *, stalled: bool = True) -> None:
        """The daemon was not listening since `start`, so no probe is to blame for that."""
        if stalled and self._absences and self._absences[-1].end >= start:
            self._absences[-1] = self._absences[-1]._replace(end=now)
        elif stalled:
            self._absences.append(_Absence(start, now))
        for probe in self.state.live.values():
            probe.heard = min(now, probe.heard + now - start)

    def resume(self, stored_until: float, now: float) -> None:
        """The daemon has started, so each probe has the whole timeout to be back."""
        self.excuse_silence(stored_until, now)
        for probe in self.state.live.values():
            probe.heard = now

    def _listened_until(self, now: float) -> float:
        """Any probe that was made by this time, and can reach the daemon, has done so."""
        while self._absences and now >= self._absences[0].end + GRACE:
            self._absences.popleft()
        return self._absences[0].start if self._absences else now

    def join(self, hello: wire.Hello, now: float, listened: float) -> KnownProbe:
        """`listened` is a time before the hello left, unless the network was slow."""
        state = self.state
        probe = state.live.get(hello.probe) or state.past.get(hello.probe)
        forgotten = probe is None and hello.welcomed
        if probe is not None and probe.said_goodbye:
            return probe  # it missed the last acknowledgement
        if hello.probe not in state.live:
            if len(state.live) >= MAX_LIVE:
                raise wire.ProtocolError(f"a point has at most {MAX_LIVE} probes")
            if probe is None:
                sent = max(self.flow.state.started, min(listened, self._listened_until(now)))
                probe = KnownProbe(hello.name, 0, min(now, sent) - hello.age, now)
                probe.born_by = now - hello.age
                state.vacated = max(0, state.vacated - state.complete)
                self._note_birth((probe.born, probe.born_by))
            else:
                del state.past[hello.probe]
                if not state.complete:
                    self._note_birth((probe.born, now - hello.age))
                for coverage in self.coverage():
                    coverage.retract_blind_spans(hello.probe)
            state.live[hello.probe] = probe
            self._go_back_to(probe.horizon)
            self.note(Event("probe_joined", now, now, probe=probe.name))
        assert probe is not None
        if forgotten or hello.acked > probe.seq:
            probe.seq = hello.acked
            self._lose_state(probe, now)
        probe.heard = now
        return probe

    def _go_back_to(self, horizon: float) -> None:
        """A probe has turned up, which may have evidence of a time that was taken for complete."""
        for feed in self.feeds:
            if horizon < feed.coverage.horizon:
                feed.coverage.horizon = horizon
                if isinstance(feed.ledger, Ledger):
                    feed.ledger.doubt_order_since(horizon)

    def _note_birth(self, birth: tuple[float, float]) -> None:
        state = self.state
        if not state.complete or any(birth < other for other in state.births):
            state.births = sorted([*state.births, birth])[: self.settings.sources]
            self._began = False

    def _lose_state(self, probe: KnownProbe, now: float) -> None:
        # With the state went the list of probes, so nobody can say who else was there until now.
        start, end = (
            min(self.flow.state.resumed, probe.horizon),
            self.flow.state.started + ALLOWANCE,
        )
        for coverage in self.flow.coverage():
            coverage.add_blind_span(blind_span(start, end, STATE_GONE, now))

    def beat(self, probe: KnownProbe, seq: int, until: float, now: float) -> None:
        probe.heard = now
        if seq == probe.seq:
            probe.promised = max(probe.promised, min(until, now))

    def take(self, batch: wire.Batch, now: float) -> str | None:
        """Count a probe's next batch. Returns why some of it was of no use, if so.

        Raises ProtocolError, having changed nothing, if the batch is not valid.
        """
        probe = self.state.live[batch.probe]
        earliest = min(now, max(batch.since, probe.promised))
        when = When(now, earliest, max(earliest, min(now, now - batch.held + _HELD_MARGIN)))
        error = None
        if batch.gap is not None:
            self._note_gap(batch, probe, when)
        elif (rules := self._usable.get(batch.stamp)) is not None:
            contents = unpack_batch(batch, rules, self.flow.key, probe.name)
            if self.state.claimed + contents.claimed > MAX_CLAIMED:
                raise wire.ProtocolError("a batch is not valid: its counts are out of range")
            self.state.claimed += contents.claimed
            error = self._count(batch, contents, rules, when)
        elif batch.has_evidence:
            error = _OTHER_RULES
            self.add_blind_span(when.earliest, when.latest + ALLOWANCE, error, now)
        probe.seq = batch.seq
        self.beat(probe, batch.seq, batch.until, now)
        if batch.in_hand:
            self._excuse_sends_in_hand(probe, when)
        if batch.died:
            probe.died = True
            # A forwarder that was away can only say between which times.
            first = when.earliest if when.latest - when.earliest > ALLOWANCE else when.latest
            self.note(Event("probe_died", first, when.latest, probe=probe.name))
        if batch.goodbye:
            probe.said_goodbye = True
            self.state.vacated += 1
            self._retire(batch.probe)
            if not probe.died:
                self.note(Event("probe_left", when.latest, when.latest, probe=probe.name))
        return error

    def _note_gap(self, batch: wire.Batch, probe: KnownProbe, when: When) -> None:
        assert batch.gap is not None
        self.note(Event("spool_failed", when.earliest, when.latest, None, probe.name, batch.gap))
        span = when.earliest, when.latest + ALLOWANCE, self.explain(batch.gap), when.time
        for coverage in self.coverage():
            coverage.extend_blind_span(blind_span(*span))

    def _excuse_sends_in_hand(self, probe: KnownProbe, when: When) -> None:
        """A receipt that was in hand never reached the application, so only sends are excused."""
        why = self.explain(f"probe {probe.name} ended while other threads were recording")
        for feed in self.feeds:
            if feed.side is not RECEIVED:
                span = Span(
                    when.earliest, when.time, why, when.time, forgiven=True, affects_overall=False
                )
                feed.coverage.add_blind_span(span)

    def _count(self, batch: wire.Batch, contents: Contents, rules: Rules, when: When) -> str | None:
        probe, error, in_turn = self.state.live[batch.probe], None, True
        if batch.records is not None and self.flow.settings.ordered:
            speech = Speech(
                batch.probe, probe.name, batch.stamp, batch.records, *when, probe.born_by
            )
            in_turn = self.state.speakers.goes_on(speech)
        if labels := [change.label for changes in batch.windows[:1] for change in changes]:
            labels += probe.labels or ()
            probe.labels = min(labels), max(labels)
        for feed in self.feeds:
            if (lane := feed.lane(rules)) is not None:
                if contents.records and isinstance(feed.ledger, Ledger):
                    feed.ledger.add(feed.side, contents.records[lane], when, in_turn=in_turn)
                self._feed(feed, lane, batch, contents, when)
            elif batch.has_evidence and not feed.coverage.extend_start(
                probe.born, when.latest + ALLOWANCE, when.time
            ):
                error, end = _OTHER_RULES, when.latest + ALLOWANCE
                span = blind_span(when.earliest, end, self.explain(error), when.time)
                feed.coverage.add_blind_span(span)
        if self.flow.settings.windowed and (contents.records or contents.retracted):
            error = "the flow is windowed, but a probe recorded without a window; pass window="
        elif contents.windows and not self.flow.settings.windowed:
            error = (
                "a probe recorded with a window, but the flow is not windowed; set windowed = true"
            )
        else:
            return error
        self.add_blind_span(when.earliest, when.latest + ALLOWANCE, error, when.time)
        return error

    def _feed(
        self, feed: Feed, lane: int, batch: wire.Batch, contents: Contents, when: When
    ) -> None:
        """Give a ledger all of a batch but its records."""
        ledger, side = feed.ledger, feed.side
        if isinstance(ledger, Ledger):
            if contents.retracted:
                ledger.retract(side, contents.retracted[lane], when)
            if contents.unconfirmed:
                ledger.add_unconfirmed(side, contents.unconfirmed[lane], when)
        elif contents.windows:
            unconfirmed = contents.unconfirmed[lane].residues if contents.unconfirmed else b""
            ledger.add(side, contents.windows[lane], (batch.probe, batch.seq), when, unconfirmed)
        if contents.discarded:
            # They are listed once: at this point, or at those after it if this is the origin.
            listed = side is RECEIVED or self.name == ORIGIN
            evidence, reasons = contents.discarded[lane]
            ledger.discard(evidence, reasons if listed else None, when)
        if batch.discards_skipped:
            ledger.forget_discards(when)
        if contents.folds:
            ledger.add_fold(side, *contents.folds[lane], when)

    def _retire(self, identity: bytes) -> None:
        past = self.state.past
        past[identity] = self.state.live.pop(identity)
        if len(past) > MAX_PAST:
            del past[next(iter(past))]

    def tick(self, now: float, timeout: float, needed: bool) -> bool:
        """`needed` says that the flow has had traffic. True if a probe died."""
        state = self.state
        dead = {key: probe for key, probe in state.live.items() if now - probe.heard > timeout}
        for identity in dead:
            self._retire(identity)
        present, sources = len(state.live) + state.vacated, self.settings.sources
        left = f"{present} of {sources} probes are left"
        for identity, probe in dead.items():
            why = f"probe {probe.name} went silent" + f", and {left}" * (present < sources)
            self.add_blind_span(probe.horizon, math.inf, why, now, identity)
            self.note(Event("probe_lost", probe.horizon, now, probe=probe.name))
            self.flow.actions.append(Notice("probe_lost", self.place | {"probe": probe.name}))
        if not state.complete:
            if needed and state.needed is None:
                state.needed = now
            if present < sources:
                self._start_deadlines(math.inf)
                self.advance(
                    -math.inf, f"{present} of {sources} probes have connected", incomplete=True
                )
                return bool(dead)
            state.complete, self._began = True, False
        if not self._began:
            self._begin(now, timeout)
        # Once a place is filled again, an earlier goodbye no longer vouches for it.
        state.vacated = min(state.vacated, max(0, sources - len(state.live)))
        if present >= sources:
            self.close_blind_spans(now)
        else:
            for coverage in self.coverage():
                if not coverage.open_spans:
                    coverage.add_blind_span(blind_span(now, math.inf, self.explain(left), now))
        self._advance(now)
        return bool(dead)

    def _begin(self, now: float, timeout: float) -> None:
        """The point has had all of its sources, or has turned out to have had them earlier."""
        self._began, needed = True, self.state.needed
        earliest, born = max(self.state.births, default=(-math.inf, -math.inf))
        self._start_deadlines(born)
        for coverage in self.coverage():
            coverage.retract_blind_spans(_NO_PROBE)
        # Probes that start together are given the benefit of their first moments. One that came
        # long after the traffic was probably added to a running application.
        if needed is not None and earliest - needed > timeout:
            self.add_blind_span(
                -math.inf, born + ALLOWANCE, "there was no probe yet", now, _NO_PROBE
            )

    def _start_deadlines(self, time: float) -> None:
        for feed in self.feeds:
            if feed.side is RECEIVED:
                feed.coverage.start_deadlines(time)

    def _advance(self, now: float) -> None:
        slowest = min(self.state.live.values(), key=attrgetter("horizon"), default=None)
        listened = self._listened_until(now)
        if slowest is not None and slowest.horizon <= listened:
            horizon, awaited = slowest.horizon, f"waiting for probe {slowest.name}"
        else:
            # The next probe may have been made, and be on its way.
            horizon = listened if slowest else min(listened, now - ALLOWANCE)
            awaited = "waiting a moment for probes that it has yet to meet"
        if self.state.speakers.waiting:
            self._put_in_order(horizon, now)
        self.advance(min(horizon, self.state.speakers.horizon), awaited)

    def _put_in_order(self, horizon: float, now: float) -> None:
        """Have the order checked of the records that have waited for their turn."""
        for speech, follows in self.state.speakers.take_due(horizon, now, self.state.live):
            if not follows:
                self.forget_order()
            if (rules := self._usable.get(speech.stamp)) is None:
                continue  # a reload has changed how messages are read, which is a blind span
            batch = wire.Batch(speech.probe, 0, 0.0, 0.0, speech.stamp, records=speech.records)
            records = unpack_batch(batch, rules, self.flow.key, speech.source).records
            when = When(now, speech.earliest, speech.latest)
            for feed in self.feeds:
                if (lane := feed.lane(rules)) is not None and isinstance(feed.ledger, Ledger):
                    feed.ledger.add_to_order(feed.side, records[lane], when)

    def note_settled(self, now: float) -> None:
        """Call it with a checkpoint, as a daemon that restarts asks again from there."""
        ledgers = [feed.ledger for feed in self.feeds if isinstance(feed.ledger, WindowLedger)]
        oldest = min([now, *(ledger.oldest_arrival() for ledger in ledgers)])
        # The first copy of a duplicate may be in a window that balanced a deadline earlier.
        self.settled = oldest - self.flow.settings.deadline - self.flow.settings.usual_wait

    def may_have_had(self, label: int) -> bool:
        """Whether a probe that can no longer be asked may have had messages of a window."""
        ranges = (probe.labels for probe in self.state.past.values())
        return any(labels is not None and labels[0] <= label <= labels[1] for labels in ranges)
