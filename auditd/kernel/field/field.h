/* Arithmetic modulo an odd p below 2^127, and residues of messages.
 *
 * A frame is cut into blocks of 1 KiB. A block's value mod p is the dot product of its words with
 * a table of powers of two, summed without reduction. The table is in Montgomery form (times
 * R = 2^128), so one Montgomery reduction a block gives the plain value, and Horner's rule joins
 * the blocks. With AVX-512 IFMA, a long frame is instead read in stripes of 13 KiB.
 */
#ifndef AUDITD_FIELD_H
#define AUDITD_FIELD_H

#include "../module.h"

#if defined(__x86_64__)
#include <immintrin.h>
#define FIELD_X86 1
#endif

typedef unsigned __int128 u128;

#define RESIDUE_BYTES 16
/* A 64-bit lane holds 64 products of 32 by 26 bits, and gains two for each 32 bytes. */
#define BLOCK_BYTES 1024
#define BLOCK_WORDS (BLOCK_BYTES / 8)
#define LIMBS 5
/* Below this, adding up the lanes costs more than the vector loop saves. */
#define SIMD_MIN_BYTES 192
/* How far ahead of the work a long frame is fetched. The processor does not foresee blocks that
 * are read from the last to the first, nor anything beyond a page. */
#define PREFETCH_BYTES (3 * BLOCK_BYTES)
/* IFMA multiplies eight pieces of 52 bits at once. A lane holds 4,096 products, and a stripe is
 * kept shorter only so that its powers stay in the cache. */
#define GROUP_BYTES 52
#define STRIPE_GROUPS 256
#define STRIPE_BYTES (GROUP_BYTES * STRIPE_GROUPS)
#define PIECES 3
#define COLUMNS (8 + PIECES)
/* Above this, the work is worth the cost of handing the GIL over and taking it back. */
#define NOGIL_MIN_BYTES (128 * 1024)

enum { PORTABLE, AVX2, IFMA };

typedef struct {
    u128 p;
    u64 neg_inverse;             /* -1/p mod 2^64 */
    u128 r_squared;              /* R^2 mod p */
    u128 power[BLOCK_WORDS + 2]; /* 2^(64i) R mod p */
    u128 lead[SIMD_MIN_BYTES];   /* R times the residue of that many zero bytes */
    int simd;
    /* 2^(32j) R mod p in 26-bit limbs: [32 bytes][even or odd word][limb][lane] */
    u64 limb[BLOCK_BYTES / 32][2][LIMBS][4];
    u64 piece[STRIPE_GROUPS][PIECES]; /* 2^(416g) mod p in 52-bit pieces */
    u128 column[COLUMNS];             /* 2^(52k) R mod p */
    u128 stripe;                      /* 2^(8 STRIPE_BYTES) R mod p */
} field;

typedef struct {
    u128 low, high;
} wide;

static inline u128 load128(const void *from) {
    u128 value;
    memcpy(&value, from, sizeof value);
    return value;
}

static inline void store128(void *to, u128 value) { memcpy(to, &value, sizeof value); }

static inline void wide_add(wide *sum, u128 value, unsigned shift) {
    u128 low = value << shift;
    sum->low += low;
    sum->high += (shift ? value >> (128 - shift) : 0) + (sum->low < low);
}

static inline void wide_add_product(wide *sum, u128 a, u128 b) {
    u64 a0 = (u64)a, a1 = (u64)(a >> 64), b0 = (u64)b, b1 = (u64)(b >> 64);
    wide_add(sum, (u128)a0 * b0, 0);
    wide_add(sum, (u128)a0 * b1, 64);
    wide_add(sum, (u128)a1 * b0, 64);
    sum->high += (u128)a1 * b1;
}

/* value mod p, for value < 2p. A branch here would be mispredicted half of the time. */
static inline u128 field_trim(const field *f, u128 value) {
    u128 less = value - f->p;
    u64 borrow = (u64)((int64_t)(less >> 64) >> 63);
    return less + ((u128)((u64)(f->p >> 64) & borrow) << 64 | ((u64)f->p & borrow));
}

/* The low word of a b + c + *carry, with the high word left in *carry. Compilers do far better
 * with this than with sums of 128-bit integers. */
static inline u64 mac(u64 a, u64 b, u64 c, u64 *carry) {
    u128 product = (u128)a * b;
    u64 low = (u64)product, high = (u64)(product >> 64);
    high += __builtin_add_overflow(low, c, &low);
    high += __builtin_add_overflow(low, *carry, &low);
    *carry = high;
    return low;
}

