"""Why the ledger cannot be sure.

A doubt about a message makes it `unverified`, where it would otherwise be a fault. A doubt about a
whole pair makes its report `inconclusive`. Code decides by a doubt's cause. Its sentence is only
for the people who read the report.
"""

from enum import StrEnum, auto

from msgspec import Struct


class Cause(StrEnum):
    """The values are stored, so a cause that is renamed must keep its value."""

    BLIND = auto()
    ENDED = auto()
    OTHER = auto()

    # About a send.
    DISCARDS_FORGOTTEN = auto()
    RECEIPT_TAKEN = auto()
    RESENT_AFTER_DISCARD = auto()
    RETRY_WITH_ID = auto()
    EARLIER_COPY_FOLDED = auto()

    # About a receipt.
    QUEUED_BEFORE = auto()
    BEFORE_TAP = auto()
    AHEAD_OF_TAP = auto()
    DUPLICATE_WITHOUT_ID = auto()
    FORGOTTEN_REPLAY = auto()
    PROBES_GONE = auto()

    # About either.
    PART_OF_UNNAMED = auto()
    UNRECORDED = auto()

    # About a fold or a window that has no names.
    UNNAMED_LATE = auto()
    UNNAMED_REPEATS = auto()
    UNNAMED_DUPLICATES = auto()
    UNNAMED_IN_DOUBT = auto()
    UNNAMED_DISCARDS = auto()
    UNNAMED_UNCONFIRMED = auto()
    FOLDED_EXCUSE = auto()
    FOLDED_RECURRING = auto()
    FOLDED_UNSEEN = auto()
    FOLDED_SOFT = auto()

    # About a whole pair.
    SETTINGS_CHANGED = auto()
    UNVERIFIED_LATE = auto()
    ORDER_FOLDED = auto()
    ORDER_OVERFLOW = auto()
    ORDER_OUTDATED = auto()
    ORDER_OF_UNSEEN = auto()


# A doubt's detail takes the place of "{}".
_SENTENCES = {
    Cause.BLIND: "{}",
    Cause.ENDED: "{}",
    Cause.OTHER: "{}",
    Cause.DISCARDS_FORGOTTEN: (
        "more messages were discarded than could be kept, and these may be among them"
    ),
    Cause.RECEIPT_TAKEN: "an unconfirmed send of the same payload may have taken its receipt",
    Cause.RESENT_AFTER_DISCARD: (
        "these were sent again after a discard, and the broker may have dropped them as repeats"
    ),
    Cause.RETRY_WITH_ID: "these may repeat messages that were delivered before they had ids",
    Cause.EARLIER_COPY_FOLDED: "an earlier copy may have been folded",
    Cause.QUEUED_BEFORE: "these may have been queued before the audit began",
    Cause.BEFORE_TAP: "its number is from before the first that the sending tap saw",
    Cause.AHEAD_OF_TAP: (
        "its number is beyond those that the sending tap has seen, so that may have missed it"
    ),
    Cause.DUPLICATE_WITHOUT_ID: (
        "these have no ids, and may be allowed duplicates of messages that have"
    ),
    Cause.FORGOTTEN_REPLAY: (
        "these may be replays of messages that are no longer remembered (max_tracked)"
    ),
    Cause.PROBES_GONE: "a sender and a receiver are gone, so these may be allowed duplicates",
    Cause.PART_OF_UNNAMED: "these may be the other halves of messages that could not be named",
    Cause.UNRECORDED: "a probe retracted a message that it was not seen to record",
    Cause.UNNAMED_LATE: "{}, and these may be late arrivals",
    Cause.UNNAMED_REPEATS: "{}; the difference may be repeated sends or redeliveries",
    Cause.UNNAMED_DUPLICATES: "{}; the extra messages have no names, and may be allowed duplicates",
    Cause.UNNAMED_IN_DOUBT: "{}, and some of them were unverified already",
    Cause.UNNAMED_DISCARDS: "without names, a discard cannot be told from a loss",
    Cause.UNNAMED_UNCONFIRMED: (
        "without names, a send that was never confirmed cannot be told from a loss"
    ),
    Cause.FOLDED_EXCUSE: "a payload that has recurred since a blind span may have been folded",
    Cause.FOLDED_RECURRING: "a payload that keeps recurring may have been folded (max_tracked)",
    Cause.FOLDED_UNSEEN: "a fold cannot match sends that are known only by their numbers",
    Cause.FOLDED_SOFT: "a fold cannot leave out subscriptions, or sends that are unconfirmed",
    Cause.SETTINGS_CHANGED: "the flow's settings changed while messages were on their way",
    Cause.UNVERIFIED_LATE: "an unverified message was received past its deadline",
    Cause.ORDER_FOLDED: "a probe's buffer was full, so some messages have no known order",
    Cause.ORDER_OVERFLOW: "more messages are open than can be checked for order (max_tracked)",
    Cause.ORDER_OUTDATED: "some evidence came only after the order of its time had been checked",
    Cause.ORDER_OF_UNSEEN: "a message that the sending tap missed came out of turn by its number",
}


class Doubt(Struct, frozen=True, gc=False):
    cause: Cause
    # The words that only the caller has, such as why a point was blind.
    detail: str = ""

    @property
    def sentence(self) -> str:
        return _SENTENCES[self.cause].format(self.detail)

    @property
    def forgiven(self) -> bool:
        """Whether it is about the time before the audit began, which no audit could have seen."""
        return self.cause in (Cause.QUEUED_BEFORE, Cause.BEFORE_TAP)
