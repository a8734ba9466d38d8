"""The C path kernel equals its Python twin, and both find what a whole decoder does."""

import json
import random

import msgspec
import pytest

from auditd.kernel.paths import paths_py as twin

kernel = pytest.importorskip("auditd.kernel.paths.paths_c", reason="the C kernel is not built")

NUMBERS = [0, 1, -1, -2, -33, 200, -200, 2**15, -(2**20), 2**31, 2**40, -(2**63), 2**64 - 1]
NAMES = ["a", 'é"😀', "x" * 40, "y" * 300]


def both(function, *arguments):
    result = getattr(kernel, function)(*arguments)
    assert result == getattr(twin, function)(*arguments), arguments
    return result


def value(rng, leaves, keys, depth=2):
    if not depth or rng.random() < 0.2:
        return rng.choice(leaves)
    items = [value(rng, leaves, keys, depth - 1) for _ in range(rng.choice([0, 1, 3, 17]))]
    return items if rng.random() < 0.5 else {rng.choice(keys): item for item in items}


def child(whole, key):
    try:
        return [whole[key]] if isinstance(whole, list | dict) else []
    except (LookupError, TypeError):
        return []


def damaged(rng, data):
    at = rng.randrange(len(data))
    return data[:at] + rng.randbytes(rng.randrange(2)) + data[at + rng.choice([0, 1, 9999]) :]


def test_json():
    rng = random.Random(0)
    for _ in range(600):
        whole, key = value(rng, [*NUMBERS, *NAMES, "]\\", None], NAMES), rng.choice([*NAMES, 0, -2])
        text = json.dumps(whole, ensure_ascii=rng.random() < 0.5, indent=rng.choice([None, 1]))
        step = str(key).encode(), key if isinstance(key, int) else None
        data = b"\n" + text.encode()
        span = both("json_child", data, 0, *step)
        assert ([json.loads(data[slice(*span)])] if span else []) == child(whole, key)
        # What is not JSON has no right answer, but is read within its bounds.
        span = kernel.json_child(data := damaged(rng, data), 0, *step)
        assert span is None or 0 < span[0] < span[1] <= len(data)


def test_msgpack():
    rng = random.Random(0)
    extensions = [msgspec.msgpack.Ext(1, bytes(size)) for size in (1, 2, 3, 4, 8, 16, 300)]
    leaves = [*NUMBERS, *NAMES, *extensions, b"z" * 300, b"", 0.5, True, None]
    for _ in range(1000):
        whole, key = value(rng, leaves, NAMES + NUMBERS), rng.choice(NAMES + NUMBERS[:-1])
        step = str(key).encode(), key if isinstance(key, int) else None
        span = both("msgpack_child", data := msgspec.msgpack.encode(whole), 0, *step)
        assert ([msgspec.msgpack.decode(data[slice(*span)])] if span else []) == child(whole, key)
        both("msgpack_child", damaged(rng, data), 0, *step)
    for first in range(256):
        for rest in (b"", b"\0\0\0\1\1\1\1\1\1", b"\0\1\1\1"):
            both("msgpack_child", bytes([0x91, first]) + rest, 0, b"", 0)


def test_protobuf():
    rng, found = random.Random(0), 0

    def message(depth):
        fields = [b"\x08\x96\1", b"\x10" + b"\xff" * 9 + b"\x7f", b"\x0dabcd", b"\x11abcdefgh"]
        if depth:
            inner = message(depth - 1)
            length = bytes([len(inner) & 127 | 128, len(inner) >> 7])
            fields += [
                b"\x0a" + length + inner,
                b"\x12" + length + inner,
                b"\x0b" + inner + b"\x0c",
            ]
        return b"".join(rng.choices(fields, k=rng.randint(1, 4)))

    for _ in range(3000):
        data, path = message(2), tuple(rng.choices([1, 2], k=rng.randint(1, 3)))
        found += both("protobuf_field", data, path) is not None
        both("protobuf_field", damaged(rng, data), path)
    assert found > 800 and kernel.MAX_FIELDS == twin.MAX_FIELDS
