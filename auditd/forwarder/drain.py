"""Turns a ring into batches, in such a way that a forwarder can be killed at any moment.

Each step goes in this order:

1. Read entries, and seal them into batches.
2. Store the batches, with the position, in the evidence file.
3. Move the ring's tail, which lets the writer use the room again.
4. Only now may the batches be sent.

So a successor sends the same batches under the same numbers. If the evidence file is behind the
tail or the daemon, it has been lost or could not be written, and that is a gap.

A busy ring is read many times a second, but a windowed flow's traffic must not grow with its rate.
So its draft stays open from step to step. Each step stores it, and a successor seals it as it is.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from itertools import islice, takewhile

from auditd.fingerprint import Fingerprint, Key
from auditd.forwarder.askable import Askable
from auditd.forwarder.cursor import COARSE, SECOND, Cursor, Skips, Stretch
from auditd.forwarder.evidence import FORMAT, EvidenceFile, Progress, Step
from auditd.kernel.ring.entries import HEAD
from auditd.probe.batches import Batches, slice_seconds
from auditd.probe.recent import EVERYTHING, Recent
from auditd.probe.spool.overflow import box_rules
from auditd.probe.spool.reader import RingFile
from auditd.protocol import spool, wire
from auditd.protocol.rules import Rules
from auditd.protocol.spool import Control, Header, Unreadable

# As a probe has by default: bytes for evidence that waits, and for the names of windows.
EVIDENCE_ROOM = 32 << 20
NAMES_ROOM = 64 << 20
# Batches that wait for the daemon. Past this, the ring is left to fill.
MAX_WAITING = 50_000
# A draft that stays open is stored again at each step, so it must be small: 80 windows.
_MAX_OPEN_WEIGHT = 16_000
_HIDDEN = "lacks the messages of a socket that is inside zmq_proxy, or cannot be followed"
_LOST_PLACE = "has lost its evidence file, or that could not be written"


class News(IntEnum):
    NONE = 0
    SOME = 1
    URGENT = 2


class Drain(Batches):
    def __init__(
        self,
        ring: RingFile,
        evidence: EvidenceFile,
        identity: bytes,
        header: Header,
        key: Key,
        complain: Callable[[str, bool], None],
    ) -> None:
        """`complain` is told of each problem, and whether the daemon will hear of it."""
        self._names = min(spool.MAX_RING, header.names or NAMES_ROOM)
        limit = min(spool.MAX_RING, header.evidence or EVIDENCE_ROOM)
        super().__init__(identity, key, header.born / SECOND, limit=limit, ring=self._names)
        self.state = Progress(Fingerprint(key).tag(), Cursor())
        self.gone = False  # its writer is
        self._ring, self._evidence, self._complain = ring, evidence, complain
        self._subject = f"the ring of {header.name}" if header.name else "a ring"
        self.askable = Askable()
        self._welcome: wire.Welcome | None = None
        self._checked = False  # the header is good
        self._behind = False  # the last step left entries
        self._stepped, self._peeked = -math.inf, b""
        self._saved = 0  # the last batch that is in the file
        self._saved_runs = 0  # of all that have been added to `_recent`
        self._unsaved = False
        # The evidence file has all that has been read, so a successor would lose nothing.
        self.resumable = True
        # The writer's flush that is being served, and the batch that completes it.
        self._flush = 0
        self._flush_seq: int | None = None
        self._problem: str | None = None

    def restore(self, now: float) -> None:
        """Go on from where an earlier forwarder was."""
        key, draft = self.state.key, None
        for step in self._evidence.load():
            self.state, draft = step.progress, step.draft
            self.sealed.extend(step.batches)
            for run in step.runs:
                self._recent.add(run)
        state, self._saved_runs = self.state, self._recent.added
        if draft is not None:
            self.sealed.append(draft)
            state.seq += 1
        self._recent.lacks = self._recent.lacks.merged(state.lacks)
        self._weight = sum(sealed.weight for sealed in self.sealed)
        super().acknowledge(state.acked)
        self.seq = self._saved = state.seq
        self.acked, self.goodbye = state.acked, state.goodbye
        self._collected = min(now, self.born if state.until is None else state.until)
        if state.rules is not None:
            self._rules, self._stamp = state.rules
        self._seal()
        if state.key != key:  # a daemon without state or key files draws one at each start
            useless = [sealed.since for sealed in self.sealed if sealed.batch.has_evidence]
            state.key, state.cursor.fold, self._collected = (
                key,
                None,
                min([self._collected, *useless]),
            )
            self._start_again(self.acked)
            if useless:
                self._lose("was read with another key", self._collected, now)
        position, noticed = self._ring.progress()
        if position > state.cursor.position or noticed > state.cursor.noticed:
            state.cursor.skip_damage(position)
            state.cursor.noticed = noticed
            self._lose(_LOST_PLACE, self._collected, now)
        self.askable.add(self._recent.runs)

    def _start_again(self, seq: int) -> None:
        """Drop the batches, and number the next after this."""
        state = self.state
        self.sealed.clear()
        self.seq = self.acked = self._saved = state.cleared = seq
        self._weight, self._recent, self.askable = 0, Recent(self._names), Askable()
        self._recent.lacks, self.goodbye, state.ended = EVERYTHING._replace(seq=seq), None, None
        self._saved_runs = 0
        self._evidence.close()
        self._seal()

    # The daemon's replies

    def learn(self, rules: Rules, stamp: str) -> None:
        super().learn(rules, stamp)
        if self.state.rules != (rules, stamp):
            self.state.rules, self._unsaved = (rules, stamp), True
        self._ring.write(spool.RULES.offset, box_rules(rules, stamp))

    def meet(self, welcome: wire.Welcome, now: float) -> None:
        if welcome.acked > self.state.cleared:
            unsent = [sealed for sealed in self.sealed if sealed.batch.seq > self.state.cleared]
            collected, self._collected = self._collected, self.born
            self._start_again(welcome.acked)
            self._lose(_LOST_PLACE, self.born, now)
            for batch, since, latest, until, weight in unsent:
                batch.seq, batch.goodbye, self._collected = self.seq + 1, False, until
                self._keep(batch, since, latest, weight)
            self._collected, self._recent.lacks = collected, EVERYTHING._replace(seq=self.seq)
            self._seal()
        self._welcome, self.state.welcomed, self._unsaved = welcome, True, True
        self.learn(welcome.rules, welcome.stamp)
        self._commit()

    def note_ack(self, ack: wire.Ack) -> None:
        self.askable.note_ack(ack)
        self.state.spoilt |= ack.error is not None

    @property
    def delivered(self) -> bool:
        """The daemon has the last of it."""
        return self.state.ended is not None and self.acked >= self.state.ended

    @property
    def finished(self) -> bool:
        """And will ask nothing more."""
        return self.state.ended is not None and not self.askable.runs

    def finished_flush(self) -> int | None:
        """The number of a flush whose evidence the daemon now has. Each is given once."""
        if self._flush_seq is None or self.acked < self._flush_seq or self._welcome is None:
            return None
        self._flush_seq = None
        return self._flush

    # Reading

    def news(self) -> News:
        """It costs one system call."""
        state = self.state
        if state.ended is not None or state.rules is None or len(self.sealed) >= MAX_WAITING:
            return News.NONE
        if self._behind or self.gone:
            return News.URGENT
        try:
            peeked = self._ring.peek()
        except Unreadable:
            return News.NONE
        if peeked == self._peeked or self._problem is not None:
            return News.NONE
        unread = int.from_bytes(peeked[:8], "little") - state.cursor.position
        flush = int.from_bytes(peeked[spool.FLUSHES - HEAD :], "little")
        urgent = 4 * unread > self._ring.capacity or (
            flush != self._flush and self._flush_seq is None
        )
        return News.URGENT if urgent else News.SOME

    def mark(self, now: float, *, closing: bool = False) -> None:
        if now - self._stepped >= slice_seconds(len(self.sealed)):
            self.seal(now)

    def make_room(self, now: float) -> None:
        self._read(now)
        if not self._by_window or self._draft.weight > _MAX_OPEN_WEIGHT:
            self._seal()
        self._commit()

    def seal(self, now: float, *, goodbye: bool = False) -> None:
        self._read(now)
        self._seal()
        if goodbye:
            self._say_goodbye()
        self._commit()

    @property
    def _by_window(self) -> bool:
        """And with a daemon that keeps up, so that the session seals a batch at each beat."""
        return self._rules.windowed and self._welcome is not None and len(self.sealed) < 2

    def _read(self, now: float) -> None:
        """`now` was read before this call, and after `gone` was set."""
        self._stepped = now
        if self.state.ended is not None:
            self._collected = now
        elif self.state.rules is not None and len(self.sealed) < MAX_WAITING:
            self._step(now)

    def _step(self, now: float) -> None:
        cursor, control, self._behind = self.state.cursor, None, False
        try:
            if not self._checked:
                self._checked = bool(self._ring.header())
            self._peeked, control = self._ring.peek(), self._ring.control()
            if self.gone:
                control = control._replace(head=cursor.last_head(self._ring, control.head))
            if skips := cursor.skips(self._ring, control, self._key):
                self._take_skips(skips, now)
            if control.hidden:
                self._lose(_HIDDEN, self._collected, now)
            position = cursor.position
            for stretch in cursor.stretches(self._ring, control.head, self._span):
                self._take(stretch, control, now)
            self._unsaved |= cursor.position != position
            self._behind = cursor.position != control.head
            if not control.hidden and (skips is None or skips.fold):
                self._problem = None
        except Unreadable as problem:
            self._lose(str(problem), self._collected, now)
            if control is not None:
                cursor.skip_damage(control.head)
        if self._behind:
            return
        if cursor.sends:  # a signal may have cost a writer that lives a send's outcome
            self._take_unconfirmed(None if self.gone else now - self._patience, now)
        if self.gone:
            self._end(control, now)
        self._promise(now, None if self.gone else control, now)
        if control is not None and control.flushes != self._flush:
            self._seal()
            if self._flush_seq is None:
                self._flush, self._flush_seq = control.flushes, self.seq
            else:
                self._peeked = b""

    def _span(self) -> float:
        if self._by_window and self._welcome is not None:
            return self._welcome.beat + slice_seconds(0)
        return slice_seconds(len(self.sealed))

    def _take(self, stretch: Stretch, control: Control, now: float) -> None:
        latest = min(now, stretch.latest)
        if self._draft.since is not None and latest - self._draft.since > self._span() + COARSE:
            self._seal()
        if stretch.entries:
            self._latest = latest
            self._add(stretch.entries, max(self._collected, min(now, stretch.since)))
        self._promise(latest - COARSE, control, now)

    def _promise(self, until: float, control: Control | None, now: float) -> None:
        """A stalled writer may have sent a message that it has yet to record, or to confirm."""
        if control is not None:
            stalled = min(self.state.cursor.in_hand_since(), control.pulse / SECOND or math.inf)
            until = min(until, max(stalled, now - self._patience))
        self._collected = max(self._collected, until)

    @property
    def _patience(self) -> float:
        return math.inf if self._welcome is None else self._welcome.timeout

    def _take_unconfirmed(self, before: float | None, now: float) -> None:
        if unconfirmed := self.state.cursor.take_open_sends(before):
            self._seal()
            self._latest = now
            self._add(unconfirmed, self._collected)

    def _take_skips(self, skips: Skips, now: float) -> None:
        since = max(self._collected, min(now, skips.since))
        latest = min(now, skips.latest) if skips.latest >= skips.since else now
        if skips.fold is None:
            self._lose(
                "skipped messages: it was full, or had to be made again", since, latest
            ).skipped = skips.messages
        else:
            batch = self._announce(since, latest)
            batch.stamp, batch.folds, self.folded = skips.fold.stamp, skips.fold.lanes, True

    def _lose(self, problem: str, since: float, latest: float) -> wire.Batch:
        reason = f"{self._subject} {problem}"
        if reason != self._problem:
            self._complain(reason, True)
        self._problem, self.state.spoilt = reason, True
        return self._report_gap(reason, since, latest)

    def _end(self, control: Control | None, now: float) -> None:
        batch = self._announce(self._collected, now)
        batch.died = control is not None and not control.leaving
        batch.in_hand = control is not None and control.leaving == spool.LEFT_IN_HAND
        self.state.ended = batch.seq

    # Storing

    def save(self) -> bool:
        """Store how far the daemon has got, too. Returns whether the ring can be closed safely."""
        self._unsaved = True
        self._commit()
        return self.resumable

    def _commit(self) -> None:
        if self.seq == self._saved and not self._unsaved:
            return
        state = self.state
        runs = [*islice(reversed(self._recent.runs), self._recent.added - self._saved_runs)][::-1]
        draft = self._as_sealed()
        self.askable.add(runs, self._recent.lacks.seq)
        state.seq, state.acked, state.goodbye = self.seq, self.acked, self.goodbye
        state.until, state.lacks = self._collected, self._recent.lacks
        state.cleared = state.cleared if self._welcome is None else self.seq
        try:
            if self._evidence.takes_changes:
                new = takewhile(
                    lambda sealed: sealed.batch.seq > self._saved, reversed(self.sealed)
                )
                self._evidence.append(Step(FORMAT, state, [*new][::-1], runs, draft))
            else:
                state.lacks = state.lacks.merged(self.askable.lacks)
                runs = [*self.askable.runs]
                self._evidence.replace(Step(FORMAT, state, [*self.sealed], runs, draft))
            self.resumable = True
        except OSError as error:
            self.resumable = False
            harm = "if the forwarder is killed now, some messages will be unverified"
            self._complain(f"evidence cannot be stored: {error.strerror}; {harm}", False)
        self._saved, self._saved_runs, self._unsaved = self.seq, self._recent.added, False
        self._ring.advance(state.cursor.position, state.cursor.noticed)
        if state.ended is not None:
            self._ring.drop_entries()
