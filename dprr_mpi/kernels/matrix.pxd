from libc.stdint cimport int64_t

cdef extern from "matrix.h" nogil:
    enum: DEPTH
    double dense_dot(const double *, const double *, int64_t)
    void dense_add(double, const double *, double *, int64_t)
    int64_t packing_room(int64_t)
    ctypedef struct side_t:
        const int64_t *columns
        int64_t width
        double *packed
    void add_packed_products(double *, int64_t, const double *, int64_t, const double *, int64_t,
                             side_t, side_t, bint)
    void factorise(double *, int64_t, const double *, double *)
    void solve_forward(const double *, int64_t, double *)
    void solve_backward(const double *, int64_t, double *)
    void rotate(double *, double *, double, double, int64_t)
