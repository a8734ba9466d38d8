"""What the audit hands over to be stored, and asks for at a start."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol


class History(NamedTuple):
    whole: bool  # it replaces what is stored
    pieces: list[bytes]
    ahead: int = 0  # pieces before those, which were stored ahead of the checkpoint


class HistoryName(NamedTuple):
    point: str
    part: str


class StoredFlow(NamedTuple):
    state: bytes
    histories: dict[HistoryName, History]
    # It comes from a backup, so later evidence may have been acknowledged and be gone.
    rolled_back: bool = False
    # Its histories are all there, and all whole.
    whole: bool = False


# A flow of which something had been stored, and nothing is left.
ALL_LOST = StoredFlow(b"", {}, rolled_back=True)


class Piece(NamedTuple):
    """Of a history, to be stored ahead of its flow's next checkpoint."""

    flow: str
    history: HistoryName
    data: bytes


class Entry(NamedTuple):
    """A probe's frame in the journal."""

    time: float
    flow: str
    point: str
    frame: bytes


class Storage(Protocol):
    def flow(self, name: str) -> StoredFlow | None:
        """A flow's last checkpoint."""

    def journal(self, flow: str) -> Iterable[Entry]:
        """The frames that came after it."""
