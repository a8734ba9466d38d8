import itertools
import math
import pickle
import random
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from auditd import Fingerprint, Key
from auditd.fingerprint.primes import divisor_chance, is_prime, random_prime

KEY = Key.generate()
messages = st.one_of(st.binary(max_size=40), st.lists(st.binary(max_size=10), max_size=3))


def sieve(limit):
    prime = [False, False] + [True] * (limit - 2)
    for n in range(2, math.isqrt(limit) + 1):
        prime[n * n :: n] = [False] * len(prime[n * n :: n])
    return [n for n in range(limit) if prime[n]]


def test_miller_rabin_agrees_with_a_sieve_and_sees_through_pseudoprimes():
    assert [n for n in range(6000) if is_prime(n)] == sieve(6000)
    assert not any(map(is_prime, [3215031751, 3825123056546413051, (2**61 - 1) ** 2]))
    assert is_prime(2**127 - 1)


def test_every_prime_of_a_size_can_be_drawn():
    assert {random_prime(6) for _ in range(500)} == {37, 41, 43, 47, 53, 59, 61}


@pytest.mark.parametrize("bits", range(2, 18))
def test_the_bound_never_assumes_more_primes_than_exist(bits):
    primes = [p for p in sieve(2**bits) if p > max(2, 2 ** (bits - 1))]
    assert divisor_chance(bits - 1, bits) >= 1 / len(primes)


@pytest.mark.parametrize(("p", "r"), [(2, 0), (15, 1), (7, 7), (7, -1), (2**521 - 1, 0)])
def test_a_bad_key_is_refused(p, r):
    with pytest.raises(ValueError, match="must be"):
        Key(p, r)


def test_the_encoding_is_injective_on_lookalikes():
    lookalikes = [b"", b"\0", b"\0\0", b"\0" * 8, [], [b"", b""], [b"ab", b"c"], [b"a", b"bc"]]
    assert len({KEY.residue(m) for m in lookalikes}) == len(lookalikes)
    assert KEY.residue("é") == KEY.residue("é".encode()) == KEY.residue(["é"])


@given(st.lists(messages), st.randoms())
def test_the_value_is_liptons_product_in_any_order(multiset, rng):
    shuffled = rng.sample(multiset, len(multiset))
    fingerprint = Fingerprint(KEY, iter(shuffled))
    assert fingerprint.value == math.prod(KEY.residue(m) + KEY.r for m in multiset) % KEY.p
    assert fingerprint.count == len(multiset)
    assert fingerprint == Fingerprint(KEY, multiset)


@given(st.lists(messages), st.lists(messages))
def test_parts_multiply_and_divide(left, right):
    a, b, whole = Fingerprint(KEY, left), Fingerprint(KEY, right), Fingerprint(KEY, left + right)
    assert a * b == whole
    assert whole / b == a
    for message in right:
        whole.remove(message)
    assert (whole.value, whole.count, whole.tag()) == (a.value, a.count, a.tag())


def test_copies_count():
    assert Fingerprint(KEY, [b"a", b"a", b"a"]) != Fingerprint(KEY, [b"a", b"b", b"b"])


def test_a_factor_of_zero_can_be_removed():
    key = Key(101, -Key(101, 0).residue(b"zero") % 101)
    fingerprint = Fingerprint(key, [b"other", b"zero"])
    assert fingerprint.value == 0
    assert fingerprint != Fingerprint(key, [b"another", b"zero"])
    fingerprint.remove(b"zero")
    assert fingerprint.value == (key.residue(b"other") + key.r) % 101 != 0


@pytest.mark.parametrize("bits", [11, 13])
def test_collisions_happen_with_tiny_primes_and_stay_under_the_bound(bits):
    rng = random.Random(bits)
    primes = [p for p in sieve(2**bits) if p > 2 ** (bits - 1)]
    keys = [Key(p, rng.randrange(p)) for p in rng.sample(primes, 100)]
    trials = 30_000
    collisions = sum(
        Fingerprint(key, [b"a", rng.randbytes(4)]) == Fingerprint(key, [b"b", rng.randbytes(4)])
        for key in itertools.islice(itertools.cycle(keys), trials)
    )
    assert 0 < collisions / trials < keys[0].false_match_bound(2, 4) < 1


def test_different_keys_do_not_mix():
    a, b = Fingerprint(KEY), Fingerprint(Key.generate())
    for operation in (a.__eq__, a.__mul__, a.__truediv__):
        with pytest.raises(ValueError, match="different keys"):
            operation(b)


def test_pickling_keeps_key_value_and_count():
    fingerprint = Fingerprint(KEY, [b"a", b"b"])
    fingerprint.remove(b"c")
    again = pickle.loads(pickle.dumps(fingerprint))
    assert (again.key, again.value, again.count) == (KEY, fingerprint.value, 1)


def test_repr_keeps_secrets():
    fingerprint = Fingerprint(KEY, [b"a"])
    shown = repr(fingerprint) + repr(KEY)
    assert not any(str(secret) in shown for secret in (KEY.p, KEY.r, fingerprint.value))


@pytest.mark.parametrize("wrong", [1, None, [1], [[b"a"]], {b"a"}])
def test_a_wrong_type_changes_nothing(wrong):
    fingerprint = Fingerprint(KEY)
    with pytest.raises(TypeError, match="bytes-like"):
        fingerprint.add(wrong)
    assert fingerprint.empty


def test_update_refuses_a_single_message():
    with pytest.raises(TypeError, match="many messages"):
        Fingerprint(KEY).update("abc")


def test_threads_lose_no_update():
    multiset = [bytes([n]) * size for n in range(25) for size in (10, 200_000)]
    shared = Fingerprint(KEY)
    threads = [threading.Thread(target=shared.update, args=[iter(multiset)]) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert shared == Fingerprint(KEY, multiset * 4)
