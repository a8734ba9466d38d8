"""Tells when a ring's writer is gone, even if the ring has been deleted or cannot be opened.

A writer holds a lock on its ring, and the forwarder tries that lock. For that it must open the
file. If it may not, the ring's point is blind for as long as the writer lives, and it has to find
out in another way when that ends:

1. `/proc/locks` lists the lock, unless its holder is outside the forwarder's container.
2. If the lock is not listed, the forwarder deletes the ring. A writer that does live notices that
   before it has recorded for another second, and makes a new ring, which is blind in its turn.
3. Once that second is over, nobody can be writing to the old ring.
"""

import contextlib
import math
import os
import re
import stat

from auditd.probe.spool.reader import RingFile
from auditd.protocol.spool import Place, Unreadable

# A writer looks at its file once a second while it records.
_TIME_TO_NOTICE = 1.5
# Listing the locks is slow, so all rings share one list for this long.
_LIST_PERIOD = 1.0
# Linux's fixed name for the machine's own namespace, from which every process can be seen.
_WHOLE_MACHINE = "pid:[4026531836]"

_listed: tuple[float, set[int]] = -math.inf, set()


class WatchedRing(RingFile):
    def __init__(self, path: str, place: Place | None, now: float) -> None:
        super().__init__(path, place)
        self._found = now
        # When the file was last known to be in the folder.
        self._present = now if os.path.lexists(path) else -math.inf

    def open(self) -> None:
        if not self.opened and not os.path.lexists(self.path):
            raise Unreadable("was deleted before all of it was read")
        super().open()

    def may_be_written(self, now: float, *, written_off: bool) -> bool:
        """`written_off` says that the ring's gap is on record, so that the file may go."""
        if self.opened:
            return self.writer_lives()
        try:
            file = os.lstat(self.path)
        except OSError:
            return now < self._present + _TIME_TO_NOTICE
        self._present = now
        if not stat.S_ISREG(file.st_mode):
            return False
        # Opening can also fail for a moment, as when there are too many open files.
        barred = file.st_nlink > 1 or not os.access(
            self.path, os.R_OK | os.W_OK, effective_ids=True
        )
        if not (barred and written_off) or file.st_ino in _locked_inodes(self._found, now):
            return True
        try:
            os.unlink(self.path)
        except OSError:
            return not _sees_all_locks()
        return True


def _locked_inodes(since: float, now: float) -> set[int]:
    """Of the files that are locked, as of some moment that is no earlier than `since`."""
    global _listed
    if not max(since, now - _LIST_PERIOD) <= _listed[0] <= now:
        inodes = []
        with contextlib.suppress(OSError), open("/proc/locks") as locks:
            # The device is left out, as some file systems give another one here than to `stat`.
            inodes = re.findall(r"FLOCK .* \w+:\w+:(\d+) ", locks.read())
        _listed = now, set(map(int, inodes))
    return _listed[1]


def _sees_all_locks() -> bool:
    with contextlib.suppress(OSError):
        return os.path.exists("/proc/locks") and os.readlink("/proc/self/ns/pid") == _WHOLE_MACHINE
    return False
