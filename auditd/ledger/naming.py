"""Ids and previews, read from messages only when a finding needs them."""

import math
from collections import deque
from typing import Any, TypeAlias

from auditd.config import Flow
from auditd.kernel import table as kernel
from auditd.kernel.records import Copy
from auditd.ledger.events import SENT, Named, Side
from auditd.protocol.rules import id_reader, payload
from auditd.text import as_text

# What is stored for an open copy: nothing, its id, or its id and its preview.
Description: TypeAlias = str | tuple[str | None, str | None] | None

# Whole messages kept for naming. Past this, ids and previews are read as messages arrive.
MAX_HELD = 32 << 20

_ID_CURSOR = 0


class Describer:
    def __init__(self, flow: Flow) -> None:
        self._read_id = id_reader(flow.id) if flow.id else None
        self._preview = flow.preview

    def describe(self, detail: Any) -> Description:
        """A copy's detail with the message, if it is one, boiled down."""
        if not isinstance(detail, bytes | list):
            described: Description = detail
            return described
        found = self._read_id(detail) if self._read_id else None
        return (found, as_text(payload(detail)[: self._preview])) if self._preview else found

    def id_of(self, detail: Any) -> str | None:
        described = self.describe(detail)
        return described[0] if isinstance(described, tuple) else described

    def named(self, side: Side, copy: Copy) -> Named:
        described = self.describe(copy.detail)
        found, preview = described if isinstance(described, tuple) else (described, None)
        return Named(found, 1, copy.size, copy.time, side, preview)


class IdIndex:
    """The open copies of one side, by id. It is brought up to date only when it is asked."""

    def __init__(self, table: kernel.Table, side: Side, describer: Describer) -> None:
        self._table = table
        self._side = side
        self._describer = describer
        self._by_id: dict[str, bytes | deque[bytes]] = {}
        self._size = 0

    def catch_up(self, limit: int) -> bool:
        """Index up to `limit` more copies. True when none are left."""
        copies = self._table.scan(self._side, _ID_CURSOR, math.inf, limit)
        for copy in copies:
            residue = copy.residue
            if (found := self._describer.id_of(copy.detail)) is None:
                continue
            self._size += 1
            others = self._by_id.get(found)
            if isinstance(others, deque):
                others.append(residue)
            else:  # most ids are unique, and a deque is ten times the size of a residue
                self._by_id[found] = residue if others is None else deque([others, residue])
        return len(copies) < limit

    def prune(self) -> None:
        """Start afresh when most of what is indexed has since been matched."""
        if self._size and self._size > 2 * self._table.counts().open[self._side]:
            self._by_id, self._size = {}, 0
            self._table.rewind(self._side, _ID_CURSOR)

    def __bool__(self) -> bool:
        return bool(self._by_id)

    def oldest(self, wanted: str) -> Copy | None:
        """The oldest open copy with this id that nothing else accounts for."""
        entry = self._by_id.get(wanted)
        residues = entry if isinstance(entry, deque) else deque([entry] if entry else [])
        while residues:
            if (copy := self._table.head(self._side, residues[0])) is not None:
                facts = self._table.facts(residues[0])
                if self._side is SENT or not (facts.lost or facts.excused > 0 or facts.delivered):
                    return copy
            residues.popleft()
        return None
