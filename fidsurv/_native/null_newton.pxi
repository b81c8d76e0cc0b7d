# Damped Newton steps under linear constraints, as `_null_model.reference.minimise` takes them.
# It needs Likelihood from null_likelihood.pxi.

from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memcpy

from .vectors cimport add_scaled, dot, set_scaled

import numpy as np

from fidsurv._null_model import design as null_design

cdef Py_ssize_t MAX_STEPS = null_design.MAX_STEPS, PATIENCE = null_design.PATIENCE
cdef double FIRST_RADIUS = null_design.FIRST_RADIUS, MIN_CURVATURE = null_design.MIN_CURVATURE
cdef double ROUNDING = null_design.ROUNDING
cdef double PARALLEL = null_design.PARALLEL
cdef double SLIGHT = null_design.SLIGHT


cdef class Minimiser(Likelihood):
    """Finds the supremum of the likelihood, whether or not a point attains it."""

    cdef const double[:, ::1] linear_rows
    cdef const double[::1] bounds
    cdef Py_ssize_t[::1] active
    cdef Py_ssize_t n_active
    cdef double[:, ::1] gradients, hessians, normals
    cdef double[::1] factor, slope, step, trial, work

    def __init__(self, design):
        super().__init__(design)
        self.linear_rows = design.linear_rows
        self.bounds = design.bounds
        self.active = np.empty(self.dim + 1, np.intp)
        self.gradients, self.hessians = np.empty((2, self.dim)), np.empty((2, self.dim**2))
        self.normals, self.factor = np.empty((self.dim + 1, self.dim)), np.empty(self.dim**2)
        self.slope, self.step, self.trial, self.work = np.empty((4, self.dim))

    cdef void project(self, double* vector, Py_ssize_t count, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(count):
            add_scaled(vector, -dot(vector, &self.normals[a, 0], n), &self.normals[a, 0], n)

    cdef void orthogonalise(self, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t a
        cdef double* normal
        for a in range(self.n_active):
            normal = &self.normals[a, 0]
            memcpy(normal, &self.linear_rows[self.active[a], 0], n * sizeof(double))
            # Once is not enough for normals that are nearly parallel.
            self.project(normal, a, n)
            self.project(normal, a, n)
            set_scaled(normal, 1 / sqrt(dot(normal, normal, n)), normal, n)

    cdef double newton_step(self, double* gradient, double* hessian, Py_ssize_t n, double radius) noexcept nogil:
        """Find a step within `radius` that keeps the active constraints tight. Return its predicted decrease."""
        cdef Py_ssize_t a, i, j
        cdef double* factor = &self.factor[0]
        cdef double* slope = &self.slope[0]
        cdef double* step = &self.step[0]
        cdef double* normal
        cdef double damping, along
        memcpy(slope, gradient, n * sizeof(double))
        memcpy(factor, hessian, n * n * sizeof(double))
        self.project(slope, self.n_active, n)
        for a in range(self.n_active):
            normal = &self.normals[a, 0]
            for i in range(n):
                step[i] = 0
                for j in range(n):
                    step[i] += factor[max(i, j) * n + min(i, j)] * normal[j]
            along = 1 + dot(step, normal, n)
            for i in range(n):
                for j in range(i + 1):
                    factor[i * n + j] += along * normal[i] * normal[j] - step[i] * normal[j] - normal[i] * step[j]
        damping = sqrt(dot(slope, slope, n)) / radius + MIN_CURVATURE
        # Cholesky's factor, with the inverses of its diagonal.
        for i in range(n):
            for j in range(i):
                factor[i * n + j] = (factor[i * n + j] - dot(factor + i * n, factor + j * n, j)) * factor[j * n + j]
            factor[i * n + i] = 1 / sqrt(max(factor[i * n + i] - dot(factor + i * n, factor + i * n, i), 0) + damping)
            step[i] = (-slope[i] - dot(factor + i * n, step, i)) * factor[i * n + i]
        for i in range(n - 1, -1, -1):
            step[i] *= factor[i * n + i]
            add_scaled(step, -step[i], factor + i * n, i)
        self.project(step, self.n_active, n)
        return -dot(slope, step, n)

    cdef Py_ssize_t release(self, double* gradient, Py_ssize_t n) noexcept nogil:
        """Release the constraint with the most negative multiplier and return it, or -1 if none is negative."""
        cdef Py_ssize_t a, constraint, worst = -1
        cdef double multiplier, least = -PARALLEL
        cdef double* rest = &self.work[0]
        cdef const double* row
        memcpy(rest, gradient, n * sizeof(double))
        for a in range(self.n_active - 1, -1, -1):
            row = &self.linear_rows[self.active[a], 0]
            multiplier = -dot(rest, &self.normals[a, 0], n) / dot(row, &self.normals[a, 0], n)
            add_scaled(rest, multiplier, row, n)
            if multiplier < least:
                least, worst = multiplier, a
        if worst < 0:
            return -1
        constraint = self.active[worst]
        self.n_active -= 1
        self.active[worst] = self.active[self.n_active]
        self.orthogonalise(n)
        return constraint

    cdef double minimise(self, double* z, Py_ssize_t n, double tolerance) noexcept nogil:
        """Move z up the likelihood in its first n coordinates, and return the infimum of -log L, or NaN if stuck."""
        cdef Py_ssize_t taken, k, blocking, now = 0, released = -1
        cdef double loss = self.evaluate(z, n, &self.gradients[0, 0], &self.hessians[0, 0])
        cdef double radius = FIRST_RADIUS, decrease, length, share, rate, room, trial_loss, noise
        cdef double* step = &self.step[0]
        cdef double* trial = &self.trial[0]
        self.n_active = 0
        for taken in range(MAX_STEPS):
            decrease = self.newton_step(&self.gradients[now, 0], &self.hessians[now, 0], n, radius)
            length = sqrt(dot(step, step, n))
            share = 1
            blocking = -1
            noise = ROUNDING * (1 + fabs(loss) + sqrt(dot(z, z, self.dim)))
            if decrease < tolerance + 10 * noise + (taken > PATIENCE) * SLIGHT * length:
                released = self.release(&self.gradients[now, 0], n)
                if released < 0:
                    return loss - decrease / 2
                continue
            for k in range(self.linear_rows.shape[0]):
                rate = dot(&self.linear_rows[k, 0], step, n)
                room = max(self.bounds[k] - dot(&self.linear_rows[k, 0], z, self.dim), 0)
                if rate > PARALLEL * length and room < share * rate:
                    share, blocking = room / rate, k
            if blocking >= 0 and blocking == released and share * length < PARALLEL:
                return loss
            memcpy(trial, z, self.dim * sizeof(double))
            add_scaled(trial, share, step, n)
            trial_loss = self.evaluate(trial, n, &self.gradients[1 - now, 0], &self.hessians[1 - now, 0])
            if not trial_loss <= loss - 0.1 * share * decrease + noise:
                radius = min(radius, share * length) / 2
                continue
            memcpy(z, trial, n * sizeof(double))
            loss = trial_loss
            now = 1 - now
            released = -1
            if blocking < 0:
                radius = min(4 * radius, 1 / MIN_CURVATURE)
            else:
                self.active[self.n_active] = blocking
                self.n_active += 1
                self.orthogonalise(n)
        return NAN
