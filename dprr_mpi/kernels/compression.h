/* Short messages that say how a vector x differs from a link's copy h of it.
 *
 * `pack` and `unpack` add to h through the same functions, from the message alone, so both ends of
 * a link keep the same bits. Scales are the upper halves of doubles and so have their range. A
 * difference that is not finite makes the copy so, and the run ends as diverged.
 */
#ifndef DPRR_COMPRESSION_H
#define DPRR_COMPRESSION_H

#include "vector.h"

typedef uint32_t __attribute__((may_alias)) word_t;
typedef float __attribute__((may_alias)) single_t;

typedef struct {
    int bits;        /* for each entry: 4, 8 or 32; or 0, to send only the largest */
    int64_t entries; /* that are compressed */
    int64_t picked;  /* how many of them are "the largest" */
    int64_t whole;   /* further entries, which are sent as they are */
} Format;

enum {
    BLOCK = 256, /* entries that share a scale */
    SIGN_OFF = 0x7fffffff, INFINITE = 0x7ff00000, /* as upper halves */
    /* Smaller differences, below 1e-289, are not sent: their steps would be subnormal, and slow. */
    NEGLIGIBLE = 0x03f00000
};

INLINE uint32_t upper_half(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits >> 32;
}

INLINE double from_upper_half(uint32_t half) {
    uint64_t bits = (uint64_t)half << 32;
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Orders differences by size, with NaN above all. */
INLINE int32_t size_of(double difference) { return upper_half(difference) & SIGN_OFF; }

INLINE int32_t largest_size(const double *x, const double *h, int64_t n) {
    int32_t largest = 0;
    for (int64_t i = 0; i < n; i++) {
        int32_t size = size_of(x[i] - h[i]);
        largest = size > largest ? size : largest;
    }
    return largest;
}

/* 4 and 8 bits. A block is its scale, then words of codes. Code c stands for
 * (c - levels) / levels of the scale, so 0 is exact. Entry i lies in word i mod words. */

INLINE int64_t code_words(int bits, int64_t n) { return (n * bits + 31) / 32; }
INLINE int levels_of(int bits) { return (1 << (bits - 1)) - 1; }

INLINE void write_block(int bits, const double *x, const double *h, int64_t n, word_t *block) {
    const int levels = levels_of(bits);
    const int64_t words = code_words(bits, n);
    const int32_t size = largest_size(x, h, n);
    uint32_t code[BLOCK];
    if (size < NEGLIGIBLE || size >= INFINITE) {
        memset(block, 0, (1 + words) * sizeof(word_t));
        block[0] = size < NEGLIGIBLE ? 0 : INFINITE;
        return;
    }
    block[0] = size; /* short of the largest by under a millionth, which rounds to the top level */
    const double per_unit = levels / from_upper_half(size);
    for (int64_t i = 0; i < n; i++) code[i] = (int32_t)((x[i] - h[i]) * per_unit + (levels + 0.5));
    for (int64_t i = n; i < words * (32 / bits); i++) code[i] = 0;
    for (int64_t w = 0; w < words; w++) {
        uint32_t word = 0;
        for (int place = 0; place < 32 / bits; place++)
            word |= code[place * words + w] << (place * bits);
        block[1 + w] = word;
    }
}

INLINE void add_block(int bits, const word_t *block, double *h, int64_t n) {
    const int levels = levels_of(bits);
    const int64_t words = code_words(bits, n);
    const double step = from_upper_half(block[0]) / levels;
    int32_t code[BLOCK];
    if (!block[0]) return;
    for (int place = 0; place < 32 / bits; place++)
        for (int64_t w = 0; w < words; w++)
            code[place * words + w] = (block[1 + w] >> (place * bits)) & ((1 << bits) - 1);
    for (int64_t i = 0; i < n; i++) h[i] += step * (code[i] - levels);
}

/* Without x, the message is only read. Whole blocks go apart, so that their loops unroll. */
INLINE void pass_blocks(int bits, const double *x, double *h, int64_t n, word_t *block) {
    int64_t i = 0;
    for (; i + BLOCK <= n; i += BLOCK, block += 1 + code_words(bits, BLOCK)) {
        if (x) write_block(bits, x + i, h + i, BLOCK, block);
        add_block(bits, block, h + i, BLOCK);
    }
    if (i == n) return;
    if (x) write_block(bits, x + i, h + i, n - i, block);
    add_block(bits, block, h + i, n - i);
}

VECTORISED void pass_4_bits(const double *x, double *h, int64_t n, word_t *message) {
    pass_blocks(4, x, h, n, message);
}

VECTORISED void pass_8_bits(const double *x, double *h, int64_t n, word_t *message) {
    pass_blocks(8, x, h, n, message);
}

/* 32 bits: a power of two, then floats in that unit, so that none overflows. */

VECTORISED void write_singles(const double *x, const double *h, int64_t n, word_t *message) {
    const int32_t size = largest_size(x, h, n);
    single_t *restrict value = (single_t *)message + 1;
    message[0] = (size > NEGLIGIBLE ? size : NEGLIGIBLE) & INFINITE;
    const double per_unit = 1 / from_upper_half(message[0]);
    for (int64_t i = 0; i < n; i++) value[i] = (float)((x[i] - h[i]) * per_unit);
}

VECTORISED void add_singles(const word_t *message, double *restrict h, int64_t n) {
    const single_t *value = (const single_t *)message + 1;
    const double unit = from_upper_half(message[0]);
    for (int64_t i = 0; i < n; i++) h[i] += unit * value[i];
}

/* The largest entries: for each, its position and the upper half of its difference. */

INLINE int64_t count_from(const int32_t *size, int64_t n, int32_t least) {
    uint32_t count = 0;
    for (int64_t i = 0; i < n; i++) count += size[i] >= least;
    return count;
}

/* Of equal sizes the first are taken. `size` is room for n. */
VECTORISED void write_largest(const double *x, const double *h, int64_t n, int64_t picked,
                              int32_t *restrict size, word_t *message) {
    for (int64_t i = 0; i < n; i++) size[i] = size_of(x[i] - h[i]);
    /* Bit by bit, find the highest bar that enough entries reach. Counting needs no branches. */
    int32_t bar = 0;
    int64_t above = 0, reaching = n;
    for (int32_t bit = 1 << 30; bit && reaching > picked; bit >>= 1) {
        int64_t count = count_from(size, n, bar | bit);
        if (count >= picked) {
            bar |= bit;
            reaching = count;
        } else {
            above = count;
        }
    }
    int64_t ties = picked - above, taken = 0;
    for (int64_t i = 0; taken < picked; i++) {
        message[2 * taken] = i;
        taken += size[i] == bar ? ties-- > 0 : size[i] > bar;
    }
    for (int64_t k = 0; k < picked; k++) {
        const int64_t i = message[2 * k];
        message[2 * k + 1] = size[i] < NEGLIGIBLE ? 0 : upper_half(x[i] - h[i]);
    }
}

INLINE void add_largest(const word_t *message, int64_t picked, double *h) {
    for (int64_t k = 0; k < picked; k++) h[message[2 * k]] += from_upper_half(message[2 * k + 1]);
}

/* A message is the whole entries, then the words, filled up to a number of doubles. */

INLINE int64_t message_length(const Format *format) {
    const int64_t n = format->entries;
    int64_t words = 2 * format->picked;
    if (format->bits == 32) words = 1 + n;
    else if (format->bits) words = (n + BLOCK - 1) / BLOCK + code_words(format->bits, n);
    return format->whole + (words + 1) / 2;
}

/* Write the message if there is an x, and add it to h. `room` is for `write_largest`. */
INLINE void pass_message(const Format *format, const double *x, double *h, int32_t *room,
                         double *message) {
    const int64_t n = format->entries;
    word_t *words = (word_t *)(message + format->whole);
    if (x) memcpy(message, x + n, format->whole * sizeof(double));
    memcpy(h + n, message, format->whole * sizeof(double));
    if (format->bits == 4) {
        pass_4_bits(x, h, n, words);
    } else if (format->bits == 8) {
        pass_8_bits(x, h, n, words);
    } else if (format->bits == 32) {
        if (x) write_singles(x, h, n, words);
        add_singles(words, h, n);
    } else {
        if (x) write_largest(x, h, n, format->picked, room, words);
        add_largest(words, format->picked, h);
    }
}

INLINE void pack(const Format *format, const double *x, double *h, int32_t *room, double *message) {
    pass_message(format, x, h, room, message);
}

INLINE void unpack(const Format *format, const double *message, double *h) {
    pass_message(format, NULL, h, NULL, (double *)message);
}

/* x += a gained - b lost. The two ends of a link get opposite values, to the last bit. */
VECTORISED void add_flows(double *restrict x, double a, const double *gained, double b,
                          const double *lost, int64_t n) {
    for (int64_t i = 0; i < n; i++) x[i] += a * gained[i] - b * lost[i];
}

#endif
