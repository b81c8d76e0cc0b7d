"""A joint test that needs only the draws: for other links and constraints, and for results without their rows."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, ndtri

from fidsurv._geometry.coordinates import left_inverse
from fidsurv._inference.calibration.hypothesis import in_coordinates
from fidsurv._inference.calibration.joint import JointTest, settled
from fidsurv._inference.confidence import never_zero
from fidsurv._inference.draws import Draws
from fidsurv._types import Array

# In the sampler's coordinates, where recession directions have length 1, the solvers leave less than these of a true 0.
_NO_SLOPE, _NO_GAP = 1e-8, 1e-6
# A tail is counted if it holds this many draws, or this share of them. A thinner one is carried on as a normal tail.
_MIN_COUNT, _MIN_SHARE = 20, 0.05
# The inner quantile that gives that normal tail its spread: one standard deviation out.
_INNER_SHARE = 0.16
# Blocks of successive draws for the jackknife, which gives an error that allows for their dependence.
_N_BLOCKS = 10


def _score(gaps: Array, recessions: Array) -> float:
    """Return the normal score of the null value along the direction that best separates it from the draws."""
    infinite = np.linalg.norm(recessions, axis=1) > _NO_SLOPE
    points = np.where(infinite[:, None], recessions, gaps)
    length = np.linalg.norm(points, axis=1, keepdims=True)
    units = np.divide(points, length, out=np.zeros_like(points), where=infinite[:, None] | (length > _NO_GAP))
    # Fisher's (1936) discriminant, but of unit vectors, which infinite draws have too and heavy tails cannot sway.
    direction = np.linalg.lstsq(units, np.ones(len(units)), rcond=_NO_GAP)[0]
    direction /= np.linalg.norm(direction) or 1
    slope = recessions @ direction
    along = np.sort(np.where(np.abs(slope) > _NO_SLOPE, np.copysign(np.inf, slope), gaps @ direction))
    size, count = len(along) + 1, np.count_nonzero(along <= _NO_GAP)
    outer, inner = min(_MIN_COUNT, int(_MIN_SHARE * size)), int(_INNER_SHARE * size)
    counted, at_outer, at_inner = -ndtri((np.array([count, outer, inner]) + 1) / (size + 1))
    if count >= outer or not along[outer] < along[inner] < np.inf:
        return max(float(counted), 0.0)
    return float(at_outer + along[outer] * (at_outer - at_inner) / (along[inner] - along[outer]))


def scheffe_test(draws: Draws, rows: Array, values: Array) -> JointTest:
    """Refer the squared normal score of the most extreme contrast to a chi-square, as Scheffé (1953) does.

    For normal draws this is Wald's test. The hypothesis must be a `testable_part`.
    """
    hypothesis = in_coordinates(rows, values, draws.origin, draws.transform)
    df = len(hypothesis.target)
    if not (hypothesis.possible and df):
        return settled(hypothesis.possible, df)
    to_tested = left_inverse(draws.transform).T @ hypothesis.axes[:, -df:]
    gaps, recessions = (draws.finite - draws.origin) @ to_tested - hypothesis.target, draws.recession @ to_tested
    block = np.arange(len(gaps)) * _N_BLOCKS // len(gaps)
    statistic = _score(gaps, recessions) ** 2
    left_out = chdtrc(df, [_score(gaps[block != i], recessions[block != i]) ** 2 for i in range(_N_BLOCKS)])
    p = never_zero(chdtrc(df, statistic), left_out.std() * np.sqrt(_N_BLOCKS - 1))
    return JointTest(statistic, df, p, "Scheffé's test on the draws")
