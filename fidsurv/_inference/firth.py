"""Firth's (1993) estimate, which maximises log L + log det I / 2 (for Cox's model, Heinze and Schemper, 2001)."""

from __future__ import annotations

import numpy as np

from fidsurv._exceptions import SolverError
from fidsurv._geometry.events import CoxEvents
from fidsurv._geometry.totals import UNDERFLOW
from fidsurv._inference.profile.likelihood import CoxLikelihood
from fidsurv._types import Array

# The squared distance to the maximum, in standard errors: six digits of the estimate.
_CONVERGED = 1e-12
# No step changes a log ratio of two risks by more than this, plus the largest so far.
_MAX_RANGE = 5.0
# A central difference over this change in the log risks keeps eight digits.
_DIFFERENCE = 1e-4
_MAX_STEPS, _MAX_HALVINGS = 300, 40


def _penalty_slope_by_sums(likelihood: CoxLikelihood, z: Array, inverse: Array) -> Array | None:
    """Return the gradient of log det I: over the risk sets, the sum of E[(x - m) (x - m)' I^-1 (x - m)].

    Return None where a risk total is no plain sum, or underflows.
    """
    events = likelihood.events
    if not isinstance(events, CoxEvents) or events.risk.basis is not None:
        return None
    risk = events.risk
    x = risk.x @ events.transform
    eta = x @ z + risk.x @ events.origin + risk.offset
    risks = np.exp(eta - eta.max())
    solved = x @ inverse
    square = (solved * x).sum(axis=1)
    totals = risk.sums.total(risks * np.vstack([np.ones(len(x)), square, x.T]))
    if not totals[0].min() > UNDERFLOW:
        return None
    mean_square, mean = totals[1] / totals[0], totals[2:] / totals[0]
    weight = (np.bincount(risk.group, likelihood.event_weight) / np.bincount(risk.term_group))[risk.term_group]
    by_row = risks * risk.sums.spread(np.vstack([weight, weight * mean]) / totals[0])
    of_rows = (square * by_row[0] - 2 * (solved * by_row[1:].T).sum(axis=1)) @ x
    return of_rows + mean @ (weight * (2 * (mean * (inverse @ mean)).sum(axis=0) - mean_square))


def _penalty_slope_by_differences(likelihood: CoxLikelihood, z: Array, root: Array) -> Array:
    """Return the same as the sum of dI/dt e over the columns e of a square root of I^-1, moving along each e."""
    slope = np.zeros(len(z))
    for axis, length in zip(root.T, _DIFFERENCE / likelihood.predictor_range(root.T), strict=True):
        ahead, behind = likelihood.at(z + np.outer([length, -length], axis)).information
        slope += (ahead - behind) @ axis / (2 * length)
    return slope


def _penalised(likelihood: CoxLikelihood, z: Array) -> tuple[float, Array, Array]:
    """Return the penalised loss, the gradient of the plain one, and a square root of I^-1."""
    at = likelihood.at(z[None])
    try:
        factor = np.linalg.cholesky(at.information[0])
    except np.linalg.LinAlgError:
        return np.inf, z, at.information[0]
    return float(at.loss[0] - np.log(np.diag(factor)).sum()), at.gradient[0], np.linalg.inv(factor).T


def firth_point(likelihood: CoxLikelihood, start: Array) -> tuple[Array, Array]:
    """Return the estimate in the likelihood's coordinates, and the inverse of the information there.

    The Hessian is I, plus a correction for the penalty that is learnt from the last step (one update of BFGS).
    """
    z = start
    loss, gradient, root = _penalised(likelihood, z)
    last: tuple[Array, Array] | None = None
    for _ in range(_MAX_STEPS if np.isfinite(loss) else 0):
        covariance = root @ root.T
        penalty = _penalty_slope_by_sums(likelihood, z, covariance)
        slope = gradient - (_penalty_slope_by_differences(likelihood, z, root) if penalty is None else penalty) / 2
        if slope @ covariance @ slope < _CONVERGED:
            return z, covariance
        inverse = covariance
        if last is not None and (agreement := (z - last[0]) @ (slope - last[1])) > 0:
            moved = z - last[0]
            projector = np.eye(len(z)) - np.outer(moved, slope - last[1]) / agreement
            inverse = projector @ covariance @ projector.T + np.outer(moved, moved) / agreement
        step, last = -inverse @ slope, (z, slope)
        reached, wanted = likelihood.predictor_range(np.array([z - start, step]))
        step *= min(1, (_MAX_RANGE + reached) / wanted)
        for _ in range(_MAX_HALVINGS):
            trial = _penalised(likelihood, z + step)
            if trial[0] <= loss + 1e-13 * abs(loss):
                break
            step /= 2
        else:
            return z, covariance
        z = z + step
        loss, gradient, root = trial
    raise SolverError("Firth's estimate could not be found. Check the covariates and the offset for extreme values.")
