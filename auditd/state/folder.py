"""The files in a state folder: its lock, and putting one state in the place of another.

A state is up to three files, so no rename can replace it. A restore therefore commits by renaming
its finished copy to `restored-NAME.db`. From then on, whoever next holds the lock moves the old
files to `replaced-NAME/` and the copy into place, which can be cut short and repeated at any step.
"""

import contextlib
import fcntl
import os
import time
from pathlib import Path

from auditd.errors import InputError
from auditd.state import last_commit
from auditd.state.faults import companions

FILE, LOCK = "state.db", "lock"


def lock(folder: Path) -> int:
    """Take the folder, for as long as the descriptor that is returned stays open."""
    fd = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(fd)
        raise InputError(
            f"{folder}: is in use by another bus-auditd; stop it, or choose another state_dir"
        ) from None
    return fd


def sync(path: Path) -> None:
    """Of a folder, or of a file that SQLite does not have open."""
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def remove(database: Path) -> None:
    for file in (database, *companions(database)):
        file.unlink(missing_ok=True)


def draft(folder: Path) -> Path:
    """An empty private file, to make the next state in. The caller has the lock."""
    path = folder / "state.new"
    remove(path)
    os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))  # it will hold the key
    return path


def commit_restore(copy: Path) -> None:
    name = stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    number = 1
    while (copy.parent / f"replaced-{name}").exists():
        number += 1
        name = f"{stamp}.{number}"
    sync(copy)
    copy.rename(copy.with_name(f"restored-{name}.db"))
    sync(copy.parent)


def unfinished_restore(folder: Path) -> Path | None:
    return next(folder.glob(f"restored-{'[0-9]' * 8}T{'[0-9]' * 6}Z*.db"), None)


def finish_restore(folder: Path) -> Path | None:
    """The caller has the lock. Returns the folder with the state that was replaced, if any was."""
    if (copy := unfinished_restore(folder)) is None:
        return None
    path, aside = folder / FILE, folder / copy.stem.replace("restored", "replaced")
    if old := [file for file in (path, *companions(path)) if os.path.lexists(file)]:
        # If root was killed between making it and giving it away, it is empty and of no use.
        with contextlib.suppress(OSError):
            aside.rmdir()
        aside.mkdir(mode=0o700, exist_ok=True)
        if os.geteuid() == 0:
            owner = copy.stat()
            os.chown(aside, owner.st_uid, owner.st_gid, follow_symlinks=False)
        for file in old:
            file.rename(aside / file.name)
        sync(aside)
        sync(folder)  # the old log must be gone before the copy can meet it
    (folder / last_commit.NAME).unlink(missing_ok=True)  # it speaks of the old state
    copy.rename(path)
    sync(folder)
    return aside if aside.exists() else None
