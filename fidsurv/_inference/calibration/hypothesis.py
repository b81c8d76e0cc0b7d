"""Linear hypotheses in coordinates that no choice of coding or units can change, but for a rotation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from fidsurv._geometry.cones import nonnegative_fit
from fidsurv._types import Array

# What cancellation can leave of a sum that should be 0, as a share of its terms.
_ROUNDING = 1e-10
# Hypotheses that differ by less than this are one, and aliasing is known to no better (in single precision, 1e-7).
_SAME, _SAME_ALIAS = 1e-9, 1e-6
# A point this far beyond a constraint, in standard errors, is on it. It lets a hypothesis sit exactly on a bound.
_ON_BOUNDARY = 1e-9
# The least-distance program divides by a residual. Below this, the answer keeps too few digits to be feasible.
_WELL_POSED = 1e-6


class Hypothesis(NamedTuple):
    """Orthonormal `axes`, whose last columns are tested against `target`; not `possible` if equalities deny it."""

    axes: Array
    target: Array
    possible: bool

    @property
    def n_free(self) -> int:
        """Number of coordinates that it leaves free."""
        return len(self.axes) - len(self.target)


def _check_consistent(rows: Array, values: Array) -> None:
    size = np.abs(rows).max(axis=0, initial=0)
    rows = rows / np.where(size > 0, size, 1)
    norm = np.linalg.norm(rows, axis=1)
    rows, values = rows / np.where(norm > 0, norm, 1)[:, None], values / np.where(norm > 0, norm, 1)
    solved = rows @ np.linalg.lstsq(rows, values, rcond=_SAME)[0]
    if not np.allclose(solved, values, rtol=0, atol=_SAME_ALIAS * np.abs(values).max(initial=0)):
        raise ValueError("The hypotheses contradict each other. Remove one.")


def testable_part(rows: Array, values: Array, null_space: Array) -> tuple[Array, Array]:
    """Return the combinations of ``rows @ b = values`` that have no part in the null space, by elimination.

    To hold the aliased coefficients at 0 would not do: which ones they are depends on the coding.
    """
    _check_consistent(rows, values)
    table = np.column_stack([rows, values])
    for direction in null_space.T:
        parts, sizes = table[:, :-1] @ direction, np.abs(table[:, :-1]) @ np.abs(direction)
        parts[np.abs(parts) <= _SAME_ALIAS * sizes] = 0
        if parts.any():
            pivot = np.argmax(np.abs(parts) / np.where(sizes > 0, sizes, 1))
            taken = np.outer(parts / parts[pivot], table[pivot])
            table = np.where(np.abs(table - taken) > _SAME * np.abs(taken), table - taken, 0)
            table = table[table[:, :-1].any(axis=1)]
    return table[:, :-1], table[:, -1]


def in_coordinates(rows: Array, values: Array, origin: Array, transform: Array) -> Hypothesis:
    """Express ``rows @ b = values`` in the z of ``b = origin + transform @ z``, without its repeats."""
    slopes, gaps = rows @ transform, values - rows @ origin
    length, size = np.linalg.norm(slopes, axis=1), np.abs(rows) @ np.linalg.norm(transform, axis=1)
    fixed = length <= _ROUNDING * size
    possible = (np.abs(gaps) <= _SAME * (size + np.abs(rows) @ np.abs(origin)))[fixed].all()
    if fixed.all():
        return Hypothesis(np.eye(transform.shape[1]), np.empty(0), bool(possible))
    slopes, gaps = slopes[~fixed] / length[~fixed, None], gaps[~fixed] / length[~fixed]
    left, singular, axes = np.linalg.svd(slopes)
    rank = np.count_nonzero(singular > _SAME)
    target = gaps @ left[:, :rank] / singular[:rank]
    possible &= np.allclose(slopes @ (target @ axes[:rank]), gaps, rtol=_SAME_ALIAS, atol=_SAME_ALIAS)
    return Hypothesis(np.vstack([axes[rank:], axes[:rank]]).T, target, bool(possible))


def nearest_allowed(point: Array, n_free: int, linear_rows: Array, bounds: Array) -> Array | None:
    """Move the first `n_free` coordinates as little as will meet the constraints; None if nothing will.

    This is Lawson and Hanson's (1974) least-distance program. Where that is ill-posed, any feasible point serves.
    """
    excess = linear_rows @ point - bounds - _ON_BOUNDARY
    if not (excess > 0).any():
        return point
    rows, target = np.column_stack([-linear_rows[:, :n_free], excess / excess.max()]), np.eye(n_free + 1)[-1]
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
    residual = nonnegative_fit(rows, target) @ rows - target
    if -residual[-1] > _WELL_POSED:
        move = -residual[:-1] / residual[-1] * excess.max()
    elif n_free and (lp := linprog(np.zeros(n_free), linear_rows[:, :n_free], -excess, bounds=(None, None))).success:
        move = lp.x
    else:
        return None
    return point + np.append(move, np.zeros(len(point) - n_free))
