"""What a daemon asks of its state, whether that is in SQLite or in NATS JetStream."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, TypeAlias

from auditd.audit.stored import Entry, Piece, StoredFlow

# Findings are kept for `retention`, and up to this size.
MAX_FINDING_BYTES = 256 << 20
# Kinds of row beside findings: `resolved` lines, until they are logged, and outcomes.
RESOLVED, OUTCOMES = "resolved", "outcomes"

Then: TypeAlias = Callable[[], None]


class StoredClock(NamedTuple):
    now: float
    runs: list[tuple[float, float]]
    # The machine's boot, and what to add to the time since then to get the audit's.
    boot: str | None = None
    offset: float = 0.0

    @property
    def unix(self) -> float | None:
        return self.now + self.runs[-1][1] if self.runs else None


class StoredFinding(NamedTuple):
    id: int
    time: float
    flow: str
    point: str
    kind: str
    line: bytes  # the log line, with all of its messages


class Commit(NamedTuple):
    """A checkpoint and the findings that it includes, which are stored as one."""

    clock: StoredClock
    flows: dict[str, StoredFlow]
    findings: list[StoredFinding]
    retention: float


class Store(Protocol):
    """Takes changes in order. A `then` runs once its change and all earlier ones are safe."""

    @property
    def keeps(self) -> bool:
        """False if nothing is stored, and all is safe at once."""

    @property
    def congested(self) -> bool:
        """Too much is waiting, so no more frames should be read."""

    @property
    def wants_checkpoint(self) -> bool:
        """The journal is so long that it would slow the next start."""

    @property
    def wants_whole(self) -> bool:
        """The next checkpoint should rest on no earlier one, so that those can go."""

    def append(self, entries: list[Entry], then: Then) -> None:
        """Add probes' frames to the journal."""

    def add_ahead(self, pieces: list[Piece]) -> None:
        """These count only with the next checkpoint."""

    def checkpoint(self, commit: Commit, then: Then | None = None) -> None:
        """It takes the place of its flows' journals."""

    def mark_logged(self, number: int) -> None:
        """A finding has left the process. Any thread may say so."""

    async def synced(self) -> None:
        """Wait until all so far is safe."""


class Findings(Protocol):
    """The stored findings, for a command that lists them."""

    def last_finding(self) -> int: ...

    def findings(
        self,
        *,
        since: float = ...,
        until: float = ...,
        last: int | None = ...,
        flow: str | None = ...,
        point: str | None = ...,
        kind: str | None = ...,
    ) -> Iterable[StoredFinding]:
        """Oldest first, up to the id `last`."""
