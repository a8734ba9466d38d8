"""The ledger of one pair of points, window by window.

Probes report changes to each label's fingerprint. A window that balances is delivered and
forgotten, so an old label simply starts a new window. One that stays unbalanced for a deadline of
quiet is *sealed*: it remembers which batches of which probes it is made of, and waits for the
daemon to come back with its messages' names, or with the reason why there are none.
"""

import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from itertools import chain, islice, takewhile
from typing import NamedTuple

from msgspec import Struct, structs

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.residues import split
from auditd.kernel.table.records import NO_TAG, When
from auditd.ledger.base import CATCHING_UP, BaseLedger, BaseState
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.events import RECEIVED, SENT, Side
from auditd.ledger.fold import Fold
from auditd.ledger.halves import UNRECORDED, Half, Unnamed
from auditd.ledger.unconfirmed import MAX_UNCONFIRMED

# An open window is a few Python objects, about 1 KB, and is visited at each report.
MAX_WINDOWS = 100_000
# The largest difference that is named. It costs each probe about 5 MB of cells.
MAX_DIFFERENCE = 100_000
# Windows named in one exchange with the probes.
MAX_NAMED_TOGETHER = 1_000
_STEP = 5_000
# Batches of receipts whose times a window keeps, to count those that were late.
_MAX_BATCHES = 64
_UNCONFIRMED = "without names, a send that was never confirmed cannot be told from a loss"
_MAY_BE_ALLOWED = "a sender and a receiver are gone, so these may be allowed duplicates"


class BatchRange(NamedTuple):
    first: int
    last: int


class Receipts(NamedTuple):
    earliest: float
    copies: int


class Window(Struct, eq=False):
    label: int
    # When its first and last evidence arrived, and when its messages passed.
    first: float
    last: float
    earliest: float
    latest: float
    net: Fingerprint  # sent, divided by received
    sends: int
    # For each side: a probe's identity, and its batches that bear on this window.
    batches: tuple[dict[bytes, BatchRange], dict[bytes, BatchRange]]
    # It has evidence from this time on that came after findings of that time were made.
    unread: float = math.inf
    sent_by: float = -math.inf  # when its last send had passed
    receipts: list[Receipts] = []  # of its latest batches
    # Residues of sends that may not have been made. They are in `net`, and count only if received.
    unconfirmed: list[bytes] = []
    # It has sends that came after receipts of its label were found `unexpected`. One of those may
    # have been sent after all, and balanced by a second receipt, so it is named all the same.
    recheck: bool = False

    def absorb(self, older: "Window") -> None:
        self.first, self.earliest = older.first, min(self.earliest, older.earliest)
        self.latest, self.unread = max(self.latest, older.latest), min(self.unread, older.unread)
        self.net *= older.net
        self.recheck |= older.recheck
        self.unconfirmed = [*older.unconfirmed, *self.unconfirmed][:MAX_UNCONFIRMED]
        self.sends, self.sent_by = self.sends + older.sends, max(self.sent_by, older.sent_by)
        for own, earlier in zip(self.batches, older.batches, strict=True):
            for probe, batches in earlier.items():
                own[probe] = BatchRange(batches.first, own.get(probe, batches).last)


class Difference(Struct):
    """A message that some windows have more of on one side."""

    residue: bytes
    copies: int  # sends less receipts; 0 if it was `unexpected`, and has been sent
    label: int
    id: str | None = None
    size: int = 0
    source: str | None = None
    # For extra receipts: the payload was sent, or had been received before.
    known: bool = False
    # Probes on both sides could not say, so one that is not known may be a duplicate all the same.
    may_be_known: bool = False
    retraction: bool = False  # it is no receipt, but takes back a send of an earlier window


class WindowsState(Struct, tag="windows"):
    base: BaseState
    open: list[Window]
    sealed: list[Window]


