"""The C lines kernel equals its Python twin."""

import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd.kernel.lines import lines_py as twin
from auditd.kernel.residues import pack

kernel = pytest.importorskip("auditd.kernel.lines.lines_c", reason="the C kernel is not built")

PRIMES = [3, 65521, 2**61 - 1, 2**127 - 1]


def check(text, p=PRIMES[-1]):
    assert kernel.newlines(text) == twin.newlines(text)
    for exact in (False, True):
        assert kernel.records(text, exact) == twin.records(text, exact), text
        assert kernel.digest(p, text, exact) == twin.digest(p, text, exact), text


def test_every_short_text():
    pieces = [b"\n", b"\r", b" ", b"\t", b"\0", b"\xef\xbb\xbf", b"\xef\xbb"]
    for size in range(5):
        for text in map(b"".join, itertools.product(pieces, repeat=size)):
            check(text)


@pytest.mark.parametrize("p", PRIMES)
def test_long_texts(p):
    check(random.Random(p).randbytes(200_000), p)
    check(b"\n" * 1000, p)


@given(st.sampled_from(PRIMES), st.lists(st.integers(0, 2**127), min_size=2))
def test_horner(p, numbers):
    base, value, *residues = (n % p for n in numbers)
    arguments = (p, base, value, pack(residues))
    assert kernel.horner(*arguments) == twin.horner(*arguments)
