import array
import math
from functools import reduce

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd import Key
from auditd.fingerprint.nested import fingerprint_value
from auditd.fingerprint.string import StringFingerprint, combine
from tests.fingerprint.keys import KEY, small_keys


def trees(leaves, size):
    if size == 1:
        return leaves
    return [
        combine(left, right)
        for cut in range(1, size)
        for left in trees(leaves, cut)
        for right in trees(leaves, size - cut)
    ]


@given(st.lists(st.binary() | st.text()))
def test_a_string_may_be_cut_anywhere(buffers):
    whole = b"".join(part.encode() if isinstance(part, str) else part for part in buffers)
    fed = reduce(StringFingerprint.extend, buffers, StringFingerprint(KEY))
    assert fed.value == KEY.residue(whole)
    assert {fed: "found"}[StringFingerprint(KEY, whole)] == "found"


def test_extending_counts_bytes_and_leaves_the_original():
    empty, words = StringFingerprint(KEY), array.array("I", [1, 2, 3])
    assert empty.extend(words).extend(b"x").value == KEY.residue(words.tobytes() + b"x")
    assert empty == StringFingerprint(KEY) != StringFingerprint(KEY, b"\0")


def test_every_small_tree_has_its_own_value():
    leaves = [StringFingerprint(KEY, b""), StringFingerprint(KEY, b"a")]
    values = [tree.value for size in range(1, 7) for tree in trees(leaves, size)]
    assert len(set(values)) == len(values) == 3238


def test_pairs_collide_under_tiny_primes_about_as_often_as_chance():
    keys, collisions = small_keys(7, 1000), 0
    for key in keys:
        w, x, y, z = (StringFingerprint(key, name) for name in "wxyz")
        collisions += combine(combine(w, x), combine(y, z)) == combine(combine(w, y), combine(x, z))
    assert 0 < collisions / len(keys) < 2 / 2**6


def test_different_keys_do_not_mix():
    with pytest.raises(ValueError, match="different keys"):
        combine(StringFingerprint(KEY), StringFingerprint(Key(7, 1)))


def test_lookalikes_differ():
    values = [None, "null", False, 0, "", b"", [], {}, "[]", [[]], [[], []], [{}], 1, -1, True, "1"]
    values += [[1, 2], [2, 1], [[1, 2]], [[1], 2], [1, [2]], {1: 2}, {2: 1}, {"1": 2}, [[], 1, 2]]
    values += [{"a": 1, "b": 2}, {"a": 2, "b": 1}, 10**5000, 10**5000 + 1, math.inf, math.nan, 0.1]
    assert len({fingerprint_value(KEY, value).value for value in values}) == len(values)


def test_a_shared_part_is_visited_once():
    shared = reduce(lambda part, _: [part, part], range(200), "leaf")
    assert fingerprint_value(KEY, shared) != fingerprint_value(KEY, shared[0])
    part = {"a": [1]}
    assert fingerprint_value(KEY, [part, part]) == fingerprint_value(KEY, ({"a": [1]}, {"a": (1,)}))


def test_nesting_is_not_limited_by_the_stack():
    deep = reduce(lambda part, _: [part], range(2000), 1)
    assert fingerprint_value(KEY, deep) != fingerprint_value(KEY, deep[0])


def test_what_cannot_be_fingerprinted_is_named():
    cycle = [1]
    cycle.append({"again": cycle})
    with pytest.raises(ValueError, match="contains itself"):
        fingerprint_value(KEY, cycle)
    with pytest.raises(TypeError, match="type set"):
        fingerprint_value(KEY, [{1}])
    with pytest.raises(TypeError, match="not tuple"):
        fingerprint_value(KEY, {(1, 2): 3})
