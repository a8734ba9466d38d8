/* SipHash-2-4 of one 16-byte block, with the 128-bit output. siphash.py is the specification. */
#ifndef AUDITD_SIPHASH_H
#define AUDITD_SIPHASH_H

#include "field/field.h"

static inline u64 rotate(u64 word, int bits) { return word << bits | word >> (64 - bits); }

static inline void sip_rounds(u64 v[4], int rounds) {
    while (rounds--) {
        v[0] += v[1], v[2] += v[3];
        v[1] = rotate(v[1], 13) ^ v[0], v[3] = rotate(v[3], 16) ^ v[2];
        v[0] = rotate(v[0], 32) + v[3], v[2] += v[1];
        v[1] = rotate(v[1], 17) ^ v[2], v[3] = rotate(v[3], 21) ^ v[0];
        v[2] = rotate(v[2], 32);
    }
}

static inline u128 siphash(u128 secret, u128 block) {
    u64 k0 = (u64)secret, k1 = (u64)(secret >> 64);
    u64 v[4] = {k0 ^ 0x736f6d6570736575, k1 ^ 0x646f72616e646f6d ^ 0xee, k0 ^ 0x6c7967656e657261,
                k1 ^ 0x7465646279746573};
    u64 words[3] = {(u64)block, (u64)(block >> 64), (u64)16 << 56};
    for (int i = 0; i < 3; i++) {
        v[3] ^= words[i];
        sip_rounds(v, 2);
        v[0] ^= words[i];
    }
    v[2] ^= 0xee;
    sip_rounds(v, 4);
    u64 low = v[0] ^ v[1] ^ v[2] ^ v[3];
    v[1] ^= 0xdd;
    sip_rounds(v, 4);
    return (u128)(v[0] ^ v[1] ^ v[2] ^ v[3]) << 64 | low;
}

#endif
