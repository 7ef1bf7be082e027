"""Random draws that depend on a key alone, so any rank can repeat them without a message.

The generator is SplitMix64 used as a function of a counter. Its output does not change with
NumPy's version, which checkpoints rely on.
"""

from libc.stdint cimport int64_t, uint32_t, uint64_t

import numpy as np

cdef extern from *:
    """
    static inline uint64_t draw(uint64_t key, uint64_t counter) {
        uint64_t z = key + (counter + 1) * 0x9e3779b97f4a7c15ULL;
        z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
        z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
        return z ^ (z >> 31);
    }
    /* In [0, n), with a bias below n / 2^64. */
    static inline uint32_t below(uint64_t bits, uint64_t n) {
        return (uint32_t)(((unsigned __int128)bits * n) >> 64);
    }
    """
    uint64_t draw(uint64_t key, uint64_t counter) nogil
    uint32_t below(uint64_t bits, uint64_t n) nogil


def key(bytes purpose, *numbers):
    """Return the key of the stream that `purpose` and the whole `numbers` name."""
    cdef uint64_t state = 0, part
    for part in (*purpose, *numbers):
        state = draw(state, part)
    return state


cdef inline void shuffle(uint64_t key, uint32_t *out, int64_t n) noexcept nogil:
    cdef int64_t i
    cdef uint32_t other
    for i in range(n):
        other = below(draw(key, i), i + 1)
        out[i] = out[other]
        out[other] = <uint32_t>i


def permutation(uint64_t key, int64_t n):
    """Return 0..n-1 in uniformly random order."""
    result = np.empty(n, np.uint32)
    cdef uint32_t[::1] out = result
    shuffle(key, &out[0], n)
    return result


def permutations(uint64_t key, int64_t first, int64_t count, int64_t n):
    """Return [count, n]: permutations first..first+count-1 of an endless series."""
    result = np.empty((count, n), np.uint32)
    cdef uint32_t[:, ::1] out = result
    cdef int64_t k
    for k in range(count):
        shuffle(draw(key, first + k), &out[k, 0], n)
    return result


def choices(uint64_t key, int64_t n, int64_t count):
    """Return `count` independent draws from 0..n-1."""
    result = np.empty(count, np.uint32)
    cdef uint32_t[::1] out = result
    cdef int64_t k
    for k in range(count):
        out[k] = below(draw(key, k), n)
    return result


def uniform(uint64_t key, counters):
    """Return a number in [0, 1) for each entry of the integer array `counters`."""
    cdef const int64_t[::1] at = np.ascontiguousarray(counters, np.int64).reshape(-1)
    result = np.empty(at.shape[0])
    cdef double[::1] out = result
    cdef int64_t k
    for k in range(at.shape[0]):
        out[k] = <int64_t>(draw(key, at[k]) >> 11) / 9007199254740992.0
    return result.reshape(np.shape(counters))
