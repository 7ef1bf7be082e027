/* Dense rows, four at a time: memory delivers several streams about twice as fast as one. Each
 * gives the bits of its one-row loop in vector.h. Rows of `a` have n entries. */
#ifndef DPRR_DENSE_ROWS_H
#define DPRR_DENSE_ROWS_H

#include "vector.h"

#define STREAMS 4
#define EACH_STREAM for (int r = 0; r < STREAMS; r++)

typedef double half_t __attribute__((vector_size(4 * LANES), aligned(8), may_alias));

/* As add_lanes. A macro, since a function's wide arguments would depend on the instruction set. */
#define add_halves(LOW, HIGH)                                                   \
    ({                                                                          \
        const half_t s = (LOW) + (HIGH);                                        \
        ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));      \
    })

/* out[r] = a_r . x */
VECTORISED void several_dots(const double *a, const double *x, double *out, int64_t n) {
    half_t lanes[STREAMS][2] = {{{0}}};
    int64_t i = 0;
    for (; i + LANES <= n; i += LANES) EACH_STREAM {
        const half_t *row = (const half_t *)(a + r * n + i), *by = (const half_t *)(x + i);
        lanes[r][0] += row[0] * by[0];
        lanes[r][1] += row[1] * by[1];
    }
    EACH_STREAM {
        double tail = 0;
        for (int64_t j = i; j < n; j++) tail += a[r * n + j] * x[j];
        out[r] = add_halves(lanes[r][0], lanes[r][1]) + tail;
    }
}

/* x += sum_r c[r] a_r */
VECTORISED void several_adds(const double *restrict c, const double *restrict a,
                             double *restrict x, int64_t n) {
    for (int64_t i = 0; i < n; i++) {
        double sum = x[i];
        EACH_STREAM sum += c[r] * a[r * n + i];
        x[i] = sum;
    }
}

/* squares += sum_r w[r] a_r^2 and counts += sum_r (a_r != 0), entry by entry */
VECTORISED void several_tallies(const double *restrict w, const double *restrict a,
                                double *restrict squares, double *restrict counts, int64_t n) {
    for (int64_t i = 0; i < n; i++) {
        double square = squares[i], count = counts[i];
        EACH_STREAM {
            const double entry = a[r * n + i];
            square += w[r] * (entry * entry);
            count += entry != 0 ? 1.0 : 0.0;
        }
        squares[i] = square;
        counts[i] = count;
    }
}

/* For one row: a . u, a . v and sum_i scale_i a_i^2 */
VECTORISED void dense_three_sums(const double *a, const double *u, const double *v,
                                 const double *scale, double *sums, int64_t n) {
    half_t lanes[3][2] = {{{0}}};
    double tails[3] = {0};
    int64_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int h = 0; h < 2; h++) {
            const half_t entries = ((const half_t *)(a + i))[h];
            lanes[0][h] += entries * ((const half_t *)(u + i))[h];
            lanes[1][h] += entries * ((const half_t *)(v + i))[h];
            lanes[2][h] += entries * entries * ((const half_t *)(scale + i))[h];
        }
    for (; i < n; i++) {
        tails[0] += a[i] * u[i];
        tails[1] += a[i] * v[i];
        tails[2] += a[i] * a[i] * scale[i];
    }
    for (int k = 0; k < 3; k++) sums[k] = add_halves(lanes[k][0], lanes[k][1]) + tails[k];
}

#endif
