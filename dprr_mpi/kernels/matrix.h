/* Products and factors of dense matrices, whose bits do not depend on the CPU as BLAS's do. */
#ifndef DPRR_MATRIX_H
#define DPRR_MATRIX_H

#include <math.h>

#include "vector.h"

#define DEPTH 64 /* rows that go into one update, so that they stay in the cache */
#define TALL 4   /* and the tile of the result that stays in registers */
#define WIDE 16

/* Room for `add_outer_products` on rows of that width. */
INLINE int64_t packing_room(int64_t width) { return DEPTH * (width + WIDE); }

/* out[k, j] += sum_i weights[i] a[i, k] a[i, j] over n <= DEPTH rows, for all j >= k and a few
 * j < k. Rows of `a` and of `out` are `stride` apart. */
VECTORISED void add_outer_products(double *out, const double *a, const double *weights, int64_t n,
                                   int64_t width, int64_t stride, double *packed) {
    typedef double half_t __attribute__((vector_size(4 * WIDE), aligned(8), may_alias));
    for (int64_t j = 0; j < width; j += WIDE)
        for (int64_t i = 0; i < n; i++)
            for (int c = 0; c < WIDE; c++)
                packed[j * n + i * WIDE + c] = j + c < width ? a[i * stride + j + c] : 0;
    for (int64_t k = 0; k < width; k += TALL) {
        const int64_t first = k - k % WIDE;
        double left[DEPTH][TALL];
        for (int64_t i = 0; i < n; i++)
            for (int r = 0; r < TALL; r++)
                left[i][r] = weights[i] * packed[first * n + i * WIDE + k % WIDE + r];
        for (int64_t j = first; j < width; j += WIDE) {
            const half_t *right = (const half_t *)(packed + j * n);
            half_t tile[TALL][2] = {{{0}}};
            for (int64_t i = 0; i < n; i++)
                for (int r = 0; r < TALL; r++) {
                    tile[r][0] += left[i][r] * right[2 * i];
                    tile[r][1] += left[i][r] * right[2 * i + 1];
                }
            for (int r = 0; r < TALL && k + r < width; r++) {
                double *row = out + (k + r) * stride + j;
                const half_t sums[2] = {tile[r][0], tile[r][1]};
                if (j + WIDE <= width) {
                    ((half_t *)row)[0] += sums[0];
                    ((half_t *)row)[1] += sums[1];
                } else {
                    for (int c = 0; j + c < width; c++) row[c] += sums[c / (WIDE / 2)][c % (WIDE / 2)];
                }
            }
        }
    }
}

/* Overwrites the upper triangle of r [n, n] with Cholesky's R, so that R'R is what it was. Rounding
 * may leave nothing of a column that depends on the others, so pivot k is at least least[k]. */
__attribute__((unused)) static void factorise(double *r, int64_t n, const double *least, double *packed) {
    double minus[DEPTH];
    for (int i = 0; i < DEPTH; i++) minus[i] = -1;
    for (int64_t first = 0; first < n; first += DEPTH) {
        const int64_t end = first + DEPTH < n ? first + DEPTH : n;
        for (int64_t k = first; k < end; k++) {
            double *row = r + k * n;
            for (int64_t i = first; i < k; i++) dense_add(-r[i * n + k], r + i * n + k, row + k, n - k);
            row[k] = sqrt(row[k] > least[k] ? row[k] : least[k]);
            const double share = 1 / row[k];
            for (int64_t j = k + 1; j < n; j++) row[j] *= share;
        }
        if (end < n)
            add_outer_products(r + end * n + end, r + first * n + end, minus, DEPTH, n - end, n, packed);
    }
}

/* b = inverse(R') b */
INLINE void solve_forward(const double *r, int64_t n, double *b) {
    for (int64_t k = 0; k < n; k++) {
        b[k] /= r[k * n + k];
        dense_add(-b[k], r + k * n + k + 1, b + k + 1, n - k - 1);
    }
}

/* b = inverse(R) b */
INLINE void solve_backward(const double *r, int64_t n, double *b) {
    for (int64_t k = n - 1; k >= 0; k--)
        b[k] = (b[k] - dense_dot(r + k * n + k + 1, b + k + 1, n - k - 1)) / r[k * n + k];
}

/* Turns each pair (a[i], b[i]) by the angle with the cosine c and the sine s. */
VECTORISED void rotate(double *restrict a, double *restrict b, double c, double s, int64_t n) {
    for (int64_t i = 0; i < n; i++) {
        const double first = a[i];
        a[i] = c * first + s * b[i];
        b[i] = c * b[i] - s * first;
    }
}

#endif
