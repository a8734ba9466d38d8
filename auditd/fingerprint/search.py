"""Karp and Rabin's search: a fingerprint slides along, at a constant cost for each step."""

from collections import deque
from collections.abc import Iterable, Sequence

from auditd.fingerprint.key import Key
from auditd.fingerprint.queue import QueueFingerprint
from auditd.kernel.frames import Frame, Message


def _bytes(frame: Frame) -> bytes:
    return frame.encode() if isinstance(frame, str) else memoryview(frame).tobytes()


def _frames(message: Message) -> list[bytes]:
    frames = message if isinstance(message, list | tuple) else [message]
    return [_bytes(frame) for frame in frames]  # type: ignore[arg-type]


def find_bytes(
    pattern: Frame, data: Frame, *, key: Key | None = None, checked: bool = True
) -> list[int]:
    """The byte offset of every occurrence of `pattern` in `data`, overlapping ones included.

    None is ever missed. Unchecked, a place is listed falsely only if p divides the difference of
    two numbers of the pattern's size: ``divisor_chance(8 * len(pattern), bits of p)`` at most.

    >>> find_bytes(b"aba", b"ababa, aba")
    [0, 2, 7]
    """
    pattern, data = _bytes(pattern), _bytes(data)
    p, size = (key or Key.generate()).p, len(pattern)
    wanted, window = int.from_bytes(pattern) % p, int.from_bytes(data[:size]) % p
    shift = pow(256, size, p)
    found = []
    for at in range(len(data) - size + 1):
        if window == wanted and (not checked or data.startswith(pattern, at)):
            found.append(at)
        if at + size < len(data):
            window = (window * 256 + data[at + size] - data[at] * shift) % p
    return found


def find_run(
    run: Sequence[Message],
    messages: Iterable[Message],
    *,
    key: Key | None = None,
    checked: bool = True,
) -> list[int]:
    """The index of every occurrence of a run of messages, overlapping ones included.

    It reads `messages` once, and holds one run's worth. None is ever missed. Unchecked, a place is
    listed falsely with a chance of at most ``key.false_match_bound(len(run), size)``.

    >>> find_run([b"retry", b"fail"], [b"ok", b"retry", b"fail", b"retry", b"fail"])
    [1, 3]
    """
    if any(isinstance(given, str | bytes | bytearray | memoryview) for given in (run, messages)):
        raise TypeError("find_run() takes many messages; find_bytes() searches within one")
    key = key or Key.generate()
    wanted, window = QueueFingerprint(key), QueueFingerprint(key)
    for message in run:
        wanted.append(message)
    expected = deque(map(_frames, run))
    recent: deque[list[bytes]] = deque()
    found = [] if run else [0]
    for end, message in enumerate(messages, 1):
        recent.append(_frames(message))
        window.append(message)
        if len(recent) > len(run):
            window.popleft(recent.popleft())
        if window == wanted and (not checked or recent == expected):
            found.append(end - len(run))
    return found
