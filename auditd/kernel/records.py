"""What the table returns and stores. Both of its twins use these."""

import struct
from typing import Any, NamedTuple

# Flags of a copy.
TIMED = 1  # its time is close enough to the real one to measure latency
SOFT = 2  # it may be a subscription, and not a message
RETRACTION = 4  # it takes back a copy from the other side
RAW = 8  # its detail is the whole message

# residue, first, last, lost, excused, sends, receipts, delivered
ITEM = struct.Struct("<16sddIiBBB")
# residue, time, size, side, flags
COPY = struct.Struct("<16sdIBB")


class Copy(NamedTuple):
    """One send or receipt that waits for its other half."""

    residue: bytes
    time: float
    size: int
    flags: int
    detail: Any  # what names it


class Facts(NamedTuple):
    """What is known of a residue."""

    first: float  # when its run began
    lost: int  # copies counted as lost, and still missing
    excused: int  # other copies written off: sends less receipts
    sends: int  # in this run
    delivered: bool  # ever


class Counts(NamedTuple):
    open: tuple[int, int]  # copies, by side
    soft: tuple[int, int]  # among those
    settled: int  # items
    held: int  # bytes of whole messages
