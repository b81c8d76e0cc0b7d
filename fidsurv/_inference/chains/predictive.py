"""The point whose chances of who fails at each event are closest, in Kullback-Leibler terms, to their fiducial mean.

It maximises log L(b) - s'b under the constraints, where s is the mean score over all draws, infinite ones included.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from fidsurv._geometry.coordinates import left_inverse
from fidsurv._geometry.events import CoxEvents, Events
from fidsurv._geometry.likelihood import maximise
from fidsurv._geometry.region import Region
from fidsurv._inference.chains.distribution import mean_covariance
from fidsurv._inference.draws import Draws
from fidsurv._inference.fit import SamplingReport
from fidsurv._inference.problem import FiducialProblem
from fidsurv._kernel import compiled
from fidsurv._solvers.driver import chunks
from fidsurv._types import Array

# Draws times numbers held per draw: a small part of a fit. Larger data have scores that are nearly linear.
_BUDGET, _MIN_SCORED = 4_000_000, 400
# The last barrier leaves the point nearer to an active constraint than the solvers leave the draws.
_BARRIERS, _ON_BOUNDARY = (1e-2, 1e-5, 1e-8, 1e-11), 1e-6
# The information at 0 is the identity. Where it has sunk to rounding, Newton's method has diverged.
_FLAT = 1e-12


def scores(events: Events, z: Array, recession: Array) -> Array:
    """Return the score at each draw, in the limit where it has a recession direction."""
    score, infinite = np.empty_like(z), np.asarray(recession.any(axis=1))
    for group in (np.flatnonzero(~infinite), np.flatnonzero(infinite)):
        for part in (group[chunk] for chunk in chunks(len(group), events.cost, 2048)):
            score[part] = -events.expand(z[part], recession[part] if infinite[part[0]] else None).gradient.sum(axis=1)
    return score


def _mean_score(events: Events, z: Array, recession: Array, report: SamplingReport) -> tuple[Array, Array]:
    """Return the mean score and its Monte Carlo covariance.

    Where scoring every draw is too costly, a regression on some of them predicts the rest, without bias.
    """
    score = compiled.scores if report.kernel == "compiled" and isinstance(events, CoxEvents) else scores
    n_chains = report.n_chains
    step = len(z) // max(_BUDGET // events.cost, _MIN_SCORED, 40 * events.dim)
    if step < 2:
        scored = score(events, z, recession)
        return scored.mean(axis=0), mean_covariance(scored, n_chains)
    some = np.flatnonzero(np.arange(len(z)) // n_chains % step == 0)
    scored, features = score(events, z[some], recession[some]), np.column_stack([np.ones(len(z)), z, recession])
    fitted = features @ np.linalg.lstsq(features[some], scored, rcond=1e-10)[0]
    rest = mean_covariance(scored - fitted[some], n_chains)
    return fitted.mean(axis=0), mean_covariance(fitted, n_chains) + rest


def predictive_point(problem: FiducialProblem, draws: Draws, report: SamplingReport) -> tuple[Array, Array] | None:
    """Return the point and its Monte Carlo covariance, or None if it is infinite: all draws diverge the same way."""
    coordinates = problem.coordinates
    events = problem.model.events(problem.risk, coordinates.origin, coordinates.transform)
    z = (draws.finite[:, problem.kept] - coordinates.origin) @ left_inverse(coordinates.transform).T
    score, covariance = _mean_score(events, z, draws.recession[:, problem.kept], report)
    region, point = Region(events, coordinates.linear_rows, coordinates.bounds), coordinates.inside
    for barrier in _BARRIERS if len(region.linear_rows) else (0.0,):
        point = maximise(region, point, barrier, score)[0]
    binding = region.linear_rows[region.bounds - region.linear_rows @ point < _ON_BOUNDARY]
    free = linalg.null_space(binding) if len(binding) else np.eye(len(point))
    information = free.T @ problem.model.information(events, point, np.ones(len(point))) @ free
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min(initial=1) < _FLAT:
        return None
    response = draws.transform @ free @ np.linalg.solve(information, free.T)
    return draws.origin + draws.transform @ point, response @ covariance @ response.T
