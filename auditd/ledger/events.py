"""What goes into a ledger, and what comes out."""

from enum import IntEnum
from functools import cached_property
from itertools import compress
from typing import Any, Self

from msgspec import Struct

from auditd.kernel import batch
from auditd.kernel.residues import RESIDUE_BYTES
from auditd.ledger.latency import Latency


class Side(IntEnum):
    """The two sides of a ledger. The numbers index its pairs, and are stored."""

    SENT = 0
    RECEIVED = 1

    @cached_property
    def other(self) -> "Side":
        return Side(1 - self)


SIDES = SENT, RECEIVED = tuple(Side)  # a loop over the enum itself is five times as slow
# The count of each side's messages, which is also its name in the log.
SIDE_COUNTS = ("sent", "received")

# Counts that come with a finding, in the order that findings are logged.
KINDS = (
    "lost",
    "duplicated",
    "corrupted",
    "unexpected",
    "reordered",
    "late",
    "unbalanced",
    "unverified",
    "discarded",
)
FAULTS = ("lost", "duplicated", "corrupted", "unexpected", "reordered", "unbalanced")
COUNTS = (
    "sent",
    "received",
    "delivered",
    *KINDS,
    "withdrawn",
    "retracted",
    "ambiguous",
    "repeated",
)
# Over several intervals, each of these takes precedence over those before it.
STATUSES = ("idle", "pending", "match", "inconclusive", "mismatch")


class Evidence(Struct, frozen=True):
    """A batch of messages that were seen at one point, column by column."""

    # The residue of each payload, which stands for it in fingerprints, and its size in 4 bytes.
    residues: bytes
    sizes: bytes
    # What a report can name them by: the messages themselves if `raw`, or else their ids.
    details: list[Any] | None = None
    raw: bool = False
    # 1 for each that may be no message: a proxy's subscription, or a send that is unconfirmed.
    soft: bytes | None = None
    # 1 for each message whose id, if it has one, was given by the application.
    given: bytes | None = None
    # The process that recorded them.
    source: str | None = None
    # The mark of each, which is its sequence number and topic, from a probe that reads them.
    marks: list[str | None] | None = None

    @property
    def gives_ids(self) -> bool:
        return any(d is not None for d in compress(self.details or (), self.given or ()))

    def __len__(self) -> int:
        return len(self.residues) // RESIDUE_BYTES

    def select(self, pick: bytes) -> Self:
        """The messages whose byte in `pick` is not 0."""
        if 0 not in pick:
            return self
        return type(self)(
            batch.keep(self.residues, RESIDUE_BYTES, pick),
            batch.keep(self.sizes, 4, pick),
            None if self.details is None else list(compress(self.details, pick)),
            self.raw,
            None if self.soft is None else bytes(compress(self.soft, pick)),
            None if self.given is None else bytes(compress(self.given, pick)),
            self.source,
            None if self.marks is None else list(compress(self.marks, pick)),
        )


class Named(Struct, frozen=True, gc=False):
    """A message in a finding. It had passed by `seen`, on the audit's clock."""

    id: str | None
    copies: int
    size: int
    seen: float
    side: Side
    preview: str | None = None
    window: int | None = None
    source: str | None = None
    reason: str | None = None  # for which it was discarded


class ReportedFinding(Struct, frozen=True):
    """All that an interval has found of one kind."""

    kind: str
    count: int
    messages: dict[bytes, Named]  # by a secret reference, which their outcomes have too
    reason: str | None
    # Sends less receipts, where messages could not be named.
    net: int | None
    # Its messages passed between these times.
    earliest: float
    latest: float


class Resolution(Struct, frozen=True):
    """Messages of earlier findings of one kind, which have turned out `late` or `withdrawn`."""

    kind: str
    outcome: str
    count: int
    messages: list[Named]


class Outcome(Struct, frozen=True, gc=False, array_like=True):
    """What became of a message, for the stored finding that has it."""

    serial: int | None  # of that finding's report, if it is known
    kind: str
    ref: bytes  # empty for what had no names
    id: str | None
    copies: int
    outcome: str


class Report(Struct, frozen=True, kw_only=True):
    """One interval of one pair of points. docs/reports.md explains each field for users."""

    serial: int
    status: str  # of this interval
    overall: str  # of all intervals since the last acknowledgement
    reason: str | None
    counts: dict[str, int]
    totals: dict[str, int]
    in_flight: int
    # All that passed by this time has its verdict, and `lag` is how long ago that was.
    verified_until: float
    lag: float
    # The messages that still stand as `lost`, and as `unverified`.
    missing: int
    unresolved: int
    # With patience: the age of the receiver's backlog, and for how long it has taken nothing of it.
    behind: float = 0.0
    stalled: float = 0.0
    tags: tuple[str, str]
    latency: Latency | None
    findings: list[ReportedFinding]
    resolutions: list[Resolution]
    outcomes: list[Outcome]
