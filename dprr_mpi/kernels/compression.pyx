"""Rounds of compressed messages, on the links' copies of the agents' vectors."""

from libc.stdint cimport int32_t, int64_t

from dprr_mpi.kernels.exchange cimport Packer

import numpy as np

cdef extern from "compression.h" nogil:
    ctypedef struct Format:
        int bits
        int64_t entries, picked, whole
    int64_t message_length(const Format *)
    void pack(const Format *, const double *, double *, int32_t *, double *)
    void unpack(const Format *, const double *, double *)
    void add_flows(double *, double, const double *, double, const double *, int64_t)


cdef Format as_format(given) except *:
    return Format(given.bits, given.entries, given.picked, given.whole)


def packed_length(given):
    """Return the doubles in a message of this format."""
    cdef Format format = as_format(given)
    return message_length(&format)


cdef class Arcs:
    """The arcs into, or out of, each local agent in each graph. Turn g * agents + k is agent k's
    in graph g, and has the arcs from start[turn] to start[turn + 1]. Each has a row of copies."""

    cdef const int64_t[::1] start, row
    cdef const double[::1] weight

    def __init__(self, start, row, weight):
        self.start, self.row, self.weight = start, row, weight

    cdef inline int64_t count(self, int64_t turn) noexcept nogil:
        return self.start[turn + 1] - self.start[turn]


cdef class CopyPacker(Packer):
    """`copies` [arcs, width] holds what each arc's two ends know of its source's vector. A rank is
    one end of each. The simulator is both, and keeps that copy once."""

    cdef Format format
    cdef double[:, ::1] copies
    cdef int32_t[::1] room
    cdef Arcs inward, outward

    def __init__(self, format, double[:, ::1] copies):
        self.format, self.copies = as_format(format), copies
        self.length = message_length(&self.format)
        self.room = np.empty(1 if format.bits else format.entries, np.int32)

    def use(self, Arcs inward not None, Arcs outward not None):
        """Take the arcs of the graphs that the next rounds will use."""
        self.inward, self.outward = inward, outward

    cdef inline double *copy(self, Arcs arcs, int64_t turn, int64_t k) noexcept nogil:
        return &self.copies[arcs.row[arcs.start[turn] + k], 0]

    cdef void write(self, int64_t graph, const double *x, double *outbox) noexcept nogil:
        cdef int64_t k
        for k in range(self.outward.count(graph)):
            pack(&self.format, x, self.copy(self.outward, graph, k), &self.room[0],
                 outbox + k * self.length)

    cdef void read(self, int64_t graph, const double *inbox, double *x) noexcept nogil:
        cdef int64_t k
        for k in range(self.inward.count(graph)):
            unpack(&self.format, inbox + k * self.length, self.copy(self.inward, graph, k))
        self.settle(graph, x)

    cdef void settle(self, int64_t turn, double *x) noexcept nogil:
        """Each arc moves its weight times its copy from its source to its target, which keeps the
        agents' sum. On an undirected graph the k-th arcs in and out are one link."""
        cdef int64_t heard = self.inward.count(turn), told = self.outward.count(turn), k
        cdef double gain, loss
        cdef const double *gained = NULL
        cdef const double *lost = NULL
        for k in range(max(heard, told)):
            gain = loss = 0
            if k < heard:
                gain = self.inward.weight[self.inward.start[turn] + k]
                gained = self.copy(self.inward, turn, k)
            if k < told:
                loss = self.outward.weight[self.outward.start[turn] + k]
                lost = self.copy(self.outward, turn, k)
            add_flows(x, gain, gained if k < heard else lost, loss, lost if k < told else gained,
                      self.copies.shape[1])

    def mix(self, double[:, ::1] x, int64_t first, int64_t rounds):
        """Mix all agents' x [m, width] in place from graph `first` on."""
        cdef int64_t m = x.shape[0], graphs = (self.inward.start.shape[0] - 1) // m, r, j, k, turns
        cdef double[::1] message = np.empty(self.length)
        for r in range(first, first + rounds):
            turns = r % graphs * m
            for j in range(m):
                for k in range(self.outward.count(turns + j)):
                    pack(&self.format, &x[j, 0], self.copy(self.outward, turns + j, k),
                         &self.room[0], &message[0])
            for j in range(m):
                self.settle(turns + j, &x[j, 0])
