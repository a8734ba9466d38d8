"""One direction between some sockets, with its ledger.

An end that cannot be seen never advances its horizon, so the other end's copies get no verdict.
They are taken out of the ledger instead, and counted as `unseen`.
"""

import math
from collections import Counter
from itertools import groupby, islice
from typing import NamedTuple

from msgspec import structs

from auditd.audit.point import blind_span
from auditd.config import Flow
from auditd.fingerprint import Key
from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import RAW, SOFT, Copy, When
from auditd.ledger import COUNTS, RECEIVED, SENT, Evidence, Ledger, Report, Side
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import SIDE_COUNTS, SIDES
from auditd.watch.sockets import PUBLISHERS, Socket

# Lost messages, and sends of sockets that may drop, that a link remembers to tell the cause.
MAX_LOST, MAX_LOGGED = 100_000, 4_000_000
# Copies that wait for a peer which may yet turn up. Past this, it is taken for unseen.
MAX_WAITING = 500_000
# A connection's two ends are told of at about the same time.
_PAIRING = 0.5


class Unseen(NamedTuple):
    reason: str
    since: float  # when that became certain


class Link:
    def __init__(self, key: Key, flow: Flow) -> None:
        self._key, self._flow = key, flow
        self._ledger: Ledger | None = None
        self.ends: tuple[dict[Socket, None], dict[Socket, None]] = {}, {}  # by side
        self.endpoints: dict[str, None] = {}
        # Members that may have a reason why an end is unseen.
        self.suspects: set[Socket] = set()
        self.unseen: list[Unseen | None] = [None, None]
        self.counts = Counter[str]()  # what the present ledger's totals lack
        self.last: Report | None = None
        self.faulty = False  # in a ledger that it has taken over
        self.gaps: dict[str, None] = {}
        self.findings: list[dict[str, object]] = []
        # For the causes: when it lost messages and which, and the order of a dropping socket's
        # sends.
        self.lost, self.lost_from, self.lost_until = Counter[bytes](), math.inf, -math.inf
        self.logs: dict[Socket, bytearray] = {}
        self._taken = [0, 0]
        self._logged = 0

    def ledger(self, now: float) -> Ledger:
        if self._ledger is None:
            self._ledger = Ledger(self._key, self._flow, now, room=MAX_LOST)
            self._ledger.end_start_up(now, ready=True)
        return self._ledger

    @property
    def in_flight(self) -> int:
        return self._ledger.in_flight if self._ledger else 0

    @property
    def totals(self) -> dict[str, int]:
        own = self.last.totals if self.last else {}
        return {name: own.get(name, 0) + self.counts[name] for name in (*COUNTS, "unseen")}

    def join(self, side: Side, socket: Socket, now: float) -> None:
        if side is RECEIVED and not self.ends[RECEIVED] and self._ledger:
            self._ledger.coverage[RECEIVED].start_deadlines(now)
        self.ends[side][socket] = None
        self.suspects.add(socket)

    def absorb(self, other: "Link", now: float) -> None:
        """A socket has joined the two. Report on the other first."""
        for side in SIDES:
            for socket in other.ends[side]:
                self.join(side, socket, now)
            self._taken[side] += other._taken[side]
        if other._ledger is not None:
            if not other.ends[RECEIVED]:
                self.ledger(now).coverage[RECEIVED].start_deadlines(now)
            for side in SIDES:
                self._put_back(side, other._take_open(side, math.inf), other._ledger, now)
        self.counts.update(other.totals)
        self.faulty |= other.faulty or bool(other.last and other.last.overall == "mismatch")
        self.endpoints |= other.endpoints
        self.gaps |= other.gaps
        self.logs |= other.logs
        self.findings += other.findings
        self.lost += other.lost
        self.lost_from = min(self.lost_from, other.lost_from)
        self.lost_until = max(self.lost_until, other.lost_until)

    # Evidence

    def add(self, side: Side, socket: Socket, evidence: Evidence, when: When) -> None:
        ledger = self.ledger(when.earliest)
        if side is SENT and evidence.soft:
            return ledger.add_unconfirmed(side, evidence, when)
        ledger.add(side, evidence, when)
        if side is SENT and socket.type in (*PUBLISHERS, "ROUTER") and self._logged < MAX_LOGGED:
            self.logs.setdefault(socket, bytearray()).extend(evidence.residues)
            self._logged += len(evidence)

    def blind(self, side: Side, since: float, now: float, why: str) -> None:
        self.ledger(since).coverage[side].extend_blind_span(
            blind_span(since, now + ALLOWANCE, why, now)
        )
        self.gaps[why] = None

    def _take_open(self, side: Side, until: float) -> list[Copy]:
        """They stay in the counts."""
        copies = self._ledger.open_copies(side, until) if self._ledger else []
        if self._ledger:
            self._ledger.take_out(side, copies)
        return copies

    def _put_back(
        self, side: Side, copies: list[Copy], origin: Ledger, now: float, *, soft: bool = False
    ) -> None:
        """Enter copies that have been counted. A soft one is counted again if it matches."""
        for (earliest, latest, source, flags), group in groupby(
            copies, lambda copy: (copy.earliest, copy.latest, copy.source, copy.flags)
        ):
            alike = list(group)
            evidence = Evidence(
                b"".join(copy.key[:RESIDUE_BYTES] for copy in alike),
                b"".join(copy.size.to_bytes(4, "little") for copy in alike),
                [copy.detail for copy in alike],
                bool(flags & RAW),
                b"\1" * len(alike) if soft or flags & SOFT else None,
                source=origin.source_name(source),
            )
            self.ledger(earliest).add(side, evidence, When(now, earliest, latest))
            self.counts[SIDE_COUNTS[side]] -= 0 if flags & SOFT else len(alike)

    # Verdicts

    def _find_unseen(self) -> None:
        found: list[Unseen | None] = [
            it if it and it.since == -math.inf else None for it in self.unseen
        ]
        for socket in list(self.suspects):
            own, peer = socket.unjudged, socket.unseen_peer()
            if own is None and peer is None:
                self.suspects.discard(socket)
            for side in (side for side in SIDES if socket in self.ends[side]):
                if own is not None:
                    found[side] = Unseen(own, -math.inf)
                    if own != socket.hidden:  # it drops on purpose, or takes what was not expected
                        found[side.other] = found[side]
                # A publisher's other subscribers take nothing away from this one.
                if peer is not None and not (side is SENT and socket.type in PUBLISHERS):
                    new, old = Unseen(*peer), found[side.other]
                    found[side.other] = old if old and old.since <= new.since else new
        self.unseen = found

    def judge(self, now: float, sent_until: float, *, ending: bool = False) -> Report | None:
        """All entries up to `now` are in. With `ending`, no more will come."""
        self._find_unseen()
        if (ledger := self._ledger) is None:
            return None
        horizon = now + 10 * self._flow.deadline * ending
        for side in SIDES:
            self._set_aside(side, now, ending)
        # Until it has a receiver, its messages are waiting for one.
        waits = [False, not self.ends[RECEIVED]]
        horizons = horizon if ending else min(now, sent_until), horizon
        for side in SIDES:
            if ending or not (self.unseen[side] or waits[side]):
                ledger.coverage[side].horizon = horizons[side]
        while ledger.judge(now):
            pass
        return self.report(now)

    def report(self, now: float) -> Report | None:
        """What has been found since the last, with as many names as are shown."""
        if self._ledger is None:
            return None
        report = self._ledger.report(now)
        for finding in report.findings:
            if finding.kind == "lost":
                self.lost_from = min(self.lost_from, finding.earliest)
                self.lost_until = max(self.lost_until, finding.latest)
                for ref, named in islice(
                    finding.messages.items(), max(0, MAX_LOST - len(self.lost))
                ):
                    self.lost[ref[:RESIDUE_BYTES]] += named.copies
        shown = [
            structs.replace(it, messages=dict(islice(it.messages.items(), self._flow.max_named)))
            for it in report.findings
        ]
        self.last = structs.replace(report, findings=shown, outcomes=[])
        return self.last

    def _set_aside(self, side: Side, now: float, ending: bool) -> None:
        """Count a side's copies as unseen, if the other end is."""
        unseen = self.unseen[side.other]
        if unseen and self.in_flight > MAX_WAITING:
            unseen = self.unseen[side.other] = unseen._replace(since=-math.inf)
        if unseen is None and not self._taken[side.other]:
            return
        if not (ending or unseen is None or now > unseen.since + _PAIRING):
            return
        everything = ending or self.in_flight > MAX_WAITING or not self.ends[side.other]
        until = math.inf if everything else now - self._flow.deadline
        if unseen is None:  # they may be the other halves of what was set aside
            assert self._ledger is not None
            copies = self._ledger.open_copies(side, until)[: self._taken[side.other]]
            self._ledger.take_out(side, copies)
        else:
            copies = self._take_open(side, until)
        count = sum(not copy.flags & SOFT for copy in copies)
        halves = 0 if unseen else count
        self._taken[side] += count - halves
        self._taken[side.other] -= halves
        self.counts.update(unseen=count - 2 * halves, delivered=halves)

    def leave_in_flight(self) -> None:
        """Its processes run on, so what is not yet overdue gets no verdict."""
        self.counts["in_flight"] += sum(len(self._take_open(side, math.inf)) for side in SIDES)
