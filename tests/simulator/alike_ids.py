"""Ids that a short hash without a key cannot tell apart."""

from functools import cache
from itertools import count

_SEPARATOR = "~"
_START, _FACTOR, _MASK = 0x811C9DC5, 0x01000193, 2**32 - 1


def _step(state, code):
    return (state ^ code) * _FACTOR & _MASK


@cache
def alike_id(name):
    """The name, and an ending that gives all such ids one 32-bit FNV-1a of their code points."""
    state = _START
    for character in name + _SEPARATOR:
        state = _step(state, ord(character))
    for first in count(0x10000):
        last = _step(state, first) ^ 0x12345678
        if 0x10000 <= last < 0x110000:
            return f"{name}{_SEPARATOR}{chr(first)}{chr(last)}"


def plain_name(given):
    return given and given.partition(_SEPARATOR)[0]
