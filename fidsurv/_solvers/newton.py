"""The fast path: interior-point Newton methods on a whole batch, in the few unknowns z alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fidsurv._geometry.events import Expansion, outer_sum
from fidsurv._solvers.problems import Problems, Solution
from fidsurv._types import Array, Mask

# The KKT residuals that certify an answer: far below Monte Carlo error, and well above the rounding of a log-sum.
FEASIBILITY, STATIONARITY, COMPLEMENTARITY = 1e-8, 1e-7, 1e-9
_ROUNDING, _MOST_EXCUSED = 1e-14, 1e-3  # Relative error of a sum of large terms, and the most imbalance it may excuse.
_LEAST_SLACK = 1e-11  # A slack is a difference of log-sums, and keeps about four digits at this size.
_MODEL_STEPS = 4  # Steps on tangent planes need no risk sums; after these, the planes are no longer close.
_OVERSHOOT, _CUT_BACK = 3.0, 0.4  # A log-sum is far from its tangent 3 units out; a step to there is cut to this share.
_COLD_SLACK = 1e-4, 0.5  # First slacks lie in this range: off the boundary, and within the Exp(1) slack of an event.
_WARM_SLACK = 1e-7, 0.1  # Those of a warm start match its infeasibility, within this range.
_WARM_GAP = 0.01  # A warm start's idle multipliers get this share of the largest gap, so that they can still grow.
_FIRST_REACH, _REACH_SHARE = 4, 0.1  # Q is a few standard errors wide, and wider in proportion when it lies far out.
_GAP_PER_ERROR, _CENTRING = 0.3, (1e-4, 0.5)  # A step keeps a share of the gap in this range, more if forces are off.
_TO_BOUNDARY = 0.9, 0.9999  # The share of the way to a zero slack that a step may go, rising as the gap closes.


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[:, :, None])[:, :, 0]


def _combine(weights: Array, rows: Array) -> Array:
    return (weights[:, None, :] @ rows)[:, 0, :]


def _norms(gradient: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", gradient, gradient))


def _solve(matrix: Array, vector: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(matrix, vector[:, :, None])[:, :, 0], dtype=float)
    except np.linalg.LinAlgError:
        return _times(np.linalg.pinv(np.nan_to_num(matrix, posinf=0, neginf=0)), vector)


def _newton_matrix(problems: Problems, curvature: Array, gradient: Array, stiffness: Array, scale: Array) -> Array:
    matrix = curvature + outer_sum(gradient, stiffness) + _ROUNDING * scale[:, None, None] * np.eye(gradient.shape[2])
    return matrix if problems.pinned is None else matrix + problems.pinned * scale[:, None, None]


def _longest_step(relative_change: Array) -> Array:
    """Return how far positive values can go, up to a full step, before the first reaches 0."""
    return 1 / np.maximum(-relative_change.min(axis=1, keepdims=True), 1)


class _Iterate(NamedTuple):
    """The point, slacks and multipliers, and how far the next step may go."""

    z: Array
    slack: Array
    dual: Array
    reach: Array


def _where(chosen: Mask, first: _Iterate, second: _Iterate) -> _Iterate:
    return _Iterate(*(np.where(chosen[:, None], a, b) for a, b in zip(first, second, strict=True)))


def primal_dual(
    problems: Problems, warm: tuple[Array, Array] | None = None, iterations: int = 60, crowded: bool = False
) -> Solution:
    """Run Mehrotra's predictor-corrector method, from a (point, multipliers) pair if one is given.

    An answer counts as solved only on its KKT residuals. Finished problems leave the batch.
    `crowded` says that these constraints are the nearest of many.
    """
    z = problems.start if warm is None else warm[0]
    answer, index = Solution.unsolved(z, problems.size), np.arange(len(z))
    for iteration in range(iterations + 1):
        w = problems.objective
        value, gradient, curvature = problems.expand(z)
        length, steepness, distance = _norms(w)[:, None], _norms(gradient), _norms(z)
        if iteration == 0:
            now = _first_iterate(z, value, steepness / length, None if warm is None else warm[1])
            before, allowed = now, np.maximum(value.max(axis=1), _OVERSHOOT)
            if warm is None and crowded and problems.pinned is None:
                now = _on_tangent_planes(problems, now, Expansion(value, gradient, curvature))
                z = now.z
                continue
        overshot = ~(value.max(axis=1) <= allowed)
        force = now.dual * steepness / length
        error = _norms(w - _combine(now.dual, gradient)) / length[:, 0]
        rounding = _ROUNDING * distance[:, None] * steepness.max(axis=1, keepdims=True)
        met = (value <= FEASIBILITY + rounding) & (np.minimum(force, 1) * (-value - rounding) <= COMPLEMENTARITY)
        solved = met.all(axis=1) & (error <= STATIONARITY + np.minimum(_ROUNDING * now.dual.max(axis=1), _MOST_EXCUSED))
        leaving = solved | ~(error + distance < 1 / _ROUNDING) | (iteration == iterations)
        if leaving.any():
            active = (force > -value) | (value > -FEASIBILITY)
            answer.put(index[leaving], Solution(z[leaving], now.dual[leaving], active[leaving], solved[leaving]))
            if leaving.all():
                break
        scale = (now.dual * steepness**2).sum(axis=1)
        matrix = _newton_matrix(problems, curvature(now.dual), gradient, now.dual / now.slack, scale)
        if leaving.any():
            stay = np.flatnonzero(~leaving)
            problems, index, now = problems.take(stay), index[stay], _Iterate(*(part[stay] for part in now))
            value, gradient, matrix, error = value[stay], gradient[stay], matrix[stay], error[stay]
            before, allowed, overshot = _Iterate(*(part[stay] for part in before)), allowed[stay], overshot[stay]
        after = _mehrotra_step(now, problems.objective, value, gradient, matrix, error)
        if overshot.any():
            # A step that breaks the constraints badly is cut back, and later ones may go no further.
            back = _Iterate(*(old + _CUT_BACK * (new - old) for old, new in zip(before, now, strict=True)))
            back = back._replace(reach=_norms(back.z - before.z)[:, None])
            now, after = _where(overshot, before, now), _where(overshot, back, after)
        before, now = now, after
        z = now.z
    return answer


def _first_iterate(z: Array, value: Array, steepness: Array, dual: Array | None) -> _Iterate:
    if dual is None:
        # The start lies on the boundary, so move the nearest constraints out to the distance of those just beyond.
        rank = min(2 * z.shape[1], value.shape[1] - 1)
        slack = np.maximum(np.abs(value), np.clip(np.partition(np.abs(value), rank)[:, rank : rank + 1], *_COLD_SLACK))
        dual = 1 / np.maximum(_norms(steepness / slack), 1e-12)[:, None] / slack
    else:
        floor = np.clip(value.max(axis=1, keepdims=True), *_WARM_SLACK)
        slack = np.maximum(np.abs(value), floor)
        least = _WARM_GAP * floor * dual.max(axis=1, keepdims=True) / np.maximum(slack, _WARM_GAP)
        dual = np.maximum(dual, least + np.finfo(float).tiny)
    return _Iterate(z, slack, dual, _FIRST_REACH + _REACH_SHARE * _norms(z)[:, None])


def _on_tangent_planes(problems: Problems, now: _Iterate, at_start: Expansion) -> _Iterate:
    """Take the first steps on the expansion at the start. Among many constraints Q is small, and that is close."""
    first, start, w, (value, gradient, curvature) = now, now.z, problems.objective, at_start
    bend, scale = curvature(now.dual), (now.dual * _norms(gradient) ** 2).sum(axis=1)
    for _ in range(_MODEL_STEPS):
        pull = w - _times(bend, now.z - start)
        error = _norms(pull - _combine(now.dual, gradient)) / _norms(w)
        matrix = _newton_matrix(problems, bend, gradient, now.dual / now.slack, scale)
        now = _mehrotra_step(now, pull, value + _times(gradient, now.z - start), gradient, matrix, error)
    return _where(_norms(now.z - start) ** 2 <= 4 * start.shape[1], now, first)


def _mehrotra_step(now: _Iterate, w: Array, value: Array, gradient: Array, matrix: Array, error: Array) -> _Iterate:
    z, slack, dual, reach = now
    gap, stiffness, mismatch = (dual * slack).mean(axis=1, keepdims=True), dual / slack, value + slack

    def direction(target: Array | float) -> tuple[Array, Array, Array]:
        pull = target / slack + stiffness * mismatch
        change = _times(gradient, dz := _solve(matrix, w - _combine(pull, gradient)))
        return dz, -mismatch - change, pull + stiffness * change - dual

    _, ds, dl = direction(0.0)
    step = _longest_step(np.minimum(ds / slack, dl / dual))
    shrink = ((slack + step * ds) * (dual + step * dl)).mean(axis=1, keepdims=True) / gap
    # The gap must not close before the forces balance, nor a slack sink into rounding.
    # A slack at that floor may have a huge multiplier, and must not hold the others' gap open.
    spare = (dual * np.maximum(slack - 2 * _LEAST_SLACK, 0)).mean(axis=1, keepdims=True)
    kept = np.maximum(shrink**3, np.clip(_GAP_PER_ERROR * error[:, None], *_CENTRING))
    target = np.maximum(kept * spare, _LEAST_SLACK * dual)
    dz, ds, dl = direction(target - step * ds * dl)
    step = _longest_step(np.minimum(ds / slack, dl / dual) / np.clip(1 - shrink, *_TO_BOUNDARY))
    # From a flat stretch of a log-sum, a full Newton step overshoots by hundreds of units.
    step = np.minimum(step, reach / (length := _norms(dz)[:, None]))
    return _Iterate(z + step * dz, slack + step * ds, dual + step * dl, np.maximum(reach, 2 * step * length))


def barrier(problems: Problems) -> Solution:
    """Follow the central path with a line search. It is slower than `primal_dual`, but cannot overshoot."""
    z, w = problems.start.copy(), problems.objective
    # The start need not be strictly feasible, so begin in a wider set and narrow it along the path.
    margin = 2 * np.maximum(problems.residuals(z), 0) + 1e-5
    weight, reach, dual = _norms(w), np.full(len(z), 10.0), np.zeros((len(z), problems.size))
    index = np.arange(len(z))
    for _ in range(600):
        part, point, mu = problems.take(index), z[index], weight[index, None]
        value, gradient, curvature = part.expand(point)
        slack = margin[index] - value
        dual[index] = mu / slack
        scale = (mu / slack * _norms(gradient) ** 2).sum(axis=1) + 1e-12 * mu[:, 0]
        matrix = _newton_matrix(part, curvature(mu / slack), gradient, mu / slack**2, scale)
        slope = w[index] - _combine(mu / slack, gradient)
        step = _solve(matrix, slope)
        # Rounding can leave the curvature of a nearly linear constraint slightly negative.
        step *= np.sign((slope * step).sum(axis=1))[:, None]
        centred = (slope * step).sum(axis=1) < 1e-3 * mu[:, 0]
        step *= np.minimum(1, reach[index] / _norms(step))[:, None]
        for _ in range(50):
            after = margin[index] - part.residuals(point + step)
            gain = (w[index] * step).sum(axis=1) + mu[:, 0] * np.log(after / slack).sum(axis=1)
            good = (gain >= 0.05 * (slope * step).sum(axis=1)) & (after > 0.1 * slack).all(axis=1)
            if (good | centred).all():
                break
            step[~good] /= 2
        z[index[good]] += step[good]
        reach[index] = np.fmax(reach[index], 4 * _norms(step))
        arrived = centred | ~good
        weight[index[arrived]] /= 10
        room = np.where(good[:, None], after, slack)[arrived]
        margin[index[arrived]] = np.maximum(margin[index[arrived]] - 0.9 * room, 0)
        index = index[~arrived | (mu[:, 0] * _norms(gradient).max(axis=1) > 1e-7 * _norms(w[index]))]
        if not len(index):
            break
    return primal_dual(problems, (z, dual))
