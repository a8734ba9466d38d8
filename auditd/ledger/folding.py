"""Opens a ledger's fold, moves fingerprints into it, and closes it. See `fold.py` first."""

from collections.abc import Callable

from auditd.fingerprint import Fingerprint
from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import When
from auditd.ledger.balance import fingerprint_of
from auditd.ledger.book import Book
from auditd.ledger.coverage import ALLOWANCE
from auditd.ledger.doubt import Doubt
from auditd.ledger.events import SENT, Side
from auditd.ledger.facts import Facts
from auditd.ledger.fold import Fold
from auditd.ledger.halves import Unnamed
from auditd.ledger.rules.unnamed import classify_unnamed

_TOO_MANY = "too many messages were open to name them (max_tracked, or a probe's buffer)"


class Folding:
    def __init__(self, facts: Facts, book: Book, widened: Callable[[], None]) -> None:
        """`widened` is called whenever the fold covers more time than before."""
        self._facts, self._book, self._widened = facts, book, widened

    def widen(self, when: When) -> Fold:
        """There is no room for messages of this time. This opens the fold if need be."""
        facts = self._facts
        fold = facts.fold = facts.fold or Fold(Fingerprint(facts.fingerprint_key))
        fold.widen(when, facts.deadline)
        self._widened()
        return fold

    def move_in(self, side: Side, part: Fingerprint, sends: int | None = None) -> None:
        """Move messages out of a side's running fingerprint, and into the fold.

        A window's fingerprint has had receipts divided out of it, so it must give its `sends`.
        """
        fold = self._facts.fold
        assert fold is not None
        self._book.balance.seen[side] /= part
        if side is SENT:
            fold.net *= part
            fold.sends += part.count if sends is None else sends
        else:
            fold.net /= part

    def close_if_balanced(self) -> bool:
        """If the fold balances, its sends were delivered. True if no fold is open afterwards."""
        fold = self._facts.fold
        if fold is not None and fold.net.empty:
            self._book.count_delivered(max(0, fold.sends))
            self._facts.fold = None
        return self._facts.fold is None

    def give_up(self, oldest_open: float, doubt: Doubt | None = None) -> None:
        """Give the verdict on a fold that will not balance by itself.

        Nothing that is open outside the fold passed before `oldest_open`.
        """
        facts, fold = self._facts, self._facts.fold
        assert fold is not None
        if about_discards := facts.discards.doubt(fold.first):
            if self._balance_with_discards(fold):
                return
            doubt = doubt or about_discards
        facts.fold = None
        self._book.balance.seen[SENT] *= fold.net
        whole = Unnamed(fold.net, fold.first, fold.last, sends=fold.sends, retracts=fold.retracts)
        if oldest_open <= fold.last + facts.deadline:
            # Halves of the fold's last moments are here, and have not joined it. They must not be
            # taken for its parts when they become overdue.
            judged = facts.horizon - 2 * facts.deadline - ALLOWANCE
            whole.until, whole.horizon = max(fold.latest, min(fold.last, judged)), facts.horizon
        fate = classify_unnamed(whole, _TOO_MANY, doubt or fold.doubt, fold.unread, facts)
        self._book.apply_unnamed(fold.net, fate)

    def _balance_with_discards(self, fold: Fold) -> bool:
        """If the messages that were discarded are exactly what the fold lacks, close it."""
        facts, waiting = self._facts, self._facts.discards.waiting
        keys = [
            key
            for key in facts.discards.unspent(fold.first)
            if not (facts.is_accounted_for(key) or facts.has_open_send(key))
        ]
        rest = fold.net.copy()
        for key in keys:
            rest /= fingerprint_of(facts.fingerprint_key, key[:RESIDUE_BYTES], waiting[key].copies)
        if not rest.empty:
            return False
        for discard in map(waiting.pop, keys):
            fold.sends -= discard.copies
            if discard.upstream:
                self._book.count_retracted(SENT, discard.copies)
        fold.net = rest
        return self.close_if_balanced()
