"""The ledger of one pair of points, window by window.

The application gives each message a label, and the messages with one label are a *window*. Probes
report only how each window's fingerprint has changed. A window that balances is delivered and
forgotten, so an old label simply starts a new window.

One that stays unbalanced through a deadline of quiet is *sealed*. It remembers which batches of
which probes it is made of, and the daemon asks those probes to name the difference. It comes back
to `resolve` with the names, or to `give_up` with the reason why there are none.
"""

import math
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from itertools import chain, islice, takewhile

from msgspec import structs

from auditd.config import Flow
from auditd.fingerprint import Fingerprint, Key
from auditd.kernel.table.records import NO_TAG, When
from auditd.ledger import stored, storing
from auditd.ledger.base import CATCHING_UP, BaseLedger
from auditd.ledger.differences import Difference, judge_differences
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.events import RECEIVED, SENT, Side
from auditd.ledger.facts import Facts
from auditd.ledger.findings import NamedFinding
from auditd.ledger.fold import Fold
from auditd.ledger.halves import Unnamed
from auditd.ledger.rules.unnamed import classify_unnamed
from auditd.ledger.window import Window

# An open window is a few Python objects, about 1 KB, and each report visits it.
MAX_WINDOWS = 100_000
# The largest difference that is named. It costs each probe about 5 MB of cells.
MAX_DIFFERENCE = 100_000
# Windows that are named in one exchange with the probes.
MAX_NAMED_TOGETHER = 1_000
# Windows that are sealed in one call, before other work gets its turn.
_STEP = 5_000


