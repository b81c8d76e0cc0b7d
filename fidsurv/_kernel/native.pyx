# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True
"""The compiled kernel. Each function takes flat arrays, makes its own workspace, and works without the GIL."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, copysign, exp, fabs, isfinite, log, log1p, sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memchr, memcmp, memset

import numpy as np

from fidsurv._kernel.layout import aligned

include "vectors.pxi"
include "random.pxi"
include "sums.pxi"
include "quadratic.pxi"
include "solve.pxi"
include "chain.pxi"
include "newton.pxi"
include "lanes.pxi"
include "interior.pxi"
include "problems.pxi"

lanes_pay = LANES_PAY


def advance(design, proposal, pace, generator, thresholds, z, double[:, ::1] kept_z, double[:, ::1] kept_e, rescue):
    """Run one chain from (thresholds, z), which change in place, until `kept_z` is full.

    `kept_e` gets the thresholds of every kept state or, if it is shorter, of each round's last. `rescue` maps the
    (thresholds, z, w) of a solve that was not certified to its point, its active constraints in order, and their
    forces. Returns the numbers of solves certified, and of full moves tried and accepted.
    """
    cdef Chain chain = Chain(design, proposal, generator, thresholds, z)
    cdef Py_ssize_t solve, keep, solves, keeps, moves, kept = 0, every = len(kept_z) // len(kept_e)
    solves, keeps, moves = pace
    with nogil:
        while kept < kept_z.shape[0]:
            for solve in range(solves):
                if not chain.solve():
                    with gil:
                        point, active, forces = rescue(thresholds, z, np.array(chain.w))
                        chain.adopt(point, active, forces)
                chain.prepare_moves()
                if solve < solves - 1:
                    chain.walk(keeps * moves)
                    chain.rebuild()
            for keep in range(keeps):
                chain.walk(moves)
                copy(&kept_z[kept, 0], &chain.z[0], chain.dim)
                if (keep + 1) % every == 0:
                    chain.rebuild()
                    copy(&kept_e[kept // every, 0], &chain.thresholds[0], chain.n_events)
                kept += 1
    return chain.solved, chain.tried, chain.accepted


def maximise(design, thresholds, z, objective, faces, bint in_lanes, bint one_by_one=True):
    """Solve some `Problems` in lanes, and then what is left one by one. Return which are certified."""
    cdef Problems problems = Problems(design, thresholds, z, objective, faces)
    cdef Interior batch
    if in_lanes:
        batch = Interior(problems.solver)
        with nogil:
            problems.solve_in_lanes(batch)
    if one_by_one:
        with nogil:
            problems.solve_each()
    return np.asarray(problems.solved).view(bool)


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


def summit(design, double[::1] z, double barrier, tilt, int most_steps, tuning):
    """Move z, in place, to the top of the likelihood. Return the lower triangle of the curvature there."""
    cdef Newton newton = Newton(design, z, barrier, tilt, tuning)
    cdef bint going
    for _ in range(most_steps):
        with nogil:
            going = newton.advance()
        PyErr_CheckSignals()
        if not going:
            break
    return np.asarray(newton.bend)


def scores(design, const double[:, ::1] z, const double[:, ::1] direction):
    """Return the gradient of the log partial likelihood at each z, in the limit along its direction."""
    cdef RiskSums sums = RiskSums(design)
    cdef double[:, ::1] slope = np.empty((len(z), sums.dim))
    cdef bint escapes, reduced = False
    cdef Py_ssize_t i
    with nogil:
        for i in range(z.shape[0]):
            escapes = square(&direction[i, 0], sums.dim) > 0
            if escapes or reduced:
                sums.escape(&direction[i, 0])
            reduced = escapes
            sums.evaluate(&z[i, 0])
            sums.slope(&slope[i, 0])
    return -np.asarray(slope)


def expand(design, const double[::1] z, const double[::1] weights):
    """Return each f_k and its gradient at z, and sum_k weights_k H_k."""
    cdef RiskSums sums = RiskSums(design)
    cdef Py_ssize_t k
    cdef Py_ssize_t[::1] events = np.arange(sums.n_events, dtype=np.intp)
    cdef double[::1] values = np.empty(padded(sums.n_events))
    cdef double[:, ::1] gradients = np.empty((sums.n_events, sums.dim)), bend = np.empty((sums.dim, sums.dim))
    with nogil:
        sums.evaluate(&z[0])
        sums.values(&z[0], &values[0])
        for k in range(sums.n_events):
            sums.choose(k)
        sums.differentiate()
        for k in range(sums.n_events):
            sums.gradient(k, &gradients[k, 0])
        sums.curvature(&events[0], &weights[0], sums.n_events, NULL, sums.dim, &bend[0, 0])
    return np.asarray(values)[: sums.n_events], np.asarray(gradients), np.asarray(bend) + np.tril(bend, -1).T
