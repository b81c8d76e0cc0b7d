# Problem (13) of the paper: maximise w'z over Q(E). Sequential quadratic programming (Nocedal and Wright, 2006,
# chapter 18) runs on the nearest constraints, and the answer is verified on all of them.
# It is kept beside _solvers/newton.py because compiled fits are several times as quick.
# It needs RiskTotals from sums.pxi, and Quadratic and factorise from quadratic.pxi.

cimport cython
from libc.math cimport INFINITY, isfinite, sqrt
from libc.string cimport memset

from .vectors cimport LANES, add_scaled, copy, dot, largest, padded, square

import numpy as np

# Q(E) is about dim / sqrt(events) standard errors wide. A first step of this many widths needs the fewest iterations.
cdef double FIRST_RADIUS = 2.5
# Slacks are Exp(1), so about this many constraints per dimension start in the working set. Others join when near.
cdef double NEAR_PER_DIMENSION = 4
# Beyond this many events per dimension, constraints are so nearly linear that a vertex is found without the Hessian.
cdef double NEARLY_LINEAR = 10
# A step may break a constraint by this much; more, and it is cut back. The allowance then shrinks, to end any cycle.
cdef double OVERSHOOT = 1
cdef double CUT_BACK = 0.4
cdef double SHRINKAGE = 0.7
# Most solves take 4 to 10 iterations. Those that reach the limit have a very thin Q(E), and go to Python's solvers.
cdef int USUAL_ITERATIONS = 10, MAX_ITERATIONS = 60
# As a share of |w|. A smaller ridge would let rounding move the point along directions that are flat.
cdef double MIN_RIDGE = 1e-9
# From farther out Newton's method gains only a unit a step; from deeper in the cone it has to walk back.
cdef double NEARLY_FEASIBLE = 0.1


