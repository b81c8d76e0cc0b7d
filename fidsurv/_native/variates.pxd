# cython: cdivision=True
# Random numbers from one of NumPy's bit generators, through the struct that it publishes for compiled code.

from libc.math cimport log, sqrt
from libc.stdint cimport uint32_t, uint64_t


ctypedef struct BitGenerator:
    void *state
    uint64_t (*next_uint64)(void *) noexcept nogil
    uint32_t (*next_uint32)(void *) noexcept nogil
    double (*next_double)(void *) noexcept nogil
    uint64_t (*next_raw)(void *) noexcept nogil


cdef inline double uniform(BitGenerator *bits) noexcept nogil:
    """Return a number in (0, 1], whose logarithm is finite."""
    return 1 - bits.next_double(bits.state)


cdef inline void normals(BitGenerator *bits, double *out, Py_ssize_t count) noexcept nogil:
    """Write standard normal numbers, by the polar method of Marsaglia and Bray (1964)."""
    cdef Py_ssize_t i = 0
    cdef double x, y, radius
    while i < count:
        x, y = 2 * uniform(bits) - 1, 2 * uniform(bits) - 1
        radius = x * x + y * y
        if 0 < radius < 1:
            radius = sqrt(-2 * log(radius) / radius)
            out[i] = x * radius
            if i + 1 < count:
                out[i + 1] = y * radius
            i += 2


cdef inline double chi_square(BitGenerator *bits, double freedom) noexcept nogil:
    """Return a chi-square number with at least 2 degrees of freedom, by Marsaglia and Tsang (2000)."""
    cdef double x, u, cube, mode = freedom / 2 - 1.0 / 3
    while True:
        normals(bits, &x, 1)
        cube = 1 + x / sqrt(9 * mode)
        cube = cube * cube * cube
        u = uniform(bits)
        # The first test is their squeeze, which spares the logarithms.
        if cube > 0 and (u < 1 - 0.0331 * x * x * x * x or log(u) < x * x / 2 + mode * (1 - cube + log(cube))):
            return 2 * mode * cube
