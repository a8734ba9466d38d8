"""The stream of findings, which NATS trims by age and size.

A finding is stored with its checkpoint first, and copied here afterwards. A successor copies what
may not have been, so a reader can meet one twice.
"""

import asyncio
import contextlib
import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial

import msgspec
from msgspec import Struct

from auditd.state.interface import OUTCOMES, RESOLVED, StoredFinding
from auditd.state.jetstream.cipher import Unreadable
from auditd.state.jetstream.connection import patiently
from auditd.state.jetstream.streams import Message, Streams

# Requests that a reader has on their way.
_READERS = 16


class _Part(Struct, array_like=True):
    finding: bytes  # random, as the parts of two may be mixed
    index: int
    count: int
    data: bytes


def messages(
    streams: Streams, rows: Iterable[StoredFinding], size: int
) -> Iterator[tuple[str, bytes]]:
    """The subjects and data to publish, in parts of this size."""
    for row in rows:
        subject = f"{streams.findings.subjects}.{streams.cipher.token(row.flow)}"
        record, name = msgspec.msgpack.encode(row), os.urandom(8)
        starts = range(0, len(record), size) if row.kind != RESOLVED else range(0)
        for index, start in enumerate(starts):
            part = _Part(name, index, len(starts), record[start : start + size])
            yield subject, streams.cipher.seal(subject, msgspec.msgpack.encode(part))


class Listed:
    """The findings as of one moment."""

    def __init__(self, rows: Iterable[StoredFinding]) -> None:
        self._rows = sorted(set(rows), key=lambda row: (row.time, row.flow, row.id))

    def last_finding(self) -> int:
        return max((row.id for row in self._rows), default=0)

    def findings(
        self, *, since: float = 0, until: float = 1e18, last: int | None = None, **equal: str | None
    ) -> Iterator[StoredFinding]:
        wanted = {name: value for name, value in equal.items() if value is not None}
        for row in self._rows:
            if (
                since <= row.time <= until
                and (last is None or row.id <= last)
                and (row.kind != OUTCOMES or "kind" in wanted)
                and all(getattr(row, name) == value for name, value in wanted.items())
            ):
                yield row


async def read(streams: Streams, flow: str | None, retention: float) -> Listed:
    """Of one flow, or of all. Raises Unavailable."""
    stream, parts = streams.findings, defaultdict[bytes, dict[int, bytes]](dict)
    subject = f"{stream.subjects}.{'*' if flow is None else streams.cipher.token(flow)}"
    state, rows = await patiently(stream.state), list[StoredFinding]()

    def take(message: Message) -> None:
        with contextlib.suppress(Unreadable):  # it is no daemon's of this cluster
            opened = streams.cipher.open(message.subject, message.data)
            part = msgspec.msgpack.decode(opened, type=_Part)
            parts[part.finding][part.index] = part.data
            if len(parts[part.finding]) == part.count:
                record = b"".join(data for _, data in sorted(parts.pop(part.finding).items()))
                rows.append(msgspec.msgpack.decode(record, type=StoredFinding))

    async def read_range(after: int, last: int) -> None:
        while after < last:
            found = await patiently(partial(stream.get, subject, after))
            if found is None or found.sequence > last:
                return
            take(found)
            after = found.sequence

    step = 1 + (state.last_seq - state.first_seq + 1) // _READERS
    starts = range(max(0, state.first_seq - 1), state.last_seq, step)
    await asyncio.gather(*(read_range(start, start + step) for start in starts))
    return Listed(row for row in rows if row.time >= time.time() - retention)
