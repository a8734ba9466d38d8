"""Finding one value in an encoded message, in plain Python: the specification of ``paths_c.c``.

Nothing that is passed over is built, so memory is constant whatever the size and the nesting. A
step into JSON or MessagePack takes the value at `at`, and gives the span of one of its children:
the last with the key `name`, or item `index`, which counts from the end if it is negative.
"""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import TypeAlias

Span: TypeAlias = tuple[int, int]

# Steps in a Protocol Buffers path. Each is a call in C, and its own parsers stop at 100.
MAX_FIELDS = 100

# JSON

_JSON_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"|[][{}]|[^][{}",: \t\r\n]++', re.DOTALL)


def _json_children(data: bytes, at: int) -> Iterator[Span]:
    depth = start = 0
    for token in _JSON_TOKEN.finditer(data, at + 1):
        mark = data[token.start()]
        start = start if depth else token.start()
        depth += (mark in b"[{") - (mark in b"]}")
        if depth < 0:
            return
        if not depth:
            yield start, token.end()


def _spells(data: bytes, key: Span, name: bytes) -> bool:
    # An escape takes up to six bytes for one.
    if key[1] - key[0] > 6 * len(name) + 2:
        return False
    text: str = json.loads(data[key[0] : key[1]].decode("utf-8", "replace"))
    return text.encode("utf-8", "surrogatepass") == name


def json_child(data: bytes, at: int, name: bytes, index: int | None, /) -> Span | None:
    """`data` must be valid JSON."""
    while data[at : at + 1].isspace():
        at += 1
    children, found = _json_children(data, at), None
    if data[at : at + 1] == b"{":
        for key, value in zip(children, children, strict=False):
            found = value if _spells(data, key, name) else found
    elif data[at : at + 1] == b"[" and index is not None:
        index += sum(1 for _ in _json_children(data, at)) if index < 0 else 0
        found = next(islice(children, index, None), None) if index >= 0 else None
    return found


# MessagePack

_OTHER, _TEXT, _INTEGER, _ARRAY, _MAP = range(5)
# From the first byte 0xc0 on: the kind, the width of its length, and the bytes that follow anyway.
_FORMATS = (
    *[(_OTHER, 0, 0)] * 4,
    *[(_TEXT, width, 0) for width in (1, 2, 4)],
    *[(_OTHER, width, 1) for width in (1, 2, 4)],
    *[(_OTHER, 0, size) for size in (4, 8)],
    *[(_INTEGER, 0, size) for size in (1, 2, 4, 8) * 2],
    *[(_OTHER, 0, size + 1) for size in (1, 2, 4, 8, 16)],
    *[(_TEXT, width, 0) for width in (1, 2, 4)],
    *[(kind, width, 0) for kind in (_ARRAY, _MAP) for width in (2, 4)],
)


def _head(data: bytes, at: int) -> tuple[int, int, int, int]:
    """A value's kind, where its own content starts and ends, and how many values it holds."""
    first = data[at]
    if first < 0x80 or first >= 0xE0:
        return _INTEGER, at, at + 1, 0
    if first == 0xC1:
        raise IndexError("a byte that is never used")
    if first < 0xC0:
        kind = _MAP if first < 0x90 else _ARRAY if first < 0xA0 else _TEXT
        start, length = at + 1, first & (31 if kind == _TEXT else 15)
    else:
        kind, width, more = _FORMATS[first - 0xC0]
        start = at + 1 + width
        length = int.from_bytes(data[at + 1 : start]) + more
    stop = start if kind >= _ARRAY else start + length
    if stop > len(data):
        raise IndexError("cut short")
    return kind, start, stop, 2 * length if kind == _MAP else length if kind == _ARRAY else 0


def _skip(data: bytes, at: int, values: int = 1) -> int:
    while values:
        _, _, at, inside = _head(data, at)
        values += inside - 1
    return at


def _is_key(data: bytes, at: int, name: bytes, index: int | None) -> bool:
    kind, start, stop, _ = _head(data, at)
    if kind == _INTEGER:
        return int.from_bytes(data[start:stop], signed=data[at] >= 0xD0) == index
    return kind == _TEXT and stop - start == len(name) and data[start:stop] == name


def msgpack_child(data: bytes, at: int, name: bytes, index: int | None, /) -> Span | None:
    """A map's key may also be the integer `index`. None if what is passed over is damaged."""
    found = None
    try:
        kind, _, at, count = _head(data, at)
        if kind == _MAP:
            for _ in range(count // 2):
                key, start = at, _skip(data, at)
                at = _skip(data, start)
                found = (start, at) if _is_key(data, key, name, index) else found
        elif kind == _ARRAY and index is not None and -count <= index < count:
            start = _skip(data, at, index % count)
            found = start, _skip(data, start)
    except IndexError:
        return None
    return found


# Protocol Buffers

_VARINT, _FIXED64, _DELIMITED, _GROUP, _END_GROUP, _FIXED32 = range(6)


def _varint(data: bytes, at: int, stop: int) -> tuple[int, int]:
    value = 0
    for place in range(min(10, stop - at)):
        value |= (data[at + place] & 127) << 7 * place
        if data[at + place] < 128:
            return value % 2**64, at + place + 1
    raise IndexError("a varint has no end")


def _field(data: bytes, at: int, stop: int, path: tuple[int, ...]) -> int | Span | None:
    found: int | Span | None = None
    groups = 0
    while at < stop:
        tag, start = _varint(data, at, stop)
        number, kind, value, at = tag >> 3, tag & 7, 0, start
        if kind == _VARINT:
            value, at = _varint(data, start, stop)
        elif kind == _DELIMITED:
            length, start = _varint(data, start, stop)
            at = start + length
        elif kind in (_FIXED64, _FIXED32):
            at += 8 if kind == _FIXED64 else 4
            value = int.from_bytes(data[start:at], "little")
        groups += (kind == _GROUP) - (kind == _END_GROUP)
        if at > stop or not number or kind > _FIXED32 or groups < 0:
            raise IndexError("not a field")
        if number != path[0] or groups or kind == _END_GROUP:
            continue
        if len(path) == 1:
            found = (start, at) if kind == _DELIMITED else value
        elif kind == _DELIMITED and (inner := _field(data, start, at, path[1:])) is not None:
            found = inner
    if groups:
        raise IndexError("a group has no end")
    return found


def protobuf_field(data: bytes, path: tuple[int, ...], /) -> int | Span | None:
    """An unsigned number, or the span of a string. None if what is passed over is damaged.

    As in the format's own parsers, the last value counts, and the parts of a message merge.
    """
    if not 0 < len(path) <= MAX_FIELDS:
        raise ValueError("the path is empty or too long")
    try:
        return _field(data, 0, len(data), path)
    except IndexError:
        return None
