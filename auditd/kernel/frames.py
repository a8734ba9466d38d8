"""What counts as a message."""

from collections.abc import Sequence
from typing import TypeAlias

Frame: TypeAlias = bytes | bytearray | memoryview | str
Message: TypeAlias = Frame | Sequence[Frame]


def frame_bytes(frame: object) -> bytes:
    if isinstance(frame, str):
        return frame.encode()
    try:
        return memoryview(frame).tobytes()  # type: ignore[arg-type]
    except TypeError:
        kind = type(frame).__name__
        raise TypeError(f"a message is bytes-like, a str or a list of those, not {kind}") from None
