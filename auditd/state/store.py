"""The state file, in SQLite.

It holds a *checkpoint* of each flow, and a *journal* of the probe frames that came after. A
checkpoint is written in one transaction with the findings that it includes, and empties the
journal. A restart loads the checkpoints and plays the journal, so it continues from the last frame
that was acknowledged. The bulk of a large checkpoint is written *ahead* of it, and counts only
with it. docs/state.md describes the format.
"""

import contextlib
import os
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from auditd.audit.stored import ALL_LOST, Entry, History, HistoryName, Piece, StoredFlow
from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.state import faults, last_commit
from auditd.state import folder as files
from auditd.state.faults import Damaged
from auditd.state.interface import MAX_FINDING_BYTES, OUTCOMES, RESOLVED, StoredClock, StoredFinding

FORMAT = 4
# Older ones that it reads. A file becomes of the present format with its first checkpoint.
_OLDER_FORMATS = (1, 2, 3)
_APPLICATION_ID = 0x62617564  # "baud"
# In `meta`, before the name of each flow that has gone back, as with a backup, and has not been
# stored since.
_COPIED = "copied\n"
# And of each flow with rows of `history` that are ahead of its checkpoint. It holds the first's id.
_AHEAD = "ahead\n"
# The write-ahead log is cut back to this once nobody reads it. It is four times what SQLite lets
# it reach by itself, so that a busy daemon does not keep growing and cutting it.
MAX_IDLE_LOG = 64 << 20
# Seconds that a write waits for another program's lock: half of the unit's watchdog.
_LOCK_SECONDS = 30
# A reader waits only while a log is recovered or closed, unless another program has taken the file.
_READ_LOCK_SECONDS = 5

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


_MEND = "restore a backup with `bus-auditd restore`, or move it away to start afresh"
_FAILURES = (OSError, sqlite3.Error, Damaged, msgspec.MsgspecError, ValueError, TypeError)


@contextlib.contextmanager
def reading(path: Path, mend: str = _MEND) -> Iterator[None]:
    """Turn whatever a bad file or its surroundings cause into one clear error."""
    try:
        yield
    except InputError:
        raise
    except _FAILURES as error:
        if not faults.is_damage(error):
            raise InputError(f"{path}: cannot be read: {faults.cause(path, error)}") from None
        if has_log(path) and _fails_only_with_log(path):
            raise InputError(faults.foreign_log(path)) from None
        raise InputError(f"{path}: is damaged ({error}) and was left as it is; {mend}") from None


def has_log(path: Path) -> bool:
    log = faults.companions(path)[0]
    return os.path.exists(log) and log.stat().st_size > 0


def _fails_only_with_log(path: Path) -> bool:
    def sound(alone: bool) -> bool:
        with contextlib.suppress(*_FAILURES), contextlib.closing(Reader(path, alone=alone)) as it:
            it.check_all()
            return True
        return False

    return sound(alone=True) and not sound(alone=False)


def check_log(path: Path) -> None:
    """Refuse a backup beside another state's log. Call it before this process opens the file.

    SQLite would mix the two, and the result can pass every check.
    """
    if not has_log(path):
        return
    with open(path, "rb") as file:
        header = file.read(100)
    in_wal_mode, schema_changes = header[18:19] != b"\1", int.from_bytes(header[40:44], "big")
    # `bus-auditd backup` leaves WAL mode. SQLite's own `.backup` does not, but it counts one change
    # of the schema, where the log of a state that a daemon made counts one for each statement.
    if in_wal_mode and schema_changes == 1:
        with contextlib.closing(_connect(path)) as db:
            foreign = db.execute("PRAGMA schema_version").fetchone()[0] == SCHEMA.count("CREATE")
    else:
        foreign = not in_wal_mode
    if foreign:
        raise InputError(faults.foreign_log(path))


def _connect(path: Path, *, alone: bool = False) -> sqlite3.Connection:
    address = f"{path.absolute().as_uri()}?mode=ro&immutable={alone:d}"
    return sqlite3.connect(address, _READ_LOCK_SECONDS, uri=True)


def _checked(data: bytes, crc: int) -> bytes:
    # SQLite checks its own structure, but not what a row holds.
    if zlib.crc32(data) != crc:
        raise Damaged("a checksum is wrong")
    return data


