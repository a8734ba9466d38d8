"""How a report names a message: by its id, a preview, and the process that recorded it.

Reading an id from a payload costs far more than matching the message. So the table keeps the
message itself as the copy's *detail*, and the id is read only if a finding needs it.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

from msgspec import Struct

from auditd.config import Flow
from auditd.kernel import table as kernel
from auditd.kernel.residues import RESIDUE_BYTES
from auditd.kernel.table.records import MAX_SOURCES, NO_TAG, RETRACTION, Copy
from auditd.ledger.events import SENT, Side
from auditd.ledger.stored import Description
from auditd.protocol import marks
from auditd.protocol.ids import id_reader
from auditd.protocol.rules import payload
from auditd.text import as_text

# The table has two cursors over each side's copies. The judge uses the other one.
_ID_CURSOR = 0
# The types of a detail that is a whole message: one frame, or several.
_RAW = (bytes, list)


class Describer:
    def __init__(self, flow: Flow) -> None:
        self._read_id = id_reader(flow.id) if flow.id else None
        self._preview = flow.preview
        self._marks = marks.MarkReader(flow.sequence) if flow.sequence else None

    def describe(self, detail: Any) -> Description:
        """A copy's detail. If that is the whole message, only what names it is kept."""
        if not isinstance(detail, _RAW):
            described: Description = detail
            return described
        found = self._read_id(detail) if self._read_id else None
        preview = as_text(payload(detail)[: self._preview]) if self._preview else None
        if self._marks is not None:
            return found, preview, self._marks.mark(detail)
        return (found, preview) if self._preview else found

    def read(self, detail: Any) -> tuple[str | None, str | None, str | None]:
        """The id, the preview and the mark."""
        described = self.describe(detail)
        if not isinstance(described, tuple):
            return described, None, None
        return described[0], described[1], described[2] if len(described) > 2 else None


class Sources(Struct, dict=True):
    """Numbers for the processes that record, since the table has only 16 bits for a source.

    When all numbers are in use, the oldest is given out again.
    """

    names: list[str] = []
    next: int = 0

    def __post_init__(self) -> None:
        self._numbers = {name: at + 1 for at, name in enumerate(self.names)}

    def number(self, name: str) -> int:
        if name not in self._numbers:
            at, self.next = self.next, (self.next + 1) % (MAX_SOURCES - 1)
            if at < len(self.names):
                del self._numbers[self.names[at]]
            self.names[at : at + 1], self._numbers[name] = [name], at + 1
        return self._numbers[name]

    def name(self, number: int) -> str | None:
        return self.names[number - 1] if 0 < number <= len(self.names) else None


class IdIndex:
    """The open copies of one side, by id, by mark and by payload.

    It is needed only while copies of the other side are overdue, so it catches up only when asked.
    Copies that have been matched since are skipped when they are met.
    """

    def __init__(self, table: kernel.Table, side: Side, describer: Describer) -> None:
        self._table = table
        self._side = side
        self._describer = describer
        self.clear()

    def clear(self) -> None:
        # From an id, a mark or a residue to keys. Most have one key, which is then kept without a
        # deque, since that would be ten times the size.
        self._keys: dict[str | bytes, bytes | deque[bytes]] = {}
        self._size = 0
        self._table.rewind(self._side, _ID_CURSOR)

    def catch_up(self, limit: int) -> bool:
        """Index up to `limit` more copies. True when none are left."""
        copies = self._table.scan(self._side, _ID_CURSOR, math.inf, limit)
        for copy in copies:
            found, _, mark = self._describer.read(copy.detail)
            unseen = mark is not None and mark.startswith(marks.UNSEEN)
            if mark is not None and (unseen or self._side is not SENT):
                self._size += found is None
                for alias in marks.aliases(mark):
                    self._add(alias, copy.key)
            if found is not None:
                self._size += 1
                self._add(found, copy.key)
                if not copy.key.endswith(NO_TAG):
                    self._add(copy.key[:RESIDUE_BYTES], copy.key)
        return len(copies) < limit

    def _add(self, name: str | bytes, key: bytes) -> None:
        others = self._keys.get(name)
        if isinstance(others, deque):
            others.append(key)
        else:
            self._keys[name] = key if others is None else deque([others, key])

    def prune(self) -> None:
        """Start afresh when most of what is indexed has since been matched."""
        if self._size and self._size > 2 * self._table.counts().open[self._side]:
            self.clear()

    def _oldest(self, name: str | bytes, *, plain: bool = False) -> Copy | None:
        """The oldest open copy under a name. `plain` skips duplicates and retractions."""
        keys = self._keys.get(name)
        if not isinstance(keys, deque):
            return None if keys is None else self._head(keys, plain)
        while keys:
            if (copy := self._head(keys[0], plain)) is not None:
                return copy
            keys.popleft()
        return None

    def _head(self, key: bytes, plain: bool) -> Copy | None:
        copy = self._table.head(self._side, key)
        if copy is None or not plain:
            return copy
        duplicate = self._side is not SENT and self._table.facts(key).delivered
        return None if duplicate or copy.flags & RETRACTION else copy

    def same_id(self, wanted: str) -> Copy | None:
        return self._oldest(wanted, plain=True)

    def marked(self, name: bytes, limit: int) -> Iterator[Copy]:
        """The oldest open copies with a mark."""
        if (oldest := self._oldest(name)) is not None:
            yield oldest
            keys = self._keys[name]
            for key in islice(keys, 1, limit) if isinstance(keys, deque) else ():
                if (copy := self._head(key, False)) is not None:
                    yield copy

    def with_given_id(self, residue: bytes) -> Copy | None:
        """The oldest open copy of this payload that has an id in its key."""
        return self._oldest(residue)
