from libc.stdint cimport int64_t


cdef class Packer:
    cdef readonly int64_t length
    cdef void write(self, int64_t graph, const double *x, double *outbox) noexcept nogil
    cdef void read(self, int64_t graph, const double *inbox, double *x) noexcept nogil
