from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from fidsurv._solvers.driver import Solver
from fidsurv._solvers.problems import LinearProblems
from fidsurv._solvers.simplex import dual_simplex


def programs(dim, size, whole=False, count=30):
    """Return feasible programs from infeasible starts. Whole numbers give degenerate corners and tied optima."""
    rng = np.random.default_rng(dim)
    rows, bounds, w = (rng.normal(size=(count, *shape)) for shape in [(size, dim), (size,), (dim,)])
    if whole:
        rows, bounds, w = np.sign(rows) * (abs(rows) > 0.5), bounds.round(), np.eye(dim)[rng.integers(dim, size=count)]
    length = np.maximum(np.linalg.norm(rows, axis=2), 1e-300)
    return LinearProblems(rows / length[:, :, None], np.abs(bounds), w, 5 * rng.normal(size=w.shape))


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("dim,size", [(1, 2), (2, 5), (5, 12), (10, 22)])
def test_it_solves_the_bounded_programs_and_only_those(dim, size, whole):
    batch = programs(dim, size, whole)
    parts = zip(batch.objective, batch.rows, batch.bounds, strict=True)
    peers = [linprog(-w, rows, bounds, bounds=(None, None)) for w, rows, bounds in parts]
    answer, bounded = dual_simplex(batch), np.array([peer.status == 0 for peer in peers])
    # Where the optimum is a whole ray, its far end is left to the next method.
    assert_array_equal(answer.solved, bounded & (answer.solved if whole else True))
    assert 0 < answer.solved.sum() <= bounded.sum() < len(peers)
    with Solver(scs_first=False) as solver:
        best = (solver.solve(batch.take(np.flatnonzero(bounded))).z * batch.objective[bounded]).sum(axis=1)
    assert_allclose(best, [-peer.fun for peer in peers if peer.status == 0], atol=1e-6)


def test_pinned_directions_stay_where_they_start():
    flat, axes = programs(2, 40), np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    pinned = np.tile(axes[2:].T @ axes[2:], (30, 1, 1))
    start = flat.start @ axes[:2] + axes[3]
    answer = dual_simplex(LinearProblems(flat.rows @ axes[:2], flat.bounds, flat.objective @ axes[:2], start, pinned))
    assert answer.solved.all()
    assert_allclose(answer.z, dual_simplex(flat).z @ axes[:2] + axes[3], atol=1e-9)


def test_the_first_corner_is_no_hidden_bound():
    near = programs(2, 40, count=3)
    far = replace(near, bounds=near.bounds + near.rows @ [3e6, 0])
    answer = dual_simplex(far)
    assert not answer.solved.any()
    assert_allclose(
        dual_simplex(replace(far, start=near.start + [3e6, 0])).z, dual_simplex(near).z + [3e6, 0], atol=1e-7
    )
