"""A cluster's three streams, and the requests that are made of them."""

from collections.abc import AsyncIterator
from typing import NamedTuple

from nats.js import api

from auditd.errors import InputError
from auditd.state.interface import MAX_FINDING_BYTES
from auditd.state.jetstream.connection import Connection, Unavailable

# JetStream's codes.
_NO_MESSAGE, _NO_ROOM, NO_STREAM, _TOO_MANY_REPLICAS = 10037, 10047, 10059, 10074
_WRONG_SEQUENCE = 10071, 10164
# NATS wants at least 100 ms, and findings' own times are checked as they are read.
_MIN_AGE = 1.0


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
            raise
        return ack.seq

    async def trim(self, subject: str, keep_from: int | None = None) -> None:
        await self.connection.call(lambda js: js.purge_stream(self.name, keep_from, subject))

    async def state(self) -> api.StreamState:
        return (await self.connection.call(lambda js: js.stream_info(self.name))).state


class Streams:
    def __init__(self, connection: Connection) -> None:
        self.connection, self.cipher = connection, connection.cipher
        self._bucket, prefix = f"bus-auditd-{connection.cluster.name}", connection.prefix
        self.log = Stream(connection, f"{self._bucket}_log", f"{prefix}.log")
        self.findings = Stream(connection, f"{self._bucket}_findings", f"{prefix}.findings")
        self.leases = Stream(connection, f"KV_{self._bucket}", f"$KV.{self._bucket}")

    async def create(self, retention: float) -> list[Stream]:
        """Returns those that were missing. Raises InputError if the servers can never have them."""
        missing = []
        for stream, limits in (
            (self.log, {}),
            (self.findings, {"max_bytes": MAX_FINDING_BYTES, "max_age": max(_MIN_AGE, retention)}),
            (self.leases, {"max_msgs_per_subject": 1, "discard": api.DiscardPolicy.NEW}),
        ):
            try:
                await stream.state()
            except Unavailable as error:
                if error.code != NO_STREAM:
                    raise
                config = api.StreamConfig(stream.name, subjects=[f"{stream.subjects}.>"])
                await self._add(config.evolve(**limits))
                missing.append(stream)
        return missing

    async def _add(self, config: api.StreamConfig) -> None:
        config.num_replicas, config.storage = self.connection.cluster.replicas, api.StorageType.FILE
        config.duplicate_window = _MIN_AGE
        try:
            await self.connection.call(lambda js: js.add_stream(config))
        except Unavailable as error:
            if error.code == _TOO_MANY_REPLICAS:
                where = self.connection.settings.where("cluster", "replicas")
                raise InputError(f"{where}: this NATS server is in no cluster; use 1") from None
            if error.code == _NO_ROOM:
                needs = f"the findings alone reserve {MAX_FINDING_BYTES >> 20} MiB on each server"
                raise Unavailable(f"{error}; {needs}", error.code) from None
            raise

    async def configure(self, retention: float) -> None:
        """Give them the cluster's present settings."""
        call, replicas = self.connection.call, self.connection.cluster.replicas
        for stream in (self.log, self.findings, self.leases):
            config = (await call(lambda js: js.stream_info(stream.name))).config  # noqa: B023
            age = max(_MIN_AGE, retention) if stream is self.findings else config.max_age
            if (config.max_age, config.num_replicas) != (age, replicas):
                config.max_age, config.num_replicas = age, replicas
                await call(lambda js: js.update_stream(config))  # noqa: B023
