"""The state file, in SQLite.

It holds a *checkpoint* of each flow, and a *journal* of the probe frames that came after. A
checkpoint is written in one transaction with the findings that it includes, and empties the
journal. A restart loads the checkpoints and plays the journal, so it continues from the last frame
that was acknowledged. docs/state.md describes the format.
"""

import contextlib
import fcntl
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from auditd.audit.stored import Entry, History, HistoryName, StoredFlow
from auditd.errors import InputError
from auditd.fingerprint import Key

FORMAT = 2
# Older ones that it reads. A file becomes of the present format at its first checkpoint.
_OLDER_FORMATS = (1,)
FILE = "state.db"
_APPLICATION_ID = 0x62617564  # "baud"
# Findings are kept for `retention`, and up to this size.
MAX_FINDING_BYTES = 256 << 20
# Kinds of row beside findings: `resolved` lines, until they are logged, and outcomes.
RESOLVED, OUTCOMES = "resolved", "outcomes"

SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE meta (name TEXT PRIMARY KEY, data BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE flows (flow TEXT PRIMARY KEY, data BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE history (
    id INTEGER PRIMARY KEY, flow TEXT NOT NULL, point TEXT NOT NULL,
    data BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE INDEX history_by_point ON history (flow, point);
CREATE TABLE journal (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, flow TEXT NOT NULL, point TEXT NOT NULL,
    data BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE findings (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, flow TEXT NOT NULL, point TEXT NOT NULL,
    kind TEXT NOT NULL, data BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE INDEX findings_by_time ON findings (time);
CREATE TABLE unlogged (id INTEGER PRIMARY KEY);
PRAGMA journal_mode = WAL;
"""


class StoredClock(NamedTuple):
    now: float
    runs: list[tuple[float, float]]
    # The machine's boot, and what to add to the time since then to get the audit's.
    boot: str | None = None
    offset: float = 0.0


class StoredFinding(NamedTuple):
    id: int
    time: float
    flow: str
    point: str
    kind: str
    line: bytes  # the log line, with all of its messages


class Damaged(Exception):
    pass


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a bad file causes into one clear error."""
    try:
        yield
    except InputError:
        raise
    except (sqlite3.Error, Damaged, msgspec.MsgspecError, ValueError, TypeError) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN):
            raise InputError(f"{path}: cannot be read: {error}; check its disk and owner") from None
        raise InputError(
            f"{path}: is damaged ({error}) and was left as it is; restore it from a backup, or "
            "move it away to start afresh"
        ) from None


def _checked(data: bytes, crc: int) -> bytes:
    # SQLite checks its own structure, but not what a row holds.
    if zlib.crc32(data) != crc:
        raise Damaged("a checksum is wrong")
    return data


class Reader:
    """The state file, read-only. It may be open in a running daemon."""

    def __init__(self, path: Path, db: sqlite3.Connection | None = None) -> None:
        """`db` stands in for the file, if it is given."""
        self.path = path
        self._db = db or sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
        try:
            if self._db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise Damaged("it is not a bus-auditd state file")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version not in (*_OLDER_FORMATS, FORMAT):
                raise InputError(
                    f"{path}: has state format {version}, and this version reads up to {FORMAT}; "
                    "it was written by a newer bus-auditd, so upgrade"
                )
        except BaseException:
            self.close()
            raise

    def check(self) -> None:
        if (verdict := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise Damaged(" ".join(verdict.split()))

    def meta(self, name: str) -> bytes | None:
        row = self._db.execute("SELECT data, crc FROM meta WHERE name = ?", [name]).fetchone()
        return _checked(*row) if row else None

    def key(self, given: Key | None) -> Key:
        """The key to go on with. `given` is that of the probes, if there are any."""
        if (packed := self.meta("key")) is None:
            return given or Key.generate()
        p, r, shared = msgspec.msgpack.decode(packed, type=tuple[str, str, bool])
        stored = Key(int(p, 16), int(r, 16))
        # A key that the daemon made up for its taps is known to nobody else, and can give way.
        if given is not None and given != stored and shared:
            raise InputError(
                f"{self.path}: was made with a different key than probes.key names; put the old "
                "key back, or choose a new state_dir"
            )
        return given or stored

    def clock(self) -> StoredClock:
        packed = self.meta("clock")
        clock = msgspec.msgpack.decode(packed, type=StoredClock) if packed else StoredClock(0.0, [])
        (latest,) = self._db.execute("SELECT time FROM journal ORDER BY id DESC").fetchone() or [0]
        return clock._replace(now=max(clock.now, latest))

    def flow(self, name: str) -> StoredFlow | None:
        row = self._db.execute("SELECT data, crc FROM flows WHERE flow = ?", [name]).fetchone()
        if row is None:
            return None
        histories: dict[HistoryName, History] = {}
        query = "SELECT point, data, crc FROM history WHERE flow = ? ORDER BY id"
        for column, data, crc in self._db.execute(query, [name]):
            point, _, part = column.partition("\n")
            history = histories.setdefault(HistoryName(point, part or "settled"), History(True, []))
            history.pieces.append(_checked(data, crc))
        return StoredFlow(_checked(*row), histories)

    def journal(self, flow: str) -> Iterator[Entry]:
        query = "SELECT time, point, data, crc FROM journal WHERE flow = ? ORDER BY id"
        for moment, point, data, crc in self._db.execute(query, [flow]):
            yield Entry(moment, flow, point, _checked(data, crc))

    def last_finding(self) -> int:
        return int(self._db.execute("SELECT coalesce(max(id), 0) FROM findings").fetchone()[0])

    def findings(
        self, *, since: float = 0, until: float = 1e18, unlogged: bool = False, **equal: str | None
    ) -> Iterator[StoredFinding]:
        """Oldest first. `equal` may name a flow, a point and a kind, which may be `OUTCOMES`."""
        rows = self._db.execute(
            "SELECT id, time, flow, point, kind, data, crc FROM findings"
            " WHERE time BETWEEN :since AND :until AND flow = coalesce(:flow, flow)"
            " AND point = coalesce(:point, point) AND kind = coalesce(:kind, kind)"
            " AND CASE WHEN :unlogged THEN id IN unlogged"
            f" ELSE kind = :kind OR kind NOT IN ('{RESOLVED}', '{OUTCOMES}') END ORDER BY id",
            {"since": since, "until": until, "unlogged": unlogged}
            | {name: equal.get(name) for name in ("flow", "point", "kind")},
        )
        for number, moment, flow, point, kind, data, crc in rows:
            yield StoredFinding(number, moment, flow, point, kind, _checked(data, crc))

    def close(self) -> None:
        self._db.close()


def claim(folder: Path) -> Path:
    """Make a state folder this process's own, for as long as it runs. Returns the file."""
    path = folder / FILE
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not path.exists():
            # The file appears whole or not at all, so an empty one is known to be damaged.
            fresh = path.with_suffix(".new")
            for leftover in (*folder.glob(f"{fresh.name}*"), *folder.glob(f"{FILE}-*")):
                leftover.unlink()
            os.close(os.open(fresh, os.O_CREAT, 0o600))  # it holds the key
            with contextlib.closing(sqlite3.connect(fresh)) as db:
                db.executescript("PRAGMA page_size = 16384; PRAGMA synchronous = OFF;" + SCHEMA)
            with open(fresh, "rb") as file:
                os.fsync(file.fileno())
            fresh.rename(path)
    except BlockingIOError:
        raise InputError(
            f"{folder}: is in use by another bus-auditd; stop it, or choose another state_dir"
        ) from None
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{folder}: cannot hold the state: {cause}; check state_dir") from None
    return path


class Writer:
    """Changes to the state file. It belongs to one thread."""

    def __init__(self, path: Path, db: sqlite3.Connection | None = None) -> None:
        """`db` stands in for the file, if it is given."""
        self._db = db or sqlite3.connect(path, timeout=30)
        self._format: int = self._db.execute("PRAGMA user_version").fetchone()[0]
        self._db.execute("PRAGMA synchronous = FULL")
        self._db.execute("PRAGMA secure_delete = OFF")
        self._db.execute(f"PRAGMA journal_size_limit = {64 << 20}")
        query = "SELECT coalesce(sum(length(data)), 0) FROM findings"
        self._finding_bytes: int = self._db.execute(query).fetchone()[0]

    def _insert(self, into: str, *values: object, data: bytes) -> None:
        marks = ", ".join("?" * (len(values) + 2))
        self._db.execute(f"REPLACE INTO {into} VALUES ({marks})", (*values, data, zlib.crc32(data)))

    def set_key(self, key: Key, shared: bool) -> None:
        self._insert(
            "meta", "key", data=msgspec.msgpack.encode((f"{key.p:x}", f"{key.r:x}", shared))
        )

    def append(self, entries: list[Entry]) -> None:
        for moment, flow, point, frame in entries:
            self._insert("journal", None, moment, flow, point, data=frame)

    def checkpoint(self, clock: StoredClock, flows: dict[str, StoredFlow]) -> None:
        self._insert("meta", "clock", data=msgspec.msgpack.encode(clock))
        if (
            self._format != FORMAT
        ):  # in the same transaction, so that a crash leaves one or the other
            self._db.execute(f"PRAGMA user_version = {FORMAT}")
            self._format = FORMAT
        self._db.execute(
            "DELETE FROM journal WHERE flow IN (SELECT value FROM json_each(?))",
            [msgspec.json.encode(list(flows)).decode()],
        )
        for name, flow in flows.items():
            self._insert("flows", name, data=flow.state)
            for (point, part), history in flow.histories.items():
                point += "" if part == "settled" else f"\n{part}"  # no name has a line break
                if history.whole:
                    query = "DELETE FROM history WHERE flow = ? AND point = ?"
                    self._db.execute(query, [name, point])
                for piece in history.pieces:
                    self._insert("history", None, name, point, data=piece)

    def add_findings(self, findings: list[StoredFinding], retention: float) -> None:
        expired, oldest = [], time.time() - retention
        self._finding_bytes += sum(len(finding.line) for finding in findings)
        query = "SELECT id, time, length(data) FROM findings ORDER BY id"
        for number, moment, size in self._db.execute(query):
            if moment >= oldest and self._finding_bytes <= MAX_FINDING_BYTES:
                break
            expired.append([number])
            self._finding_bytes -= size
        self._db.executemany("DELETE FROM findings WHERE id = ?", expired)
        self._db.executemany("DELETE FROM unlogged WHERE id = ?", expired)
        for finding in findings:
            self._insert("findings", *finding[:5], data=finding.line)
            if finding.kind != OUTCOMES:
                self._db.execute("REPLACE INTO unlogged VALUES (?)", [finding.id])

    def mark_logged(self, number: int) -> None:
        self._db.execute("DELETE FROM unlogged WHERE id = ?", [number])

    def commit(self) -> None:
        self._db.commit()

    def close(self) -> None:
        self._db.close()
