"""The ledger of one pair of points, window by window.

Probes report changes to each label's fingerprint. A window that balances is delivered and
forgotten, so an old label simply starts a new window. One that stays unbalanced for a deadline of
quiet is *sealed*: it remembers which batches of which probes it is made of, and waits for the
daemon to come back with its messages' names, or with the reason why there are none.
"""

from collections import OrderedDict
from collections.abc import Iterable
from itertools import chain, islice, takewhile
from typing import NamedTuple

from msgspec import Struct, field

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.ledger.base import BaseLedger, BaseState
from auditd.ledger.events import RECEIVED, SENT, Named, Side

# An open window is a few Python objects, about 1 KB, and is visited at each report.
MAX_WINDOWS = 100_000
# Missing messages remembered, so that they are `late` when they come.
MAX_MISSING = 200_000
# The largest difference that is named. It costs each probe about 5 MB of cells.
MAX_DIFFERENCE = 100_000
# Windows named in one exchange with the probes.
MAX_NAMED_TOGETHER = 1_000
# A window with traffic is due a word in the report after three deadlines, but no sooner than
# this: probes report only once a second.
MIN_RESTLESS = 5.0
_STEP = 5_000


class BatchRange(NamedTuple):
    first: int
    last: int


class Missing(NamedTuple):
    """Sends of one residue that were written off."""

    lost: int
    excused: int
    label: int


class Window(Struct, eq=False):
    label: int
    first: float
    last: float
    net: Fingerprint  # sent, divided by received
    sends: int
    # For each side: a probe's identity, and its batches that bear on this window.
    batches: tuple[dict[bytes, BatchRange], dict[bytes, BatchRange]]


class Difference(Struct):
    """A residue that a group has more of on one side."""

    residue: bytes
    copies: int  # sends less receipts
    label: int
    id: str | None
    size: int
    # For extra receipts: the payload was sent, or had been received before.
    known: bool = False
    # No sender has left, so one that is not known was never sent.
    asked_all: bool = True


class WindowsState(Struct, tag="windows"):
    base: BaseState = field(name="book")
    open: list[Window]
    sealed: list[Window]
    missing: dict[bytes, Missing]
    unnamed: dict[int, int]
    owed: dict[int, int]


