"""What a forwarder reports to the daemon as one probe: a ring, or a folder that is in trouble."""

import math
import os
from collections.abc import Callable

from auditd.fingerprint import Fingerprint, Key
from auditd.forwarder.cursor import SECOND
from auditd.forwarder.drain import Drain, News
from auditd.forwarder.evidence import EvidenceFile
from auditd.forwarder.ring import WatchedRing
from auditd.probe.batches import Batches, slice_seconds
from auditd.probe.session import Session
from auditd.protocol import spool, wire
from auditd.protocol.spool import Header, Place, Unreadable

# How often a ring's lock is tried, and so how soon a death is known.
_LOCK_PERIOD = 0.1


class Source:
    def __init__(self, batches: Batches, place: Place, name: str, key: Key, daemons: int) -> None:
        self.batches, self.place = batches, place
        hello = wire.Hello(batches.identity, *place, Fingerprint(key).tag(), name)
        self.session = Session(hello, batches, daemons)
        self.dial_at: float | None = -math.inf  # None while it has a connection
        # When its session is next to tick: with news, and at the latest.
        self.due = self.idle_until = -math.inf
        self.refused_at = math.inf
        self.active = self.rests_until = -math.inf

    def news(self, now: float) -> News:
        return News.NONE

    def hear(self, message: wire.FromDaemon, now: float) -> None:
        self.session.receive(message, now)

    def tell_writer(self, problem: str) -> None:
        """A subclass may have one."""

    @property
    def unsent_since(self) -> float:
        """The daemon may lack what was recorded after this time."""
        sealed = self.batches.sealed
        return sealed[0].since if sealed else self.batches.sealed_until

    @property
    def finished(self) -> bool:
        """It has nothing to say but goodbye."""
        raise NotImplementedError

    @property
    def writer_gone(self) -> bool:
        return self.finished

    def close(self) -> None:
        """A subclass may have files."""


class RingSource(Source):
    def __init__(
        self,
        path: str,
        place: Place | None,
        identity: bytes,
        key: Key,
        now: float,
        unix: float,
        complain: Callable[[str, bool], None],
        daemons: int = 1,
    ) -> None:
        """`path` has no suffix. Raises Unreadable if not even the ring's point can be told."""
        self._ring, self._evidence = WatchedRing(path + spool.RING, place, now), EvidenceFile(path)
        try:
            header = self._ring.header()
            header, usable = header._replace(born=min(header.born, int(now * SECOND))), True
        except Unreadable as problem:
            if place is None:
                self._ring.close()
                raise
            age = max(0.0, unix - spool.birth_date(identity))
            header = Header(place, "", int((now - age) * SECOND))
            usable = not isinstance(problem, spool.Rebooted)  # its times would mean nothing
        self.drain = Drain(self._ring, self._evidence, identity, header, key, complain)
        if usable:
            self.drain.restore(now)
        super().__init__(self.drain, header.place, header.name, key, daemons)
        self.session.welcomed = self.drain.state.welcomed
        self.opened_at, self.welcomed_at = now, math.inf
        self._lock_at, self._status, self._noted = -math.inf, -1, True

    def news(self, now: float) -> News:
        drain = self.drain
        if now >= self._lock_at and not drain.gone:
            self._lock_at = now + _LOCK_PERIOD
            drain.gone = not self._ring.may_be_written(now, written_off=drain.state.spoilt)
        return drain.news()

    def hear(self, message: wire.FromDaemon, now: float) -> None:
        drain = self.drain
        if isinstance(message, wire.Welcome):
            drain.meet(message, now)
            self.welcomed_at = min(self.welcomed_at, now)
            if self._noted:
                self._ring.write(spool.NOTE.offset, spool.boxed(b""))
                self._noted = False
        elif isinstance(message, wire.Ack):
            drain.note_ack(message)
        super().hear(message, now)

    def publish(self) -> None:
        """Let the writer know how things stand."""
        drain = self.drain
        status = spool.REFUSED * self.session.refused | spool.SPOILT * drain.state.spoilt
        status |= spool.DELIVERED * drain.delivered | spool.MET * drain.state.welcomed
        if status != self._status:
            self._status = status
            self._ring.write(spool.STATUS, spool.WORD.pack(status))
        if (flush := drain.finished_flush()) is not None:
            self._ring.write(spool.FLUSHED, spool.WORD.pack(flush))

    def tell_writer(self, problem: str) -> None:
        self._noted, text = True, problem.encode("utf-8", "replace")[: spool.NOTE.size - 8]
        self._ring.write(spool.NOTE.offset, spool.boxed(text))

    @property
    def finished(self) -> bool:
        return self.drain.finished

    @property
    def writer_gone(self) -> bool:
        return self.drain.gone

    def close(self) -> None:
        self._ring.close()
        self._evidence.close()


class _Gaps(Batches):
    reason: str | None = None
    over = False

    def mark(self, now: float, *, closing: bool = False) -> None:
        pass  # one batch will do for all of the time

    def seal(self, now: float, *, goodbye: bool = False) -> None:
        if self.reason is not None and (goodbye or now - self._collected >= slice_seconds(0)):
            since, self._collected = self._collected, now
            self._report_gap(self.reason, since, now)
        if goodbye:
            self._say_goodbye()
        self._seal()


class StandIn(Source):
    """It says that a point is blind, for writers that cannot make a ring or have lost it."""

    def __init__(self, place: Place, reason: str, key: Key, since: float, daemons: int = 1) -> None:
        self.gaps = _Gaps(os.urandom(16), key, since, limit=0, ring=0)
        self.gaps.reason = reason
        super().__init__(self.gaps, place, "the spool", key, daemons)

    @property
    def finished(self) -> bool:
        return self.gaps.over
