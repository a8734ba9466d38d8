/* Arithmetic modulo an odd p below 2^127, and residues of messages.
 *
 * A frame is cut into blocks of 1 KiB. A block's value mod p is the dot product of its words with
 * a table of powers of two, summed without reduction. The table is in Montgomery form (times
 * R = 2^128), so one Montgomery reduction a block gives the plain value, and Horner's rule joins
 * the blocks.
 */
#ifndef AUDITD_FIELD_H
#define AUDITD_FIELD_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the kernel is little-endian; the Python twin runs instead"
#endif
#if defined(__x86_64__)
#include <immintrin.h>
#define FIELD_AVX2 1
#endif

typedef uint64_t u64;
typedef unsigned __int128 u128;

#define RESIDUE_BYTES 16
/* A 64-bit lane holds 64 products of 32 by 26 bits, and gains two for each 32 bytes. */
#define BLOCK_BYTES 1024
#define BLOCK_WORDS (BLOCK_BYTES / 8)
#define LIMBS 5
/* Below this, adding up the lanes costs more than the vector loop saves. */
#define SIMD_MIN_BYTES 192
/* Above this, the work is worth the cost of handing the GIL over and taking it back. */
#define NOGIL_MIN_BYTES (128 * 1024)

typedef struct {
    u128 p;
    u64 neg_inverse;             /* -1/p mod 2^64 */
    u128 r_squared;              /* R^2 mod p */
    u128 power[BLOCK_WORDS + 2]; /* 2^(64i) R mod p */
    int simd;
    /* 2^(32j) R mod p in 26-bit limbs: [32 bytes][even or odd word][limb][lane] */
    u64 limb[BLOCK_BYTES / 32][2][LIMBS][4];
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

/* value / R mod p, for value < pR. */
static inline u128 field_redc(const field *f, wide value) {
    u64 p0 = (u64)f->p, p1 = (u64)(f->p >> 64);
    u64 m = (u64)value.low * f->neg_inverse;
    u128 t = ((u128)m * p0 + (u64)value.low) >> 64;
    t += (u128)m * p1 + (u64)(value.low >> 64);
    m = (u64)t * f->neg_inverse;
    u128 s = ((u128)m * p0 + (u64)t) >> 64;
    s += (u128)m * p1 + (u64)(t >> 64) + value.high;
    return s >= f->p ? s - f->p : s;
}

static inline u128 field_add(const field *f, u128 a, u128 b) {
    u128 sum = a + b;
    return sum >= f->p ? sum - f->p : sum;
}

/* a b / R mod p */
static inline u128 field_montmul(const field *f, u128 a, u128 b) {
    wide product = {0, 0};
    wide_add_product(&product, a, b);
    return field_redc(f, product);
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

static inline int field_has_simd(void) {
#ifdef FIELD_AVX2
    return __builtin_cpu_supports("avx2") != 0;
#else
    return 0;
#endif
}

/* Returns -1 with an exception set when p is unusable. */
static inline int field_init(field *f, u128 p, int simd) {
    if (p < 3 || !(p & 1) || p >> 127) {
        PyErr_SetString(PyExc_ValueError, "p must be odd, at least 3 and below 2**127");
        return -1;
    }
    f->p = p;
    f->simd = simd && field_has_simd();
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
    return 0;
}

#ifdef FIELD_AVX2
__attribute__((target("avx2"), unused)) static void
block_sum_avx2(const field *f, const uint8_t *data, size_t groups, wide *sum) {
    __m256i lanes[LIMBS];
    for (int k = 0; k < LIMBS; k++) lanes[k] = _mm256_setzero_si256();
    for (size_t g = 0; g < groups; g++) {
        __m256i even = _mm256_loadu_si256((const __m256i *)(data + 32 * g));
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
#endif

/* Adds R times the little-endian value of at most BLOCK_BYTES, unreduced. */
static inline void block_sum(const field *f, const uint8_t *data, size_t length, wide *sum) {
    size_t i = 0, words = length / 8;
#ifdef FIELD_AVX2
    if (f->simd && length >= SIMD_MIN_BYTES) {
        block_sum_avx2(f, data, length / 32, sum);
        i = length / 32 * 4;
    }
#endif
    u128 low = 0, high = 0;
    u64 low_carries = 0, high_carries = 0, word;
#define ACCUMULATE()                                                                          \
    low_carries += __builtin_add_overflow(low, (u128)word * (u64)f->power[i], &low);          \
    high_carries += __builtin_add_overflow(high, (u128)word * (u64)(f->power[i] >> 64), &high)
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
#undef ACCUMULATE
    wide_add(sum, low, 0);
    wide_add(sum, high, 64);
    sum->high += low_carries + ((u128)high_carries << 64);
}

/* ((x 2^64 + header) 2^(64 words) + data) mod p, with data little-endian and padded to words. */
static inline u128 field_append(const field *f, u128 x, u64 header, const uint8_t *data,
                                size_t length) {
    size_t start = length ? (length - 1) / BLOCK_BYTES * BLOCK_BYTES : 0;
    size_t words = (length - start + 7) / 8;
    wide sum = {0, 0};
    if (x == 1)
        sum.low = f->power[words + 1];
    else
        wide_add_product(&sum, x, f->power[words + 1]);
    wide_add_product(&sum, header, f->power[words]);
    block_sum(f, data + start, length - start, &sum);
    x = field_redc(f, sum);
    while (start) {
        start -= BLOCK_BYTES;
        sum = (wide){0, 0};
        block_sum(f, data + start, BLOCK_BYTES, &sum);
        wide_add_product(&sum, x, f->power[BLOCK_WORDS]);
        x = field_redc(f, sum);
    }
    return x;
}

/* The residue of a message of one frame. */
static inline u128 field_residue(const field *f, const uint8_t *data, size_t length) {
    return field_append(f, 1, length, data, length);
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
