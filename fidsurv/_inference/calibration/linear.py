"""The likelihood-ratio test under linear risks, whose draws give a test that changes with the coding."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from fidsurv._geometry.coordinates import Coordinates, LinearConstraints, choose_coordinates
from fidsurv._inference.calibration.hypothesis import in_coordinates
from fidsurv._inference.calibration.joint import JointTest, settled
from fidsurv._inference.confidence import never_zero
from fidsurv._inference.problem import FiducialProblem
from fidsurv._spaces.linear import LinearSpace
from fidsurv._types import Array


def linear_ratio_test(problem: FiducialProblem, rows: Array, values: Array) -> JointTest:
    """Test ``rows @ b = values``, which must be a `testable_part`, against the chi-square."""
    free = problem.coordinates
    hypothesis = in_coordinates(rows, values, problem.parameters.origin, problem.parameters.transform)
    df = len(hypothesis.target)
    if not (hypothesis.possible and df):
        return settled(hypothesis.possible, df)
    tested = hypothesis.axes[:, -df:].T
    linear_rows = np.vstack([free.linear_rows, tested, -tested])
    bounds = np.concatenate([free.bounds, hypothesis.target, -hypothesis.target])
    try:
        held = choose_coordinates(np.eye(free.dim), LinearConstraints(linear_rows, bounds, ("",) * len(bounds)), True)
        origin, transform = free.coefficients(held.origin), free.transform @ held.transform
        null = LinearSpace(problem.risk, Coordinates(origin, transform, held.linear_rows, held.bounds, held.inside))
    except ValueError:  # No coefficients meet the hypothesis and the constraints with every risk positive.
        return settled(False, df)
    statistic = max(2 * (LinearSpace(problem.risk, free).max_log_likelihood() - null.max_log_likelihood()), 0.0)
    if np.isinf(statistic):  # The hypothesis gives no risk to a row that fails.
        return settled(False, df)
    return JointTest(statistic, df, never_zero(chdtrc(df, statistic)), "likelihood ratio, chi-square")
