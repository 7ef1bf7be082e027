"""The prox of a sum of Euclidean norms, with a step of its own for each entry."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t

import numpy as np

cdef enum:
    MOST_STEPS = 60


def shrunk_norms(const double[::1] v, const double[::1] thresholds, const int64_t[::1] sizes):
    """Return each group's norm r after the prox, which makes an entry v r / (r + threshold).

    It solves |v / (r + thresholds)| = 1. Newton's steps on the inverse of that norm rise to the
    root without passing it, as for a trust region.
    """
    result = np.zeros(sizes.shape[0])
    cdef double[::1] norms = result
    cdef int64_t group, first = 0, k, _
    cdef double r, share, square, slope, rise
    for group in range(sizes.shape[0]):
        r = 0
        for _ in range(MOST_STEPS):
            square = slope = 0
            for k in range(first, first + sizes[group]):
                share = 1 / (r + thresholds[k])
                square += (v[k] * share) * (v[k] * share)
                slope += (v[k] * share) * (v[k] * share) * share
            rise = (sqrt(square) - 1) * square / slope
            if not rise > 1e-15 * r:
                break
            r += rise
        norms[group] = r
        first += sizes[group]
    return result