class Reader:
    """The state file, read-only. It may be open in a running daemon."""

    def __init__(
        self, path: Path, db: sqlite3.Connection | None = None, *, alone: bool = False
    ) -> None:
        """`db` stands in for the file. With `alone`, no file beside it is read or made."""
        self.path = path
        # Every flow is to be taken for rolled back, whatever the file says.
        self.rolled_back = False
        self._db = db or _connect(path, alone=alone)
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

    def check_all(self) -> None:
        """The indexes and every row too."""
        if (verdict := self._db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise Damaged(" ".join(verdict.split()))
        for table in ("meta", "flows", "history", "journal", "findings"):
            for row in self._db.execute(f"SELECT data, crc FROM {table}"):
                _checked(*row)

    def copy_to(self, other: sqlite3.Connection) -> None:
        """As of one moment. A copy in several steps would start again at each commit."""
        self._db.execute("BEGIN")
        try:
            self.last_finding()  # takes the lock, for which `backup` would wait for ever
            self._db.backup(other, pages=-1)
        finally:
            self._db.rollback()

    def has_lost_commits(self) -> bool:
        """Whether a daemon had stored more in this folder than the file now has."""
        reached = last_commit.read(self.path.parent)  # first, as a daemon may be committing
        return int(self.meta("serial") or 0) < reached

    def is_copy(self) -> bool:
        query = "SELECT count(*) FROM meta WHERE name GLOB ?"
        return bool(self._db.execute(query, [f"{_COPIED}*"]).fetchone()[0])

    def owner(self) -> str | None:
        """Of the state that this is a backup of."""
        name = self.meta("owner")
        return None if name is None else os.fsdecode(name)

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

    def flow_names(self) -> list[str]:
        return [name for (name,) in self._db.execute("SELECT flow FROM flows")]

    def flow(self, name: str) -> StoredFlow | None:
        row = self._db.execute("SELECT data, crc FROM flows WHERE flow = ?", [name]).fetchone()
        rolled_back = self.rolled_back or self.meta(_COPIED + name) is not None
        if row is None:
            return ALL_LOST if rolled_back else None
        histories: dict[HistoryName, History] = {}
        query = "SELECT point, data, crc FROM history WHERE flow = ? AND id < ? ORDER BY id"
        ahead = int(self.meta(_AHEAD + name) or 2**62)
        for column, data, crc in self._db.execute(query, [name, ahead]):
            point, _, part = column.partition("\n")
            history = histories.setdefault(HistoryName(point, part or "settled"), History(True, []))
            history.pieces.append(_checked(data, crc))
        return StoredFlow(_checked(*row), histories, rolled_back)

    def journal(self, flow: str) -> Iterator[Entry]:
        query = "SELECT time, point, data, crc FROM journal WHERE flow = ? ORDER BY id"
        for moment, point, data, crc in self._db.execute(query, [flow]):
            yield Entry(moment, flow, point, _checked(data, crc))

    def last_finding(self) -> int:
        return int(self._db.execute("SELECT coalesce(max(id), 0) FROM findings").fetchone()[0])

    def findings(
        self,
        *,
        since: float = 0,
        until: float = 1e18,
        unlogged: bool = False,
        last: int | None = None,
        **equal: str | None,
    ) -> Iterator[StoredFinding]:
        """Oldest first, up to the id `last`. `equal` may name a flow, a point and a kind, which
        may be `OUTCOMES`.

        Each is a query of its own. While one is open the daemon's write-ahead log can only grow,
        and the caller may wait for a pager for days.
        """
        query = (
            "SELECT id, time, flow, point, kind, data, crc FROM findings NOT INDEXED"
            " WHERE id > :after AND id <= :last"
            " AND time BETWEEN :since AND :until AND flow = coalesce(:flow, flow)"
            " AND point = coalesce(:point, point) AND kind = coalesce(:kind, kind)"
            " AND CASE WHEN :unlogged THEN id IN unlogged"
            f" ELSE kind = :kind OR kind NOT IN ('{RESOLVED}', '{OUTCOMES}') END"
            " ORDER BY id LIMIT 1"
        )
        wanted: dict[str, object] = {name: equal.get(name) for name in ("flow", "point", "kind")}
        wanted |= {"since": since, "until": until, "unlogged": unlogged, "after": 0}
        wanted["last"] = self.last_finding() if last is None else last
        while rows := self._db.execute(query, wanted).fetchall():
            number, moment, flow, point, kind, data, crc = rows[0]
            wanted["after"] = number
            yield StoredFinding(number, moment, flow, point, kind, _checked(data, crc))

    def close(self) -> None:
        self._db.close()


@contextlib.contextmanager
def opened(folder: Path) -> Iterator[Reader]:
    """A folder's state, for a command that runs beside the daemon or without it."""
    path = folder / files.FILE
    with reading(path):
        if files.unfinished_restore(folder):
            raise InputError(
                f"{folder}: a restore has not finished; start the daemon, or restore again"
            )
        if not path.exists():
            raise InputError(f"{path}: No such file or directory; has the daemon run?")
        check_log(path)
        with contextlib.closing(Reader(path)) as reader:
            yield reader


def claim(folder: Path) -> Path:
    """Make a state folder this process's own, for as long as it runs. Returns the file."""
    path, lock = folder / files.FILE, folder / files.LOCK
    try:
        # SQLite would open a read-only file without a word, and give its mode to those beside it.
        if denied := faults.denial(path, lock, folder / last_commit.NAME):
            raise InputError(f"{folder}: cannot hold the state: {denied}")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        files.lock(folder)
        files.finish_restore(folder)
        if not path.exists():
            # The file appears whole or not at all, so an empty one is known to be damaged.
            files.remove(path)
            fresh = files.draft(folder)
            with contextlib.closing(sqlite3.connect(fresh)) as db:
                db.executescript("PRAGMA page_size = 16384; PRAGMA synchronous = OFF;" + SCHEMA)
            files.sync(fresh)
            fresh.rename(path)
    except (OSError, sqlite3.Error) as error:
        cause = faults.cause(path, error, lock)
        raise InputError(f"{folder}: cannot hold the state: {cause}") from None
    with reading(path):
        check_log(path)
    return path


def _column(name: HistoryName) -> str:
    """No point's name has a line break."""
    return name.point if name.part == "settled" else f"{name.point}\n{name.part}"


_DELETE_BUT_NEWEST = """
DELETE FROM history WHERE id IN (
    SELECT id FROM history WHERE flow = ? AND point = ? ORDER BY id DESC LIMIT -1 OFFSET ?)
"""


class Writer:
    """Changes to the state file. It belongs to one thread."""

    def __init__(self, path: Path, db: sqlite3.Connection | None = None) -> None:
        """`db` stands in for the file, if it is given."""
        self._db = db or sqlite3.connect(path, timeout=_LOCK_SECONDS)
        if db is None and self._db.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            # A backup was copied in by hand. No reader could undo a journal that a kill left here.
            self._db.executescript("PRAGMA journal_mode = OFF; PRAGMA journal_mode = WAL;")
        self._format: int = self._db.execute("PRAGMA user_version").fetchone()[0]
        self._db.execute("PRAGMA synchronous = FULL")
        self._db.execute("PRAGMA secure_delete = OFF")
        self._db.execute(f"PRAGMA journal_size_limit = {MAX_IDLE_LOG}")
        query = "SELECT coalesce(sum(length(data)), 0) FROM findings"
        self._finding_bytes: int = self._db.execute(query).fetchone()[0]

    def _insert(self, into: str, *values: object, data: bytes) -> None:
        marks = ", ".join("?" * (len(values) + 2))
        self._db.execute(f"REPLACE INTO {into} VALUES ({marks})", (*values, data, zlib.crc32(data)))

    def set_key(self, key: Key, shared: bool) -> None:
        self._insert(
            "meta", "key", data=msgspec.msgpack.encode((f"{key.p:x}", f"{key.r:x}", shared))
        )

    def set_owner(self, user: str) -> None:
        self._insert("meta", "owner", data=os.fsencode(user))

    def mark_copied(self, copied: bool, also: Iterable[str] = ()) -> None:
        """Say whether evidence may have been acknowledged that this file does not have.

        That holds for all of its flows, and `also` for these, of which it may have nothing.
        """
        self._db.execute("DELETE FROM meta WHERE name GLOB ?", [f"{_COPIED}*"])
        stored = [flow for (flow,) in self._db.execute("SELECT flow FROM flows")]
        for flow in {*stored, *also} if copied else ():
            self._insert("meta", _COPIED + flow, data=b"")

    def append(self, entries: list[Entry]) -> None:
        for moment, flow, point, frame in entries:
            self._insert("journal", None, moment, flow, point, data=frame)

    def _upgrade(self) -> None:
        """In the transaction of the first change that needs it, so that a crash leaves neither."""
        if self._format != FORMAT:
            self._db.execute(f"PRAGMA user_version = {FORMAT}")
            self._format = FORMAT

    def add_ahead(self, pieces: list[Piece]) -> None:
        for flow, name, data in pieces:
            mark = _AHEAD + flow
            self._insert("history", None, flow, _column(name), data=data)
            if not self._db.execute("SELECT 1 FROM meta WHERE name = ?", [mark]).fetchone():
                (first,) = self._db.execute("SELECT last_insert_rowid()").fetchone()
                self._insert("meta", mark, data=b"%d" % first)
                self._upgrade()

    def checkpoint(self, clock: StoredClock, flows: dict[str, StoredFlow]) -> None:
        self._insert("meta", "clock", data=msgspec.msgpack.encode(clock))
        self._upgrade()
        self._db.execute(
            "DELETE FROM journal WHERE flow IN (SELECT value FROM json_each(?))",
            [msgspec.json.encode(list(flows)).decode()],
        )
        for name, flow in flows.items():
            self._insert("flows", name, data=flow.state)
            self._db.execute(
                "DELETE FROM meta WHERE name IN (?, ?)", [_COPIED + name, _AHEAD + name]
            )
            for part, history in flow.histories.items():
                if history.whole:  # which a daemon's first is, so what a crash left ahead goes too
                    self._db.execute(_DELETE_BUT_NEWEST, [name, _column(part), history.ahead])
                for piece in history.pieces:
                    self._insert("history", None, name, _column(part), data=piece)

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

    def number_commit(self) -> int | None:
        """Give the coming commit a serial number and return it, unless nothing has changed."""
        if not self._db.in_transaction:
            return None
        last = self._db.execute("SELECT data FROM meta WHERE name = 'serial'").fetchone()
        serial = last_commit.next_serial(int(last[0]) if last else 0)
        self._insert("meta", "serial", data=b"%d" % serial)
        return serial

    def commit(self) -> None:
        self._db.commit()

    def close(self) -> None:
        self._db.close()
