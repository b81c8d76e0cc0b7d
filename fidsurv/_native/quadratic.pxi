# The dual active-set method of Goldfarb and Idnani (1983): maximise w'd - d'Bd / 2 subject to normals @ d <= room.
# It needs no other .pxi file.

cimport cython
from libc.math cimport INFINITY, copysign, sqrt

from .vectors cimport add_scaled, clear, copy, dot, rotate

import numpy as np

# An excess under this is rounding. It lies well below what a certified solve allows.
cdef double MIN_EXCESS = 1e-12
# A normal lies in the span of the active ones if less than this share of its squared length sticks out.
cdef double DEPENDENT = 1e-22


cdef bint cholesky(double *matrix, Py_ssize_t size) noexcept nogil:
    """Replace a lower triangle by its Cholesky factor. Return False if the matrix is not positive definite."""
    cdef Py_ssize_t i, j
    cdef double *row
    for i in range(size):
        row = matrix + i * size
        for j in range(i):
            row[j] = (row[j] - dot(row, matrix + j * size, j)) / matrix[j * size + j]
        row[i] -= dot(row, row, i)
        if not row[i] > 0:
            return False
        row[i] = sqrt(row[i])
    return True


cdef bint factorise(double *factor, const double *matrix, double ridge, Py_ssize_t size) noexcept nogil:
    """Write the Cholesky factor of a lower triangle plus a ridge, which grows if rounding has left it indefinite."""
    cdef Py_ssize_t i
    for _ in range(8):
        copy(factor, matrix, size * size)
        for i in range(size):
            factor[i * size + i] += ridge
        if cholesky(factor, size):
            return True
        ridge *= 100
    return False