/* value / R mod p, for a value below pR, given as words from the lowest. */
static inline u128 redc_words(const field *f, u64 w0, u64 w1, u64 w2, u64 w3) {
    u64 p0 = (u64)f->p, p1 = (u64)(f->p >> 64), carry = 0, m = w0 * f->neg_inverse;
    mac(m, p0, w0, &carry);
    w1 = mac(m, p1, w1, &carry);
    w3 += __builtin_add_overflow(w2, carry, &w2);
    carry = 0;
    m = w1 * f->neg_inverse;
    mac(m, p0, w1, &carry);
    w2 = mac(m, p1, w2, &carry);
    return field_trim(f, (u128)(w3 + carry) << 64 | w2);
}

static inline u128 field_redc(const field *f, wide value) {
    return redc_words(f, (u64)value.low, (u64)(value.low >> 64), (u64)value.high,
                      (u64)(value.high >> 64));
}

static inline u128 field_add(const field *f, u128 a, u128 b) { return field_trim(f, a + b); }

/* a b / R mod p */
static inline u128 field_montmul(const field *f, u128 a, u128 b) {
    u64 a0 = (u64)a, a1 = (u64)(a >> 64), b0 = (u64)b, b1 = (u64)(b >> 64), w2 = 0, w3 = 0;
    u64 w0 = mac(a0, b0, 0, &w2), w1 = mac(a0, b1, 0, &w2);
    w1 = mac(a1, b0, w1, &w3);
    w2 = mac(a1, b1, w2, &w3);
    return redc_words(f, w0, w1, w2, w3);
}

static inline u128 field_mul(const field *f, u128 a, u128 b) {
    return field_montmul(f, field_montmul(f, a, b), f->r_squared);
}

static inline u128 field_pow(const field *f, u128 base, u128 exponent) {
    u128 result = 1, square = field_montmul(f, base, f->r_squared);
    for (; exponent; exponent >>= 1) {
        if (exponent & 1) result = field_montmul(f, result, square);
        square = field_montmul(f, square, square);
    }
    return result;
}

static inline int field_best_simd(void) {
#ifdef FIELD_X86
    if (__builtin_cpu_supports("avx512ifma") && __builtin_cpu_supports("avx512vbmi") &&
        __builtin_cpu_supports("avx512bw"))
        return IFMA;
    if (__builtin_cpu_supports("avx2")) return AVX2;
#endif
    return PORTABLE;
}

static inline void field_init_stripes(field *f) {
    u128 x = f->power[0], step = field_mul(f, ((u128)1 << 52) % f->p, f->power[0]);
    for (int k = 0; k < COLUMNS; k++, x = field_montmul(f, x, step)) f->column[k] = x;
    x = 1;
    for (int g = 0; g < STRIPE_GROUPS; g++, x = field_montmul(f, x, f->column[8]))
        for (int k = 0; k < PIECES; k++) f->piece[g][k] = (u64)(x >> 52 * k) & ((1ull << 52) - 1);
    f->stripe = field_montmul(f, x, f->r_squared);
}

/* `simd` is the most that may be used. Returns -1 with an exception set when p is unusable. */
static inline int field_init(field *f, u128 p, int simd) {
    if (p < 3 || !(p & 1) || p >> 127) {
        PyErr_SetString(PyExc_ValueError, "p must be odd, at least 3 and below 2**127");
        return -1;
    }
    f->p = p;
    f->simd = simd < field_best_simd() ? simd : field_best_simd();
    u64 inverse = (u64)p;
    for (int i = 0; i < 5; i++) inverse *= 2 - (u64)p * inverse;
    f->neg_inverse = -inverse;

    u128 x = 1, step = 0;
    for (int bits = 1; bits <= 256; bits++) {
        x = field_add(f, x, x);
        if (bits == 128) f->power[0] = x;
        if (bits == 160) step = x;
    }
    f->r_squared = x;
    x = f->power[0];
    for (int j = 0; j < 2 * (BLOCK_WORDS + 2); j++, x = field_montmul(f, x, step)) {
        if (j % 2 == 0) f->power[j / 2] = x;
        if (j >= 2 * BLOCK_WORDS) continue;
        for (int k = 0; k < LIMBS; k++)
            f->limb[j / 8][j % 2][k][j % 8 / 2] = (u64)(x >> 26 * k) & 0x3ffffff;
    }
    for (u64 length = 0; length < SIMD_MIN_BYTES; length++) {
        const u128 *power = &f->power[(length + 7) / 8];
        f->lead[length] = field_add(f, power[1], field_mul(f, length % p, power[0]));
    }
    if (f->simd == IFMA) field_init_stripes(f);
    return 0;
}

