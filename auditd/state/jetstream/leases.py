"""Who holds each flow. It is one key in the key-value store, changed only by compare and swap."""

from typing import NamedTuple

import msgspec
from msgspec import Struct

from auditd.state.jetstream.records import Position
from auditd.state.jetstream.streams import Streams


class Lease(NamedTuple):
    daemon: str
    term: int


class Table(Struct, frozen=True):
    # A digest of each part of the settings that the daemons must share.
    settings: dict[str, str]
    leases: dict[str, Lease] = {}
    # It rises with each change, and a lease has that of the change which granted it.
    term: int = 0
    # A restore has begun and not ended, so no flow may be taken.
    restoring: bool = False
    # How far each flow's records had come a moment ago. The table is in a stream of its own, so
    # this shows that the log has been purged or restored, even if no daemon has outlived that.
    reached: dict[str, Position] = {}


class Leases:
    def __init__(self, streams: Streams) -> None:
        self._bucket, self._cipher = streams.leases, streams.cipher
        self._subject = f"{streams.leases.subjects}.leases"
        self.table: Table | None = None
        self._revision, self._sealed = 0, b""

    async def read(self) -> Table | None:
        """Raises Unavailable or Unreadable."""
        if (found := await self._bucket.get(self._subject)) is None:
            self.table, self._revision, self._sealed = None, 0, b""
        elif found.data != self._sealed:
            opened = self._cipher.open(self._subject, found.data)
            self.table = msgspec.msgpack.decode(opened, type=Table)
            self._revision, self._sealed = found.sequence, found.data
        return self.table

    async def swap(self, table: Table) -> bool:
        """False if it has changed since it was read. Raises Unavailable."""
        sealed = self._cipher.seal(self._subject, msgspec.msgpack.encode(table))
        if (revision := await self._bucket.put(self._subject, sealed, self._revision)) is None:
            return False
        self.table, self._revision, self._sealed = table, revision, sealed
        return True
