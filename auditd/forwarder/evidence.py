"""The file in which a forwarder keeps a ring's evidence, so that a successor sends the same.

It is a series of boxes, each a `Step` in MessagePack. A kill can tear only the last.
"""

import contextlib
import os
from collections.abc import Iterator

import msgspec
from msgspec import Struct

from auditd.forwarder.cursor import Cursor
from auditd.probe.batches import Sealed
from auditd.probe.recent import Lacks, Run
from auditd.protocol import spool, wire
from auditd.protocol.rules import Rules
from auditd.protocol.topics import SYNTAXES

FORMAT = 1
# The file is written afresh when it has twice the size that it had then, and this much more.
_SLACK = 256 << 10
# It holds up to a ring's limits on evidence and on names, twice over.
_MAX_SIZE = 5 * spool.MAX_RING
# No real time or batch number comes near these, and they leave room within the protocol's limits.
_MAX_TIME, _MAX_SEQ = 1e11, 2**47


class Progress(Struct, omit_defaults=True):
    """How far a ring has become evidence."""

    key: str  # its tag
    cursor: Cursor
    until: float | None = None
    seq: int = 0
    acked: int = 0
    # No batch after this can have been sent.
    cleared: int = 0
    rules: tuple[Rules, wire.Name] | None = None
    welcomed: bool = False
    spoilt: bool = False
    ended: int | None = None  # the number of the batch that says so
    goodbye: int | None = None
    lacks: Lacks = Lacks()


class Step(Struct):
    format: int
    progress: Progress
    batches: list[Sealed]
    runs: list[Run]
    draft: Sealed | None = None  # what has been read since the last batch

    @property
    def _all_batches(self) -> list[Sealed]:
        return self.batches if self.draft is None else [*self.batches, self.draft]

    @property
    def usable(self) -> bool:
        """Whether it can be acted on. The daemon would never take a batch beyond its limits."""
        now = self.progress
        times = [t for each in self._all_batches for t in (each.since, each.latest, each.until)]
        return (
            now.seq < _MAX_SEQ
            and all(abs(time) < _MAX_TIME for time in (now.until or 0.0, *times))
            and all((window or 0) < 2**63 for _, _, window, _ in now.cursor.sends.values())
            and (now.rules is None or now.rules[0].syntax in SYNTAXES)
        )

    def follows(self, earlier: Progress) -> bool:
        """A session finds a batch by its number, so none that waits may be missing."""
        now, numbers = self.progress, [sealed.batch.seq for sealed in self.batches]
        before = max(earlier.seq, now.acked)
        return (
            earlier.acked <= now.acked
            and now.seq == before + len(numbers)
            and numbers == list(range(before + 1, now.seq + 1))
            and (self.draft is None or self.draft.batch.seq == now.seq + 1)
        )


class _Version(Struct):
    format: int


class EvidenceFile:
    def __init__(self, stem: str) -> None:
        self._path, self._new = stem + spool.EVIDENCE, stem + spool.EVIDENCE + spool.NEW
        self._fd, self._room = -1, 0

    def load(self) -> Iterator[Step]:
        """The steps up to the first that cannot be read."""
        try:
            with open(
                os.open(self._path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb"
            ) as file:
                data = file.read(min(_MAX_SIZE, os.fstat(file.fileno()).st_size)) or b""
        except OSError:
            return
        at, earlier = 0, Progress("", Cursor())
        with contextlib.suppress(msgspec.DecodeError, ValueError, RecursionError):
            while box := spool.unboxed(data, at):
                if msgspec.msgpack.decode(box, type=_Version).format != FORMAT:
                    return
                step = msgspec.msgpack.decode(box, type=Step)
                if not (step.usable and step.follows(earlier)):
                    return
                at, earlier = at + len(spool.boxed(b"")) + len(box), step.progress
                yield step

    @property
    def takes_changes(self) -> bool:
        """Or else it needs everything, by `replace`."""
        return self._fd >= 0 and self._room > 0

    def append(self, step: Step) -> None:
        """Raises OSError."""
        data, room, self._room = spool.boxed(msgspec.msgpack.encode(step)), self._room, 0
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._fd, rest) :]
        self._room = room - len(data)

    def replace(self, step: Step) -> None:
        """Raises OSError, having left the earlier file as it was."""
        self.close()
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._new)
        self._fd = os.open(self._new, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_NOFOLLOW, 0o600)
        try:
            self.append(step)
            os.rename(self._new, self._path)
        except OSError:
            self.close()
            with contextlib.suppress(OSError):
                os.unlink(self._new)
            raise
        self._room = _SLACK - self._room

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
        self._fd, self._room = -1, 0