class WindowLedger(BaseLedger):
    def __init__(self, key: Key, flow: Flow, now: float = 0.0, *, room: int | None = None) -> None:
        super().__init__(Facts(key, flow), now, room)
        self._limit = min(flow.max_tracked, MAX_WINDOWS)
        self._windows: OrderedDict[int, Window] = OrderedDict()  # the longest quiet comes first
        self._sealed: dict[Window, None] = {}  # a set that keeps its order
        self._sealed_by = -math.inf  # when evidence last arrived for any of those

    # Evidence

    def add(
        self,
        side: Side,
        changes: Iterable[tuple[int, Fingerprint, int]],
        batch: tuple[bytes, int],
        when: When,
        unconfirmed: bytes = b"",
    ) -> None:
        """Take in a batch, which is known by its probe and its number.

        Each change has a label, a fingerprint, and how many retractions were divided out of that.
        `unconfirmed` has the residues of the sends among them that may never have been made.
        """
        self._arrive(when)
        self._reopen()
        book, is_belated = self._book, self._facts.bears_on_findings(side, when.earliest)
        for label, change, retracted in changes:
            book.count_seen(side, change.count + retracted)
            book.count_retracted(side, retracted)
            book.balance.seen[side] *= change
            window = self._windows.pop(label, None) or Window.begin(label, self.key, when)
            window.count(side, change, when)
            if side is SENT and is_belated and not window.recheck:
                window.recheck = bool(self.unexpected(label))
            if window.is_delivered:
                self._deliver(window)
                continue
            window.keep_open(side, batch, when, unconfirmed, is_belated=is_belated)
            self._windows[label] = window
            if len(self._windows) > self._limit:
                _, oldest = self._windows.popitem(last=False)
                fold = self._folding.widen(When(when.time, oldest.earliest, oldest.latest))
                self._fold_window(oldest, fold)

    def unexpected(self, label: int) -> list[bytes]:
        """The residues of the receipts with a label that stand as `unexpected`."""
        return [
            finding.half.residue
            for finding in self._facts.findings.sharing(label)
            if isinstance(finding, NamedFinding) and finding.kind == "unexpected"
        ]

    def _deliver(self, window: Window) -> None:
        """It balances. What was received over a deadline after its last send was late, though."""
        due = max(window.sent_by, self.coverage[RECEIVED].deadlines_from) + self.flow.deadline
        if late := window.received_after(due):
            why = f"window {window.label} balanced, but not within the deadline"
            self._book.report_late_window(late, window.earliest, window.sent_by, why)
        self._book.count_delivered(max(0, window.sends - late))

    def _fold_window(self, window: Window, fold: Fold) -> None:
        fold.include(window.earliest, window.latest)
        if window.unread < math.inf:
            fold.include_unread(window.unread, window.latest)
        fold.retracts |= window.sends < 0
        if window.unconfirmed:
            fold.doubt = Doubt(Cause.UNNAMED_UNCONFIRMED)
        self._folding.move_in(SENT, window.net, window.sends)

    def _reopen(self) -> None:
        """The horizon goes back when a probe turns up late. What it may add to is open again."""
        until = self.horizon - self.flow.deadline
        if self._sealed_by <= until:
            return
        for sealed in [window for window in reversed(self._sealed) if window.last > until]:
            del self._sealed[sealed]
            if (newer := self._windows.get(sealed.label)) is not None:
                newer.absorb(sealed)
            else:
                # It becomes another object, so that names which are on their way for it are void.
                self._windows[sealed.label] = structs.replace(sealed)
                self._windows.move_to_end(sealed.label, last=False)
        self._sealed_by = until

    # Judging

    def _judge_due(self) -> bool:
        self._reopen()
        deadline, cutoff = self.flow.deadline, self._facts.cutoff
        until = min(*(side.overdue(deadline) for side in self.coverage), cutoff + deadline)
        quiet = takewhile(lambda window: window.last <= until, self._windows.values())
        overdue = list(islice((window for window in quiet if window.first <= cutoff), _STEP))
        for window in overdue:
            del self._windows[window.label]
            self._judge_window(window)
        if (fold := self._facts.fold) is not None and not self._folding.close_if_balanced():
            _, end = fold.reach(deadline)
            if self.horizon >= end and all(it.earliest > end for it in self._all()):
                self._folding.give_up(self._oldest_open()[0])
        return len(overdue) == _STEP

    def _judge_window(self, window: Window) -> None:
        if (fold := self._facts.fold) is not None:
            start, end = fold.reach(self.flow.deadline)
            is_near = window.latest >= start and window.earliest <= end
            if is_near or window.net.count < 0 < fold.net.count:  # or it has the late receipts
                return self._fold_window(window, fold)
        if window.is_delivered:  # it has absorbed its other half
            return self._deliver(window)
        self._sealed[window], self._sealed_by = None, max(self._sealed_by, window.last)
        if abs(window.net.count) > MAX_DIFFERENCE:
            self.give_up([window], f"the difference is over {MAX_DIFFERENCE:,} messages")
        elif len(self._sealed) > self._limit:
            self.give_up([window], "too many windows are waiting to be named")

    def next_to_name(self) -> list[Window]:
        """Sealed windows to name together. They stay sealed until `resolve` or `give_up`."""
        group: dict[int, Window] = {}
        least_difference = 0
        for window in islice(self._sealed, MAX_NAMED_TOGETHER):
            least_difference += abs(window.net.count)
            if least_difference > MAX_DIFFERENCE or window.label in group:
                break
            group[window.label] = window
        return list(group.values())

    def resolve(self, group: list[Window], differences: list[Difference]) -> None:
        """Give the verdict, from differences that the windows' fingerprints have confirmed."""
        self._reopen()
        if not all(window in self._sealed for window in group):
            return  # one has been opened again, so the names may be out of date
        for window in group:
            del self._sealed[window]
        for difference in differences:
            if not difference.copies:
                self._revisions.note_send(difference.residue + NO_TAG)
        undelivered = sum(it.copies for it in differences if it.copies > 0)
        self._book.count_delivered(max(0, sum(window.sends for window in group) - undelivered))
        judge_differences(group, differences, self._facts, self._book, self._revisions)

    def give_up(self, group: list[Window], why: str) -> None:
        """Give the verdict without names."""
        self._reopen()
        self._give_up(group, why)

    def _give_up(self, group: list[Window], why: str, doubt: Doubt | None = None) -> None:
        for window in filter(self._sealed.__contains__, group):
            del self._sealed[window]
            if window.net.empty:
                self._deliver(window)
                continue
            times = window.earliest, window.latest
            whole = Unnamed(window.net, *times, sends=window.sends, label=window.label)
            whole.retracts = window.sends < 0
            own_doubt = Doubt(Cause.UNNAMED_UNCONFIRMED) if window.unconfirmed else None
            reason = f"window {window.label}: {why}"
            fate = classify_unnamed(whole, reason, doubt or own_doubt, times, self._facts)
            self._book.apply_unnamed(window.net, fate)

    def _abandon(self, doubt: Doubt) -> None:
        self._give_up(list(self._sealed), "the audit ended before it was named")
        for window in [it for it in self._windows.values() if it.earliest <= self._facts.end]:
            del self._windows[window.label]
            self._sealed[window] = None
            self._give_up([window], doubt.sentence, doubt)

    # For the report

    def _all(self) -> Iterable[Window]:
        return chain(self._windows.values(), self._sealed)

    @property
    def in_flight(self) -> int:
        """Only differences are known, and a window that does not balance has at least one."""
        if (fold := self._facts.fold) is not None:
            return abs(fold.net.count + sum(window.net.count for window in self._all())) or 1
        return sum(abs(window.net.count) or 1 for window in self._all())

    def oldest_arrival(self) -> float:
        """No window that may yet need names has evidence that arrived before this."""
        return min([self.horizon, *(window.first for window in self._all())])

    def _open(self, side: Side) -> Fingerprint:
        product = Fingerprint(self.key)
        if side is SENT:  # each window's receipts have been divided out of its sends already
            for window in self._all():
                product *= window.net
        return product

    def _arrived_by(self, time: float) -> bool:
        return any(window.first <= time for window in self._all())

    def _passed_by(self, time: float) -> bool:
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

    # Storing

    def state(self) -> stored.WindowsState:
        """All but the histories. It shares the windows' fingerprints, so encode it at once."""
        return stored.WindowsState(
            self._base_state(),
            storing.convert(list(self._windows.values()), list[stored.Window]),
            storing.convert(list(self._sealed), list[stored.Window]),
        )

    def restore(self, state: stored.WindowsState, histories: Mapping[str, list[bytes]]) -> None:
        self._restore_base(state.base, histories)
        windows = storing.convert(state.open, list[Window])
        self._windows = OrderedDict((window.label, window) for window in windows)
        self._sealed = dict.fromkeys(storing.convert(state.sealed, list[Window]))
        self._sealed_by = max((window.last for window in self._sealed), default=-math.inf)
