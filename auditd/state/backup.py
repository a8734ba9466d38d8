"""Copies a state to one private file, and back."""

import contextlib
import errno
import os
import pwd
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from auditd.errors import InputError
from auditd.fingerprint import Key
from auditd.state import faults, last_commit, store
from auditd.state import folder as files
from auditd.state.interface import StoredClock

# What a file system without hard links says to one.
_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)
_WRITE_FAILED = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_TRUNCATE)


class Restored(NamedTuple):
    stored_at: float | None  # Unix time of the backup's last change
    replaced: Path | None  # the folder that has the state from before
    owner: str
    rolled_back: bool


@contextlib.contextmanager
def _writing(path: Path, *others: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = faults.cause(path, error, *others)
        raise InputError(f"{path}: cannot be written: {cause}") from None


def _open_copy(copy: Path) -> contextlib.closing[sqlite3.Connection]:
    db = sqlite3.connect(copy)
    # A copy that is cut short is thrown away, and a whole one is synced once.
    db.executescript("PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF;")
    return contextlib.closing(db)


def _copy(source: store.Reader, copy: Path, target: Path) -> None:
    """Fill and check `copy`, which is to become `target`."""
    with _open_copy(copy) as db:
        try:
            source.copy_to(db)
        except sqlite3.Error as error:
            if error.sqlite_errorcode not in _WRITE_FAILED:
                raise
            raise InputError(f"{target}: cannot be written: {faults.cause(copy, error)}") from None
    with contextlib.closing(store.Reader(copy, alone=True)) as reader:
        reader.check_all()


def back_up(folder: Path, target: Path, *, replace: bool) -> None:
    """The daemon may be running."""
    path = folder / files.FILE
    _refuse_target(path, target, replace)
    with _writing(target):
        fd, name = tempfile.mkstemp(".partial", ".bus-auditd-", target.parent)  # mode 0600
        os.close(fd)
    copy = Path(name)
    try:
        with store.opened(folder) as reader:
            _copy(reader, copy, target)
        with _writing(target):
            # It is left out of WAL mode. So it can be read where nothing can be written, and a
            # log beside it is known to be another's.
            with _open_copy(copy) as db:
                writer = store.Writer(copy, db)
                writer.mark_copied(True)
                writer.set_owner(faults.user_name(path.stat().st_uid))
                writer.commit()
            files.sync(copy)
            _publish(copy, target, replace)
    finally:
        files.remove(copy)


def _refuse_target(path: Path, target: Path, replace: bool) -> None:
    own = (path, *map(path.with_name, (files.LOCK, last_commit.NAME)), *faults.companions(path))
    if os.path.realpath(target) in map(os.path.realpath, own):
        raise InputError(f"{target}: is part of the state itself; choose another name")
    if os.path.islink(target) or (os.path.exists(target) and not os.path.isfile(target)):
        raise InputError(f"{target}: is not a plain file; give the name of the backup's file")
    if os.path.exists(target) and not replace:
        raise InputError(f"{target}: exists already; choose another name, or add --force")
    if store.has_log(target):
        log = faults.companions(target)[0]
        raise InputError(f"{target}: would be spoiled by {log.name} beside it; choose another name")


def _publish(copy: Path, target: Path, replace: bool) -> None:
    if not replace:
        try:
            os.link(copy, target)  # unlike a rename, it fails if the name was taken meanwhile
        except OSError as error:
            if error.errno not in _NO_LINKS or os.path.lexists(target):
                raise
            replace = True
    if replace:
        copy.replace(target)
    with contextlib.suppress(PermissionError):  # a folder that may be written to, and not listed
        files.sync(target.parent)


def restore(source: Path, folder: Path, key: Key | None, user: str | None) -> Restored:
    """`key` is the probes', if it is known. `user` is to own the state, in place of the default."""
    path = folder / files.FILE
    with opened_backup(source, key) as reader, contextlib.ExitStack() as held:
        clock, maker = reader.clock(), reader.owner()
        with _writing(path, folder / files.LOCK):
            uid, gid = _owner(folder, source, maker, user)
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            held.callback(os.close, lock := files.lock(folder))
            if os.geteuid() == 0:
                if folder.stat().st_uid != uid and (user is not None or _is_unused(folder)):
                    os.chown(folder, uid, gid)
                os.fchown(lock, uid, gid)
            files.finish_restore(folder)
            held.callback(files.remove, copy := files.draft(folder))
        _copy(reader, copy, path)
        rolled_back = not _stands_at(folder, clock)
        with _writing(path):
            with _open_copy(copy) as db:
                writer = store.Writer(copy, db)
                writer.mark_copied(rolled_back)
                writer.commit()
                db.execute("PRAGMA journal_mode = WAL")
            if os.geteuid() == 0:
                os.chown(copy, uid, gid, follow_symlinks=False)
            files.commit_restore(copy)
            replaced = files.finish_restore(folder)
    return Restored(clock.unix, replaced, faults.user_name(uid), rolled_back)


@contextlib.contextmanager
def opened_backup(source: Path, key: Key | None) -> Iterator[store.Reader]:
    if os.path.exists(source) and not os.path.isfile(source):
        raise InputError(f"{source}: is not a plain file; give the name of the backup's file")
    with store.reading(source, mend="nothing was restored, so use another backup"):
        try:
            open(source, "rb").close()
        except OSError as error:
            raise InputError(f"{source}: cannot be read: {error.strerror}") from None
        store.check_log(source)
        # A state that was replaced, or a copy of a crashed daemon's folder, needs its log.
        with contextlib.closing(store.Reader(source, alone=not store.has_log(source))) as reader:
            reader.check_all()
            reader.key(key)
            yield reader


def _stands_at(folder: Path, clock: StoredClock) -> bool:
    """Whether the present state shows that nothing was stored after this time."""
    with contextlib.suppress(InputError), store.opened(folder) as reader:
        return reader.clock() == clock and not (reader.is_copy() or reader.has_lost_commits())
    return False


def _is_unused(folder: Path) -> bool:
    return not folder.exists() or set(os.listdir(folder)) <= {files.LOCK, "lost+found"}


def _owner(folder: Path, source: Path, maker: str | None, user: str | None) -> tuple[int, int]:
    """The daemon's user and group, as well as they can be told."""
    own = os.geteuid(), os.getegid()
    if user is not None:
        if (named := _account(user)) is None:
            raise InputError(f"--user: there is no user {user!r}")
        if own[0] not in (0, named[0]):
            raise InputError(f"--user: only root can give the state to {user}")
        return named
    path = folder / files.FILE
    if own[0] != 0:
        if path.exists() and (uid := folder.stat().st_uid) not in (0, own[0]):
            name = faults.user_name(uid)
            raise InputError(f"{folder}: belongs to {name}; restore as that user, or as root")
        return own
    if folder.exists() and folder.stat().st_uid != 0:
        model = folder
    elif path.exists():
        model = path
    elif maker is not None and (named := _account(maker)) is not None:
        return named
    else:
        model = source
    return model.stat().st_uid, model.stat().st_gid


def _account(user: str) -> tuple[int, int] | None:
    try:
        entry = pwd.getpwuid(int(user)) if user.isdecimal() else pwd.getpwnam(user)
    except (KeyError, ValueError):
        # A container's user often has a number and no name.
        return (int(user), int(user)) if user.isdecimal() and int(user) < 2**32 - 1 else None
    return entry.pw_uid, entry.pw_gid
