"""A flow's store, on a real NATS server."""

import asyncio
import contextlib
import os
import time

import pytest

from auditd import config
from auditd.audit.stored import Entry, History, HistoryName, Piece, StoredFlow
from auditd.state.faults import Damaged
from auditd.state.interface import Commit, StoredClock, StoredFinding
from auditd.state.jetstream import findings
from auditd.state.jetstream import flow as flow_store
from auditd.state.jetstream.connection import Connection, Unavailable, patiently
from auditd.state.jetstream.flow import Backlog, FlowStore
from auditd.state.jetstream.series import Fenced
from auditd.state.jetstream.streams import Streams
from tests.cluster.rig import Cluster, flows

OPEN = HistoryName("received", "open")
FLOW = "a flow's *.name >"


@pytest.fixture
async def streams(world):
    settings = config.load(Cluster(world, flows("f"), nats="max_payload: 64KB").file(0))
    connection = Connection(settings, settings.credentials())
    running = asyncio.create_task(connection.run())
    await patiently(lambda: Streams(connection).create(settings.retention))
    yield Streams(connection)
    running.cancel()
    await asyncio.wait([running])
    await connection.closed()


@contextlib.asynccontextmanager
async def owner(streams, term):
    store = FlowStore(streams, FLOW, term, Backlog())
    await store.claim()
    store.loaded = await store.load()
    store.writing, trimming = asyncio.create_task(store.run()), asyncio.create_task(store.trim())
    try:
        yield store
    finally:
        store.writing.cancel()
        trimming.cancel()


async def load(streams, term):
    async with owner(streams, term) as store:
        return store.loaded


def entry(frame):
    return Entry(1.0, FLOW, "sent", frame)


def commit(state, *pieces, whole=False, ahead=0, rows=()):
    flow = StoredFlow(state, {OPEN: History(whole, list(pieces), ahead)}, whole=whole)
    return Commit(StoredClock(0.5, [(0.0, 0.0)]), {FLOW: flow}, list(rows), 60)


def finding(number, line=b"{}"):
    return StoredFinding(number, time.time(), FLOW, "received", "lost", line)


def nothing():
    pass


async def test_a_successor_reads_what_was_stored_whatever_its_size(world, streams):
    frame, row = b"a secret residue" * (1 << 19), finding(7, os.urandom(200_000))
    async with owner(streams, 1) as store:
        store.add_ahead([Piece(FLOW, OPEN, b"1")])
        store.checkpoint(commit(b"first", b"2", whole=True, ahead=1))
        store.append([entry(b"included")], nothing)
        store.checkpoint(commit(b"second", b"3", rows=[row]))
        store.append([entry(frame)], nothing)
        store.add_ahead([Piece(FLOW, OPEN, b"never counted")])
        await store.synced()
    for term in (2, 3):  # each copies the finding again, as it was never logged
        loaded = await load(streams, term)
        assert loaded.flow(FLOW) == StoredFlow(
            b"second", {OPEN: (True, [b"1", b"2", b"3"], 0)}, whole=True
        )
        assert (loaded.entries, loaded.pending) == ([entry(frame)], {7: row})
    assert list((await findings.read(streams, FLOW, 60)).findings()) == [row]
    stored = b"".join(
        it.read_bytes() for it in (world.folder / "nats-0").rglob("*") if it.is_file()
    )
    assert len(stored) > len(frame) and b"secret" not in stored and b"flow's" not in stored


async def test_an_earlier_owner_can_neither_write_nor_claim(streams):
    acknowledged = []
    async with owner(streams, 1) as first:
        first.checkpoint(commit(b"first", whole=True))
        await first.synced()
        async with owner(streams, 2):
            first.append([entry(b"too late")], lambda: acknowledged.append(True))
            with pytest.raises(Fenced):
                await first.writing
    with pytest.raises(Fenced):
        await FlowStore(streams, FLOW, 1, Backlog()).claim()
    assert not acknowledged and not (await load(streams, 3)).entries


async def test_an_owner_that_was_paused_just_after_a_write_says_nothing_of_it(streams, monkeypatch):
    put, told = streams.log.put, []

    async def pause_afterwards(*arguments):
        sequence = await put(*arguments)
        monkeypatch.setattr(streams.log, "put", put)
        await FlowStore(streams, FLOW, 2, Backlog()).claim()
        monkeypatch.setattr(flow_store, "_PROOF_SECONDS", 0)
        return sequence

    async with owner(streams, 1) as store:
        monkeypatch.setattr(streams.log, "put", pause_afterwards)
        store.checkpoint(commit(b"stored", whole=True), lambda: told.append(True))
        with pytest.raises(Fenced):
            await store.writing
    assert not told and (await load(streams, 3)).flow(FLOW).state == b"stored"


async def test_a_write_whose_answer_is_lost_counts_once(streams, monkeypatch):
    put, lost = streams.log.put, []

    async def lose_one_answer(*arguments):
        sequence = await put(*arguments)
        if not lost:
            lost.append(sequence)
            raise Unavailable("no answer")
        return sequence

    async with owner(streams, 1) as store:
        store.checkpoint(commit(b"state", whole=True))
        await store.synced()
        monkeypatch.setattr(streams.log, "put", lose_one_answer)
        store.append([entry(b"once")], nothing)
        await store.synced()
    assert lost and (await load(streams, 2)).entries == [entry(b"once")]


async def test_the_stream_is_trimmed_and_keeps_what_counts(streams):
    sizes, pieces = [], []
    async with owner(streams, 1) as store:
        for turn in range(300):
            store.append([entry(bytes(20_000))], nothing)
            whole = not turn or store.wants_whole
            pieces = [*([] if whole else pieces), b"%5000d" % turn]
            rows = [finding(1)] if turn == 1 else []
            store.checkpoint(commit(b"state", pieces[-1], whole=whole, rows=rows))
            await store.synced()
            sizes.append((await streams.log.state()).bytes)
    assert max(sizes) < 1 << 20  # of 7.5 MB
    loaded = await load(streams, 2)
    assert loaded.flow(FLOW).histories[OPEN].pieces == pieces and list(loaded.pending) == [1]


@pytest.mark.parametrize("series", ["journal", "state"])
async def test_a_missing_message_is_noticed(streams, series):
    async with owner(streams, 1) as store:
        store.checkpoint(commit(b"state", whole=True))
        for _ in range(3):
            if series == "journal":
                store.append([entry(b"frame")], nothing)
            else:
                store.checkpoint(commit(b"state", b"piece"))
            await store.synced()
    last = (await streams.log.state()).last_seq
    await streams.connection.call(lambda js: js.delete_msg(streams.log.name, last - 1))
    if series == "journal":
        loaded = await load(streams, 2)
        assert loaded.flow(FLOW).rolled_back and len(loaded.entries) == 1
    else:
        with pytest.raises(Damaged):
            await load(streams, 2)
