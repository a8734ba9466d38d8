import inspect
import json
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd.fingerprint.canonical import MAX_BYTES, MAX_DEPTH, json_digest
from auditd.fingerprint.nested import fingerprint_value
from auditd.fingerprint.string import ValueFingerprint, combine
from auditd.kernel.residues import unpack
from tests.fingerprint.keys import KEY

scalars = st.none() | st.booleans() | st.integers() | st.text()
values = st.recursive(
    scalars | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=12,
)

# The texts of one row say the same, and no two rows do.
MEANINGS = [
    ["1", "1.0", "10e-1", "0.1E+1", " 1\r\n"],
    ['"1"', r'"\u0031"'],
    ["true"],
    ["100", "1e2", "100.00"],
    ["0", "-0", "-0.0", "0e999", "1e-999"],
    ["0.1", "0.10", "0.10000000000000001"],
    ["0.10000000000000002"],
    ["9007199254740992", "9007199254740992.0", "9.007199254740992e15"],
    ["9007199254740993"],
    ["1e23", "9.9999999999999992e+22", "1" + "0" * 23],
    ["1e400", "10.0e399", "1" + "0" * 400],
    ["1e999999999999999"],
    ["7" * 5000],
    ["7" * 4999 + "8"],
    ['"é😀/"', r'"\u00e9\uD83D\ude00\/"'],
    [r'"\ud800"', r'"\uD800"'],
    [r'"\ud801"'],
    ['{"a":1,"b":2}', '{ "b": 2, "a": 1 }', '{"a":0,"b":2,"a":1}'],
    ['{"a":2,"b":1}'],
    ["[1,2]"],
    ["[2,1]"],
]
NOT_JSON = [
    *(b"", b" ", b"NaN", b"-Infinity", b"01", b"1.", b".5", b"+1", b"-", b"1e", b"1e" + b"9" * 16),
    *(b"[1,]", b"[,]", b"[1 2]", b"[1}", b"{1:2}", b'{"a"}', b'{"a":}', b'{"a":1,}', b"1,2", b"]"),
    *(b'"\\x"', b'"\\u12"', b'"a', b'"\\', b'"\n"', b'"\xff"', b'"\xed\xa0\x80"', b'"\xc0\x80"'),
    *(b"\xef\xbb\xbf1", b"1\0", b"tru", b"nulll", b"[" * 100_000),
]


def residue(message):
    return unpack(json_digest(KEY, [message])[0])[0]


def test_spelling_makes_no_difference_and_meaning_does():
    rows = [{residue(text.encode()) for text in row} for row in MEANINGS]
    assert [len(row) for row in rows] == [1] * len(rows)
    assert len(set.union(*rows)) == len(rows)


@given(values)
def test_a_text_has_the_fingerprint_of_its_value(value):
    envelope = ValueFingerprint(KEY, (KEY.residue([b"topic"]), 0))
    expected = combine(envelope, fingerprint_value(KEY, value)).value
    for style in ({}, {"indent": 1, "sort_keys": True, "ensure_ascii": False}):
        assert residue([b"topic", json.dumps(value, **style).encode()]) == expected


@given(st.from_regex(r"-?(0|[1-9][0-9]{0,25})(\.[0-9]{1,25})?(e-?[0-9]{1,2})?", fullmatch=True))
def test_a_relay_that_parses_numbers_is_not_accused(literal):
    assert residue(literal) == residue(json.dumps(json.loads(literal)))


def test_anything_else_is_bytes():
    messages = [*NOT_JSON, [], [b"1", b"{"], b"1".ljust(MAX_BYTES + 1)]
    assert json_digest(KEY, messages) == KEY.digest(messages)


def test_earlier_frames_are_bytes_and_sizes_are_real():
    messages = [b"1", [b"1.0"], [b"", b"1"], [b"2", b"1"], [b"2.0", b"1"], [b"number", b"1e0"]]
    packed, sizes = json_digest(KEY, messages)
    residues = unpack(packed)
    assert residues[0] == residues[1] == residue(memoryview(b"1"))
    assert len(set(residues)) == len(messages) - 1
    assert sizes == KEY.digest(messages)[1]


@pytest.mark.parametrize(("opener", "closer"), [(b"[", b"]"), (b'{"a":', b"}")])
def test_the_depth_limit_is_the_same_on_a_nearly_full_stack(opener, closer):
    within, past = (opener * depth + b"1" + closer * depth for depth in (MAX_DEPTH, MAX_DEPTH + 1))

    def descend(levels):
        return descend(levels - 1) if levels else (residue(within), residue(past))

    spare = sys.getrecursionlimit() - len(inspect.stack(0))
    assert descend(spare - 60) == (residue(within + b" "), KEY.residue(past))
