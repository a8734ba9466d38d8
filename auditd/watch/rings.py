"""Reads the rings of a command's processes, and puts their entries in the order of their times.

The library gives each entry an id, which says whose it is and what, and its time as the window. The
id is "s", "r" or "e" for a send, a receipt or an event, and then PROCESS.SOCKET. An event has two
frames: words, and data.
"""

import contextlib
import math
import os
from bisect import bisect_right
from operator import itemgetter
from typing import TypeAlias, cast

from auditd.fingerprint import Key
from auditd.forwarder.cursor import COARSE, SECOND, Cursor
from auditd.forwarder.folder import Folder, Trouble
from auditd.kernel.ring.entries import RECORDED, Raw
from auditd.probe.spool.reader import RingFile
from auditd.protocol import spool

# message, id, nanoseconds, how it counts
Entry: TypeAlias = tuple[Raw, str, int, int]

# An entry is published a moment after its time, so the newest ones wait for any that are older.
_SETTLING = 0.05
# The longest that a sender which has stalled inside a call keeps verdicts on receipts back.
_PATIENCE = 30.0
_TIME = itemgetter(2)


class _Ring:
    def __init__(self, path: str, now: float) -> None:
        self.file, self.cursor = RingFile(path), Cursor()
        self.process = ""
        self.ended = False
        self._read_until = now - 1

    def read(self, key: Key, now: float) -> tuple[list[Entry], float]:
        """Its next entries, and the time up to which that is all."""
        entries: list[Entry] = []
        control, until, gaps, gone = None, now, [], False
        try:
            self.file.open()
            gone, control = not self.file.writer_lives(), self.file.control()
            if skips := self.cursor.skips(self.file, control, key):
                gaps.append((skips.since, "its ring was full"))
            for stretch in self.cursor.stretches(self.file, control.head, lambda: 1e6):
                entries += cast(list[Entry], stretch.entries)
                until = stretch.latest - COARSE
            until = now if self.cursor.position == control.head else until
        except spool.Unreadable as problem:
            gaps.append((self._read_until, f"its ring {problem}"))
            gone, until = not self.file.writer_lives(), now
            if control is not None:
                self.cursor.skip_damage(control.head)
        self.ended = gone and until == now
        if self.ended:
            entries += cast(list[Entry], self.cursor.take_open_sends())
        if entries and not self.process:
            self.process = entries[0][1][1:].partition(".")[0]
        entries += [self._event(f"gap {since}", now, why) for since, why in gaps]
        if control is not None and control.hidden:
            entries.append(self._event("hidden", self._read_until))
        if self.ended:
            entries.append(self._event("left" if control and control.leaving else "died", now))
        self._read_until = until
        return entries, until

    def _event(self, words: str, time: float, data: str = "") -> Entry:
        return [words.encode(), data.encode()], f"e{self.process}.", int(time * SECOND), RECORDED


class Rings:
    def __init__(self, path: str, key: Key) -> None:
        self._folder, self._key = Folder(path), key
        self._rings: dict[str, _Ring] = {}
        self._waiting: list[Entry] = []
        self.behind = False

    @property
    def live(self) -> int:
        return len(self._rings)

    def read(self, now: float, *, settle: bool = True) -> tuple[list[Entry], float]:
        """The entries up to a time, and that time."""
        with contextlib.suppress(Trouble):  # a writer whose ring has gone makes it a gap
            for stem in self._folder.scan(now) - self._rings.keys():
                self._rings[stem] = _Ring(os.path.join(self._folder.path, stem + spool.RING), now)
        cut, self.behind = now - _SETTLING * settle, False
        for stem, ring in list(self._rings.items()):
            entries, until = ring.read(self._key, now)
            self._waiting += entries
            cut, self.behind = min(cut, until), self.behind or until < now
            if ring.ended:
                self._rings.pop(stem).file.close()
                self._folder.remove(stem)
        self._waiting.sort(key=_TIME)
        count = bisect_right(self._waiting, int(cut * SECOND), key=_TIME)
        entries, self._waiting = self._waiting[:count], self._waiting[count:]
        return entries, cut

    def in_hand_since(self, now: float) -> float:
        """No send from before this time has yet to be confirmed."""
        times = (ring.cursor.in_hand_since() for ring in self._rings.values())
        return max(min(times, default=math.inf), now - _PATIENCE)

    def close(self) -> None:
        for ring in self._rings.values():
            ring.file.close()
        self._folder.close()
