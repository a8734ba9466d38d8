"""Carries messages between daemons over plain NATS: encrypted, in order, and of any size.

NATS drops what it cannot deliver. So each sender numbers what it publishes for each receiver, which
then knows of a gap, and takes nothing twice.
"""

import asyncio
import contextlib
import os
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec
from msgspec import Struct
from nats.aio.msg import Msg

from auditd.cluster.messages import ToAll, ToOne
from auditd.state.jetstream.cipher import Unreadable
from auditd.state.jetstream.connection import Connection, Unavailable

# Frames that wait to be passed on. Past this the daemon stops reading probes, and they hold on.
MAX_UNSENT = 16 << 20
# After this much it waits until the server has it all, so that no buffer grows.
_FLUSH_BYTES = 1 << 20
# Peers whose numbers are remembered. A command is one too.
_MAX_PEERS = 4096
_ALL = "all"

_T = TypeVar("_T")


class _Part(Struct, array_like=True):
    sender: str
    number: int
    index: int
    count: int
    data: bytes


@dataclass
class _Link:
    number: int = 0
    parts: list[bytes] = field(default_factory=list)


_PART = msgspec.msgpack.Decoder(_Part)
_TO_ALL: "msgspec.msgpack.Decoder[list[ToAll]]" = msgspec.msgpack.Decoder(list[ToAll])
_TO_ONE: "msgspec.msgpack.Decoder[list[ToOne]]" = msgspec.msgpack.Decoder(list[ToOne])


def _recent(table: dict[Any, _T], key: object, new: Callable[[], _T]) -> _T:
    table[key] = value = table.pop(key) if key in table else new()
    if len(table) > _MAX_PEERS:
        del table[next(iter(table))]
    return value


class Mesh:
    def __init__(
        self,
        connection: Connection,
        hear: Callable[[str, list[ToAll]], None],
        take: Callable[[str, list[ToOne], bool], None],
    ) -> None:
        """Both get the sender's id. `take` also learns whether any before these were lost."""
        self.id = os.urandom(8).hex()
        self._connection, self._hear, self._take = connection, hear, take
        self._outboxes: defaultdict[str, list[ToOne]] = defaultdict(list)
        self._for_all: list[ToAll] = []
        self._outflows: dict[str, _Link] = {}
        self._inflows: dict[tuple[str, str], _Link] = {}
        self._unsent = self._unflushed = 0
        self._wake, self._wake_all = asyncio.Event(), asyncio.Event()
        for to in (_ALL, self.id):
            connection.subscribe(self._subject(to), self._receive)

    def _subject(self, to: str) -> str:
        return f"{self._connection.prefix}.to.{to}"

    @property
    def congested(self) -> bool:
        return self._unsent > MAX_UNSENT

    def broadcast(self, message: ToAll) -> None:
        """Its sender hears it too."""
        self._for_all.append(message)
        self._wake_all.set()

    def send(self, to: str, message: ToOne, size: int = 0) -> None:
        self._outboxes[to].append(message)
        self._unsent += size + 100
        self._wake.set()

    async def run(self) -> None:
        async def repeat(wake: asyncio.Event, publish: Callable[[], Awaitable[None]]) -> None:
            while True:
                await wake.wait()
                wake.clear()
                await publish()

        # Apart, so that no heartbeat waits for a backlog of frames.
        await asyncio.gather(
            repeat(self._wake, self.publish_sent), repeat(self._wake_all, self.publish_broadcasts)
        )

    async def publish_sent(self) -> None:
        outboxes, self._outboxes, self._unsent = self._outboxes, defaultdict(list), 0
        for to, outbox in outboxes.items():
            with contextlib.suppress(Unavailable):
                await self._publish(to, msgspec.msgpack.encode(outbox), flush=False)

    async def publish_broadcasts(self, *, flush: bool = False) -> None:
        outbox, self._for_all = self._for_all, []
        with contextlib.suppress(Unavailable):
            await self._publish(_ALL, msgspec.msgpack.encode(outbox), flush)

    async def _publish(self, to: str, data: bytes, flush: bool) -> None:
        connection, subject = self._connection, self._subject(to)
        outflow, size = _recent(self._outflows, to, _Link), connection.part_size
        starts = range(0, len(data), size)
        for index, start in enumerate(starts):
            outflow.number += 1
            part = _Part(self.id, outflow.number, index, len(starts), data[start : start + size])
            sealed = connection.cipher.seal(subject, msgspec.msgpack.encode(part))
            full = self._unflushed > _FLUSH_BYTES
            self._unflushed = len(sealed) + self._unflushed * (not full)
            await connection.publish(subject, sealed, flush=flush or full)

    async def _receive(self, message: Msg) -> None:
        # The client would only log an error here. One in a callback of the loop is a crash.
        asyncio.get_running_loop().call_soon(self._open, message.subject, message.data)

    def _open(self, subject: str, sealed: bytes) -> None:
        try:
            part = _PART.decode(self._connection.cipher.open(subject, sealed))
        except Unreadable:  # its sender has other keys, and says so itself
            return
        inflow = _recent(self._inflows, (part.sender, subject), _Link)
        if part.number <= inflow.number:
            return
        to_all, gap = subject == self._subject(_ALL), part.number > inflow.number + 1
        inflow.number = part.number
        if gap or not part.index:
            inflow.parts = []
        if gap and not to_all:
            self._take(part.sender, [], True)
        inflow.parts.append(part.data)
        if len(inflow.parts) == part.count:
            data, inflow.parts = b"".join(inflow.parts), []
            if to_all:
                self._hear(part.sender, _TO_ALL.decode(data))
            else:
                self._take(part.sender, _TO_ONE.decode(data), False)
