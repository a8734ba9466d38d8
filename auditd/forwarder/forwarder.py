"""Reads a folder's rings, and speaks the probe protocol for each. It has no socket or clock.

Events go in, each with the time of CLOCK_MONOTONIC, and actions come out.
"""

import math
import os
from collections.abc import Collection
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeAlias

from auditd.fingerprint import Key
from auditd.forwarder.drain import News
from auditd.forwarder.folder import Folder, Trouble
from auditd.forwarder.source import RingSource, Source, StandIn
from auditd.forwarder.turns import Turns, Waiting
from auditd.probe.limits import room_for
from auditd.probe.session import Redial, Warn
from auditd.protocol import spool, wire
from auditd.protocol.spool import Place, Unreadable

# Rings that are read at once. More take turns.
MAX_RINGS = 1_000
# Seconds between ticks: while replies are awaited, while there is traffic, and at rest.
_AWAITING, _BUSY, _IDLE = 0.002, 0.01, 0.025
# Where there are many rings, the quiet ones are looked at less often: this long for each, at most.
_REST_FOR_EACH, _LONGEST_REST = 0.001, 0.1
# The rules that earlier rings were given may have been changed by a reload since.
_OWN_RULES_WAIT = 0.25
_SCAN_PERIOD = 0.05
# Rings that one tick opens or reads in a hurry, so that the caller gets its turn.
_MAX_OPENED, _MAX_URGENT = 50, 4
# A ring that the daemon refuses is kept this long after its writer, in case a reload admits it.
KEPT_REFUSED = 60.0
_DELETED = "a ring was deleted while it waited for its turn to be read"


class Dial(NamedTuple):
    source: Source


class HangUp(NamedTuple):
    source: Source


class Send(NamedTuple):
    source: Source
    message: wire.FromProbe


class Problem(NamedTuple):
    reason: str
    place: Place | None = None
    told: bool = False  # the daemon hears of it, or has said it
    event: str = "spool_failed"


Action: TypeAlias = Dial | HangUp | Send | Problem


