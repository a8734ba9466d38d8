"""Messages that an application gave up on purpose. Each excuses one send that has no receipt.

A discard does not match a send at once, as a receipt does. The message may have been recorded as
received too, perhaps by a process whose evidence is yet to come, and would then look duplicated. So
a discard waits here until a send is overdue. For the same reason it is kept after it has been
*spent* on that send, and is given back if the send's receipt turns up.
"""

import math
from collections import deque
from collections.abc import Callable

from msgspec import Struct, structs

from auditd.kernel.residues import RESIDUE_BYTES
from auditd.ledger.doubt import Cause, Doubt
from auditd.ledger.halves import Half, fitting_keys, without_id
from auditd.protocol import marks

# Payloads whose discards are kept. They are all stored at each report, which then takes 4 MB.
MAX_DISCARDS = 100_000
# Of the discards that share another name than their key, only the newest so many are found by it.
_MAX_ALIKE = 64


class Discard(Struct, gc=False):
    """The discards of one message."""

    copies: int  # that have not been spent
    time: float  # by which the last was made
    upstream: bool  # they were made at the sending point, so the message was never sent on
    # So many have been spent, on sends that passed by `spent_until`.
    spent: int = 0
    spent_until: float = -math.inf
    # While a payload recurs, each send matches the next receipt, so the lack of one *rolls* on to
    # the newest send. The discard must then be able to excuse a send that passed after it.
    rolls: bool = True
    # Its sequence number and topic, which is all that is known of a send that the tap missed.
    mark: str | None = None
    # The keys of other messages' sends on which it was spent. Its own may then be left without.
    lent_to: list[bytes] = []