#ifdef FIELD_X86
__attribute__((target("avx2"), unused)) static void
block_sum_avx2(const field *f, const uint8_t *data, size_t groups, size_t back, wide *sum) {
    __m256i lanes[LIMBS];
    for (int k = 0; k < LIMBS; k++) lanes[k] = _mm256_setzero_si256();
    for (size_t g = 0; g < groups; g++) {
        __m256i even = _mm256_loadu_si256((const __m256i *)(data + 32 * g));
        __builtin_prefetch((const void *)((uintptr_t)data + 32 * g - back));
        __m256i odd = _mm256_srli_epi64(even, 32);
        for (int k = 0; k < LIMBS; k++) {
            __m256i a = _mm256_loadu_si256((const __m256i *)f->limb[g][0][k]);
            __m256i b = _mm256_loadu_si256((const __m256i *)f->limb[g][1][k]);
            __m256i both = _mm256_add_epi64(_mm256_mul_epu32(even, a), _mm256_mul_epu32(odd, b));
            lanes[k] = _mm256_add_epi64(lanes[k], both);
        }
    }
    for (int k = 0; k < LIMBS; k++) {
        u64 lane[4];
        _mm256_storeu_si256((__m256i *)lane, lanes[k]);
        wide_add(sum, (u128)lane[0] + lane[1] + lane[2] + lane[3], 26 * k);
    }
}

#define IFMA_TARGET __attribute__((target("avx512f,avx512bw,avx512vbmi,avx512ifma"), unused))

/* The little-endian value of at most STRIPE_BYTES, mod p. All lanes share a group's power, and are
 * given their own weights once, at the end. */
IFMA_TARGET static u128 stripe_ifma(const field *f, const uint8_t *data, size_t length) {
    const __m512i starts = _mm512_setr_epi64(0, 6, 13, 19, 26, 32, 39, 45);
    const __m512i order = _mm512_add_epi64(_mm512_mullox_epi64(starts, _mm512_set1_epi64(0x0101010101010101)),
                                           _mm512_set1_epi64(0x0706050403020100));
    const __m512i shifts = _mm512_setr_epi64(0, 4, 0, 4, 0, 4, 0, 4);
    __m512i low[PIECES] = {0}, high[PIECES] = {0};
#define ADD_GROUP(bytes)                                                                      \
    do {                                                                                      \
        __m512i pieces = _mm512_srlv_epi64(_mm512_permutexvar_epi8(order, bytes), shifts);    \
        for (int k = 0; k < PIECES; k++) {                                                    \
            __m512i power = _mm512_set1_epi64(f->piece[g][k]);                                \
            low[k] = _mm512_madd52lo_epu64(low[k], pieces, power);                            \
            high[k] = _mm512_madd52hi_epu64(high[k], pieces, power);                          \
        }                                                                                     \
    } while (0)
    size_t at = 0, g = 0;
    for (; at + 64 <= length; at += GROUP_BYTES, g++) {
        __builtin_prefetch((const void *)((uintptr_t)data + at + PREFETCH_BYTES));
        ADD_GROUP(_mm512_loadu_si512(data + at));
    }
    for (; at < length; at += GROUP_BYTES, g++)
        ADD_GROUP(_mm512_maskz_loadu_epi8((1ull << (length - at)) - 1, data + at));
    /* A column gains at most six lanes, each below 2^60. */
    u64 columns[COLUMNS] = {0}, lanes[8];
    for (int k = 0; k <= PIECES; k++) {
        __m512i both = !k ? low[0] : k == PIECES ? high[k - 1] : _mm512_add_epi64(low[k], high[k - 1]);
        _mm512_storeu_si512(lanes, both);
        for (int j = 0; j < 8; j++) columns[j + k] += lanes[j];
    }
    wide sum = {0, 0};
    for (int k = 0; k < COLUMNS; k++) wide_add_product(&sum, columns[k], f->column[k]);
    return field_redc(f, sum);
}

/* Like field_append, from the first stripe to the last. */
IFMA_TARGET static u128 append_ifma(const field *f, u128 x, u64 header, const uint8_t *data,
                                    size_t length) {
    u128 value = 0, weight = f->power[0];
    for (; length > STRIPE_BYTES; data += STRIPE_BYTES, length -= STRIPE_BYTES) {
        value = field_add(f, value, field_montmul(f, stripe_ifma(f, data, STRIPE_BYTES), weight));
        weight = field_montmul(f, weight, f->stripe);
    }
    u128 last = stripe_ifma(f, data, length);
    wide sum = {0, 0};
    size_t words = (length + 7) / 8;
    wide_add_product(&sum, x, f->power[words % BLOCK_WORDS + 1]);
    wide_add_product(&sum, header, f->power[words % BLOCK_WORDS]);
    x = field_redc(f, sum);
    for (; words >= BLOCK_WORDS; words -= BLOCK_WORDS) x = field_montmul(f, x, f->power[BLOCK_WORDS]);
    return field_add(f, value, field_montmul(f, field_add(f, x, last), weight));
}
#endif

