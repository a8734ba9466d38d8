"""What the targets share: taking an input apart, and calling twins."""

import ctypes
import struct

from auditd.kernel.ring.entries import ENTRY, padded

# A mark, unlike a length, stays right when a mutation makes a section longer or shorter.
DIVIDER = b"\n--\n"
# An entry with this check keeps it, so that wrong checks are tried too.
LEFT_WRONG = 2**32 - 1


def sections(data, count):
    found = data.split(DIVIDER, count - 1)
    return found + [b""] * (count - len(found))


class Stream:
    """An input as a run of fields. Past its end they are zeros."""

    def __init__(self, data):
        self.rest = data

    def take(self, size):
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken.ljust(size, b"\0")

    def unpack(self, layout):
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def byte(self):
        return self.take(1)[0]

    def pick(self, choices):
        return choices[self.byte() % len(choices)]


def exact(data):
    """A buffer with nothing after it. The NUL that ends `bytes` would hide a byte read too far."""
    return (ctypes.c_ubyte * len(data)).from_buffer_copy(data)


def outcome(allowed, function, *arguments):
    """The result, or the type of a documented exception. Any other is a fault, and comes out."""
    try:
        return function(*arguments)
    except allowed as error:
        return type(error)


def with_checks(entries, position):
    """A ring's entries with the checks that a writer would give them at this position."""
    mended, at = bytearray(entries), 0
    while at + ENTRY.size <= len(mended):
        size, check = struct.unpack_from("<II", mended, at)
        if size < ENTRY.size or at + padded(size) > len(mended):
            break
        if check != LEFT_WRONG:
            total = sum(struct.unpack_from(f"<{padded(size) // 4}I", mended, at)) - check
            struct.pack_into("<I", mended, at + 4, (position + at + total) % 2**32)
        at += padded(size)
    return bytes(mended)
