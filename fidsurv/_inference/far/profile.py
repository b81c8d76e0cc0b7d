"""Follow the profile likelihood of a contrast outward."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fidsurv._geometry.region import Region
from fidsurv._types import Array

# From a tail of 5%, this fall in log L passes 1e-16 with room for the other factors.
_DEPTH = 42.0
# The p-value at 0 is followed further, up to the end of floating point, and a little past so as not to lie at the edge.
_DEEPEST, _PAST_NULL = 700.0, 4.0
# Each step aims at this fall, plus a share of the fall so far: some eight points, which a cubic joins to within 2%.
_FIRST_FALL, _FALL_GROWTH, _LARGEST_FALL = 1.2, 0.45, 60.0
# A weak barrier keeps the path off the walls, at about this cost in log L for each that it touches.
BARRIER = 0.02
# A point this close to the top in log L is as good as the top, once the rest is added by Newton's formula.
_CLOSE = 0.005
# A smooth path needs under half of these. One that is squeezed between walls ends early.
_MOST_POINTS, _MOST_TRIALS = 60, 30


class Point(NamedTuple):
    """The likelihood near coordinates z. The first is the contrast, and the others are the nuisance.

    Attributes
    ----------
    loss, slope
        -log L with the barrier, and its slope, once `step` has taken the nuisance to its best.
    tangent, bend
        The path's direction, and the second derivative of the loss along it.
    """

    z: Array
    value: float
    step: Array
    loss: float
    slope: float
    tangent: Array
    bend: float
    gradients: Array
    information: Array


def _point(region: Region, axes: Array, z: Array) -> Point | None:
    """Expand at ``axes @ z``, or return None outside the walls."""
    walls = region.walls @ axes
    room = region.bounds - walls @ z
    if not (room > 0).all():
        return None
    values, gradients, curvature = region.events.expand((axes @ z)[None], region.escape)
    gradients, pull = gradients[0] @ axes, walls / room[:, None]
    information = axes.T @ curvature(np.ones_like(values))[0] @ axes
    # The ridge is rounding's size, in coordinates where the information at 0 is 1.
    information += 1e-12 * np.eye(len(z))
    score, hessian = gradients.sum(axis=0) + BARRIER * pull.sum(axis=0), information + BARRIER * pull.T @ pull
    step, tangent = -np.linalg.solve(hessian[1:, 1:], np.column_stack([score[1:], hessian[1:, 0]])).T
    step, tangent = np.append(0, step), np.append(1, tangent)
    value = float(values.sum() - BARRIER * np.log(room).sum())
    profile = value + score @ step / 2, score @ tangent, tangent, max(hessian[0] @ tangent, 0)
    return Point(z, value, step, *profile, gradients, information)


def _settle(region: Region, axes: Array, point: Point | None) -> Point | None:
    """Move the nuisance to its best by Newton's method. Return None if that fails."""
    share = 1.0
    for _ in range(_MOST_TRIALS):
        if point is None or point.value - point.loss < _CLOSE:
            return point
        trial = _point(region, axes, point.z + share * point.step)
        better = trial is not None and trial.value < point.value
        point, share = (trial, min(1, 4 * share)) if better else (point, share / 4)
    return None


def _spent(path: list[Point], null: float) -> bool:
    """Tell whether a path is deep enough, and either safely past `null` or too deep for that to give a number."""
    depth = path[-1].loss - path[0].loss
    past = next((point.loss for point in path if point.z[0] >= null), np.inf)
    return depth > _DEEPEST or (depth > _DEPTH and path[-1].loss > past + _PAST_NULL)


def follow(region: Region, axes: Array, start: Array, null: float, end: float) -> list[Point]:
    """Return points of the profile from `start` on, past `null` if that is in reach, but no further than `end`."""
    first = _settle(region, axes, _point(region, axes, start))
    path = [] if first is None else [first]
    while 0 < len(path) < _MOST_POINTS and path[-1].z[0] < end and not _spent(path, null):
        last = path[-1]
        fall = min(_FIRST_FALL + _FALL_GROWTH * max(last.loss - path[0].loss, 0), _LARGEST_FALL)
        slope = max(last.slope, 0)
        stride = 2 * fall / (slope + np.sqrt(slope**2 + 2 * fall * last.bend) + 1e-9)
        for _ in range(_MOST_TRIALS):
            z = last.z + min(stride, end - last.z[0]) * last.tangent
            z[0] = min(last.z[0] + stride, end)
            point = _point(region, axes, z)
            if point is not None and point.value < last.value + 2 * fall and (point := _settle(region, axes, point)):
                path.append(point)
                break
            stride = min(stride, end - last.z[0]) / 2
        else:
            break
    return path
