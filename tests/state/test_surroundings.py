"""A healthy state that cannot be used is never called damaged, and no reader swells its log."""

import contextlib
import json
import os
import sqlite3
import subprocess

import pytest

from auditd.errors import InputError
from auditd.state import backup, store
from auditd.state.writer import StateWriter
from tests.harness import COMMAND, PATIENCE
from tests.state.rig import (
    add_finding,
    command,
    contents,
    in_own_mounts,
    refused,
    released_state,
    unprivileged,
)


def errors(world, verbs, before, prepare=lambda: None):
    """What each command says. None may blame the state, or change it."""
    folder, copy = world.folder / "state", world.folder / "copy.db"
    backup.back_up(folder, copy, replace=False)
    for file in folder.glob("state.db-*"):
        file.unlink()
    stored = contents(folder)
    prepare()
    arguments = {"backup": [world.folder / "new.db"], "restore": [copy]}
    said = [refused(command(world, v, *arguments.get(v, ()), before=before)) for v in verbs]
    folder.chmod(0o700)
    (folder / "state.db").chmod(0o600)
    assert contents(folder) == stored and not any("damaged" in error for error in said), said
    return said


ALL = ("run", "findings", "backup", "restore")


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "mode", "verbs"),
    [
        ("state", 0o500, ALL),
        ("state", 0o000, ["findings"]),
        ("state/state.db", 0o400, ["run"]),
        ("state/state.db", 0o000, ["backup"]),
    ],
)
def test_permissions_are_named(world, name, mode, verbs):
    released_state(world)
    for error in errors(world, verbs, unprivileged(), lambda: (world.folder / name).chmod(mode)):
        assert f"permissions of {world.folder / name} (" in error and f"mode {mode:04o}" in error


@pytest.mark.full
@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to give files away")
def test_another_owner_is_named(world):
    path = released_state(world)
    for error in errors(world, ALL[:2], unprivileged(), lambda: os.chown(path, 4711, 4711)):
        assert "owner 4711" in error and "chown" in error


@pytest.mark.full
def test_a_read_only_file_system_is_named(world):
    folder = released_state(world).parent
    for error in errors(world, ALL[:2], in_own_mounts(f"mount --bind -o ro {folder} {folder}")):
        assert "read-only file system" in error


@pytest.mark.full
def test_a_full_disk_is_named(world):
    folder = released_state(world).parent
    script = f"""cd {folder}; mount -t tmpfs -o size=1m none {folder}; cp state.db {folder}
        cd /; cat /dev/zero > {folder}/filler 2> /dev/null || :"""
    for error in errors(world, ALL, in_own_mounts(script)):
        assert "the disk is full" in error
    out = world.folder / "out"
    out.mkdir()
    small = in_own_mounts(f"mount -t tmpfs -o size=16k none {out}")
    error = refused(command(world, "backup", out / "copy.db", before=small))
    assert f"{out / 'copy.db'}: cannot be written: the disk is full" in error


async def test_a_lock_is_named(world, monkeypatch):
    path = released_state(world)
    monkeypatch.setattr(store, "_LOCK_SECONDS", 0)
    monkeypatch.setattr(store, "_READ_LOCK_SECONDS", 0)
    with contextlib.closing(sqlite3.connect(path)) as other:
        other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE;")
        with pytest.raises(InputError, match="has locked it"):
            backup.back_up(path.parent, world.folder / "copy.db", replace=False)
        with pytest.raises(InputError, match="has locked it"):
            await StateWriter(path).watch()


def log_size(path):
    return path.with_name("state.db-wal").stat().st_size


def test_a_pager_that_waits_does_not_make_the_log_grow(world):
    path = released_state(world)
    with contextlib.closing(store.Writer(path)) as writer:
        line = {"kind": "lost", "count": 0, "messages": [], "reason": "x" * 50_000}
        for _ in range(20):  # far more than a pipe holds
            add_finding(writer, json.dumps(line).encode(), kind="lost")
        words = "findings", "--config", world.file, "--flow", "g", "--json"
        pager = world.process(*COMMAND, *words, stdout=subprocess.PIPE)
        assert pager.stdout.readline()
        for _ in range(50):
            add_finding(writer, bytes(1 << 20))
        assert pager.poll() is None and log_size(path) < 20 << 20
        assert len(pager.stdout.readlines()) == 19 and pager.wait(PATIENCE) == 0


def test_the_log_shrinks_once_another_programs_reader_has_gone(world, monkeypatch):
    path = released_state(world)
    monkeypatch.setattr(store, "MAX_IDLE_LOG", 1 << 20)
    with contextlib.closing(store.Writer(path)) as writer:
        with contextlib.closing(sqlite3.connect(path)) as other:
            other.executescript("BEGIN; SELECT count(*) FROM findings;")
            for _ in range(3):
                add_finding(writer, bytes(10 << 20))
            assert log_size(path) > 30 << 20
        for _ in range(2):
            add_finding(writer)
        assert log_size(path) <= 1 << 20