@cython.final
cdef class Quadratic:
    """The caller fills in `normals`, `lengths` and `room` for `size` constraints, and sets the metric B.

    The rows of `axes` are orthonormal under B. The first `count` span the active normals, whose coordinates along
    them are the rows of `triangle`; the others are the directions that leave the active constraints as they are.
    """

    cdef Py_ssize_t dim, size, count
    cdef double[:, ::1] normals, axes, triangle
    cdef double[::1] lengths, room, step, multipliers, along, dual_step, spare
    cdef Py_ssize_t[::1] active, earlier

    def __init__(self, Py_ssize_t dim, Py_ssize_t most):
        self.dim = dim
        self.size = 0
        self.count = 0
        self.normals = np.empty((most, dim))
        self.axes = np.empty((dim, dim))
        self.triangle = np.empty((dim, dim))
        self.lengths, self.room = np.ones(most), np.zeros(most)
        self.step, self.multipliers, self.along, self.dual_step, self.spare = [np.zeros(dim) for _ in range(5)]
        self.active, self.earlier = np.zeros(dim, np.intp), np.zeros(dim, np.intp)

    cdef void set_round_metric(self, double stiffness) noexcept nogil:
        cdef Py_ssize_t i
        clear(&self.axes[0, 0], self.dim * self.dim)
        for i in range(self.dim):
            self.axes[i, i] = 1 / sqrt(stiffness)

    cdef void set_metric(self, const double *factor) noexcept nogil:
        """Take B from its Cholesky factor."""
        cdef Py_ssize_t i, j, dim = self.dim
        cdef double scale
        clear(&self.axes[0, 0], dim * dim)
        for i in range(dim):
            self.axes[i, i] = scale = 1 / factor[i * dim + i]
            for j in range(i):
                add_scaled(&self.axes[i, 0], -scale * factor[i * dim + j], &self.axes[j, 0], j + 1)

    cdef double resolve(self, Py_ssize_t constraint) noexcept nogil:
        """Put a normal's coordinates in `along`. Return its squared length outside the active span, or 0."""
        cdef Py_ssize_t i
        cdef double whole = 0, outside = 0
        for i in range(self.dim):
            self.along[i] = dot(&self.axes[i, 0], &self.normals[constraint, 0], self.dim)
            whole += self.along[i] * self.along[i]
            if i >= self.count:
                outside += self.along[i] * self.along[i]
        return outside if outside > DEPENDENT * whole else 0

    cdef void add(self, Py_ssize_t constraint, double outside) noexcept nogil:
        """Make the constraint just resolved active, by a Householder reflection of the free axes."""
        cdef Py_ssize_t i, q = self.count, dim = self.dim
        cdef double length = -copysign(sqrt(outside), self.along[q]), scale
        copy(&self.triangle[q, 0], &self.along[0], q)
        self.triangle[q, q] = length
        self.along[q] -= length
        scale = 1 / (length * self.along[q])
        clear(&self.spare[0], dim)
        for i in range(q, dim):
            add_scaled(&self.spare[0], self.along[i], &self.axes[i, 0], dim)
        for i in range(q, dim):
            add_scaled(&self.axes[i, 0], scale * self.along[i], &self.spare[0], dim)
        self.active[q] = constraint
        self.count += 1

    cdef void drop(self, Py_ssize_t place) noexcept nogil:
        """Release an active constraint, and restore the triangle by Givens rotations."""
        cdef Py_ssize_t i, j
        cdef double c, s, length
        self.count -= 1
        for i in range(place, self.count):
            self.active[i], self.multipliers[i] = self.active[i + 1], self.multipliers[i + 1]
            copy(&self.triangle[i, 0], &self.triangle[i + 1, 0], i + 2)
        for i in range(place, self.count):
            c, s = self.triangle[i, i], self.triangle[i, i + 1]
            length = sqrt(c * c + s * s)
            c, s = c / length, s / length
            for j in range(i, self.count):
                rotate(&self.triangle[j, i], &self.triangle[j, i + 1], c, s, 1)
            rotate(&self.axes[i, 0], &self.axes[i + 1, 0], c, s, self.dim)

    cdef void back_substitute(self, double *x) noexcept nogil:
        """Turn coordinates along the first axes into weights on the active normals."""
        cdef Py_ssize_t i
        for i in range(self.count - 1, -1, -1):
            x[i] /= self.triangle[i, i]
            add_scaled(x, -x[i], &self.triangle[i, 0], i)

    cdef void solve_on_active(self, const double *w) noexcept nogil:
        """Solve with the active constraints as equalities, releasing those whose multipliers are negative."""
        cdef Py_ssize_t i, worst
        cdef double scaled_dual, least
        while True:
            for i in range(self.count):
                self.along[i] = self.room[self.active[i]] - dot(&self.triangle[i, 0], &self.along[0], i)
                self.along[i] /= self.triangle[i, i]
                self.multipliers[i] = dot(&self.axes[i, 0], w, self.dim) - self.along[i]
            self.back_substitute(&self.multipliers[0])
            worst, least = -1, 0
            for i in range(self.count):
                scaled_dual = self.multipliers[i] * self.lengths[self.active[i]]
                if scaled_dual < least:
                    worst, least = i, scaled_dual
            if worst < 0:
                break
            self.drop(worst)
        clear(&self.step[0], self.dim)
        for i in range(self.dim):
            if i >= self.count:
                self.along[i] = dot(&self.axes[i, 0], w, self.dim)
            add_scaled(&self.step[0], self.along[i], &self.axes[i, 0], self.dim)

    cdef Py_ssize_t most_violated(self) noexcept nogil:
        """Return the inactive constraint that the step passes by the greatest distance, or -1."""
        cdef Py_ssize_t i, j, worst = -1
        cdef double excess, farthest = 0
        for i in range(self.size):
            excess = dot(&self.normals[i, 0], &self.step[0], self.dim) - self.room[i] - MIN_EXCESS
            if excess > farthest * self.lengths[i]:
                for j in range(self.count):
                    if self.active[j] == i:
                        break
                else:
                    worst, farthest = i, excess / self.lengths[i]
        return worst

    cdef bint enforce(self, Py_ssize_t constraint) noexcept nogil:
        """Raise a constraint's multiplier until it is met, releasing others whose multipliers reach 0."""
        cdef Py_ssize_t i, leaving
        cdef double outside, amount, multiplier = 0
        while True:
            outside = self.resolve(constraint)
            amount = INFINITY
            leaving = -1
            if outside:
                amount = (dot(&self.normals[constraint, 0], &self.step[0], self.dim) - self.room[constraint]) / outside
            copy(&self.dual_step[0], &self.along[0], self.count)
            self.back_substitute(&self.dual_step[0])
            for i in range(self.count):
                if self.dual_step[i] > 0 and self.multipliers[i] < amount * self.dual_step[i]:
                    amount, leaving = self.multipliers[i] / self.dual_step[i], i
            if not amount < INFINITY:
                return False
            if outside:
                for i in range(self.count, self.dim):
                    add_scaled(&self.step[0], -amount * self.along[i], &self.axes[i, 0], self.dim)
            add_scaled(&self.multipliers[0], -amount, &self.dual_step[0], self.count)
            multiplier += amount
            if leaving < 0:
                self.multipliers[self.count] = multiplier
                self.add(constraint, outside)
                return True
            self.drop(leaving)

    cdef bint solve(self, const double *w) noexcept nogil:
        """Find `step` and `multipliers`, starting from the last active set. The metric must be set afresh."""
        cdef Py_ssize_t i, constraint, n_earlier = self.count
        cdef double outside
        for i in range(n_earlier):
            self.earlier[i] = self.active[i]
        self.count = 0
        for i in range(n_earlier):
            outside = self.resolve(self.earlier[i])
            if outside:
                self.add(self.earlier[i], outside)
        self.solve_on_active(w)
        # A solve takes two or three exchanges per dimension. Ten times that means that rounding has made it cycle.
        for _ in range(30 * self.dim + 30):
            constraint = self.most_violated()
            if constraint < 0:
                return True
            if not self.enforce(constraint):
                break
        return False