@cython.final
cdef class SqpSolver:
    """Constraints are numbered events first, then linear ones. In the working set the linear ones come first."""

    cdef RiskTotals sums
    cdef Quadratic model
    cdef Py_ssize_t dim, n_events, n_linear
    cdef const double[:, ::1] linear_rows
    cdef const double[::1] bounds
    cdef double feasibility, stationarity, complementarity, first_radius, near
    cdef double[::1] live_bounds, excess, trial, residual, event_duals
    cdef double[:, ::1] hessian, factor
    cdef Py_ssize_t[::1] members, active_events
    cdef unsigned char[::1] is_member

    def __init__(self, design):
        self.sums = RiskTotals(design)
        self.linear_rows = design.linear_rows
        self.bounds = design.bounds
        self.dim = self.sums.dim
        self.n_events = self.sums.n_events
        self.n_linear = len(design.bounds)
        self.feasibility, self.stationarity, self.complementarity = design.tolerances
        most = self.n_events + self.n_linear
        self.model, self.live_bounds = Quadratic(self.dim, most), np.array(design.bounds)
        self.members, self.is_member = np.empty(most, np.intp), np.zeros(most, np.uint8)
        self.excess = np.empty(most + LANES)
        self.trial, self.residual, self.event_duals = [np.zeros(self.dim) for _ in range(3)]
        self.hessian, self.factor = np.empty((self.dim, self.dim)), np.empty((self.dim, self.dim))
        self.active_events = np.zeros(self.dim, np.intp)
        self.first_radius = FIRST_RADIUS * design.scale * min(1, self.dim / sqrt(self.n_events))
        self.near = NEAR_PER_DIMENSION * (self.dim + 1) / self.n_events

    cdef double measure(self, const double *z, const double *thresholds) noexcept nogil:
        """Move to z, find by how much each constraint is broken, and return the most. NaN counts as infinite."""
        cdef Py_ssize_t k, size = self.n_events + self.n_linear
        if not isfinite(self.sums.evaluate(z)):
            return INFINITY
        self.sums.values(z, &self.excess[0])
        for k in range(self.n_events):
            self.excess[k] -= thresholds[k]
        for k in range(self.n_linear):
            self.excess[self.n_events + k] = dot(&self.linear_rows[k, 0], z, self.dim) - self.live_bounds[k]
        for k in range(size, padded(size)):
            self.excess[k] = -INFINITY
        return largest(&self.excess[0], padded(size))

    cdef void restart(self) noexcept nogil:
        cdef Py_ssize_t i
        memset(&self.is_member[0], 0, self.n_events)
        self.sums.forget()
        self.model.size, self.model.count = self.n_linear, 0
        for i in range(self.n_linear):
            self.members[i], self.model.lengths[i] = self.n_events + i, sqrt(square(&self.linear_rows[i, 0], self.dim))
            copy(&self.model.normals[i, 0], &self.linear_rows[i, 0], self.dim)

    cdef void linearise(self) noexcept nogil:
        """Let the constraints that have come near join the working set, and give the model their tangent planes."""
        cdef Py_ssize_t i, k, size = self.model.size
        for k in range(self.n_events):
            if self.excess[k] > -self.near and not self.is_member[k]:
                self.is_member[k], self.members[size] = True, k
                self.sums.choose(k)
                size += 1
        self.model.size = size
        self.sums.differentiate()
        for i in range(size):
            self.model.room[i] = -self.excess[self.members[i]]
            if i >= self.n_linear:
                self.model.lengths[i] = self.sums.gradient(self.members[i], &self.model.normals[i, 0])

    cdef double dual_residual(self, const double *w) noexcept nogil:
        """Return the dual residual, the length of w - sum_k l_k g_k."""
        cdef Py_ssize_t i
        copy(&self.residual[0], w, self.dim)
        for i in range(self.model.count):
            add_scaled(
                &self.residual[0], -self.model.multipliers[i], &self.model.normals[self.model.active[i], 0], self.dim
            )
        return sqrt(square(&self.residual[0], self.dim))

    cdef bint certified(self, const double *z, double worst, double error, double length) noexcept nogil:
        """Judge the KKT residuals, as the solver in NumPy does."""
        cdef Py_ssize_t i, place
        cdef double scaled_dual, slack, max_gradient_norm = 1, greatest = 0, rounding
        cdef double z_norm = max(sqrt(square(z, self.dim)), 1)
        for i in range(self.model.size):
            max_gradient_norm = max(max_gradient_norm, self.model.lengths[i])
        rounding = 1e-14 * z_norm * max_gradient_norm
        if not worst <= self.feasibility + rounding:
            return False
        for i in range(self.model.count):
            place, greatest = self.model.active[i], max(greatest, self.model.multipliers[i])
            scaled_dual = self.model.multipliers[i] * self.model.lengths[place] / length
            slack = self.model.room[place] - rounding
            if not (scaled_dual > -1e-14 and min(scaled_dual, 1) * slack <= self.complementarity):
                return False
        return error <= length * (self.stationarity + min(1e-14 * z_norm * greatest, 1e-3))

    cdef bint set_metric(self, double ridge, const double *pinned) noexcept nogil:
        """Give the model the Hessian of the Lagrangian, plus a ridge that keeps its step within the trust radius."""
        cdef Py_ssize_t i, n = 0, dim = self.dim
        cdef double scale = ridge
        for i in range(self.model.count):
            if self.model.active[i] >= self.n_linear:
                self.active_events[n] = self.members[self.model.active[i]]
                self.event_duals[n] = self.model.multipliers[i]
                n += 1
        if not n or (self.model.count == dim and self.n_events > NEARLY_LINEAR * dim):
            self.model.set_round_metric(ridge)
            return True
        self.sums.curvature(&self.active_events[0], &self.event_duals[0], n, NULL, dim, &self.hessian[0, 0])
        if pinned != NULL:
            for i in range(dim):
                scale += self.hessian[i, i]
            add_scaled(&self.hessian[0, 0], scale, pinned, dim * dim)
        if not factorise(&self.factor[0, 0], &self.hessian[0, 0], ridge, dim):
            return False
        self.model.set_metric(&self.factor[0, 0])
        return True

    cdef bint solve(self, double *z, const double *thresholds, const double *w, const double *pinned) noexcept nogil:
        """Move z to the maximum, and tell whether that is certified. `pinned` projects on the flat directions."""
        if self.iterate(z, thresholds, w, pinned):
            return True
        if pinned != NULL:
            return False
        # Nearly separated data give a long thin Q(E), and from its far tip the way back takes too many steps.
        memset(z, 0, self.dim * sizeof(double))
        return self.iterate(z, thresholds, w, NULL)

    cdef bint iterate(self, double *z, const double *thresholds, const double *w, const double *pinned) noexcept nogil:
        cdef Py_ssize_t iteration, dim = self.dim
        cdef double length = sqrt(square(w, dim))
        cdef double radius = self.first_radius, allowed = OVERSHOOT
        cdef double error, after, share, distance, worst = self.measure(z, thresholds)
        self.restart()
        for iteration in range(MAX_ITERATIONS):
            self.linearise()
            error = self.dual_residual(w)
            if self.certified(z, worst, error, length):
                return True
            if not self.set_metric(max(min(error, length), MIN_RIDGE * length) / radius, pinned):
                return False
            if not self.model.solve(w):
                return False
            distance, share = sqrt(square(&self.model.step[0], dim)), 1
            while True:
                copy(&self.trial[0], z, dim)
                add_scaled(&self.trial[0], share, &self.model.step[0], dim)
                after = self.measure(&self.trial[0], thresholds)
                if after <= max(worst, allowed):
                    break
                share *= CUT_BACK
                if share < 1e-12:
                    return False
            radius = share * distance if share < 1 else max(radius, 2 * distance)
            copy(z, &self.trial[0], dim)
            worst = after
            if iteration >= USUAL_ITERATIONS:
                allowed *= SHRINKAGE
        return False

    cdef void leave_behind(self, const double *direction, double tolerance) noexcept nogil:
        """Take the limit along a recession direction: rows leave risk sets, and constraints that slacken go."""
        cdef Py_ssize_t k
        self.sums.reduce_along(direction)
        for k in range(self.n_linear):
            self.live_bounds[k] = self.bounds[k]
            if dot(&self.linear_rows[k, 0], direction, self.dim) < -tolerance:
                self.live_bounds[k] = INFINITY

    cdef void carry(self, double *z, const double *thresholds, const double *inward) noexcept nogil:
        """Carry a point that is feasible only in the limit into the cone, until it nearly is."""
        cdef double distance = 1
        while distance < 1e18 and self.measure(z, thresholds) > NEARLY_FEASIBLE:
            add_scaled(z, distance, inward, self.dim)
            distance *= 2
