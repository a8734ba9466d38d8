"""Random primes, from the system's random source."""

import math
import os

_SMALL_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)
# A composite passes one round with probability at most 1/4, so all of them with at most 2^-128.
_ROUNDS = 64


def random_below(limit: int) -> int:
    """A uniform integer in [0, limit)."""
    bits = limit.bit_length()
    while True:
        candidate = int.from_bytes(os.urandom((bits + 7) // 8)) >> (-bits % 8)
        if candidate < limit:
            return candidate


def is_prime(n: int) -> bool:
    """The Miller-Rabin test, with random witnesses."""
    if n < 2 or any(n % small == 0 for small in _SMALL_PRIMES):
        return n in _SMALL_PRIMES
    if n < _SMALL_PRIMES[-1] ** 2:
        return True
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    for _ in range(_ROUNDS):
        x = pow(2 + random_below(n - 3), (n - 1) >> twos, n)
        if x == 1:
            continue
        for _ in range(twos):
            if x == n - 1:
                break
            x = x * x % n
        else:
            return False
    return True


def random_prime(bits: int) -> int:
    """A uniform odd prime of exactly this many bits.

    Every candidate is drawn afresh. Stepping to the next prime would favour those after long gaps.
    """
    low = 1 << (bits - 1)
    while True:
        candidate = (low + random_below(low)) | 1
        if is_prime(candidate):
            return candidate


def divisor_chance(number_bits: int, prime_bits: int) -> float:
    """At most how likely `random_prime(prime_bits)` divides a given non-zero number.

    The number has at most number_bits / (prime_bits - 1) prime factors of that size, and more
    than n / (3 ln 2n) primes lie between n and 2n.
    """
    primes: float = 2 ** (prime_bits - 1) / (3 * prime_bits * math.log(2))
    return min(1.0, number_bits // (prime_bits - 1) / primes)