class Discards(Struct, dict=True):
    waiting: dict[bytes, Discard] = {}  # by key
    # Some that were made by this time have been forgotten for want of room.
    forgotten: float = -math.inf

    def __post_init__(self) -> None:
        rolling = ((it.time, key) for key, it in self.waiting.items() if it.rolls)
        self._rolling = deque(rolling, MAX_DISCARDS)
        self._index_all()

    # Questions

    def covering(self, send: Half) -> int:
        """How many of a send's copies were discarded."""
        discard = self._for_send(send)
        return min(send.copies, discard.copies) if discard else 0

    def awaiting(self, receipt: Half, longest_wait: float) -> int:
        """How many of a receipt's copies belong to sends that were taken for discarded."""
        discard = self._for_receipt(receipt, longest_wait)
        return min(receipt.copies, discard.spent) if discard else 0

    def precede(self, send: Half) -> bool:
        """Whether a send's message was discarded before the send passed."""
        return any(discard.time < send.earliest for discard in self._of(send.key))

    def was_lent(self, key: bytes) -> bool:
        return key in self.waiting and bool(self.waiting[key].lent_to)

    def lender(self, key: bytes) -> bytes | None:
        """The key of another message whose discard was spent on the send with this key."""
        alike = filter(self.waiting.__contains__, self._aliases.get(key[:RESIDUE_BYTES], ()))
        return next((other for other in alike if key in self.waiting[other].lent_to), None)

    def forgot(self, since: float) -> bool:
        """Whether any from this time on have been forgotten."""
        return self.forgotten > -math.inf and self.forgotten >= since

    def unspent(self, since: float) -> list[bytes]:
        return [key for key, it in self.waiting.items() if it.copies and it.time >= since]

    def doubt(self, since: float) -> Doubt | None:
        """The doubt that they cast on a difference without names, from this time on."""
        return Doubt(Cause.UNNAMED_DISCARDS) if self.forgot(since) or self.unspent(since) else None

    def _for_send(self, send: Half) -> Discard | None:
        # A window cannot tell whether a payload recurs, so it must assume that it does.
        recurs = send.recurs or send.label is not None
        others = self._called(send.residue) if send.mixed_up else self._marked_like(send)
        for discard in self._of(send.key) + others:
            if discard.copies and (send.earliest <= discard.time or (recurs and discard.rolls)):
                return discard
        return None

    def _for_receipt(self, receipt: Half, longest_wait: float) -> Discard | None:
        lender = self.lender(receipt.key)
        for discard in [self.waiting[lender]] if lender else self._of(receipt.key):
            # Later sends of a payload that recurs take the receipt, which rolls on to a later one.
            has_rolled = receipt.recurs and discard.rolls
            is_in_time = receipt.earliest <= discard.spent_until + longest_wait
            if discard.spent and (is_in_time or has_rolled):
                return discard
        return None

    def _of(self, key: bytes) -> list[Discard]:
        """Those with the message's own key first, and then those where one has no id."""
        if not self.waiting:
            return []
        own = [self.waiting[each] for each in fitting_keys(key) if each in self.waiting]
        return own + self._called(key[:RESIDUE_BYTES]) if key == without_id(key) else own

    def _marked_like(self, send: Half) -> list[Discard]:
        names = marks.counterparts(send.mark) if send.mark else ()
        return [discard for name in names for discard in self._called(name)]

    def _called(self, alias: bytes) -> list[Discard]:
        return [self.waiting[key] for key in self._aliases.get(alias, ()) if key in self.waiting]

    # Changes

    def _index_all(self) -> None:
        self._aliases: dict[bytes, list[bytes]] = {}
        for key, discard in self.waiting.items():
            self._index(key, discard)

    def _index(self, key: bytes, discard: Discard) -> None:
        """Note the other names under which a send may look for it."""
        aliases = marks.aliases(discard.mark) if discard.mark else []
        if key != without_id(key):
            aliases.append(key[:RESIDUE_BYTES])
        for alias in aliases:
            if key not in (keys := self._aliases.get(alias, [])):
                self._aliases[alias] = [*keys[1 - _MAX_ALIKE :], key]

    def add(self, key: bytes, time: float, *, upstream: bool, mark: str | None = None) -> None:
        discard = self.waiting[key] = self.waiting.pop(key, Discard(0, time, upstream))
        discard.copies, discard.time = discard.copies + 1, max(discard.time, time)
        discard.upstream, discard.rolls, discard.mark = upstream, True, mark
        self._index(key, discard)
        self._rolling.append((time, key))

    def spend(self, send: Half, key: bytes | None = None) -> Discard | None:
        """Use a discard on each of a send's copies, if one with its key, or this one, covers it."""
        if (discard := self._for_send(structs.replace(send, key=key) if key else send)) is not None:
            if discard is not self.waiting.get(send.key):
                discard.lent_to = [*discard.lent_to[1 - _MAX_ALIKE :], send.key]
            discard.copies -= send.copies
            discard.spent += send.copies
            discard.spent_until = max(discard.spent_until, discard.time, send.latest)
        return discard

    def revive(self, receipt: Half, longest_wait: float) -> None:
        """Give back those that were spent on this receipt's sends."""
        if (discard := self._for_receipt(receipt, longest_wait)) is not None:
            discard.spent -= receipt.copies
            discard.copies += receipt.copies
            discard.lent_to = [key for key in discard.lent_to if key != receipt.key]
            # The receipt may be of a later send that is yet to be reported, and then lacks it.
            discard.time = max(discard.time, receipt.latest)

    def stop_rolling(self, until: float, is_at_rest: Callable[[bytes], bool], limit: int) -> None:
        """Look at up to `limit` that were made by this time, and stop those that are at rest."""
        for _ in range(limit):
            if not self._rolling or self._rolling[0][0] >= until:
                return
            _, key = self._rolling.popleft()
            if (discard := self.waiting.get(key)) is None:
                continue
            if discard.time < until and is_at_rest(key):
                discard.rolls = False
            else:
                self._rolling.append((until, key))

    def forget_until(self, time: float) -> None:
        self.forgotten = max(self.forgotten, time)

    def trim(self) -> None:
        """Forget the oldest, if there are too many."""
        if (excess := len(self.waiting) - MAX_DISCARDS) > 0:
            items = list(self.waiting.items())
            for _, discard in items[:excess]:
                if discard.copies:
                    self.forget_until(discard.time)
            self.waiting = dict(items[excess:])
        if len(self._aliases) > 4 * MAX_DISCARDS:  # most are then of discards that are gone
            self._index_all()
