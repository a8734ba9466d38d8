"""A cluster's three streams, and the requests that are made of them."""

import contextlib
from collections.abc import AsyncIterator
from typing import NamedTuple

from nats.js import api

from auditd.errors import InputError
from auditd.state.jetstream.connection import Connection, Unavailable
from auditd.state.jetstream.room import UNLIMITED, Room

# JetStream's codes.
_NO_MESSAGE, NO_STREAM, _TOO_MANY_REPLICAS, _TOO_MANY_STREAMS = 10037, 10059, 10074, 10027
_NO_ROOM, _NO_SERVERS, _NO_TIER = 10047, 10005, 10120
_ACCOUNT_FULL, _NOT_STORED = 10002, 10077
_WRONG_SEQUENCE = 10071, 10164
# NATS wants at least 100 ms, and findings' own times are checked as they are read.
_MIN_AGE = 1.0
# A stream with less room than this may refuse the next message.
_NEARLY_FULL = 1 << 20


class Message(NamedTuple):
    sequence: int
    subject: str
    data: bytes  # sealed


class Stream:
    def __init__(self, connection: Connection, name: str, subjects: str) -> None:
        self.connection, self.name, self.subjects = connection, name, subjects

    async def get(self, subject: str, after: int | None = None) -> Message | None:
        """A subject's first message after this one, or else its last. The leader answers."""
        start = None if after is None else after + 1
        try:
            found = await self.connection.call(
                lambda js: js.get_msg(self.name, start, subject, next=start is not None)
            )
        except Unavailable as error:
            if error.code == _NO_MESSAGE:
                return None
            raise
        return Message(found.seq or 0, found.subject or "", found.data or b"")

    async def read(self, subject: str, after: int, last: int) -> AsyncIterator[Message]:
        while after < last and (found := await self.get(subject, after)) and found.sequence <= last:
            yield found
            after = found.sequence

    async def put(self, subject: str, data: bytes, previous: int | None = None) -> int | None:
        """Returns its number, or None if `previous` is not that of the subject's last message."""
        fence = {"Nats-Expected-Last-Subject-Sequence": str(previous)}
        headers = None if previous is None else fence
        try:
            ack = await self.connection.call(lambda js: js.publish(subject, data, headers=headers))
        except Unavailable as error:
            if error.code in _WRONG_SEQUENCE:
                return None
            if error.code == _ACCOUNT_FULL:
                raise Unavailable(f"{error}; raise the account's max_file", error.code) from None
            if error.code == _NOT_STORED and "maximum bytes" in str(error):
                mend = f"{self.name} is full, so raise the account's limits on storage"
                raise Unavailable(f"{error}; {mend}", error.code) from None
            raise
        return ack.seq

    async def trim(self, subject: str, keep_from: int | None = None) -> None:
        await self.connection.call(lambda js: js.purge_stream(self.name, keep_from, subject))

    async def info(self) -> api.StreamInfo:
        return await self.connection.call(lambda js: js.stream_info(self.name))

    async def state(self) -> api.StreamState:
        return (await self.info()).state

    async def exists(self) -> bool:
        try:
            await self.info()
        except Unavailable as error:
            if error.code != NO_STREAM:
                raise
            return False
        return True

    async def update(self, config: api.StreamConfig) -> None:
        await self.connection.call(lambda js: js.update_stream(config))


class Streams:
    def __init__(self, connection: Connection) -> None:
        self.connection, self.cipher = connection, connection.cipher
        self._bucket, prefix = f"bus-auditd-{connection.cluster.name}", connection.prefix
        self.log = Stream(connection, f"{self._bucket}_log", f"{prefix}.log")
        self.findings = Stream(connection, f"{self._bucket}_findings", f"{prefix}.findings")
        self.leases = Stream(connection, f"KV_{self._bucket}", f"$KV.{self._bucket}")

    async def create(self, retention: float) -> list[Stream]:
        """Returns those that were missing. Raises InputError if the servers can never have them."""
        missing = [it for it in (self.leases, self.log, self.findings) if not await it.exists()]
        if not missing:
            return []
        # A full log must refuse new records. By default, NATS would drop the oldest in silence.
        room, refuse = await self._room(), api.DiscardPolicy.NEW
        limits: dict[Stream, dict[str, object]] = {
            self.leases: {"max_bytes": room.leases, "max_msgs_per_subject": 1, "discard": refuse},
            self.log: {"max_bytes": room.log, "discard": refuse},
            self.findings: {"max_bytes": room.findings, "max_age": max(_MIN_AGE, retention)},
        }
        for stream in missing:
            config = api.StreamConfig(stream.name, subjects=[f"{stream.subjects}.>"])
            await self._add(config.evolve(**limits[stream]))
        return missing

    async def _room(self) -> Room:
        account = await self.connection.call(lambda js: js.account_info())
        return Room.within(account, self.connection.cluster.replicas)

    async def _add(self, config: api.StreamConfig) -> None:
        config.num_replicas, config.storage = self.connection.cluster.replicas, api.StorageType.FILE
        config.duplicate_window = _MIN_AGE
        try:
            await self.connection.call(lambda js: js.add_stream(config))
        except Unavailable as error:
            if error.code == _TOO_MANY_REPLICAS:
                where = self.connection.settings.where("cluster", "replicas")
                raise InputError(f"{where}: this NATS server is in no cluster; use 1") from None
            if (needs := _needs(config, error.code)) is not None:
                raise Unavailable(f"{error}; {needs}", error.code) from None
            raise

    async def grow_log(self) -> None:
        """If the log has a size and is nearly full, double it, as far as the account allows."""
        info = await self.log.info()
        size = info.config.max_bytes or UNLIMITED
        if size == UNLIMITED or info.state.bytes < size - _NEARLY_FULL:
            return
        # If NATS refuses, the flows that cannot write go on saying that the log is full.
        with contextlib.suppress(Unavailable):
            if (larger := min(2 * size, (await self._room()).largest_log)) > size:
                await self.log.update(info.config.evolve(max_bytes=larger))

    async def configure(self, retention: float) -> None:
        """Give them the cluster's present settings."""
        replicas = self.connection.cluster.replicas
        for stream in (self.log, self.findings, self.leases):
            config = (await stream.info()).config
            age = max(_MIN_AGE, retention) if stream is self.findings else config.max_age
            if (config.max_age, config.num_replicas) != (age, replicas):
                await stream.update(config.evolve(max_age=age, num_replicas=replicas))


def _needs(config: api.StreamConfig, code: int | None) -> str | None:
    """What NATS would need to make a stream that it has refused with this code."""
    size, replicas = max(0, config.max_bytes or 0) >> 20, config.num_replicas
    reserved = f"{config.name} reserves {size} MiB on each server"
    if code == _NO_ROOM:
        return f"{reserved}, so raise max_file for the account or the servers"
    if code == _NO_SERVERS:
        return f"cluster.replicas asks for {replicas} servers" + (
            f", and {reserved}" if size else ""
        )
    if code == _TOO_MANY_STREAMS:
        return "a cluster has three, so raise the account's max_streams"
    if code == _NO_TIER:
        return f"the account allows no stream with {replicas} copies, so change cluster.replicas"
    return None
