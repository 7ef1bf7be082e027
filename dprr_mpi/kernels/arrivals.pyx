"""When rounds of messages would end on real links."""

from libc.stdint cimport int64_t

import numpy as np


cdef class Wires:
    """Links carry one message at a time in each direction. An agent has one to the others on its
    host, and a host has one to all other hosts. `clock` is each agent's time."""

    cdef double[::1] clock, done, latency, rate
    cdef double[:, ::1] sending, receiving  # when [within or between, link] is free again
    cdef int64_t[::1] order
    cdef int64_t per_host

    def __init__(self, double[::1] clock, links):
        self.clock, self.done, self.per_host = clock, np.empty(len(clock)), links.per_host
        self.latency, self.rate = np.array([links.within, links.between]).T.copy()
        self.sending, self.receiving = np.zeros((2, 2, len(clock)))
        self.order = np.arange(len(clock))

    cdef void sort_senders(self) noexcept:
        """Shared links serve whoever comes first. The order changes little from round to round."""
        cdef int64_t k, place, agent
        for k in range(self.order.shape[0]):
            place, agent = k, self.order[k]
            while place and self.clock[self.order[place - 1]] > self.clock[agent]:
                self.order[place] = self.order[place - 1]
                place -= 1
            self.order[place] = agent

    cdef void send(self, int64_t source, int64_t target, double size) noexcept:
        cdef int64_t far = source // self.per_host != target // self.per_host
        cdef int64_t share = self.per_host if far else 1
        cdef double *out = &self.sending[far, source // share]
        cdef double *into = &self.receiving[far, target // share]
        cdef double start = max(self.clock[source], out[0]), length = size / self.rate[far]
        out[0] = start + length
        into[0] = max(start + self.latency[far], into[0]) + length
        self.done[target] = max(self.done[target], into[0])

    def run(self, const int64_t[::1] start, const int64_t[::1] target, int64_t first,
            int64_t rounds, double size):
        """In graph g, agent j sends `size` bytes to target[start[g m + j]:start[g m + j + 1]]."""
        cdef int64_t m = self.clock.shape[0], count = (start.shape[0] - 1) // m, r, k, j, arc, at
        for r in range(first, first + rounds):
            self.sort_senders()
            self.done[:] = self.clock
            for k in range(m):
                j = self.order[k]
                at = r % count * m + j
                for arc in range(start[at], start[at + 1]):
                    self.send(j, target[arc], size)
            self.clock[:] = self.done

    def follow(self, const int64_t[:, ::1] hops, double size):
        """`hops` are a route's rounds, sources and targets. No agent both sends and hears in a round."""
        cdef int64_t first = 0, end, k, target
        cdef const int64_t[::1] order
        while first < hops.shape[1]:
            end = first + 1
            while end < hops.shape[1] and hops[0, end] == hops[0, first]:
                end += 1
            order = np.asarray(self.clock).take(hops[1, first:end]).argsort(kind="stable")
            for k in range(end - first):
                target = hops[2, first + order[k]]
                self.done[target] = self.clock[target]
                self.send(hops[1, first + order[k]], target, size)
                self.clock[target] = self.done[target]
            first = end
