"""The keyed hash that the kernels share: the specification of ``siphash.h``."""

WORD = 2**64 - 1


def _rounds(a: int, b: int, c: int, d: int, rounds: int) -> tuple[int, int, int, int]:
    for _ in range(rounds):
        a, c = (a + b) & WORD, (c + d) & WORD
        b, d = (b << 13 | b >> 51) & WORD ^ a, (d << 16 | d >> 48) & WORD ^ c
        a, c = ((a << 32 | a >> 32) + d) & WORD, (c + b) & WORD
        b, d = (b << 17 | b >> 47) & WORD ^ c, (d << 21 | d >> 43) & WORD ^ a
        c = (c << 32 | c >> 32) & WORD
    return a, b, c, d


def siphash(secret: int, block: int) -> int:
    """SipHash-2-4 with the 128-bit output. Key, block and result are 16 little-endian bytes."""
    k0, k1 = secret & WORD, secret >> 64
    a, b = k0 ^ 0x736F6D6570736575, k1 ^ 0x646F72616E646F6D ^ 0xEE
    c, d = k0 ^ 0x6C7967656E657261, k1 ^ 0x7465646279746573
    for word in (block & WORD, block >> 64, 16 << 56):
        a, b, c, d = _rounds(a, b, c, d ^ word, 2)
        a ^= word
    a, b, c, d = _rounds(a, b, c ^ 0xEE, d, 4)
    low = a ^ b ^ c ^ d
    a, b, c, d = _rounds(a, b ^ 0xDD, c, d, 4)
    return (a ^ b ^ c ^ d) << 64 | low
