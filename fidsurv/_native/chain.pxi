# One chain of the default sampler. reference.py has the mathematics.
# It needs RiskTotals from sums.pxi, cholesky from quadratic.pxi and SqpSolver from solve.pxi.

cimport cython
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, fabs, isfinite, log, log1p, sqrt
from libc.string cimport memset

from .variates cimport BitGenerator, chi_square, normals, uniform
from .vectors cimport Product, add_scaled, clear, copy, dot, logarithms, multiply, padded, set_scaled, square

import numpy as np

# Unit normals count as dependent when elimination leaves a pivot under this, as in the NumPy kernel.
cdef double MIN_PIVOT = 1e-7
# Where Q(E) is very thin, only small steps are accepted. Shortening this share of the moves frees a chain sooner.
cdef double SHORTENED = 0.25


@cython.final
cdef class Chain:
    """Holds the active set of the last solve, events first, and the scaled dual l_k |g_k| of each."""

    cdef SqpSolver solver
    cdef RiskTotals sums
    cdef BitGenerator *bits
    cdef Py_ssize_t dim, n_events, n_active, n_tight, n_blocked, solved, tried, accepted
    cdef bint movable, moved
    cdef const double[::1] centre
    cdef const double[:, ::1] root, inverse_root
    cdef double freedom, stride, weight
    cdef double[::1] z, thresholds, w, u, new_z, new_u, values, slack, uniforms
    cdef double[::1] scaled_duals, multipliers, combined_normal
    cdef double[:, ::1] units, free_axes, hessian, blocked
    cdef Py_ssize_t[::1] active, order
    cdef unsigned char[::1] on_boundary

    def __init__(self, design, proposal, generator, double[::1] thresholds, double[::1] z):
        self.solver = SqpSolver(design)
        self.sums = self.solver.sums
        self.dim = self.solver.dim
        self.n_events = self.solver.n_events
        self.bits = <BitGenerator *> PyCapsule_GetPointer(generator.bit_generator.capsule, "BitGenerator")
        self.centre, self.root, self.inverse_root, self.freedom, self.stride = proposal
        self.thresholds, self.z = thresholds, z
        self.w, self.u, self.new_z, self.new_u = np.zeros((4, self.dim))
        self.scaled_duals, self.multipliers, self.combined_normal = np.zeros((3, self.dim))
        self.values, self.slack, self.uniforms = [np.ones(padded(self.n_events)) for _ in range(3)]
        self.units, self.free_axes, self.hessian, self.blocked = [np.zeros((self.dim, self.dim)) for _ in range(4)]
        self.active, self.order = np.zeros(self.dim, np.intp), np.zeros(self.dim, np.intp)
        self.on_boundary = np.zeros(self.solver.n_linear + 1, np.uint8)

    cdef bint solve(self) noexcept nogil:
        """Go to the vertex in a fresh direction, if the compiled solver can certify it."""
        cdef Py_ssize_t i, k, place
        cdef double multiplier
        cdef bint linear
        normals(self.bits, &self.w[0], self.dim)
        copy(&self.new_z[0], &self.z[0], self.dim)
        if not self.solver.solve(&self.new_z[0], &self.thresholds[0], &self.w[0], NULL):
            return False
        copy(&self.z[0], &self.new_z[0], self.dim)
        self.n_active, self.movable = 0, True
        self.solved += 1
        for linear in range(2):
            self.n_tight = self.n_active
            for i in range(self.solver.model.count):
                place = self.solver.model.active[i]
                k = self.solver.members[place]
                multiplier = self.solver.model.multipliers[i]
                if (k >= self.n_events) == linear:
                    self.active[self.n_active] = k
                    self.scaled_duals[self.n_active] = multiplier * self.solver.model.lengths[place]
                    self.n_active += 1
        return True

    cdef int adopt(self, z, active, scaled_duals) except -1:
        """Take another solver's answer. If more constraints meet there than there are dimensions, nothing moves."""
        cdef Py_ssize_t i
        np.asarray(self.z)[:] = z
        self.movable, self.n_active = len(active) <= self.dim, min(len(active), self.dim)
        self.n_tight = np.count_nonzero(active[: self.dim] < self.n_events)
        for i in range(self.n_active):
            self.active[i], self.scaled_duals[i] = active[i], scaled_duals[i]
        return 0

    cdef void prepare_moves(self) noexcept nogil:
        """Find the directions that the active linear constraints block, and the point's proposal coordinates u."""
        cdef Py_ssize_t i, j, k, dim = self.dim
        cdef double length
        memset(&self.on_boundary[0], 0, self.solver.n_linear)
        self.n_blocked, self.moved = 0, False
        self.sums.forget()
        for i in range(self.n_tight):
            self.sums.choose(self.active[i])
        for i in range(self.n_tight, self.n_active):
            k = self.active[i] - self.n_events
            self.on_boundary[k] = True
            clear(&self.new_u[0], dim)
            for j in range(dim):
                add_scaled(&self.new_u[0], self.solver.linear_rows[k, j], &self.root[j, 0], dim)
            self.keep_to_face(&self.new_u[0])
            self.keep_to_face(&self.new_u[0])
            length = sqrt(square(&self.new_u[0], dim))
            for j in range(dim):
                self.blocked[self.n_blocked, j] = self.new_u[j] / length
            self.n_blocked += 1
        for k in range(self.solver.n_linear):
            # Where a further constraint is tight, the multipliers are not a function of (E, w).
            if not self.on_boundary[k] and self.linear_excess(k, &self.z[0]) > -self.solver.feasibility:
                self.movable = False
        for i in range(dim):
            self.new_z[i] = self.z[i] - self.centre[i]
        for i in range(dim):
            self.u[i] = dot(&self.inverse_root[i, 0], &self.new_z[0], dim)
        self.keep_to_face(&self.u[0])
        self.weight = self.log_weight(&self.z[0], &self.u[0])
        self.movable = self.movable and isfinite(self.weight) and self.n_blocked < dim

    cdef inline double linear_excess(self, Py_ssize_t k, const double *z) noexcept nogil:
        return dot(&self.solver.linear_rows[k, 0], z, self.dim) - self.solver.bounds[k]

    cdef inline void keep_to_face(self, double *u) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_blocked):
            add_scaled(u, -dot(&self.blocked[i, 0], u, self.dim), &self.blocked[i, 0], self.dim)

    cdef double log_weight(self, const double *z, const double *u) noexcept nogil:
        """Return the log of the target's density over the proposal's."""
        cdef Py_ssize_t k
        for k in range(self.solver.n_linear):
            if not self.on_boundary[k] and self.linear_excess(k, z) > 0:
                return -INFINITY
        cdef double loss = self.sums.evaluate(z), rank = self.dim - self.n_blocked
        return self.log_jacobian() - loss + (self.freedom + rank) / 2 * log1p(square(u, self.dim) / self.freedom)

    cdef double log_jacobian(self) noexcept nogil:
        """Return log |G l|^-p |det [[sum l_k H_k, G], [G', 0]]| / prod |g_k| at the point last evaluated."""
        cdef Py_ssize_t i, dim = self.dim, n_free = self.dim - self.n_active
        cdef double gradient_norm
        cdef Product size = Product(1, 0)
        self.sums.differentiate()
        clear(&self.combined_normal[0], dim)
        for i in range(self.n_active):
            if i < self.n_tight:
                gradient_norm = self.sums.gradient(self.active[i], &self.units[i, 0])
            else:
                copy(&self.units[i, 0], &self.solver.linear_rows[self.active[i] - self.n_events, 0], dim)
                gradient_norm = sqrt(square(&self.units[i, 0], dim))
            multiply(&size, gradient_norm)
            gradient_norm = 1 / gradient_norm
            set_scaled(&self.units[i, 0], gradient_norm, &self.units[i, 0], dim)
            self.multipliers[i] = self.scaled_duals[i] * gradient_norm
            add_scaled(&self.combined_normal[0], self.scaled_duals[i], &self.units[i, 0], dim)
        if not self.eliminate(&size):
            return -INFINITY
        if n_free:
            self.sums.curvature(
                &self.active[0], &self.multipliers[0], self.n_tight, &self.free_axes[0, 0], n_free, &self.hessian[0, 0]
            )
            if not cholesky(&self.hessian[0, 0], n_free):
                return -INFINITY
            for i in range(n_free):
                multiply(&size, square(&self.hessian[0, 0] + i * n_free + i, 1))
        return log(size.factor) + size.logarithm - dim / 2.0 * log(square(&self.combined_normal[0], dim))

    cdef bint eliminate(self, Product *size) noexcept nogil:
        """Multiply by the squared pivots of the unit normals, and write axes Z along which they are all 0.

        The bordered determinant is those squares times det(Z'HZ), which needs H along a few axes only.
        """
        cdef Py_ssize_t i, j, best, column, dim = self.dim
        cdef double entry, pivot
        for j in range(dim):
            self.order[j] = j
        for i in range(self.n_active):
            best, pivot = i, 0
            for j in range(i, dim):
                entry = fabs(self.units[i, self.order[j]])
                best, pivot = best + (j - best) * (entry > pivot), max(entry, pivot)
            if not pivot > (MIN_PIVOT if self.n_blocked else 0):
                return False
            column = self.order[best]
            self.order[best], self.order[i] = self.order[i], column
            multiply(size, pivot * pivot)
            pivot = -1 / self.units[i, column]
            for j in range(i + 1, self.n_active):
                add_scaled(&self.units[j, 0], pivot * self.units[j, column], &self.units[i, 0], dim)
        for j in range(dim - self.n_active):
            clear(&self.free_axes[j, 0], dim)
            self.free_axes[j, self.order[self.n_active + j]] = 1
            for i in range(self.n_active - 1, -1, -1):
                column = self.order[i]
                self.free_axes[j, column] = -dot(&self.units[i, 0], &self.free_axes[j, 0], dim) / self.units[i, column]
        return True

    cdef bint move(self, double stride) noexcept nogil:
        """Propose a Crank-Nicolson step, which preserves the t, and accept it by the Metropolis-Hastings rule."""
        cdef Py_ssize_t i, dim = self.dim
        cdef double weight, kept = sqrt(1 - stride * stride), spread = self.freedom + square(&self.u[0], dim)
        spread = stride * sqrt(spread / chi_square(self.bits, self.freedom + dim - self.n_blocked))
        normals(self.bits, &self.new_u[0], dim)
        self.keep_to_face(&self.new_u[0])
        for i in range(dim):
            self.new_u[i] = kept * self.u[i] + spread * self.new_u[i]
            self.w[i] = self.new_u[i] - self.u[i]
        for i in range(dim):
            self.new_z[i] = self.z[i] + dot(&self.root[i, 0], &self.w[0], dim)
        weight = self.log_weight(&self.new_z[0], &self.new_u[0])
        if not (isfinite(weight) and log(uniform(self.bits)) < weight - self.weight):
            return False
        copy(&self.z[0], &self.new_z[0], dim)
        copy(&self.u[0], &self.new_u[0], dim)
        self.weight, self.moved = weight, True
        return True

    cdef void walk(self, Py_ssize_t moves) noexcept nogil:
        for _ in range(moves if self.movable else 0):
            if uniform(self.bits) < SHORTENED:
                self.move(self.stride * uniform(self.bits))
            else:
                self.tried += 1
                self.accepted += self.move(self.stride)

    cdef void rebuild(self) noexcept nogil:
        """Set E to f_k on the active set, and to f_k + Exp(1) elsewhere."""
        cdef Py_ssize_t i, k
        self.sums.evaluate(&self.z[0])
        self.sums.values(&self.z[0], &self.values[0])
        for k in range(self.n_events):
            self.uniforms[k] = uniform(self.bits)
        logarithms(&self.slack[0], &self.uniforms[0], 0, self.slack.shape[0])
        for i in range(self.n_tight):
            k = self.active[i]
            self.slack[k] = 0 if self.moved else self.values[k] - self.thresholds[k]
        for k in range(self.n_events):
            self.thresholds[k] = self.values[k] - self.slack[k]
