# A batch of problems, solved in lanes where that is asked for, and else or failing that one by one.


@cython.final
cdef class Problems:
    """Each z moves, in place, to the maximum of its objective over its Q(E).

    `faces` holds each problem's escape and the projector on its idle directions, a direction into the cone, and the
    slope below which an escape leaves a wall behind.
    """

    cdef Solver solver
    cdef const double[:, ::1] thresholds, objective, direction
    cdef const double[:, :, ::1] idle
    cdef const double[::1] inward
    cdef double[:, ::1] z
    cdef double tolerance
    cdef bint reduced
    cdef Py_ssize_t prepared
    cdef unsigned char[::1] solved

    def __init__(self, design, thresholds, z, objective, faces):
        self.solver, self.thresholds, self.z, self.objective = Solver(design), thresholds, z, objective
        self.solved, self.reduced, self.prepared = np.zeros(len(z), np.uint8), faces is not None, -1
        if self.reduced:
            self.direction, self.idle, self.inward, self.tolerance = faces

    cdef const double *prepare(self, Py_ssize_t i) noexcept nogil:
        """Reduce the solver by a problem's escape and carry its start into the cone. Return its projector, if any."""
        if not self.reduced:
            return NULL
        cdef const double *direction = &self.direction[i, 0]
        if self.prepared < 0 or memcmp(direction, &self.direction[self.prepared, 0], self.solver.dim * sizeof(double)):
            self.solver.leave_behind(direction, self.tolerance)
        self.prepared = i
        self.solver.carry(&self.z[i, 0], &self.thresholds[i, 0], &self.inward[0])
        return &self.idle[i, 0, 0]

    cdef void solve_each(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double *pinned
        for i in range(self.z.shape[0]):
            if not self.solved[i]:
                pinned = self.prepare(i)
                self.solved[i] = self.solver.solve(&self.z[i, 0], &self.thresholds[i, 0], &self.objective[i, 0], pinned)

    cdef void solve_in_lanes(self, Interior batch) noexcept nogil:
        """Give a lane the next problem as soon as its last is certified or given up."""
        cdef Py_ssize_t which, i, j, taken = 0, busy = 0
        cdef Py_ssize_t[8] problem, steps  # As many as there can be lanes.
        cdef const double *pinned
        for which in range(N_LANES):
            problem[which] = -1
        while busy or taken < self.z.shape[0]:
            for which in range(N_LANES):
                if problem[which] < 0 and taken < self.z.shape[0]:
                    i, problem[which], steps[which], taken, busy = taken, taken, 0, taken + 1, busy + 1
                    pinned = self.prepare(i)
                    batch.load(which, &self.z[i, 0], &self.thresholds[i, 0], &self.objective[i, 0], pinned)
            expand_widely(<void *> batch)
            for which in range(N_LANES):
                i, steps[which] = problem[which], steps[which] + 1
                if i >= 0 and batch.certified(which):
                    self.solved[i] = True
                    for j in range(batch.dim):
                        self.z[i, j] = lane(batch.z + j, which)[0]
                if i >= 0 and (self.solved[i] or steps[which] > MOST_LANE_STEPS):
                    problem[which], busy = -1, busy - 1
            step_widely(<void *> batch)
