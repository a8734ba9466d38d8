"""The C JSON kernel equals its Python twin, and both accept what the standard parser does."""

import itertools
import json
import random

import pytest

from auditd.kernel.json import json_py as twin
from tests.fingerprint.keys import KEY
from tests.fingerprint.test_canonical import MEANINGS, NOT_JSON

kernel = pytest.importorskip("auditd.kernel.json.json_c", reason="the C kernel is not built")

SECRET = 2**128 - 12345
READERS = [(twin.Reader(p, SECRET), kernel.Reader(p, SECRET)) for p in (KEY.p, 7)]


def read(text):
    for slow, fast in READERS:
        result = fast.read(text, 5)
        assert result == slow.read(text, 5), text
    return result


def is_json(text):
    try:
        json.loads(text.decode())
    except ValueError:
        return False
    return True


def test_the_limits_agree():
    assert (kernel.MAX_DEPTH, kernel.MAX_BYTES) == (twin.MAX_DEPTH, twin.MAX_BYTES)


def test_known_texts():
    assert all(read(text.encode()) for row in MEANINGS for text in row)
    assert not any(map(read, NOT_JSON))


def test_every_short_run_of_tokens():
    tokens = [b"[", b"]", b"{", b"}", b",", b":", b'"a"', b"1"]
    for size in range(6):
        for text in map(b"".join, itertools.product(tokens, repeat=size)):
            assert bool(read(text)) == is_json(text), text


def test_damaged_texts():
    rng = random.Random(0)
    sound = r'{"a":[1,-2.50e+3,true,null],"é€😀":{"\ud83d\ude00\n":false,"a":{},"a":[]}}'.encode()
    for cut in range(len(sound)):
        assert not read(sound[:cut])
    for _ in range(3000):
        at = rng.randrange(len(sound))
        byte = rng.choice([rng.choice(sound), rng.randrange(256)])
        text = sound[:at] + bytes([byte] * rng.randrange(2)) + sound[at + rng.randrange(2) :]
        assert bool(read(text)) == is_json(text), text


def test_the_edges_of_utf8():
    seconds = (0x7F, 0x80, 0x8F, 0x90, 0x9F, 0xA0, 0xBF, 0xC0)
    for lead, second, more in itertools.product(range(0x7F, 0x100), seconds, range(3)):
        text = b'"' + bytes([lead, second]) + b"\x80" * more + b'"'
        assert bool(read(text)) == is_json(text), text


def test_numbers_at_every_scale():
    rng = random.Random(0)
    for exponent in range(-345, 330):
        for digits in (1, 14, 15, 16, 17):
            fraction = rng.randrange(10**digits)
            assert read(f"{rng.choice(['', '-'])}0.{fraction:0{digits}}e{exponent}".encode())


def test_tall_and_wide_values():
    for depth in (twin.MAX_DEPTH, twin.MAX_DEPTH + 1):
        assert bool(read(b"[0," * depth + b"1" + b"]" * depth)) == (depth == twin.MAX_DEPTH)
    assert read(b"{" + b",".join(b'"%d":%d' % (n % 300, n) for n in range(1000)) + b"}")
