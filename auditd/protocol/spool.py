"""The spool's format: the names of its files, and a ring's header. docs/spool.md specifies it.

`kernel/ring/entries.py` has the entries.
"""

import contextlib
import functools
import re
import struct
import zlib
from typing import NamedTuple, Self

from auditd.kernel.ring.entries import HEAD, MAX_REGIONS, TAIL

VERSION = 1
MAGIC = b"BUSAUDIT"

# A ring is made under the first suffix, and then renamed. The last is the forwarder's file.
NEW, RING, EVIDENCE = ".new", ".ring", ".evidence"
# No ring is larger. Its reader may hold a message of this size twice over.
MAX_RING = 1 << 30
# The reason of the gap when the folder is no longer the one that was last read.
SPOOL_GONE = "the spool was deleted or emptied, as a reboot does, and may have had unread rings"

# The words that the writer stores. The first is HEAD.
SKIPPED, SKIPPED_FROM, SKIPPED_UNTIL, FLUSHES, PULSE, LEAVING, HIDDEN = range(
    HEAD + 8, HEAD + 64, 8
)
# Values of LEAVING. With the second, other threads were still recording.
LEFT, LEFT_IN_HAND = 1, 2
# The words that the forwarder stores, after TAIL and its complement.
NOTICED, FLUSHED, STATUS = range(TAIL + 16, TAIL + 40, 8)
# Bits of STATUS: the daemon refuses the ring; some evidence was of no use; the daemon has the last
# of it; it has met it.
REFUSED, SPOILT, DELIVERED, MET = 1, 2, 4, 8

WORD = struct.Struct("<Q")
# magic, version, born, boot, room for evidence, room for names, flow, point, name
_HEADER = struct.Struct("<8sI4xQ16sQQ8x256s256s256s")
_CONTROL = struct.Struct(f"<8Q{16 * MAX_REGIONS}s")
CONTROL_SIZE = _CONTROL.size
_BOX = struct.Struct("<II")
_NAME = re.compile(r"([^.]*)\.([^.]*)\.([0-9a-f]{32})")
_LONGEST_STEM = 240


class Box(NamedTuple):
    """A place in the header for bytes with a length and a CRC-32."""

    offset: int
    size: int


# From the forwarder: a problem for the writer to log, and the rules for reading messages.
NOTE, RULES = Box(1536, 1024), Box(4096, 4096)
# From a writer that has the key, in turn: the fingerprints of what it skipped.
FOLDS = Box(8192, 4096), Box(12288, 4096)


def boxed(data: bytes) -> bytes:
    return _BOX.pack(len(data), zlib.crc32(data)) + data


def unboxed(data: bytes, at: int = 0) -> bytes | None:
    """None if the box is empty, cut short or damaged."""
    if len(data) - at < _BOX.size:
        return None
    size, check = _BOX.unpack_from(data, at)
    contents = data[at + _BOX.size : at + _BOX.size + size]
    return contents if 0 < size == len(contents) and zlib.crc32(contents) == check else None


class Unreadable(Exception):
    """Its text says what is wrong with the ring."""


class Rebooted(Unreadable):
    """The machine has restarted, so the ring may lack its last pages."""


class Place(NamedTuple):
    flow: str
    point: str

    def __str__(self) -> str:
        return f"{self.flow}/{self.point}"


class Header(NamedTuple):
    """The part that never changes."""

    place: Place
    name: str  # of the process
    born: int  # in nanoseconds of CLOCK_MONOTONIC
    boot: bytes = bytes(16)
    # The forwarder's limits for this ring, or 0 for its defaults.
    evidence: int = 0
    names: int = 0

    def pack(self) -> bytes:
        texts = [text.encode("utf-8", "replace") for text in (*self.place, self.name)]
        return _HEADER.pack(MAGIC, VERSION, *self[2:], *texts)

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        if not data:
            raise Unreadable("is empty: the folder was full, or the file was truncated")
        if len(data) < _HEADER.size:
            raise Unreadable("was truncated")
        magic, version, born, boot, evidence, names, *texts = _HEADER.unpack_from(data)
        if magic != MAGIC or not version:
            raise Unreadable("is damaged")
        if version != VERSION:
            raise Unreadable(f"has format {version}; upgrade bus-auditd to read it")
        if any(boot) and boot != boot_id() and any(boot_id()):
            raise Rebooted("is from before the machine restarted")
        flow, point, name = (text.rstrip(b"\0").decode("utf-8", "ignore") for text in texts)
        return cls(Place(flow, point), name, born, boot, evidence, names)


class Control(NamedTuple):
    """The writer's words, and its table of regions."""

    head: int
    skipped: int
    skipped_from: int
    skipped_until: int
    flushes: int
    pulse: int
    leaving: int
    hidden: int
    regions: bytes

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        if len(data) < CONTROL_SIZE:
            raise Unreadable("was truncated")
        return cls._make(_CONTROL.unpack(data))


def stem(place: Place, identity: bytes) -> str:
    """A ring's name. It says which point is blind if the file cannot be read.

    >>> stem(Place("a.b", "caf\xe9"), bytes(range(16)))
    'a%2Eb.caf%C3%A9.000102030405060708090a0b0c0d0e0f'
    """

    def escaped(text: str) -> str:
        data = re.sub(rb"[^\w-]", lambda m: b"%%%02X" % m[0][0], text.encode("utf-8", "replace"))
        return data.decode()

    name = f"{escaped(place.flow)}.{escaped(place.point)}.{identity.hex()}"
    return name if len(name) <= _LONGEST_STEM else f"..{identity.hex()}"


def parse_stem(name: str) -> tuple[Place | None, bytes] | None:
    """The place, if the name had room for it, and the identity. None if it is no ring's name."""
    if not (match := _NAME.fullmatch(name)) or not name.isascii():
        return None
    flow, point = (
        re.sub(rb"%([0-9A-Fa-f]{2})", lambda m: bytes([int(m[1], 16)]), part.encode())
        for part in (match[1], match[2])
    )
    place = Place(flow.decode("utf-8", "ignore"), point.decode("utf-8", "ignore"))
    return place if all(place) else None, bytes.fromhex(match[3])


def new_identity(unix: float, random: bytes) -> bytes:
    """It starts with a date, which says since when a point is blind if the file cannot be read."""
    return int(unix * 1000).to_bytes(6, "big") + random[:10]


def birth_date(identity: bytes) -> float:
    return int.from_bytes(identity[:6], "big") / 1000


@functools.cache
def boot_id() -> bytes:
    """What tells this run of the machine, and so of its clock, from others. Zeros if unknown."""
    with contextlib.suppress(OSError, ValueError), open("/proc/sys/kernel/random/boot_id") as file:
        return bytes.fromhex(file.read().replace("-", ""))
    return bytes(16)
