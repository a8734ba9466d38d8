"""What a probe records, and how it lies in a ring. Both twins of the ring use these."""

import struct
from typing import TypeAlias

# One frame, or a list of them.
Raw: TypeAlias = bytes | list[bytes]

# How a message counts. One that is unconfirmed may or may not have been sent. One that is
# discarded has the reason as an extra first frame.
RECORDED, RETRACTED, UNCONFIRMED, DISCARDED = range(4)
# A bare message, or (message, id, window, how it counts).
Entry: TypeAlias = Raw | tuple[Raw, str | None, int | None, int]
# A send that has no outcome yet: (message, id, window, (its time in nanoseconds, whether it
# waits)).
OpenSend: TypeAlias = tuple[Raw, str | None, int | None, tuple[int, bool]]

# Kinds of entry in a ring. MESSAGE plus how a message counts gives the first four.
MESSAGE = 1
SENDING, WAITING, CONFIRM, CANCEL, DOUBT = range(5, 10)
HAS_ID, HAS_WINDOW = 1, 2
# size, check, time, kind, flags, size of the id, frames
ENTRY = struct.Struct("<IIQBBHI")
OUTCOME_SIZE = ENTRY.size + 8
MAX_ID_BYTES = 1024

# Places in a ring's header. The first entry's position is the header's size.
HEADER_SIZE = 16384
HEAD, REGIONS, TAIL = 1024, 1088, 1280
MAX_REGIONS = 8


def padded(size: int) -> int:
    return (size + 7) & ~7