class WindowLedger(BaseLedger):
    def __init__(self, key: Key, flow: Flow, now: float = 0.0, *, room: int | None = None) -> None:
        super().__init__(key, flow, now, room=room)
        self._limit = min(flow.max_tracked, MAX_WINDOWS)
        self._windows: OrderedDict[int, Window] = OrderedDict()  # the longest quiet first
        self._sealed: dict[Window, None] = {}
        self._sealed_by = -math.inf  # the last arrival in any of them

    def add(
        self,
        side: Side,
        changes: Iterable[tuple[int, Fingerprint, int]],
        batch: tuple[bytes, int],
        when: When,
        unconfirmed: bytes = b"",
    ) -> None:
        """Take in a batch: for each label, a fingerprint and the retractions divided out of it."""
        self._arrive(when)
        self._reopen()
        (probe, number), (now, earliest, latest) = batch, when
        unread = earliest if self._verdicts.may_resolve(side, earliest) else math.inf
        for label, change, retracted in changes:
            self._count(side, change.count + retracted, retracted)
            self._balance.seen[side] *= change
            window = self._windows.pop(label, None)
            window = window or Window(
                label, now, now, earliest, latest, Fingerprint(self.key), 0, ({}, {})
            )
            if side is SENT:
                window.net *= change
                window.sends, window.sent_by = (
                    window.sends + change.count,
                    max(window.sent_by, latest),
                )
            else:
                window.net /= change
                window.receipts = [
                    *window.receipts[1 - _MAX_BATCHES :],
                    Receipts(earliest, change.count),
                ]
            if side is SENT and unread < math.inf:
                window.recheck = window.recheck or bool(self.unexpected(label))
            if window.net.empty and not window.recheck:
                self._deliver(window)
                continue
            window.last, window.unread = now, min(window.unread, unread)
            window.earliest, window.latest = (
                min(window.earliest, earliest),
                max(window.latest, latest),
            )
            if unconfirmed and side is SENT:
                window.unconfirmed = [*window.unconfirmed, *split(unconfirmed)][:MAX_UNCONFIRMED]
            earlier = window.batches[side].get(probe)
            window.batches[side][probe] = BatchRange(earlier.first if earlier else number, number)
            self._windows[label] = window
            if len(self._windows) > self._limit:
                _, oldest = self._windows.popitem(last=False)
                self._widen_fold(When(now, oldest.earliest, oldest.latest))
                self._fold_window(oldest)

    def unexpected(self, label: int) -> list[bytes]:
        """The residues of the receipts with a label that stand as `unexpected`."""
        entries = self._verdicts.findings.sharing(label)
        halves = (it for it in entries if isinstance(it, Half) and it.kind == "unexpected")
        return [half.key.removesuffix(NO_TAG) for half in halves]

    def _deliver(self, window: Window) -> None:
        """It balances. What was received over a deadline after its last send was late."""
        due = max(window.sent_by, self.coverage[RECEIVED].deadlines_from) + self.flow.deadline
        late = sum(batch.copies for batch in window.receipts if batch.earliest > due + ALLOWANCE)
        if (late := min(late, window.sends)) > 0:
            why = f"window {window.label} balanced, but not within the deadline"
            self._verdicts.late_unnamed(late, window.earliest, window.sent_by, why)
        self.tally.counts["delivered"] += max(0, window.sends - max(0, late))

    def _fold_window(self, window: Window) -> None:
        assert self._fold is not None
        self._fold.include(window.earliest, window.latest)
        if window.unread < math.inf:
            self._fold.include_unread(window.unread, window.latest)
        self._fold.retracts |= window.sends < 0
        if window.unconfirmed:
            self._fold.doubt = _UNCONFIRMED
        self._into_fold(SENT, window.net, window.sends)

    def _reopen(self) -> None:
        """The horizon goes back when a probe turns up late. What it may add to is open again."""
        until = self.horizon - self.flow.deadline
        if self._sealed_by <= until:
            return
        for sealed in [window for window in reversed(self._sealed) if window.last > until]:
            del self._sealed[sealed]
            if (newer := self._windows.get(sealed.label)) is not None:
                newer.absorb(sealed)
            else:  # as another object, so that names which are on their way for it are void
                self._windows[sealed.label] = structs.replace(sealed)
                self._windows.move_to_end(sealed.label, last=False)
        self._sealed_by = until

    def _all(self) -> Iterable[Window]:
        return chain(self._windows.values(), self._sealed)

    @property
    def in_flight(self) -> int:
        if self._fold is not None:
            return abs(self._folded.count + sum(w.net.count for w in self._all())) or 1
        return sum(abs(window.net.count) or 1 for window in self._all())

    def _open(self, side: Side) -> Fingerprint:
        product = Fingerprint(self.key)
        for window in self._all() if side is SENT else ():
            product *= window.net
        return product

    def oldest_arrival(self) -> float:
        """No window that may yet need names has evidence that arrived before this."""
        return min([self.horizon, *(window.first for window in self._all())])

    def _open_by(self, time: float) -> bool:
        return any(window.first <= time for window in self._all())

    def _overdue_by(self, time: float) -> bool:
        return any(window.latest <= time for window in self._all())

    def _oldest_open(self) -> tuple[float, str]:
        if (window := min(self._all(), key=lambda window: window.earliest, default=None)) is None:
            return math.inf, ""
        if window in self._sealed:
            return window.earliest, f"window {window.label} waits for its probes to name it"
        if window.last - window.first <= self.flow.deadline:
            return window.earliest, CATCHING_UP
        return window.earliest, (
            f"window {window.label} is unbalanced, and could hide a loss until it goes quiet; "
            "if it never goes quiet, use labels that change more often"
        )

    def _judge(self) -> bool:
        self._reopen()
        deadline = self.flow.deadline
        until = min(*(side.overdue(deadline) for side in self.coverage), self.cutoff + deadline)
        quiet = takewhile(lambda window: window.last <= until, self._windows.values())
        overdue = list(islice((w for w in quiet if w.first <= self.cutoff), _STEP))
        start, end = (self._fold or Fold()).reach(deadline)
        for window in overdue:
            del self._windows[window.label]
            near = window.latest >= start and window.earliest <= end
            if self._fold is not None and (near or window.net.count < 0 < self._folded.count):
                self._fold_window(window)
                continue
            if window.net.empty and not window.recheck:  # it has absorbed its other half
                self._deliver(window)
                continue
            self._sealed[window], self._sealed_by = None, max(self._sealed_by, window.last)
            if abs(window.net.count) > MAX_DIFFERENCE:
                self.give_up([window], f"the difference is over {MAX_DIFFERENCE:,} messages")
            elif len(self._sealed) > self._limit:
                self.give_up([window], "too many windows are waiting to be named")
        if (
            not self._fold_balances()
            and self.horizon >= end
            and not any(window.earliest <= end for window in self._windows.values())
        ):
            self._drop_fold()
        return len(overdue) == _STEP

    def next_to_name(self) -> list[Window]:
        """Sealed windows to name together. They stay sealed until `resolve` or `give_up`."""
        group: dict[int, Window] = {}
        least = 0
        for window in islice(self._sealed, MAX_NAMED_TOGETHER):
            least += abs(window.net.count)
            if least > MAX_DIFFERENCE or window.label in group:
                break
            group[window.label] = window
        return list(group.values())

    def give_up(self, group: list[Window], why: str) -> None:
        """Give the verdict without names."""
        self._reopen()
        self._give_up(group, why)

    def _give_up(self, group: list[Window], why: str, doubt: str | None = None) -> None:
        for window in filter(self._sealed.__contains__, group):
            del self._sealed[window]
            if window.net.empty:
                self._deliver(window)
                continue
            net, earliest, latest = window.net.to_bytes(), window.earliest, window.latest
            whole = Unnamed(net, window.sends, earliest=earliest, latest=latest, label=window.label)
            whole.retracts, reason = window.sends < 0, f"window {window.label}: {why}"
            unsure = _UNCONFIRMED if window.unconfirmed else None
            self._verdicts.unnamed.decide(whole, reason, doubt or unsure, (earliest, latest))

    def resolve(self, group: list[Window], differences: list[Difference]) -> None:
        """Give the verdict, from differences that the windows' fingerprints have confirmed."""
        self._reopen()
        if not all(window in self._sealed for window in group):
            return
        windows = {window.label: window for window in group}
        for window in group:
            del self._sealed[window]
        for sent in (difference for difference in differences if not difference.copies):
            self._verdicts.note_delivery(sent.residue + NO_TAG)
        differences = [difference for difference in differences if difference.copies]
        undelivered = sum(d.copies for d in differences if d.copies > 0)
        self.tally.counts["delivered"] += max(0, sum(w.sends for w in group) - undelivered)
        halves = [self._half(difference, windows[difference.label]) for difference in differences]
        sends: dict[str | None, list[Half]] = {}
        # Copies of one payload are one difference, whichever windows they were in.
        unconfirmed = [x for window in group for x in self._unconfirmed(window, differences)]
        for half, difference in zip(halves, differences, strict=True):
            self._verdicts.resolve(half)
            self._settle_unconfirmed(half, unconfirmed)
            if half.copies:
                self._verdicts.take_discarded(half)
            half.repeat = difference.known  # or else it was known for being in that finding
            if half.side is SENT and half.id is not None:
                sends.setdefault(half.id, []).append(half)
        for half in halves:
            if half.side is RECEIVED and not half.repeat:
                self._compare(half, sends.get(half.id, []))
        for half in halves:
            if half.copies:
                self._verdicts.decide(half)

    def _unconfirmed(self, window: Window, differences: list[Difference]) -> list[bytes]:
        """Its unconfirmed sends, unless its other differences show that they all arrived."""
        if not (unsure := set(window.unconfirmed)):
            return []
        rest = window.net.copy()
        for difference in differences:
            if difference.label == window.label and difference.residue not in unsure:
                rest /= self._balance.of(difference.residue, difference.copies)
        return [] if rest.empty else window.unconfirmed

    def _settle_unconfirmed(self, half: Half, unconfirmed: list[bytes]) -> None:
        """A send that was not confirmed, and did not arrive, is taken back until it does."""
        residue = half.key.removesuffix(NO_TAG)
        if half.side is RECEIVED:
            self._verdicts.receive_dropped(half)
        elif copies := min(half.copies, unconfirmed.count(residue)):
            for _ in range(copies):
                unconfirmed.remove(residue)
            half.copies -= copies
            self._verdicts.unconfirmed.drop(residue, copies)
            self._balance.set_aside(SENT, residue, copies)
            self.tally.counts["retracted"] += copies

    def _half(self, difference: Difference, window: Window) -> Half:
        half = Half(
            difference.residue + NO_TAG,
            SENT if difference.copies > 0 else RECEIVED,
            abs(difference.copies),
            difference.id,
            difference.size,
            difference.source,
            earliest=window.earliest,
            latest=window.latest,
            label=window.label,
            retraction=difference.retraction,
        )
        if half.retraction:
            half.doubt = UNRECORDED
        elif difference.may_be_known and not difference.known and self.flow.duplicates == "allow":
            half.doubt = _MAY_BE_ALLOWED
        return half

    def _compare(self, receipt: Half, same_id: list[Half]) -> None:
        """Without a blind span on both sides, the same id means a changed message."""
        for send in same_id:
            copies = min(send.copies, receipt.copies)
            if copies and not (self._verdicts.excuse(send) and self._verdicts.excuse(receipt)):
                pair = [structs.replace(half, copies=copies) for half in (send, receipt)]
                send.copies -= copies
                receipt.copies -= copies
                self._verdicts.corrupted(pair[SENT], pair[RECEIVED])

    def _abandon(self, reason: str) -> None:
        self._give_up(list(self._sealed), "the audit ended before it was named")
        for window in [w for w in self._windows.values() if w.earliest <= self._end]:
            del self._windows[window.label]
            self._sealed[window] = None
            self._give_up([window], reason, reason)

    def state(self) -> WindowsState:
        """It shares objects with the ledger, so encode it at once."""
        return WindowsState(self._base_state(), list(self._windows.values()), list(self._sealed))

    def restore(self, state: WindowsState, histories: Mapping[str, list[bytes]]) -> None:
        self._restore_base(state.base, histories)
        self._windows = OrderedDict((window.label, window) for window in state.open)
        self._sealed = dict.fromkeys(state.sealed)
        self._sealed_by = max((window.last for window in state.sealed), default=-math.inf)
