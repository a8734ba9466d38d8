"""What the table takes, returns and stores. Both of its twins use these.

An item's key has one of three forms:

    the payload's residue, NO_TAG                       a message without a given id
    the payload's residue, a tag, the id's residue      a message with one
    the payload's residue, a tag                        the same, as state format 3 stored it

The id's residue is what tells ids apart, so two collide as rarely as two payloads do. The tag is a
32-bit hash of the id with no secret in it. It serves to recognise the third form, an *old key*,
whose id is often no longer known. An old key stands for each key that begins with it.
"""

import struct
from typing import Any, NamedTuple

# Flags of a copy.
TIMED = 1  # its time is close enough to the real one to measure latency
SOFT = 2  # it may be a subscription, and not a message
RETRACTION = 4  # it takes back a copy from the other side
RAW = 8  # its detail is the whole message
GIVEN = 16  # its detail is an id that the application gave
# Only for `add`: each copy gets a time of its own, the least bit after the last one's. That is its
# *place*.
PLACED = 32
# Only for `add`: the copies match nothing, as the lowest bit of their tag is their side.
APART = 64

NO_TAG = bytes(4)
# A key has this many bytes before the id's residue, which has 16. The top bit of that is always
# set, so a key that ends with NO_TAG has no id.
SHORT_KEY = 20
# Sources that the table tells apart. 0 is none.
MAX_SOURCES = 2**16

# The records of a dump. Each starts with the short part of a key. If the key has an id's residue,
# that follows the record, and the top bit of the payload's residue is set to say so.
CLOSED = struct.Struct("<20s")
# key, last, credit of each side, copies seen on each side, delivered + 2 * early
ITEM = struct.Struct("<20sdIIBBB")
# key, time, seconds back to earliest, seconds back to latest, size, source, side, flags
COPY = struct.Struct("<20sdffIHBB")


def old_key(key: bytes) -> bytes:
    """The key that the same message had in state format 3."""
    return key[:SHORT_KEY]


def key_on(side: int, key: bytes) -> bytes:
    """The key that a message has on a side, if it is added APART."""
    return key[:16] + bytes([key[16] & 0xFE | side]) + key[17:]


class When(NamedTuple):
    """Evidence arrived at `time`, of messages that passed from `earliest` to `latest`."""

    time: float
    earliest: float
    latest: float


class Copy(NamedTuple):
    """One send or receipt that waits for its other half."""

    key: bytes
    time: float
    earliest: float
    latest: float
    size: int
    flags: int
    source: int
    detail: Any  # what names it


class Reach(NamedTuple):
    """Of one source's sends that were delivered for the first time."""

    source: int
    place: float  # of the latest
    earliest: float  # when that one may have passed
    receipt: float  # the place of the first receipt


class Facts(NamedTuple):
    """What is known of an item. All but `delivered` are of its present run."""

    credit: tuple[int, int]  # by side: excuses that matched copies have handed on
    seen: tuple[int, int]  # by side, up to 255
    delivered: bool
    # It may have had a send that was not seen: a copy passed before the sending side's last
    # handover, or a receipt came before its first send.
    early: bool
    last: float  # when the latest of its copies passed


class Counts(NamedTuple):
    open: tuple[int, int]  # copies, by side
    soft: tuple[int, int]  # among those
    settled: int  # items
    held: int  # bytes of whole messages


class Shed(NamedTuple):
    """Copies that were closed for a fold."""

    residues: bytes
    earliest: float
    latest: float
    credited: bool  # a recurring payload among them had credit
