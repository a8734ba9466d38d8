"""Keys that are the same on every run."""

import random

from auditd import Key
from auditd.fingerprint.primes import is_prime

KEY = Key(0x5A3C_9D71_E2B4_8F06_C1D7_35A9_4E80_6B9F, 0x1234_5678_9ABC_DEF0_0FED_CBA9)


def small_keys(bits, count):
    rng = random.Random(bits)
    primes = [p for p in range(2 ** (bits - 1) + 1, 2**bits, 2) if is_prime(p)]
    return [Key(p, rng.randrange(p)) for p in rng.choices(primes, k=count)]
