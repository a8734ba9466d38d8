"""What commands do in a cluster. They speak to NATS, so any machine with the settings will do."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import Any, TypeVar

from auditd.cluster import messages
from auditd.cluster.agreement import flow_names, parts
from auditd.cluster.members import LATE
from auditd.cluster.mesh import Mesh
from auditd.config import Settings, values
from auditd.errors import InputError, Unreachable
from auditd.state.interface import Findings
from auditd.state.jetstream import findings, loading
from auditd.state.jetstream.cipher import Unreadable
from auditd.state.jetstream.connection import Connection, Unavailable, patiently
from auditd.state.jetstream.leases import Leases, Table
from auditd.state.jetstream.streams import NO_STREAM, Streams
from auditd.state.store import Reader

# Long enough for a flow to move, and to give a large report.
_CONFIRM_SECONDS = 30.0

_T = TypeVar("_T")


class _Client:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.connection = Connection(settings, settings.cluster_credentials())
        self.streams = Streams(self.connection)
        self.leases = Leases(self.streams)
        self.daemons: dict[str, messages.Heartbeat] = {}
        self.confirmed: set[str] = set()
        self.mesh = Mesh(self.connection, self._hear, self._take)

    def _hear(self, sender: str, news: list[messages.ToAll]) -> None:
        for message in news:
            if isinstance(message, messages.Heartbeat):
                self.daemons[sender] = message

    def _take(self, sender: str, news: list[messages.ToOne], after_gap: bool) -> None:
        self.confirmed |= {it.flow for it in news if isinstance(it, messages.Acknowledged)}

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[Table | None]:
        """Gives the table, if the cluster has one."""
        async with self.connection.running():
            try:
                table = await patiently(self._read_table)
            except Unreadable as error:
                where = self.settings.where("cluster")
                raise InputError(f"{where}: the cluster's state cannot be read: {error}") from None
            yield table

    async def _read_table(self) -> Table | None:
        try:
            return await self.leases.read()
        except Unavailable as error:
            if error.code != NO_STREAM:
                raise
        return None


def _run(work: Coroutine[Any, Any, _T]) -> _T:
    try:
        return asyncio.run(work)
    except Unavailable as error:
        raise Unreachable(str(error)) from None


def read_findings(settings: Settings, flow: str | None) -> Findings:
    async def work() -> Findings:
        client = _Client(settings)
        async with client.connected() as table:
            if table is None:
                raise InputError(f"{settings.where('cluster')}: has no state; has a daemon run?")
            return await findings.read(client.streams, flow, settings.retention)

    return _run(work())


def acknowledge(settings: Settings, flow: str | None) -> list[str]:
    """Returns the flows' names, once their owners have stored it."""

    async def work() -> list[str]:
        client = _Client(settings)
        async with client.connected() as table:
            names = flow_names(table.settings if table else parts(settings))
            if flow is not None and flow not in names:
                hint = values.suggestion(flow, names[:20])
                raise InputError(f'the cluster has no flow "{flow}"; {hint}')
            await _ask_owners(client, wanted := names if flow is None else [flow])
            return wanted

    return _run(work())


async def _ask_owners(client: _Client, flows: list[str]) -> None:
    clock, asked = asyncio.get_running_loop().time, set[tuple[str, int]]()
    began = clock()
    while waiting := set(flows) - client.confirmed:
        if clock() > began + LATE and not client.daemons:
            raise Unavailable(f"no daemon is running in cluster {client.connection.cluster.name}")
        if clock() > began + _CONFIRM_SECONDS:
            some = ", ".join(sorted(waiting)[:5])
            raise Unavailable(f"{len(waiting)} of {len(flows)} flows did not confirm: {some}")
        for daemon, heartbeat in client.daemons.items():
            for flow, held in heartbeat.flows.items():
                if flow in waiting and held.epoch and (flow, held.position.term) not in asked:
                    asked.add((flow, held.position.term))
                    client.mesh.send(daemon, messages.Acknowledge(flow))
        await client.mesh.publish_sent()
        await asyncio.sleep(0.02)


def restore(settings: Settings, backup: Reader, *, replace: bool) -> None:
    async def work() -> None:
        client, where = _Client(settings), settings.where("cluster")
        async with client.connected() as table:
            await asyncio.sleep(LATE)
            if running := sorted(it.name for it in client.daemons.values() if not it.left):
                raise InputError(f"{where}: stop its daemons first: {', '.join(running)}")
            if table is not None and not (table.restoring or replace):
                mend = "choose another name for the cluster, or add --force to replace it"
                raise InputError(f"{where}: has a state already; {mend}")
            await patiently(lambda: client.streams.create(settings.retention))
            await loading.load(client.streams, client.leases, backup, parts(settings))

    _run(work())
