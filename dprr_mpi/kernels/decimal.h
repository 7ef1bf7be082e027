/* Decimal text to the nearest double, whatever the locale. */
#ifndef DPRR_DECIMAL_H
#define DPRR_DECIMAL_H

#include <float.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define IS_DIGIT(c) ((unsigned char)((c) - '0') < 10)
#define MOST_DIGITS 800 /* no double needs more to round correctly */

static const double POWERS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                1e8,  1e9,  1e10, 1e11, 1e12, 1e13, 1e14, 1e15,
                                1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

/* digits * 10^exponent by strtod. The point is left out because its spelling is the locale's. */
static double slow_decimal(const char *p, const char *end, int64_t exponent) {
    char text[MOST_DIGITS + 32];
    int n = 0, dropped = 0;
    for (; p < end; p++) {
        if (!IS_DIGIT(*p) || (n == 0 && *p == '0')) continue;
        if (n < MOST_DIGITS) text[n++] = *p;
        else exponent++, dropped |= *p != '0';
    }
    if (n == 0) return 0;
    if (dropped) text[n++] = '1', exponent--;
    snprintf(text + n, 30, "e%lld", (long long)exponent);
    return strtod(text, NULL);
}

/* The same for digits that fit 64 bits. Returns 0 where one operation cannot round correctly. */
static inline int fast_decimal(uint64_t digits, int64_t exponent, double *out) {
    if (exponent < -22 || exponent > 22) return 0;
    if (digits <= (1ULL << 53)) {
        double exact = (double)(int64_t)digits;
        *out = exponent < 0 ? exact / POWERS[-exponent] : exact * POWERS[exponent];
        return 1;
    }
#if defined(__x86_64__) && LDBL_MANT_DIG == 64
    /* Rounding first to 64 bits and then to 53 errs only if the first lands on a tie. */
    long double wide = digits;
    uint64_t mantissa;
    wide = exponent < 0 ? wide / POWERS[-exponent] : wide * POWERS[exponent];
    memcpy(&mantissa, &wide, sizeof mantissa);
    *out = (double)wide;
    return (mantissa & 0x7ff) != 0x400;
#else
    return 0;
#endif
}

/* Reads a number at p and returns its end, or NULL. The text must end in a non-digit. */
static inline const char *read_marked(const char *p, char mark, double *out) {
    int negative = *p == '-';
    p += negative | (*p == '+');
    const char *start = p;
    uint64_t digits = 0;
    int64_t exponent = 0;
    for (; IS_DIGIT(*p); p++) digits = digits * 10 + (*p - '0');
    int64_t count = p - start;
    if (*p == mark) {
        const char *fraction = ++p;
        for (; IS_DIGIT(*p); p++) digits = digits * 10 + (*p - '0');
        exponent = fraction - p;
        count -= exponent;
    }
    if (count == 0) return NULL;
    const char *end = p;
    if ((*p | 32) == 'e') {
        int down = *++p == '-';
        int64_t written = 0;
        p += down | (*p == '+');
        if (!IS_DIGIT(*p)) return NULL;
        for (; IS_DIGIT(*p); p++)
            if (written < 1000000000) written = written * 10 + (*p - '0');
        exponent += down ? -written : written;
    }
    if (count > 19)
        for (const char *q = start; q < end && (*q == '0' || *q == mark); q++) count -= *q == '0';
    double size;
    if (count > 19 || !fast_decimal(digits, exponent, &size))
        size = slow_decimal(start, end, exponent);
    uint64_t bits; /* the sign is set without a branch, which would be mispredicted */
    memcpy(&bits, &size, sizeof bits);
    bits |= (uint64_t)negative << 63;
    memcpy(out, &bits, sizeof bits);
    return p;
}

static inline const char *read_decimal(const char *p, double *out) {
    return read_marked(p, '.', out);
}

#endif
