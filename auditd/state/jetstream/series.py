"""A subject that has one writer at a time, and whose records may be of any size.

A writer *claims* the subject under the term of its lease, unless a later term has. Each message
then names the number of the one before it, and NATS stores it only if that is the subject's last.
So a claim ends all writing by earlier owners, however long they were paused, and a reader sees
where messages are missing.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from auditd.state.jetstream.connection import TooLarge, Unavailable
from auditd.state.jetstream.streams import NO_STREAM, Message, Stream

_RETRY = 0.2
# NATS also says "wrong sequence" while an earlier try is still being stored.
_MAX_REFUSALS = 25

_T = TypeVar("_T")


class Fenced(Exception):
    """Another daemon has claimed the subject, or NATS has lost some of it."""

    def __init__(self, term: int) -> None:
        self.term = term  # the latest that was seen


class _Part(Struct, array_like=True):
    term: int
    previous: int
    index: int = 0
    count: int = 0  # of the record's parts; a claim has none
    data: bytes = b""


class Record(NamedTuple):
    term: int
    data: bytes | None  # None for a claim
    after_hole: bool


_PART = msgspec.msgpack.Decoder(_Part)


class Series:
    def __init__(self, stream: Stream, subject: str, term: int) -> None:
        self._stream, self._subject, self._term = stream, subject, term
        self._cipher = stream.connection.cipher
        self.last = 0  # the number of its last message
        # Since when the present write has been waiting, and why if that is known.
        self.waiting_since: float | None = None
        self.problem: str | None = None
        self._part_size = 0  # of the present write

    def _open(self, message: Message) -> _Part:
        return _PART.decode(self._cipher.open(self._subject, message.data))

    async def claim(self) -> None:
        """Raises Fenced if a later term has, or Unavailable."""
        while True:
            found = await self._stream.get(self._subject)
            if found is not None and (term := self._open(found).term) > self._term:
                raise Fenced(term)
            previous = found.sequence if found else 0
            sealed = self._seal(_Part(self._term, previous))
            if (sequence := await self._stream.put(self._subject, sealed, previous)) is not None:
                self.last = sequence
                return

    async def read(self, after: int = 0) -> AsyncIterator[Record]:
        """Up to its own claim. A record that its writer did not finish is left out."""
        parts, hole, reached = list[bytes](), False, after
        async for message in self._stream.read(self._subject, after, self.last):
            part = self._open(message)
            hole, reached = hole or part.previous != reached, message.sequence
            parts = [*parts, part.data] if part.index else [part.data]
            if not part.count or len(parts) == part.count == part.index + 1:
                yield Record(part.term, b"".join(parts) if part.count else None, hole)
                hole = False
        if reached < self.last:
            raise Fenced(self._term)

    def _seal(self, part: _Part) -> bytes:
        return self._cipher.seal(self._subject, msgspec.msgpack.encode(part))

    async def write(self, record: bytes) -> int:
        """It waits for as long as NATS is unavailable. Returns the number of the first message."""
        return await self.in_parts(partial(self._write_parts, record))

    async def in_parts(self, write: Callable[[int], Awaitable[_T]]) -> _T:
        """Call `write` with the size of a part, and again if NATS's limit falls meanwhile."""
        while True:
            self._part_size = self._stream.connection.part_size
            with contextlib.suppress(TooLarge):
                return await write(self._part_size)

    async def _write_parts(self, record: bytes, size: int) -> int:
        starts, numbers = range(0, len(record), size), []
        for index, start in enumerate(starts):
            part = _Part(self._term, self.last, index, len(starts), record[start : start + size])
            self.last = await self._put(self._seal(part))
            numbers.append(self.last)
        return numbers[0]

    async def _put(self, sealed: bytes) -> int:
        stream, subject = self._stream, self._subject
        for _ in range(_MAX_REFUSALS):
            if sequence := await self.insist(lambda: stream.put(subject, sealed, self.last)):
                return sequence
            found = await self.insist(lambda: stream.get(subject))
            if found is not None and found.data == sealed:  # only the answer was lost
                return found.sequence
            if found is None or found.sequence != self.last:
                raise Fenced(self._open(found).term if found else self._term)
            await self.insist(lambda: asyncio.sleep(_RETRY))
        raise Fenced(self._term)

    async def insist(self, step: Callable[[], Awaitable[_T]]) -> _T:
        self.waiting_since = time.monotonic()
        try:
            while True:
                try:
                    return await step()
                except Unavailable as error:
                    if error.code == NO_STREAM:
                        raise Fenced(self._term) from None
                    smaller = self._stream.connection.part_size < self._part_size
                    if isinstance(error, TooLarge) and smaller:
                        raise
                    self.problem = str(error)
                await asyncio.sleep(_RETRY)
        finally:
            self.waiting_since = self.problem = None

    async def trim(self, keep_from: int) -> None:
        """The last message must stay, as the next names it."""
        if keep_from > 1:  # before 2.15, NATS takes 1 for everything
            await self._stream.trim(self._subject, keep_from)
