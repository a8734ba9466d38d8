"""Reading and sorting a batch of messages in plain Python: the specification of ``batch_c.c``."""

from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any

from auditd.kernel.ring.entries import Raw

if TYPE_CHECKING:
    import zmq


def receive(
    socket: "zmq.Socket[bytes]", most: int, budget: int, limit: int, /
) -> tuple[list[Raw], int, int, bool]:
    """Take up to `most` waiting messages, and stop after the one that passes `budget` bytes.

    A message's later frames count one byte at least, and are left out once it is over `limit`.
    Returns the messages, their bytes, those of the last, and whether the socket was read empty.
    """
    import zmq  # `compare` and a probe with a spool sort messages too, and need none of it

    messages: list[Raw] = []
    recv: Any = socket.recv
    append, noblock, total, size = messages.append, int(zmq.NOBLOCK), 0, 0
    try:
        for _ in range(most):
            frame = recv(noblock, False)
            data = frame.bytes
            size = len(data)
            if frame.more:
                frames = [data]
                while frame.more:
                    frame = recv(noblock, False)
                    size += len(frame) or 1
                    if size <= limit:
                        frames.append(frame.bytes)
                append(frames)
            else:
                append(data)
            total += size
            if total > budget:
                break
    except zmq.Again:
        return messages, total, size, True
    return messages, total, size, False


def cut(messages: Sequence[Raw], start: int | None, stop: int | None, /) -> list[Raw]:
    """These frames of each message, as a list."""
    return [(m if isinstance(m, list) else [m])[start:stop] for m in messages]


def pick(messages: Sequence[Raw], prefixes: tuple[bytes, ...], /) -> bytes:
    """A byte for each message: 1 if its first frame starts with one of these, or else 0."""
    firsts = (m if isinstance(m, bytes) else m[0] if m else b"" for m in messages)
    return bytes([first.startswith(prefixes) for first in firsts])


def keep(column: bytes, width: int, picked: bytes, /) -> bytes:
    """The cells of a packed column whose byte in `picked` is not 0."""
    if width < 1 or len(column) != width * len(picked):
        raise ValueError("the columns of a batch differ in length")
    starts = compress(range(0, len(column), width), picked)
    return b"".join([column[at : at + width] for at in starts])


def listed_frames(messages: Sequence[object], /) -> int:
    """How many frames there are in those that are lists."""
    return sum(len(message) for message in messages if isinstance(message, list))
