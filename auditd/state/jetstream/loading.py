"""Loads a SQLite backup into a cluster whose daemons are stopped."""

import asyncio
import time

from auditd.errors import InputError
from auditd.state.interface import OUTCOMES, Commit
from auditd.state.jetstream import findings
from auditd.state.jetstream.connection import COMMAND_SECONDS, Unavailable, patiently
from auditd.state.jetstream.flow import Backlog, FlowStore
from auditd.state.jetstream.leases import Leases, Table
from auditd.state.jetstream.series import Fenced
from auditd.state.jetstream.streams import Streams
from auditd.state.store import Reader

_DISTURBED = "a daemon or another restore has written to the cluster meanwhile; restore again"


async def load(streams: Streams, leases: Leases, backup: Reader, settings: dict[str, str]) -> None:
    """In place of all that is there. Until it has ended, no daemon takes a flow."""
    term = 1 + (leases.table.term if leases.table else 0)
    await _set(leases, Table(settings, term=term, restoring=True))
    for stream in (streams.log, streams.findings):
        await patiently(lambda: stream.trim(f"{stream.subjects}.>"))  # noqa: B023
    for kind in (None, OUTCOMES):
        rows, size = backup.findings(kind=kind), streams.connection.part_size
        for subject, data in findings.messages(streams, rows, size):
            await patiently(lambda: streams.findings.put(subject, data))  # noqa: B023
    try:
        for name in backup.flow_names():
            await _load_flow(FlowStore(streams, name, term, Backlog()), backup, name)
    except Fenced:
        raise InputError(_DISTURBED) from None
    await _set(leases, Table(settings, term=term))


async def _set(leases: Leases, table: Table) -> None:
    if not await patiently(lambda: leases.swap(table)) and await patiently(leases.read) != table:
        raise InputError(_DISTURBED)


async def _load_flow(store: FlowStore, backup: Reader, name: str) -> None:
    stored = backup.flow(name)
    assert stored is not None
    await patiently(store.claim)
    store.last_finding = backup.last_finding()
    flows = {name: stored._replace(rolled_back=True, whole=True)}
    unlogged = list(backup.findings(unlogged=True, flow=name))
    store.checkpoint(Commit(backup.clock(), flows, unlogged, 0))
    store.append(list(backup.journal(name)), lambda: None)
    writing, synced = asyncio.create_task(store.run()), asyncio.create_task(store.synced())
    try:
        while not synced.done():
            await asyncio.wait([writing, synced], timeout=1, return_when=asyncio.FIRST_COMPLETED)
            if writing.done():
                writing.result()
            if problem := store.trouble(time.monotonic() - COMMAND_SECONDS):
                raise Unavailable(problem)
    finally:
        writing.cancel()
        synced.cancel()
