# Newton's method for the top of the likelihood. It follows _geometry/likelihood.py, which has the constants.

# The relative error of a long sum of logarithms.
cdef double ROUNDING = 1e-14


@cython.final
cdef class Newton:
    """Minimises the sum of the f_k, plus tilt'z, less `barrier` times the log distance to each wall."""

    cdef RiskSums sums
    cdef Py_ssize_t dim
    cdef const double[:, ::1] walls
    cdef const double[::1] bounds, tilt
    cdef int most_halvings
    cdef double barrier, current, reach, least_curvature, flat, converged, armijo
    cdef double[::1] z, trial, slope, step, ones
    cdef double[:, ::1] bend, factor
    cdef Py_ssize_t[::1] events

    def __init__(self, design, double[::1] z, double barrier, tilt, tuning):
        self.sums, self.walls, self.bounds = RiskSums(design), design.walls, design.bounds
        self.dim, self.z, self.barrier, self.tilt = self.sums.dim, z, barrier, tilt
        self.most_halvings, self.reach, self.least_curvature, self.flat, self.converged, self.armijo = tuning
        self.trial, self.slope, self.step = np.zeros((3, self.dim))
        self.bend, self.factor = np.zeros((2, self.dim, self.dim))
        self.events, self.ones = np.arange(self.sums.n_events, dtype=np.intp), np.ones(self.sums.n_events)
        for k in range(self.sums.n_events):
            self.sums.choose(k)
        self.current = self.loss(&z[0])

    cdef double loss(self, const double *z) noexcept nogil:
        cdef Py_ssize_t k
        cdef double room, total = self.sums.evaluate(z) + dot(&self.tilt[0], z, self.dim)
        for k in range(self.bounds.shape[0]):
            room = self.bounds[k] - dot(&self.walls[k, 0], z, self.dim)
            if not room > 0:
                return INFINITY
            total -= self.barrier * log(room)
        return total

    cdef void expand(self) noexcept nogil:
        """Find the slope and the lower triangle of the Hessian at z, which was the last point evaluated."""
        cdef Py_ssize_t i, k, dim = self.dim
        cdef double room, force
        self.sums.differentiate()
        self.sums.slope(&self.slope[0])
        add_scaled(&self.slope[0], 1, &self.tilt[0], dim)
        self.sums.curvature(&self.events[0], &self.ones[0], self.sums.n_events, NULL, dim, &self.bend[0, 0])
        for k in range(self.bounds.shape[0]):
            room = self.bounds[k] - dot(&self.walls[k, 0], &self.z[0], dim)
            force = self.barrier / room
            add_scaled(&self.slope[0], force, &self.walls[k, 0], dim)
            for i in range(dim):
                add_scaled(&self.bend[i, 0], force / room * self.walls[k, i], &self.walls[k, 0], i + 1)

    cdef bint aim(self) noexcept nogil:
        """Solve for the step. Where the likelihood is flat to rounding, a ridge stands in for its curvature."""
        cdef Py_ssize_t i, dim = self.dim
        cdef double ridge = self.least_curvature * self.flat
        for i in range(dim):
            ridge = max(ridge, self.least_curvature * self.bend[i, i])
        if not factorise(&self.factor[0, 0], &self.bend[0, 0], ridge, dim):
            return False
        for i in range(dim):
            self.step[i] = (-self.slope[i] - dot(&self.factor[i, 0], &self.step[0], i)) / self.factor[i, i]
        for i in range(dim - 1, -1, -1):
            self.step[i] /= self.factor[i, i]
            add_scaled(&self.step[0], -self.step[i], &self.factor[i, 0], i)
        return True

    cdef bint advance(self) noexcept nogil:
        """Take a step, and tell whether another is needed."""
        cdef Py_ssize_t dim = self.dim
        cdef double fall, length, share, after = INFINITY
        self.expand()
        if not self.aim():
            return False
        fall, length = -dot(&self.slope[0], &self.step[0], dim), sqrt(square(&self.step[0], dim))
        if fall < self.converged:
            return False
        share = min(1, self.reach / length)
        for _ in range(self.most_halvings):
            copy(&self.trial[0], &self.z[0], dim)
            add_scaled(&self.trial[0], share, &self.step[0], dim)
            after = self.loss(&self.trial[0])
            # Next to the top, the fall that is due lies below the rounding of the loss.
            if after <= self.current - self.armijo * share * fall + ROUNDING * fabs(self.current):
                break
            share /= 2
        if isfinite(after):
            copy(&self.z[0], &self.trial[0], dim)
        if not after < self.current:
            return False
        self.current, self.reach = after, max(self.reach, 4 * share * length)
        return True
