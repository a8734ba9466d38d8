"""What the tests of backups and of a state's surroundings share."""

import contextlib
import gzip
import os
import shutil
import sqlite3
import subprocess
import time

from auditd.state import store
from tests.harness import COMMAND, PATIENCE
from tests.release.releases import FIRST
from tests.release.stored import settings
from tests.tools import need


def released_state(world):
    """Settings, keys and a stopped daemon's state of format 1. Returns the state's file."""
    shutil.copytree(FIRST.fixtures / "keys", world.folder / "keys")
    world.probes = world.endpoint()
    world.file = world.write(settings(world.probes, (world.endpoint(), world.endpoint())))
    path = world.folder / "state/state.db"
    path.parent.mkdir(mode=0o700)
    path.touch(0o600)
    path.write_bytes(gzip.decompress((FIRST.fixtures / "state.db.gz").read_bytes()))
    return path


def command(world, verb, *arguments, before=(), program=COMMAND, **options):
    words = [*before, *program, verb, "--config", world.file, *arguments]
    return subprocess.run(
        [*map(str, words)], capture_output=True, text=True, timeout=PATIENCE, **options
    )


def done(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def refused(result):
    assert result.returncode == 2 and "Traceback" not in result.stderr, result.stderr
    return result.stderr


def unprivileged():
    """Words before a command, which make permissions hold even for root."""
    return [] if os.geteuid() else [need("setpriv", "util-linux"), "--bounding-set=-all"]


def in_own_mounts(script):
    """Words before a command, which runs after a script whose mounts nobody else sees."""
    return [need("unshare", "util-linux"), "-rm", "sh", "-ec", f'{script}; exec "$@"', "-"]


def add_finding(writer, line=b"{}", number=None, kind="ballast"):
    writer.add_findings([store.StoredFinding(number, time.time(), "g", "p", kind, line)], 1e9)
    writer.commit()


def count_findings(path):
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        return db.execute("SELECT count(*) FROM findings").fetchone()[0]


def leave_a_log(path):
    """Store one more finding, and leave it in the write-ahead log alone, as a SIGKILL does."""
    log = path.with_name("state.db-wal")
    with contextlib.closing(store.Writer(path)) as writer:
        add_finding(writer, bytes(200_000))
        files = {file: file.read_bytes() for file in (path, log)}
    for file, data in files.items():
        file.touch(0o600)
        file.write_bytes(data)


def contents(folder):
    """The index of the log is left out, as even a reader rebuilds it."""
    files = [file for file in folder.iterdir() if file.name in ("state.db", "state.db-wal")]
    return {file.name: data for file in files if (data := file.read_bytes())}
