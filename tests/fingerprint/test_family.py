"""Search and the identity checks, against the direct computation and with tiny primes."""

import itertools
import math
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd import Key, find_bytes, find_run, is_product, same_polynomial
from auditd.fingerprint.primes import divisor_chance
from tests.fingerprint.keys import KEY, small_keys

TINY = Key(3, 1)
messages = st.sampled_from([b"", b"a", [b"a", b""]])
terms = st.lists(st.tuples(st.integers(-2, 2), st.integers(0, 1), st.integers(0, 1)), max_size=3)


def occurrences(pattern, sequence):
    starts = range(len(sequence) + 1)
    return [at for at in starts if sequence[at : at + len(pattern)] == pattern]


def product(a, b):
    columns = list(zip(*b, strict=True))
    return [[sum(map(int.__mul__, row, column)) for column in columns] for row in a]


def evaluated(polynomial, x, y):
    return sum(c * x**i * y**j for c, i, j in polynomial)


@given(st.text("\0ab", max_size=3).map(str.encode), st.text("\0ab").map(str.encode))
def test_search_in_bytes(pattern, data):
    expected = occurrences(pattern, data)
    assert find_bytes(pattern, data, key=TINY) == expected
    assert find_bytes(pattern, data, key=KEY, checked=False) == expected
    assert set(find_bytes(pattern, data, key=TINY, checked=False)) >= set(expected)


@given(st.lists(messages, max_size=3), st.lists(messages))
def test_search_in_messages(run, sequence):
    expected = occurrences(run, sequence)
    assert find_run(run, iter(sequence), key=TINY) == expected
    assert find_run(run, sequence, key=KEY, checked=False) == expected


def test_a_message_matches_in_any_of_its_forms():
    assert find_run(["a"], [b"a", [b"a"], bytearray(b"a"), b"b"]) == [0, 1, 2]
    with pytest.raises(TypeError, match="many messages"):
        find_run("ab", ["a", "b"])


def test_unchecked_search_errs_within_its_bound():
    data, keys = random.Random(0).randbytes(3000), small_keys(12, 12)
    assert b"wxyz" not in data
    places, sequence = len(data) * len(keys), [bytes([byte]) for byte in data]
    false = sum(len(find_bytes(b"wxyz", data, key=key, checked=False)) for key in keys)
    assert 0 < false / places < divisor_chance(32, 12) < 1
    run = [b"one", b"two"]
    false = sum(len(find_run(run, sequence, key=key, checked=False)) for key in keys)
    assert 0 < false / places < keys[0].false_match_bound(2, 3) < 1


@given(st.tuples(*[st.integers(1, 5)] * 3), st.integers(), st.integers())
def test_a_product_passes_and_one_wrong_entry_does_not(shape, seed, error):
    rng, (rows, inner, columns) = random.Random(seed), shape
    a = [[rng.randint(-(10**40), 10**40) for _ in range(inner)] for _ in range(rows)]
    b = [[rng.randint(-9, 9) for _ in range(columns)] for _ in range(inner)]
    c = product(a, b)
    c[rng.randrange(rows)][rng.randrange(columns)] += error
    assert is_product(a, b, c, key=KEY) == (error == 0)


def test_shapes_and_types_of_matrices():
    assert not is_product([[1]], [[1]], [[1, 0]])
    with pytest.raises(ValueError, match="no product"):
        is_product([[1, 2]], [[1]], [[1]])
    with pytest.raises(ValueError, match="rows of one length"):
        is_product([[1], []], [[1]], [[1]])
    with pytest.raises(TypeError, match="float"):
        is_product([[1.0]], [[1]], [[1]])


@given(terms, terms, terms)
def test_polynomials_are_the_same_exactly_when_their_expansions_are(f, g, h):
    expanded = Counter()
    for (c, i, j), (d, k, m) in itertools.product(f, g):
        expanded[i + k, j + m] += c * d
    claimed = [(c, i, j) for (i, j), c in expanded.items()] + h
    surplus = Counter()
    for c, i, j in h:
        surplus[i, j] += c
    verdict = same_polynomial(
        lambda x, y: evaluated(f, x, y) * evaluated(g, x, y),
        lambda x, y: evaluated(claimed, x, y),
        variables=2,
        key=KEY,
    )
    assert verdict == (not any(surplus.values()))


def test_only_polynomials_are_taken():
    assert same_polynomial(lambda x: 1 - x, lambda x: -(+x - 1))
    with pytest.raises(ValueError, match="exponents"):
        same_polynomial(lambda x: x**-1, lambda x: x)
    with pytest.raises(TypeError, match="float"):
        same_polynomial(lambda x: x * 0.5, lambda x: x)


def test_the_worst_cases_meet_their_bounds_with_tiny_primes():
    keys = small_keys(9, 20_000)
    one_in_p = sum(1 / key.p for key in keys)
    passed = sum(is_product([[1]], [[1, 2]], [[1, 3]], key=key) for key in keys)
    assert passed == pytest.approx(one_in_p, rel=0.5)
    five_roots = [lambda x: math.prod(x - root for root in range(5)), lambda x: 0]
    passed = sum(same_polynomial(*five_roots, key=key) for key in keys)
    assert passed == pytest.approx(5 * one_in_p, rel=0.25)
