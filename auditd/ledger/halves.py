"""What a ledger judges: sends and receipts that lack their other halves.

These types hold facts only. What the rules make of them is in `fates.py`. All times are on the
audit's clock, and say when messages passed. The table's own entry, `Half.copy`, also has the `time`
at which the evidence arrived. That is never earlier, and it decides when a half is overdue.
"""

import math

from msgspec import Struct, structs

from auditd.fingerprint import Fingerprint
from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import NO_TAG, Copy, old_key
from auditd.ledger.doubt import Doubt
from auditd.ledger.events import Side
from auditd.protocol.marks import UNSEEN


class Half(Struct, gc=False):
    """Copies of one message on one side. Only a window has more than one in a half."""

    # The residue of its payload, and then what stands for its given id, if it has one.
    key: bytes
    side: Side
    # It passed at some moment between these two.
    earliest: float
    latest: float
    copies: int = 1

    # How a report names it. The preview is let go once a report has it.
    size: int = 0
    id: str | None = None
    source: str | None = None
    preview: str | None = None
    label: int | None = None  # of its window
    mark: str | None = None  # its sequence number and topic
    # Its id is only its sequence number, which other topics and publishers use too.
    id_is_number: bool = False

    # The table's entry for it, for as long as it is open there.
    copy: Copy | None = None
    # So many of its copies may be no messages at all: a proxy's subscriptions, or sends whose
    # process ended before it could say whether they were made.
    soft: int = 0
    # It is no message, but takes back one from the other side. A retraction of a send stands on
    # the receiving side, since it cancels a send just as a receipt does.
    retraction: bool = False
    # Why it may be no fault even if no point was blind.
    doubt: Doubt | None = None

    # A message with its payload has been delivered already.
    delivered_before: bool = False
    # That message was seen to be sent just once, and after every blind span of the sending side.
    sent_once: bool = False
    # Copies of a payload that recurs cannot be told apart, so this one may stand for any other
    # that passed up to this time. That is when the payload was last seen, but no later than this
    # copy's evidence arrived. None means that the payload does not recur.
    recurs_until: float | None = None
    # An earlier copy of its payload has left it an excuse, as `credit.py` explains.
    inherits_excuse: bool = False
    # It passed while copies of its payload had no ids. One of those may have taken its other half,
    # and left it one with another id.
    mixed_up: bool = False

    # For a send in a durable queue: its deadline had started by this time (`deadlines.py`).
    waited_until: float | None = None
    # For a receipt from a durable queue: its send was made after this time.
    sent_after: float | None = None

    @property
    def residue(self) -> bytes:
        return self.key[:RESIDUE_BYTES]

    @property
    def recurs(self) -> bool:
        return self.recurs_until is not None

    @property
    def unseen(self) -> bool:
        """Whether it is a send that only a gap in the sender's numbers shows."""
        return self.mark is not None and self.mark.startswith(UNSEEN)

    @property
    def deadline_from(self) -> float:
        """When its deadline started, at the latest. Usually that is when it passed."""
        last = self.latest if self.recurs_until is None else self.recurs_until
        return last if self.waited_until is None else max(last, self.waited_until)

    @property
    def ref(self) -> bytes:
        """What tells it from the other messages of a finding."""
        return self.key if self.id is None else self.key + self.id.encode()

    def with_copies(self, copies: int) -> "Half":
        return self if copies == self.copies else structs.replace(self, copies=copies)

    def with_doubt(self, doubt: Doubt) -> "Half":
        return structs.replace(self, doubt=doubt)


class Unnamed(Struct):
    """A fold or a window that did not balance, and whose messages have no names."""

    # The fingerprint of what is still unexplained: the sends, divided by the receipts.
    net: Fingerprint
    # Its messages passed between these two times.
    earliest: float
    latest: float
    # How many its finding counts.
    copies: int = 1
    # So many sends count as delivered if it ever balances.
    sends: int = 0
    label: int | None = None  # of its window
    # It holds retractions, so what looks like a receipt in it may take back a send of any time.
    retracts: bool = False
    # A half that it lacked has come, but past the deadline.
    late: bool = False
    # A fold goes on taking in halves while it waits to balance, so `latest` can be long after the
    # overload. This is the time by which its deadline really started. It holds only while no new
    # evidence turns up from before `horizon`.
    until: float | None = None
    horizon: float = -math.inf

    @property
    def deadline_from(self) -> float:
        """When its deadline started, at the latest."""
        return self.latest if self.until is None else self.until


def without_id(key: bytes) -> bytes:
    """The key that the same payload has when no id was given."""
    return key[:RESIDUE_BYTES] + NO_TAG


def fitting_keys(key: bytes) -> tuple[bytes, ...]:
    """The keys under which a message's finding or discard may be kept, the most exact first.

    It may have been stored by an earlier release, or made of a copy that had no id.
    """
    return tuple(dict.fromkeys((key, old_key(key), without_id(key))))
