"""The file `last-commit`, which shows when a state has gone back in time.

SQLite ignores all of its write-ahead log from the first damaged byte on, because a write that a
crash cut short looks the same. It cannot notice either that the log has been deleted, or that the
database is an older copy. In each case the state is sound, but lacks what the daemon had stored.

So each commit has a *serial number*, which is stored with it. Once the commit is on the disk, and
before anything is acknowledged or logged, the number is also written to this file. A state whose
own number is lower than the file's has lost commits.

The file is not synced. After a power cut it may be old or unreadable, but it is never ahead of the
database, so it raises no false alarm.
"""

import contextlib
import os
import struct
import time
import zlib
from pathlib import Path

NAME = "last-commit"
# The serial number, and its CRC-32.
_RECORD = struct.Struct("<8sI")


def next_serial(last: int) -> int:
    """It follows the date, so that it also orders the states that stem from one backup."""
    return max(last + 1, time.time_ns())


def read(folder: Path) -> int:
    """The serial number that the folder's state had reached, or 0 if that is not known."""
    with contextlib.suppress(FileNotFoundError, struct.error), open(folder / NAME, "rb") as file:
        serial, crc = _RECORD.unpack(file.read(_RECORD.size))
        if zlib.crc32(serial) == crc:
            return int.from_bytes(serial, "little")
    return 0


class LastCommit:
    """The file, open for the thread that commits."""

    def __init__(self, folder: Path) -> None:
        self._fd = os.open(folder / NAME, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)

    def write(self, serial: int) -> None:
        data = serial.to_bytes(8, "little")
        os.pwrite(self._fd, _RECORD.pack(data, zlib.crc32(data)), 0)

    def close(self) -> None:
        os.close(self._fd)