class WindowLedger(BaseLedger):
    def __init__(self, key: Key, flow: Flow, *, room: int | None = None) -> None:
        super().__init__(key, flow, room=room)
        self._limit = min(flow.max_tracked, MAX_WINDOWS)
        self._windows: OrderedDict[int, Window] = OrderedDict()  # the longest quiet first
        self._sealed: dict[Window, None] = {}
        self._missing: OrderedDict[bytes, Missing] = OrderedDict()
        # label -> sends written off: those whose residues are not in `_missing`, and all of them
        self._unnamed: OrderedDict[int, int] = OrderedDict()
        self._owed: OrderedDict[int, int] = OrderedDict()

    def add(
        self,
        side: Side,
        changes: Iterable[tuple[int, Fingerprint, int]],
        batch: tuple[bytes, int],
        now: float,
        since: float,
    ) -> None:
        """Take in a batch: for each label, a fingerprint and the retractions divided out of it."""
        self._arrive(side, since, now)
        probe, number = batch
        for label, change, retracted in changes:
            self._count(side, change.count + retracted, retracted)
            self._running[side] *= change
            window = self._windows.pop(label, None)
            window = window or Window(label, now, now, Fingerprint(self.key), 0, ({}, {}))
            if side is SENT:
                window.net *= change
                window.sends += change.count
            else:
                window.net /= change
            if window.net.empty:
                self.tally.counts["delivered"] += max(0, window.sends)
                continue
            window.last = now
            earlier = window.batches[side].get(probe)
            window.batches[side][probe] = BatchRange(earlier.first if earlier else number, number)
            self._windows[label] = window
            if len(self._windows) > self._limit:
                _, oldest = self._windows.popitem(last=False)
                self._overload(oldest.first, now)
                self._into_fold(SENT, oldest.net, oldest.sends)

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

    def _open_by(self, time: float) -> bool:
        return any(window.first <= time for window in self._all())

    def judge(self) -> bool:
        until = min(self.horizon - self.flow.deadline, self.cutoff + self.flow.deadline)
        quiet = takewhile(lambda window: window.last <= until, self._windows.values())
        overdue = list(islice((w for w in quiet if w.first <= self.cutoff), _STEP))
        for window in overdue:
            del self._windows[window.label]
            if window.first <= self._fold_reach:
                self._into_fold(SENT, window.net, window.sends)
                continue
            self._sealed[window] = None
            if abs(window.net.count) > MAX_DIFFERENCE:
                self.give_up([window], f"the difference is over {MAX_DIFFERENCE:,} messages")
            elif len(self._sealed) > self._limit:
                self.give_up([window], "too many windows are waiting to be named")
        reach = self._fold_reach
        if (
            not self._fold_balances()
            and self.horizon >= reach
            and not any(window.first <= reach for window in self._windows.values())
        ):
            self._drop_fold()
        return len(overdue) == _STEP

    def _doubts(self, now: float) -> None:
        super()._doubts(now)
        patience = max(MIN_RESTLESS, 3 * self.flow.deadline)
        restless = [w for w in self._windows.values() if w.last - w.first > patience]
        if restless:
            self.tally.doubt(
                f"window {restless[0].label} has been unbalanced for over {patience:g}s and never "
                "goes quiet, so it could hide a loss; use labels that change more often"
            )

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

    def _unseal(self, window: Window) -> None:
        del self._sealed[window]
        self._found[SENT] *= window.net

    def give_up(self, group: list[Window], why: str) -> None:
        """Give the verdict without names."""
        for window in filter(self._sealed.__contains__, group):
            self._unseal(window)
            net, label = window.net.count, window.label
            reason = f"window {label}: {why}"
            if span := self._excuse_net(net, window.first, window.last):
                reason = self._unverified(span, window.first - self.flow.deadline)
                self.tally.find_unnamed("unverified", abs(net) or 1, net, reason)
            elif 0 < -net <= self._owed.get(label, 0):
                self._note(self._owed, label, net)
                self.tally.doubt(reason := f"{reason}, and these may be its late arrivals")
                self.tally.find_unnamed("unverified", -net, net, reason)
            elif allowed := self._allowed(net):
                self.tally.doubt(reason := f"{reason}; {allowed}")
                self.tally.find_unnamed("unverified", -net, net, reason)
            else:
                self.tally.find_unnamed("unbalanced", 1, net, reason)
            if net > 0:
                self._note(self._unnamed, label, net)
                self._note(self._owed, label, net)

    def resolve(self, group: list[Window], differences: list[Difference]) -> None:
        """Give the verdict, from differences that the windows' fingerprints have confirmed."""
        if not all(window in self._sealed for window in group):
            return
        windows = {window.label: window for window in group}
        for window in group:
            self._unseal(window)
        missing = [d for d in differences if d.copies > 0]
        undelivered = sum(d.copies for d in missing)
        self.tally.counts["delivered"] += max(0, sum(w.sends for w in group) - undelivered)
        by_id: dict[str | None, list[Difference]] = {}
        for send in missing:
            by_id.setdefault(send.id, []).append(send)
        for extra in differences:
            if extra.copies < 0:
                same_id = by_id.get(extra.id, []) if extra.id is not None else []
                self._decide_extra(extra, windows[extra.label], same_id)
        for send in missing:
            if send.copies:
                window = windows[send.label]
                span = self._excuse_net(1, window.first, window.last)
                reason = self._unverified(span, window.first) if span else None
                self._name(
                    "unverified" if span else "lost", SENT, send, send.copies, window, reason
                )
                self._remember(send, send.copies, lost=not span)

    def _decide_extra(self, extra: Difference, window: Window, same_id: list[Difference]) -> None:
        left = -extra.copies
        if extra.residue in self._missing:
            lost, excused, label = self._missing.pop(extra.residue)
            late = min(left, lost)
            absorbed = min(left - late, excused)
            self._name("late", RECEIVED, extra, late, window)
            self._forgive(extra, late + absorbed)
            self._note(self._owed, label, -late - absorbed)
            left -= late + absorbed
            if lost + excused > late + absorbed:
                self._missing[extra.residue] = Missing(lost - late, excused - absorbed, label)
        # Without an earlier copy or a blind span on both sides, the same id means a change.
        if not extra.known and not self._excuse_net(0, window.first, window.last):
            while left and same_id:
                send = same_id[-1]
                changed = min(left, send.copies)
                self._name("corrupted", RECEIVED, extra, changed, window)
                self._remember(send, changed, lost=False)
                left -= changed
                send.copies -= changed
                if not send.copies:
                    same_id.pop()
        if not left:
            return
        if span := self._excuse_net(-1, window.first, window.last):
            reason = self._unverified(span, window.first - self.flow.deadline)
            self._name("unverified", RECEIVED, extra, left, window, reason)
        elif self._unnamed.get(extra.label, 0) >= left:
            self._note(self._unnamed, extra.label, -left)
            reason = f"window {extra.label} could not be named, and these may be its late arrivals"
            self.tally.doubt(reason)
            self._name("unverified", RECEIVED, extra, left, window, reason)
        elif not (extra.known or extra.asked_all) and self.flow.duplicates == "allow":
            self.tally.doubt(reason := "a sender is gone, so these may be allowed duplicates")
            self._name("unverified", RECEIVED, extra, left, window, reason)
        else:
            self._name("duplicated" if extra.known else "unexpected", RECEIVED, extra, left, window)
            if extra.known and self.flow.duplicates == "allow":
                self._forgive(extra, left)

    def _forgive(self, extra: Difference, copies: int) -> None:
        """Divide receipts that are no fault out of the fingerprints before they are compared."""
        part = Fingerprint(self.key)
        part.add_residues(extra.residue)
        part **= copies
        self._found[SENT] *= part
        self._running[RECEIVED] /= part

    def _remember(self, send: Difference, copies: int, *, lost: bool) -> None:
        were_lost, excused, _ = self._missing.get(send.residue, (0, 0, 0))
        were_lost, excused = were_lost + copies * lost, excused + copies * (not lost)
        self._missing[send.residue] = Missing(were_lost, excused, send.label)
        self._note(self._owed, send.label, copies)
        if len(self._missing) > min(self.flow.max_tracked, MAX_MISSING):
            _, (were_lost, excused, label) = self._missing.popitem(last=False)
            self._note(self._unnamed, label, were_lost + excused)

    def _note(self, counts: OrderedDict[int, int], label: int, change: int) -> None:
        if (count := counts.pop(label, 0) + change) > 0:
            counts[label] = count
        if len(counts) > self._limit:
            counts.popitem(last=False)

    def _name(
        self,
        kind: str,
        side: Side,
        difference: Difference,
        copies: int,
        window: Window,
        reason: str | None = None,
    ) -> None:
        if copies:
            size, label = difference.size, window.label
            named = Named(difference.id, copies, size, window.first, side, window=label)
            finding = self.tally.find(kind, copies, reason)
            self.tally.name(finding, difference.residue, copies, self._room, lambda: named)

    def _abandon(self, reason: str) -> None:
        self.give_up(list(self._sealed), "the audit ended before it was named")
        for window in [w for w in self._windows.values() if w.first <= self.cutoff]:
            del self._windows[window.label]
            self._found[SENT] *= window.net
            self.tally.doubt(reason)
            net = window.net.count
            self.tally.find_unnamed("unverified", abs(net) or 1, net, reason)

    def state(self) -> WindowsState:
        """It shares objects with the ledger, so encode it at once."""
        return WindowsState(
            self._base_state(),
            list(self._windows.values()),
            list(self._sealed),
            dict(self._missing),
            dict(self._unnamed),
            dict(self._owed),
        )

    def restore(self, state: WindowsState) -> None:
        self._restore_base(state.base)
        self._windows = OrderedDict((window.label, window) for window in state.open)
        self._sealed = dict.fromkeys(state.sealed)
        self._missing = OrderedDict(state.missing)
        self._unnamed, self._owed = OrderedDict(state.unnamed), OrderedDict(state.owed)