/* Adds word times power[i] to two sums, one for each half of the power. */
#define ACCUMULATE()                                                                          \
    low_carries += __builtin_add_overflow(low, (u128)word * (u64)f->power[i], &low);          \
    high_carries += __builtin_add_overflow(high, (u128)word * (u64)(f->power[i] >> 64), &high)

/* Adds R times the little-endian value of at most BLOCK_BYTES, unreduced. The bytes that lie `back`
 * before them are fetched into the cache. */
static inline void block_sum(const field *f, const uint8_t *data, size_t length, size_t back,
                             wide *sum) {
    size_t i = 0, words = length / 8;
#ifdef FIELD_X86
    if (f->simd && length >= SIMD_MIN_BYTES) {
        block_sum_avx2(f, data, length / 32, back, sum);
        i = length / 32 * 4;
    }
#endif
    for (size_t at = 8 * i; back && at < length; at += 64) __builtin_prefetch(data + at - back);
    u128 low = 0, high = 0;
    u64 low_carries = 0, high_carries = 0, word;
    for (; i < words; i++) {
        memcpy(&word, data + 8 * i, 8);
        ACCUMULATE();
    }
    if (length % 8) {
        if (words) {
            memcpy(&word, data + length - 8, 8);
            word >>= 64 - length % 8 * 8;
        } else {
            word = 0;
            for (size_t k = 0; k < length; k++) word |= (u64)data[k] << 8 * k;
        }
        ACCUMULATE();
    }
    wide_add(sum, low, 0);
    wide_add(sum, high, 64);
    sum->high += low_carries + ((u128)high_carries << 64);
}

/* ((x 2^64 + header) 2^(64 words) + data) mod p, with data little-endian and padded to words. */
static inline u128 field_append(const field *f, u128 x, u64 header, const uint8_t *data,
                                size_t length) {
#ifdef FIELD_X86
    if (f->simd == IFMA && length > BLOCK_BYTES) return append_ifma(f, x, header, data, length);
#endif
    size_t start = length ? (length - 1) / BLOCK_BYTES * BLOCK_BYTES : 0;
    size_t words = (length - start + 7) / 8;
    wide sum = {0, 0};
    if (x == 1)
        sum.low = f->power[words + 1];
    else
        wide_add_product(&sum, x, f->power[words + 1]);
    wide_add_product(&sum, header, f->power[words]);
    block_sum(f, data + start, length - start, start < BLOCK_BYTES ? 0 : BLOCK_BYTES, &sum);
    x = field_redc(f, sum);
    while (start) {
        start -= BLOCK_BYTES;
        sum = (wide){0, 0};
        block_sum(f, data + start, BLOCK_BYTES, start < PREFETCH_BYTES ? start : PREFETCH_BYTES, &sum);
        wide_add_product(&sum, x, f->power[BLOCK_WORDS]);
        x = field_redc(f, sum);
    }
    return x;
}

/* The residue of a message of one frame. */
static inline u128 field_residue(const field *f, const uint8_t *data, size_t length) {
    if (length < 8 || length >= SIMD_MIN_BYTES) return field_append(f, 1, length, data, length);
    /* Most messages are short, and for them the fixed costs are most of the work. */
    u128 low = f->lead[length], high = 0;
    u64 low_carries = 0, high_carries = 0, word;
    size_t i = 0;
    for (; i < (length - 1) / 8; i++) {
        memcpy(&word, data + 8 * i, 8);
        ACCUMULATE();
    }
    memcpy(&word, data + length - 8, 8);
    word >>= -length % 8 * 8;
    ACCUMULATE();
    u64 w1, w2 = low_carries + __builtin_add_overflow((u64)(low >> 64), (u64)high, &w1);
    high_carries += __builtin_add_overflow(w2, (u64)(high >> 64), &w2);
    return redc_words(f, (u64)low, w1, w2, high_carries);
}

static inline PyObject *int_from_u128(u128 value) {
    return _PyLong_FromByteArray((const unsigned char *)&value, sizeof value, 1, 0);
}

/* An "O&" converter. */
static inline int u128_from_int(PyObject *number, void *out) {
    if (!PyLong_Check(number)) {
        PyErr_Format(PyExc_TypeError, "expected an int, not %.100s", Py_TYPE(number)->tp_name);
        return 0;
    }
#if PY_VERSION_HEX >= 0x030D0000
    return _PyLong_AsByteArray((PyLongObject *)number, out, sizeof(u128), 1, 0, 1) == 0;
#else
    return _PyLong_AsByteArray((PyLongObject *)number, out, sizeof(u128), 1, 0) == 0;
#endif
}

#endif