class Forwarder:
    def __init__(
        self, folder: Folder, key: Key, now: float, files_each: int = 2, daemons: int = 1
    ) -> None:
        """`files_each` is how many open files a ring takes, with its connection."""
        self.folder, self._key, self._files_each = folder, key, files_each
        self._daemons, self.max_rings = daemons, MAX_RINGS
        self.rings: dict[str, RingSource] = {}  # by stem
        # Points that are blind while the folder is in trouble, beside those that have had rings.
        self.expected: Collection[Place] = ()
        self.ending = False  # no more writers are expected
        self._stand_ins: dict[Place, StandIn] = {}
        self._for_deleted: list[StandIn] = []  # they report rings that went unread
        self._welcomes: dict[Place, wire.Welcome] = {}
        self._new: dict[str, float] = {}  # until when each new ring waits for its own welcome
        self._ignored: set[str] = set()
        self._turns = Turns(self.rings)
        self._scanned, self._scan_at = now, -math.inf
        self._trouble: str | None = None
        self._turn = 0
        self._actions: list[Action] = []

    def take_actions(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions

    @property
    def empty(self) -> bool:
        return not (self.rings or self._turns.waiting or self._stand_ins or self._for_deleted)

    @property
    def has_met_all(self) -> bool:
        """Whether the daemon knows of every ring that the last scan found."""
        return not (self._turns.waiting or self._unmet(self._sources()))

    @property
    def has_unreported_gap(self) -> bool:
        return any(not source.session.refused for source in self._for_deleted)

    def report_gap(self, place: Place, reason: str, since: float) -> None:
        """Tell the daemon that rings of a point may have been deleted unread since this time."""
        self._for_deleted.append(StandIn(place, reason, self._key, since, self._daemons))
        self._for_deleted[-1].gaps.over = True

    def _sources(self) -> list[Source]:
        return [*self.rings.values(), *self._stand_ins.values(), *self._for_deleted]

    # Events

    def connected(self, source: Source, now: float) -> None:
        source.session.connected(now)
        self._collect(source, now)

    def disconnected(self, source: Source, now: float, error: Exception | None = None) -> None:
        source.session.disconnected() if error is None else source.session.failed(error)
        self._collect(source, now)

    def unreachable(self, source: Source, now: float) -> None:
        source.session.unreachable()
        self._collect(source, now)

    def receive(self, source: Source, message: wire.FromDaemon, now: float) -> None:
        if isinstance(message, wire.Welcome):
            if message.closed:
                return self._retire(source)
            self._welcomes[source.place], source.due = message, -math.inf
        elif not isinstance(message, wire.Ack):  # more questions will follow
            source.active, source.rests_until = now, now
        source.hear(message, now)
        if source.batches.sealed or source.finished or isinstance(message, wire.Welcome):
            source.idle_until = -math.inf
        self._collect(source, now)
        if isinstance(source, RingSource):  # last, so that a refused writer can read the reason
            source.publish()

    def tick(self, now: float, unix: float) -> float:
        """Returns the time of the next. `unix` dates rings that cannot be read."""
        if now >= self._scan_at:
            self._scan(now, unix)
            self._guess_rules(now)
        sources = self._sources()
        unmet, waiting, keepers = (
            self._unmet(sources),
            self._turns.ceilings(),
            self._turns.keepers(),
        )
        self._turn = (self._turn + _MAX_URGENT) % max(1, len(sources))
        rest = min(_LONGEST_REST, _REST_FOR_EACH * len(sources))
        pause, urgent = _IDLE if unmet or waiting else max(_IDLE, rest), 0
        for source in sources[self._turn :] + sources[: self._turn]:
            if now < source.rests_until and now < source.idle_until:
                continue
            session, news = source.session, source.news(now)
            source.active = now if news else source.active
            if now - source.active > 1:
                source.rests_until = now + rest
            else:
                pause = min(pause, _IDLE)
            if news is News.URGENT:
                if (urgent := urgent + 1) > _MAX_URGENT:
                    pause = 0.0
                    continue
                source.batches.make_room(now)
                pause = min(pause, _AWAITING if source.news(now) is not News.URGENT else 0.0)
            elif news:
                pause = min(pause, _BUSY)
            if source.dial_at is not None:
                if not self._dial(source, now):
                    continue
                if self._daemons > 1:  # a dead one is known at once
                    pause = min(pause, _AWAITING)
            if news is News.URGENT or now >= (source.due if news else source.idle_until):
                place = source.place
                session.ceiling = min(unmet.get(place, math.inf), waiting.get(place, math.inf))
                # Where rings take turns, some are always on their way to the daemon.
                stays = source in keepers if place in waiting else place in unmet
                session.closing = source.finished and not stays
                self._speak(source, now)
            if session.welcome is not None and source.batches.sealed:
                pause = min(pause, _AWAITING)
        return now + pause

    def _speak(self, source: Source, now: float) -> None:
        session = source.session
        source.due = session.tick(now)
        quiet = session.welcome is not None and session.closing == source.finished
        source.idle_until = max(source.due, session.next_beat) if quiet else source.due
        if isinstance(source, RingSource):
            source.publish()
        self._collect(source, now)

    def _dial(self, source: Source, now: float) -> bool:
        assert source.dial_at is not None
        if source.writer_gone and now - source.refused_at > KEPT_REFUSED * (not self.ending):
            self._retire(source)
        elif now >= source.dial_at:
            source.dial_at, source.due, source.idle_until = None, now, now
            source.session.dial(now)
            self._actions.append(Dial(source))
            return True
        return False

    def _collect(self, source: Source, now: float) -> None:
        if source.session.refused:
            source.refused_at = min(source.refused_at, now)
        elif source.session.welcome is not None:
            source.refused_at = math.inf
        for action in source.session.take_actions():
            if isinstance(action, Warn):
                source.tell_writer(action.problem)
                self._actions.append(Problem(action.problem, source.place, True, "probe_warning"))
            elif isinstance(action, Redial):
                source.dial_at, source.session.welcome = now + action.pause, None
                source.idle_until = -math.inf
                self._actions.append(HangUp(source))
            else:
                self._actions.append(Send(source, action))
        if source.session.parted:
            self._retire(source)

    def _retire(self, source: Source) -> None:
        self._actions.append(HangUp(source))
        source.close()
        if self._stand_ins.get(source.place) is source:
            del self._stand_ins[source.place]
        self._for_deleted = [other for other in self._for_deleted if other is not source]
        for stem in [stem for stem, ring in self.rings.items() if ring is source]:
            del self.rings[stem]
            self.folder.remove(stem)
            self._ignored.add(stem)  # in case it cannot be removed

    # No ring may promise what the daemon would take to hold for one that it has yet to meet.

    @staticmethod
    def _unmet(sources: list[Source]) -> dict[Place, float]:
        unmet: dict[Place, float] = {}
        for source in sources:
            if source.session.welcome is None and not source.session.refused:
                unmet[source.place] = min(source.unsent_since, unmet.get(source.place, math.inf))
        return unmet

    # The folder

    def _scan(self, now: float, unix: float) -> None:
        self._scan_at, before = now + _SCAN_PERIOD, self._scanned
        try:
            stems = self.folder.scan(now)
        except Trouble as trouble:
            return self._note_trouble(str(trouble), before)
        self._note_trouble(self.folder.unwritable(), before)
        self._scanned = now
        self._ignored &= stems
        for place, since in self._turns.keep_only(stems).items():
            self.report_gap(place, _DELETED, since)
        most, waiting = min(self.max_rings, room_for(self._files_each)), self._turns.waiting
        new = sorted(stems - self.rings.keys() - waiting.keys() - self._ignored)
        for stem in new:
            if (parts := spool.parse_stem(stem)) is None:
                self._ignore(stem, "is not named like a ring")
            else:
                age = max(0.0, unix - spool.birth_date(parts[1]))
                waiting[stem] = Waiting(parts[0], min(before, now - age))
        if len(self.rings) + len(waiting) > most and any(stem in waiting for stem in new):
            mend = "; raise the limit on open files" * (most < MAX_RINGS)
            crowded = f"there are over {most:,} rings, so they are read in turn, and verdicts wait"
            self._actions.append(Problem(crowded + mend))
        for stem in islice(self._turns.queue(), _MAX_OPENED) if waiting else ():
            if len(self.rings) >= most and not self._make_room(stem, now):
                break
            self._open(stem, now, unix)

    def _make_room(self, stem: str, now: float) -> bool:
        """Close a ring for this one, if it is time to."""
        other = self._turns.to_close(stem, now)
        if other is None or not self.rings[other].drain.save():
            return False
        ring = self.rings.pop(other)
        self._actions.append(HangUp(ring))
        ring.close()
        self._turns.send_back(other, ring)
        return True

    def _open(self, stem: str, now: float, unix: float) -> None:
        waited, parts = self._turns.waiting.pop(stem), spool.parse_stem(stem)
        assert parts is not None
        path, complain = os.path.join(self.folder.path, stem), partial(self._complain, parts[0])
        try:
            ring = RingSource(path, *parts, self._key, now, unix, complain, self._daemons)
        except Unreadable as problem:
            return self._ignore(stem, str(problem))
        self.rings[stem], ring.refused_at = ring, waited.refused_at
        if waited.acknowledged is not None:
            ring.drain.askable.recall(waited.acknowledged)
        self._new[stem] = now + _OWN_RULES_WAIT

    def _guess_rules(self, now: float) -> None:
        """A ring that the daemon has not answered is read as the others of its point were."""
        for stem in [stem for stem, due in self._new.items() if now >= due]:
            del self._new[stem]
            ring = self.rings.get(stem)
            if ring and ring.drain.state.rules is None and ring.place in self._welcomes:
                welcome = self._welcomes[ring.place]
                ring.drain.learn(welcome.rules, welcome.stamp)

    def _complain(self, place: Place | None, reason: str, told: bool) -> None:
        self._actions.append(Problem(reason, place, told))

    def _ignore(self, stem: str, problem: str) -> None:
        self._ignored.add(stem)
        self._actions.append(Problem(f"{stem[:250]}{spool.RING} {problem}, so it is ignored"))

    def _note_trouble(self, trouble: str | None, since: float) -> None:
        reason = trouble and f"the spool {self.folder.path[-150:]} {trouble}"
        if reason and reason != self._trouble:
            self._actions.append(Problem(reason))
        self._trouble = reason
        if reason and not self.ending:
            places = {
                *self.expected,
                *self._welcomes,
                *(ring.place for ring in self.rings.values()),
            }
            for place in places - self._stand_ins.keys():
                self._stand_ins[place] = StandIn(place, reason, self._key, since, self._daemons)
        for stand_in in self._stand_ins.values():
            stand_in.gaps.over = reason is None or self.ending

    def give_up(self) -> None:
        """Drop what no writer adds to any more."""
        for source in self._sources():
            if source.writer_gone:
                self._retire(source)

    def close(self) -> None:
        """Leave everything for a successor."""
        for ring in self.rings.values():
            ring.close()
        self.folder.close()
