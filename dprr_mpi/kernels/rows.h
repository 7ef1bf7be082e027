/* One row against a dense vector, in each storage layout. A sparse row costs its non-zeros. */
#ifndef DPRR_ROWS_H
#define DPRR_ROWS_H

#include "vector.h"

/* ONES layouts store no values: every non-zero is 1. The number is the bits of an index. */
enum { ONES16, ONES32, VALUES16, VALUES32, DENSE };

typedef struct {
    int layout;
    int64_t count, width;
    const int64_t *indptr;
    const void *indices;
    const double *values, *y;
} rows_t;

/* Runs BODY once, with the row's entries AT(p), VALUE(p) for p in [p, end). */
#define SPARSE_CASE(LAYOUT, INDEX, ONES, BODY)                     \
    case LAYOUT: {                                                 \
        const INDEX *index = (const INDEX *)r->indices;            \
        const double *value = r->values;                           \
        const int ones = ONES;                                     \
        int64_t p = r->indptr[i], end = r->indptr[i + 1];          \
        BODY break;                                                \
    }
#define SPARSE_CASES(BODY)                   \
    SPARSE_CASE(ONES16, uint16_t, 1, BODY)   \
    SPARSE_CASE(ONES32, uint32_t, 1, BODY)   \
    SPARSE_CASE(VALUES16, uint16_t, 0, BODY) \
    SPARSE_CASE(VALUES32, uint32_t, 0, BODY)
#define AT(p) index[p]
#define VALUE(p) (ones ? 1.0 : value[p])
#define DENSE_ROW (r->values + i * r->width)

/* a_i . x */
INLINE double row_dot(const rows_t *r, int64_t i, const double *x) {
    double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    switch (r->layout) {
        SPARSE_CASES(
            for (; p + 4 <= end; p += 4) {
                s0 += VALUE(p) * x[AT(p)];
                s1 += VALUE(p + 1) * x[AT(p + 1)];
                s2 += VALUE(p + 2) * x[AT(p + 2)];
                s3 += VALUE(p + 3) * x[AT(p + 3)];
            }
            if (p + 2 <= end) {
                s0 += VALUE(p) * x[AT(p)];
                s1 += VALUE(p + 1) * x[AT(p + 1)];
                p += 2;
            }
            if (p < end) s2 += VALUE(p) * x[AT(p)];)
    default: return dense_dot(DENSE_ROW, x, r->width);
    }
    return (s0 + s1) + (s2 + s3);
}

/* x += c a_i */
INLINE void row_add(const rows_t *r, int64_t i, double c, double *x) {
    switch (r->layout) {
        SPARSE_CASES(for (; p < end; p++) x[AT(p)] += c * VALUE(p);)
    default: dense_add(c, DENSE_ROW, x, r->width);
    }
}

/* x += c a_i * scale, entry by entry */
INLINE void row_add_scaled(const rows_t *r, int64_t i, double c, const double *scale, double *x) {
    switch (r->layout) {
        SPARSE_CASES(for (; p < end; p++) x[AT(p)] += c * VALUE(p) * scale[AT(p)];)
    default: dense_add_scaled(c, DENSE_ROW, scale, x, r->width);
    }
}

/* |a_i|^2 */
INLINE double row_square(const rows_t *r, int64_t i) {
    double sum = 0;
    switch (r->layout) {
        SPARSE_CASES((void)index; for (; p < end; p++) sum += VALUE(p) * VALUE(p);)
    default: return dense_dot(DENSE_ROW, DENSE_ROW, r->width);
    }
    return sum;
}

/* a_i . u, a_i . v and sum_k scale_k a_ik^2, in one reading of the row */
INLINE void row_three_sums(const rows_t *r, int64_t i, const double *u, const double *v,
                           const double *scale, double *sums) {
    double su = 0, sv = 0, square = 0;
    switch (r->layout) {
        SPARSE_CASES(for (; p < end; p++) {
            su += VALUE(p) * u[AT(p)];
            sv += VALUE(p) * v[AT(p)];
            square += VALUE(p) * VALUE(p) * scale[AT(p)];
        })
    default:
        su = dense_dot(DENSE_ROW, u, r->width);
        sv = dense_dot(DENSE_ROW, v, r->width);
        square = dense_square(DENSE_ROW, scale, r->width);
    }
    sums[0] = su, sums[1] = sv, sums[2] = square;
}

/* squares += a_i^2 and counts += (a_i != 0), entry by entry */
INLINE void row_tally(const rows_t *r, int64_t i, double *squares, double *counts) {
    switch (r->layout) {
        SPARSE_CASES(for (; p < end; p++) {
            squares[AT(p)] += VALUE(p) * VALUE(p);
            counts[AT(p)]++;
        })
    default:
        for (int64_t k = 0; k < r->width; k++) {
            squares[k] += DENSE_ROW[k] * DENSE_ROW[k];
            counts[k] += DENSE_ROW[k] != 0;
        }
    }
}

#define AHEAD 8

/* Asks for the start of a span; the hardware follows a longer one by itself. */
INLINE void fetch_span(const void *start, int64_t bytes) {
    const char *p = (const char *)start;
    __builtin_prefetch(p);
    __builtin_prefetch(p + bytes - 1);
    for (int64_t at = 64; at < bytes && at < 1024; at += 64) __builtin_prefetch(p + at);
}

/* A shuffled pass would miss the cache on every row. Called at position k, this asks for the
 * entries of a row that comes soon, and for the extent and target of a later one. */
INLINE void fetch_ahead(const rows_t *r, const uint32_t *order, int64_t k, int64_t n) {
    if (k + 2 * AHEAD >= n) return;
    int64_t later = order[k + 2 * AHEAD], i = order[k + AHEAD];
    __builtin_prefetch(r->y + later);
    switch (r->layout) {
        SPARSE_CASES(__builtin_prefetch(r->indptr + later);
                     __builtin_prefetch(r->indptr + later + 1);
                     fetch_span(index + p, (end - p) * sizeof *index);
                     if (!ones) fetch_span(value + p, (end - p) * sizeof *value);)
    default: i = order[k + 2]; fetch_span(DENSE_ROW, r->width * sizeof(double));
    }
}

#endif
