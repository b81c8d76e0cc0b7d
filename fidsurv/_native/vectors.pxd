# cython: cdivision=True
# Small helpers on flat arrays. The loops that must be vectorised are in vectors.h.

from libc.math cimport log


cdef extern from "vectors.h" nogil:
    double dot(const double *a, const double *b, Py_ssize_t n)
    void add_scaled(double *out, double factor, const double *x, Py_ssize_t n)
    void set_scaled(double *out, double factor, const double *x, Py_ssize_t n)
    double subtract(double *out, const double *a, const double *b, Py_ssize_t n)
    void clear(double *out, Py_ssize_t n)
    double accumulate(double *out, const double *x, double total, Py_ssize_t n, Py_ssize_t step)
    double largest(const double *x, Py_ssize_t n)
    void combine(
        double *out, const double *base, const double *columns, const double *weights, Py_ssize_t count, Py_ssize_t n
    )
    void weighted_dots(
        double *out, const double *x, const double *weights, const double *columns, Py_ssize_t count, Py_ssize_t n
    )
    void running_sums(
        double *out, const Py_ssize_t *stops, Py_ssize_t count, const Py_ssize_t *opening, const double *carry,
        const double *risk, const double *rows, Py_ssize_t width,
    )
    void exponentials(double *out, const double *x, double shift, Py_ssize_t n)
    void logarithms(double *out, const double *x, double shift, Py_ssize_t n)
    const Py_ssize_t LANES


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    return (n + LANES - 1) // LANES * LANES


cdef inline void copy(double *out, const double *x, Py_ssize_t n) noexcept nogil:
    set_scaled(out, 1, x, n)


cdef inline double square(const double *x, Py_ssize_t n) noexcept nogil:
    return dot(x, x, n)


cdef inline void rotate(double *x, double *y, double c, double s, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i], y[i] = c * x[i] + s * y[i], c * y[i] - s * x[i]


# A product of many numbers, as factor * exp(logarithm), which costs few logarithms and cannot overflow.
ctypedef struct Product:
    double factor
    double logarithm


cdef inline void multiply(Product *product, double x) noexcept nogil:
    product.factor *= x
    if not 1e-100 < product.factor < 1e100:
        product.factor, product.logarithm = 1, product.logarithm + log(product.factor)
