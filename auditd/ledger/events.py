"""What goes into a ledger, and what comes out."""

from enum import IntEnum
from functools import cached_property
from itertools import compress
from typing import Any, Self

from msgspec import Struct

from auditd.kernel.residues import RESIDUE_BYTES, split
from auditd.ledger.latency import Latency


class Side(IntEnum):
    """The two sides of a ledger. The numbers index its pairs, and are stored."""

    SENT = 0
    RECEIVED = 1

    @cached_property
    def other(self) -> "Side":
        return Side(1 - self)


SENT, RECEIVED = Side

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
)
COUNTS = ("sent", "received", "delivered", *KINDS, "retracted", "ambiguous")
# From best to worst.
STATUSES = ("idle", "pending", "match", "inconclusive", "mismatch")


class Evidence(Struct, frozen=True):
    """Messages seen at one point, column by column."""

    residues: bytes
    sizes: bytes
    # For naming: the messages themselves if `raw`, or else their ids.
    details: list[Any] | None = None
    raw: bool = False
    # 1 for each message that may be a proxy's subscription.
    soft: bytes | None = None

    def __len__(self) -> int:
        return len(self.residues) // RESIDUE_BYTES

    def select(self, pick: bytes) -> Self:
        """The messages whose byte in `pick` is not 0."""
        if 0 not in pick:
            return self
        sizes = [self.sizes[at : at + 4] for at in range(0, len(self.sizes), 4)]
        return type(self)(
            b"".join(compress(split(self.residues), pick)),
            b"".join(compress(sizes, pick)),
            None if self.details is None else list(compress(self.details, pick)),
            self.raw,
            None if self.soft is None else bytes(compress(self.soft, pick)),
        )


class Named(Struct, frozen=True, gc=False):
    """A message in a finding. `seen` is on the ledger's clock."""

    id: str | None
    copies: int
    size: int
    seen: float
    side: Side
    preview: str | None = None
    window: int | None = None


class Finding(Struct, frozen=True):
    kind: str
    count: int
    messages: list[Named]
    reason: str | None = None
    # Sent less received, where messages could not be named.
    net: int | None = None


class Report(Struct, frozen=True):
    status: str
    overall: str
    reason: str | None
    counts: dict[str, int]
    totals: dict[str, int]
    in_flight: int
    tags: tuple[str, str]
    latency: Latency | None
    findings: list[Finding]
