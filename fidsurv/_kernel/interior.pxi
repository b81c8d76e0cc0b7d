# Many small solves at once, by the interior-point method of _solvers/newton.py, which explains such constants.
# It takes more steps than solve.pxi, but has no branches, and so can give each problem a lane.

cdef double COLD_SLACK = 0.2, LEAST_SLACK = 1e-11, LEAST_FORCE = 0.9, GAP_PER_ERROR = 0.3
cdef double LEAST_CENTRING = 1e-4, MOST_CENTRING = 0.5, LEAST_TO_BOUNDARY = 0.97, MOST_TO_BOUNDARY = 0.9999
cdef double LANE_REACH = 4, REACH_SHARE = 0.1
# Most solves take about 8 steps. One that takes this many is better left to the active-set method.
cdef int MOST_LANE_STEPS = 25


@cython.final
cdef class Interior:
    """Constraints are numbered events first, then walls. `one` lends its arrays, its tolerances and its reduction."""

    cdef Solver one
    cdef LaneSums sums
    cdef Py_ssize_t dim, size
    cdef list owner
    cdef lanes *z
    cdef lanes *w
    cdef lanes *dz
    cdef lanes *pinned
    cdef lanes *matrix
    # For each constraint.
    cdef lanes *limit
    cdef lanes *value
    cdef lanes *gradient
    cdef lanes *steepness
    cdef lanes *slack
    cdef lanes *dual
    cdef lanes *inverse
    cdef lanes *pull
    cdef lanes *slack_change
    cdef lanes *dual_change
    # For each problem: 1 if it is new, how far a step may go, and the KKT residuals.
    cdef lanes *fresh
    cdef lanes *reach
    cdef lanes *broken
    cdef lanes *loose
    cdef lanes *error

    def __init__(self, Solver one):
        cdef Py_ssize_t dim = one.dim, size = one.n_events + one.n_walls
        self.one, self.sums, self.dim, self.size, self.owner = one, LaneSums(one.sums), dim, size, []
        cdef lanes *each = reserve(self.owner, 3 * dim + 2 * dim * dim)
        self.z, self.w, self.dz = each, each + dim, each + 2 * dim
        self.pinned, self.matrix = each + 3 * dim, each + (3 + dim) * dim
        each = reserve(self.owner, (9 + dim) * size)
        self.limit, self.value, self.steepness, self.slack = each, each + size, each + 2 * size, each + 3 * size
        self.dual, self.inverse, self.pull = each + 4 * size, each + 5 * size, each + 6 * size
        self.slack_change, self.dual_change, self.gradient = each + 7 * size, each + 8 * size, each + 9 * size
        each = reserve(self.owner, 5)
        self.fresh, self.reach, self.broken, self.loose, self.error = each, each + 1, each + 2, each + 3, each + 4

    cdef void load(
        self, Py_ssize_t which, const double *z, const double *thresholds, const double *w, const double *pinned
    ) noexcept nogil:
        """Start a problem in a lane. A wall that its escape has left behind becomes 0 <= 1."""
        cdef Py_ssize_t k, j, dim = self.dim, n_events = self.one.n_events
        cdef double length = sqrt(square(w, dim))
        cdef bint stands
        put(self.z, which, z, dim)
        put(self.limit, which, thresholds, n_events)
        for j in range(dim):
            lane(self.w + j, which)[0] = w[j] / length
        if pinned != NULL:
            put(self.pinned, which, pinned, dim * dim)
            self.sums.adopt_reduction(which)
        for k in range(self.one.n_walls):
            stands = self.one.live_bounds[k] < INFINITY
            lane(self.limit + n_events + k, which)[0] = self.one.live_bounds[k] if stands else 1
            for j in range(dim):
                lane(self.gradient + j * self.size + n_events + k, which)[0] = self.one.walls[k, j] * stands
        lane(self.fresh, which)[0] = 1
        lane(self.reach, which)[0] = LANE_REACH + REACH_SHARE * sqrt(square(z, dim))

    cdef void start(self, Py_ssize_t which) noexcept nogil:
        """Choose a new problem's slacks, and multipliers that centre them."""
        cdef Py_ssize_t k
        cdef double slack, pull, total = 0
        for k in range(self.size):
            slack = max(fabs(lane(self.value + k, which)[0]), COLD_SLACK)
            lane(self.slack + k, which)[0], pull = slack, lane(self.steepness + k, which)[0] / slack
            total += pull * pull
        for k in range(self.size):
            lane(self.dual + k, which)[0] = 1 / (sqrt(total) * lane(self.slack + k, which)[0])
        lane(self.fresh, which)[0] = 0

    cdef inline void expand(self) noexcept nogil:
        """Evaluate the constraints at z, and find the KKT residuals."""
        cdef Py_ssize_t k, j, which, dim = self.dim
        cdef lanes total, force, broken = all_of(0), loose = all_of(0), forces = all_of(0)
        self.sums.expand(self.z, self.value, self.gradient, self.size)
        for k in range(self.one.n_events, self.size):
            self.value[k] = all_of(0)
            for j in range(dim):
                self.value[k] += self.gradient[j * self.size + k] * self.z[j]
        for k in range(self.size):
            total = all_of(0)
            for j in range(dim):
                total += self.gradient[j * self.size + k] * self.gradient[j * self.size + k]
            self.value[k], self.steepness[k] = self.value[k] - self.limit[k], root(total)
        for which in range(N_LANES):
            if lane(self.fresh, which)[0]:
                self.start(which)
        for k in range(self.size):
            forces += self.dual[k] * self.steepness[k]
        total = larger(all_of(LEAST_FORCE) / forces, all_of(1))
        for k in range(self.size):
            self.dual[k] *= total
            force = smaller(self.dual[k] * self.steepness[k], all_of(1))
            broken, loose = larger(self.value[k], broken), larger(-force * self.value[k], loose)
        self.unbalanced(self.dual)
        self.length(self.error)
        self.broken[0], self.loose[0] = broken, loose

    cdef bint certified(self, Py_ssize_t which) noexcept nogil:
        """Judge the KKT residuals, with no allowance for rounding. A NaN anywhere reaches the error."""
        return (
            lane(self.error, which)[0] <= self.one.stationarity
            and lane(self.broken, which)[0] <= self.one.feasibility
            and lane(self.loose, which)[0] <= self.one.complementarity
            and lane(self.sums.least_total, which)[0] >= LEAST_TOTAL
        )

    cdef inline void unbalanced(self, lanes *multipliers) noexcept nogil:
        """Put in dz what some multipliers leave of w."""
        cdef Py_ssize_t j
        for j in range(self.dim):
            self.dz[j] = -self.w[j]
            add_dot(self.dz + j, multipliers, self.gradient + j * self.size, self.size)
            self.dz[j] = -self.dz[j]

    cdef inline void length(self, lanes *out) noexcept nogil:
        cdef Py_ssize_t j
        cdef lanes total = all_of(0)
        for j in range(self.dim):
            total += self.dz[j] * self.dz[j]
        out[0] = root(total)

    cdef inline void factorise(self) noexcept nogil:
        """Build Newton's matrix, and leave in it the Cholesky factor, with the inverses of its diagonal."""
        cdef Py_ssize_t k, i, j, dim = self.dim
        cdef lanes *matrix = self.matrix
        cdef lanes entry, scale = all_of(0)
        for k in range(self.size):
            scale += self.dual[k] * self.steepness[k] * self.steepness[k]
        for i in range(dim * dim):
            matrix[i] = scale * self.pinned[i]
        self.sums.add_curvature(self.dual, matrix)
        for k in range(self.size):
            self.inverse[k] = all_of(1) / self.slack[k]
            self.pull[k] = self.dual[k] * self.inverse[k]
        add_gram(matrix, self.pull, self.gradient, dim, self.size, self.slack_change)
        for i in range(dim):
            matrix[i * dim + i] += all_of(ROUNDING) * scale
            for j in range(i + 1):
                entry = matrix[i * dim + j]
                for k in range(j):
                    entry -= matrix[i * dim + k] * matrix[j * dim + k]
                if j < i:
                    matrix[i * dim + j] = entry * matrix[j * dim + j]
                else:
                    matrix[i * dim + i] = all_of(1) / root(entry)

    cdef inline void aim(self, lanes *fall) noexcept nogil:
        """Step towards the products of slack and multiplier in `pull`. Write the largest share by which any falls."""
        cdef Py_ssize_t k, i, j, dim = self.dim
        cdef lanes *dz = self.dz
        cdef lanes change, worst = all_of(0)
        for k in range(self.size):
            self.pull[k] = (self.pull[k] + self.dual[k] * (self.value[k] + self.slack[k])) * self.inverse[k]
        self.unbalanced(self.pull)
        for i in range(dim):
            for j in range(i):
                dz[i] -= self.matrix[i * dim + j] * dz[j]
            dz[i] *= self.matrix[i * dim + i]
        for i in range(dim - 1, -1, -1):
            dz[i] *= self.matrix[i * dim + i]
            for j in range(i):
                dz[j] -= self.matrix[i * dim + j] * dz[i]
        for k in range(self.size):
            change = all_of(0)
            for j in range(dim):
                change += self.gradient[j * self.size + k] * dz[j]
            self.slack_change[k] = -(self.value[k] + self.slack[k]) - change
            self.dual_change[k] = self.pull[k] + self.dual[k] * self.inverse[k] * change - self.dual[k]
            worst = smaller(smaller(self.slack_change[k] * self.inverse[k], self.dual_change[k] / self.dual[k]), worst)
        fall[0] = -worst

    cdef inline void step(self) noexcept nogil:
        """Take Mehrotra's predictor and corrector."""
        cdef Py_ssize_t k
        cdef lanes fall, share, kept, distance, gap = all_of(0), shrink = all_of(0), spare = all_of(0)
        self.factorise()
        fill(self.pull, 0, self.size)
        self.aim(&fall)
        share = all_of(1) / larger(fall, all_of(1))
        for k in range(self.size):
            gap += self.dual[k] * self.slack[k]
            shrink += (self.slack[k] + share * self.slack_change[k]) * (self.dual[k] + share * self.dual_change[k])
            spare += self.dual[k] * larger(self.slack[k] - all_of(2 * LEAST_SLACK), all_of(0))
        shrink /= gap
        kept = smaller(larger(all_of(GAP_PER_ERROR) * self.error[0], all_of(LEAST_CENTRING)), all_of(MOST_CENTRING))
        kept = larger(shrink * shrink * shrink, kept) * spare / all_of(self.size)
        for k in range(self.size):
            self.pull[k] = larger(kept, all_of(LEAST_SLACK) * self.dual[k])
            self.pull[k] -= share * self.slack_change[k] * self.dual_change[k]
        self.aim(&fall)
        fall /= smaller(larger(all_of(1) - shrink, all_of(LEAST_TO_BOUNDARY)), all_of(MOST_TO_BOUNDARY))
        self.length(&distance)
        share = smaller(all_of(1) / larger(fall, all_of(1)), self.reach[0] / distance)
        self.reach[0] = larger(all_of(2) * share * distance, self.reach[0])
        for k in range(self.dim):
            self.z[k] += share * self.dz[k]
        for k in range(self.size):
            self.slack[k] += share * self.slack_change[k]
            self.dual[k] += share * self.dual_change[k]


cdef void expand_lanes "expand_lanes"(void *batch) noexcept nogil:
    (<Interior> batch).expand()


cdef void step_lanes "step_lanes"(void *batch) noexcept nogil:
    (<Interior> batch).step()
