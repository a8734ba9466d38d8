"""What the rules can decide about an overdue half. The rules make these, and the book counts them.

A fate may settle a second half too. That is its `partner` if the second is still open, and is in
`overturns` if it has a finding already.
"""

from enum import Enum, auto
from typing import TypeAlias

from msgspec import Struct

from auditd.ledger.doubt import Doubt
from auditd.ledger.findings import NamedFinding, OpenFinding, UnnamedFinding
from auditd.ledger.halves import Half, Unnamed


class Awaited(Enum):
    DEADLINE = auto()  # the receiver is behind, so the send's deadline has not started
    PARTNER = auto()  # a possible partner is not yet overdue, and may still find a better match
    FOLD = auto()  # it joins the fold, and will share the fold's verdict
    REVISION = auto()  # the finding that it would overturn must first be judged again


class Harmless(Enum):
    """Why a half without another half is no fault."""

    RETRACTED = auto()  # the application took it back
    DISCARDED = auto()  # the application gave it up on purpose
    REPEATED = auto()  # it is one more send of a message, under at-least-once delivery
    AMBIGUOUS = auto()  # it may be no message at all
    UNCONFIRMED = auto()  # it is a send that may never have been made
    UNCONFIRMED_IN_WINDOW = auto()  # the same, but the window has counted it as sent
    AFTER_THE_END = auto()  # it passed after the audit's end


class Overturn(Struct, frozen=True, gc=False):
    """An earlier finding, and what becomes of it: "withdrawn", "late" or "superseded"."""

    finding: NamedFinding
    outcome: str


class Wait(Struct, frozen=True, gc=False):
    """It is too early to say."""

    awaited: Awaited
    stale: NamedFinding | None = None  # the finding that awaits its revision


class Delivered(Struct, frozen=True, gc=False):
    """The message arrived."""

    half: Half
    partner: Half | None = None
    overturns: Overturn | None = None
    # It missed its deadline. The finding that it overturns has counted it, so it counts no more.
    late: bool = False
    # Its send had been dropped for this reason, which has turned out to be wrong.
    revives: Harmless | None = None


class Dropped(Struct, frozen=True, gc=False):
    """It is neither a delivery nor a fault."""

    half: Half
    reason: Harmless
    partner: Half | None = None
    overturns: Overturn | None = None


class Finding(Struct, frozen=True, gc=False):
    """It goes into the report: as a fault, or as `unverified` if there is a doubt."""

    half: Half
    kind: str
    doubt: Doubt | None = None
    partner: Half | None = None
    overturns: Overturn | None = None
    # These two are explained in `findings.py`.
    affects_overall: bool = True
    rests_on_span: bool = False
    # The finding without names that may hold its other half.
    part_of: UnnamedFinding | None = None
    # It is a send whose receipt is here too, but came past the deadline. The report that has the
    # finding therefore also resolves it as late.
    arrived_late: bool = False


Settled: TypeAlias = Delivered | Dropped | Finding
Fate: TypeAlias = Wait | Settled


# A fold or a window without names has two fates of its own.


class Balanced(Struct, frozen=True):
    """Together with these earlier findings, it lacks nothing."""

    delivered: int
    late: list[OpenFinding]
    withdrawn: list[OpenFinding]


class Unbalanced(Struct, frozen=True):
    """It goes into the report: as `unbalanced`, or as `unverified` if there is a doubt."""

    whole: Unnamed
    kind: str
    reason: str
    affects_overall: bool
    rests_on_span: bool
    # Earlier findings that cannot be told from it, and that `whole` now includes.
    absorbs: tuple[OpenFinding, ...] = ()
