# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""The compiled sampler. Each function takes flat arrays, makes its own workspace, and works without the GIL.

Each included file says which classes it needs from those before it. As separate modules with .pxd files, they
make small fits about 5% slower and the library twice as large.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memcmp

from .vectors cimport add_scaled, copy, padded, square

import numpy as np

include "sums.pxi"
include "quadratic.pxi"
include "solve.pxi"
include "chain.pxi"


def advance(design, proposal, thinning, generator, thresholds, z, double[:, ::1] kept_z, double[:, ::1] kept_e, rescue):
    """Run one chain from (thresholds, z), which change in place, until `kept_z` is full.

    `kept_e` gets the thresholds of every kept state or, if it is shorter, of each round's last. `rescue` maps the
    (thresholds, z, w) of a solve that was not certified to its point, its active constraints in order, and their
    l_k |g_k|. Returns the numbers of solves certified, and of full moves tried and accepted.
    """
    cdef Chain chain = Chain(design, proposal, generator, thresholds, z)
    cdef Py_ssize_t solve, keep, solves, n_kept, moves, kept = 0, every = len(kept_z) // len(kept_e)
    solves, n_kept, moves = thinning
    with nogil:
        while kept < kept_z.shape[0]:
            for solve in range(solves):
                if not chain.solve():
                    with gil:
                        point, active, scaled_duals = rescue(thresholds, z, np.array(chain.w))
                        chain.adopt(point, active, scaled_duals)
                chain.prepare_moves()
                if solve < solves - 1:
                    chain.walk(n_kept * moves)
                    chain.rebuild()
            for keep in range(n_kept):
                chain.walk(moves)
                copy(&kept_z[kept, 0], &chain.z[0], chain.dim)
                if (keep + 1) % every == 0:
                    chain.rebuild()
                    copy(&kept_e[kept // every, 0], &chain.thresholds[0], chain.n_events)
                kept += 1
    return chain.solved, chain.tried, chain.accepted


def maximise(design, const double[:, ::1] thresholds, double[:, ::1] z, const double[:, ::1] objective, faces):
    """Move each z, in place, to the maximum of its objective over its Q(E). Return which are certified.

    Under separation, `faces` holds each problem's recession direction, the projector on the span of its face, a
    direction into the cone, and the slope below which a direction leaves a linear constraint behind.
    """
    cdef SqpSolver solver = SqpSolver(design)
    cdef unsigned char[::1] solved = np.zeros(len(z), np.uint8)
    cdef const double[:, ::1] direction = None
    cdef const double[:, :, ::1] face = None
    cdef const double[::1] inward = None
    cdef const double *pinned = NULL
    cdef double tolerance = 0
    cdef bint reduced = faces is not None
    cdef Py_ssize_t i
    if reduced:
        direction, face, inward, tolerance = faces
    with nogil:
        for i in range(z.shape[0]):
            if reduced:
                if i == 0 or memcmp(&direction[i, 0], &direction[i - 1, 0], solver.dim * sizeof(double)):
                    solver.leave_behind(&direction[i, 0], tolerance)
                solver.carry(&z[i, 0], &thresholds[i, 0], &inward[0])
                pinned = &face[i, 0, 0]
            solved[i] = solver.solve(&z[i, 0], &thresholds[i, 0], &objective[i, 0], pinned)
    return np.asarray(solved).view(bool)


def project(const double[:, ::1] rows, const double[:, ::1] w, double tolerance):
    """Project each w on the cone ``rows @ d <= 0``, whose rows have length 1.

    Returns the projectors on the spans of the faces that hold the projections, and which of them are certified.
    A row whose multiplier is under `tolerance` times the length of w leaves the face in doubt.
    """
    cdef Py_ssize_t i, j, k, dim = w.shape[1]
    cdef Quadratic model = Quadratic(dim, len(rows))
    cdef double[:, :, ::1] face = np.zeros((len(w), dim, dim))
    cdef unsigned char[::1] solved = np.zeros(len(w), np.uint8)
    model.normals[:], model.size = rows, len(rows)
    with nogil:
        for i in range(w.shape[0]):
            model.count = 0
            model.set_round_metric(1)
            solved[i] = model.solve(&w[i, 0])
            for j in range(model.count):
                if not min(model.multipliers[j] / sqrt(square(&w[i, 0], dim)), fabs(model.triangle[j, j])) > tolerance:
                    solved[i] = False
            for j in range(model.count, dim):
                for k in range(dim):
                    add_scaled(&face[i, k, 0], model.axes[j, k], &model.axes[j, 0], dim)
    return np.asarray(face), np.asarray(solved).view(bool)


def scores(design, const double[:, ::1] z, const double[:, ::1] direction):
    """Return the gradient of the log partial likelihood at each z, in the limit along its direction."""
    cdef RiskTotals sums = RiskTotals(design)
    cdef double[:, ::1] slope = np.empty((len(z), sums.dim))
    cdef bint infinite, reduced = False
    cdef Py_ssize_t i
    with nogil:
        for i in range(z.shape[0]):
            infinite = square(&direction[i, 0], sums.dim) > 0
            if infinite or reduced:
                sums.reduce_along(&direction[i, 0])
            reduced = infinite
            sums.evaluate(&z[i, 0])
            sums.slope(&slope[i, 0])
    return -np.asarray(slope)


def expand(design, const double[::1] z, const double[::1] weights):
    """Return each f_k and its gradient at z, and sum_k weights_k H_k."""
    cdef RiskTotals sums = RiskTotals(design)
    cdef Py_ssize_t k
    cdef Py_ssize_t[::1] events = np.arange(sums.n_events, dtype=np.intp)
    cdef double[::1] values = np.empty(padded(sums.n_events))
    cdef double[:, ::1] gradients = np.empty((sums.n_events, sums.dim)), hessian = np.empty((sums.dim, sums.dim))
    with nogil:
        sums.evaluate(&z[0])
        sums.values(&z[0], &values[0])
        for k in range(sums.n_events):
            sums.choose(k)
        sums.differentiate()
        for k in range(sums.n_events):
            sums.gradient(k, &gradients[k, 0])
        sums.curvature(&events[0], &weights[0], sums.n_events, NULL, sums.dim, &hessian[0, 0])
    return np.asarray(values)[: sums.n_events], np.asarray(gradients), np.asarray(hessian) + np.tril(hessian, -1).T
