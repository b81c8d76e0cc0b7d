"""The point estimates: each quantity's own median, or the one point that predicts as the draws do on average."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fidsurv._inference.confidence import Figure
from fidsurv._inference.fit import Estimator, FiducialLaw, FitOptions
from fidsurv._inference.predictive import predictive_point
from fidsurv._inference.problem import FiducialProblem
from fidsurv._types import Array

# Enough draws to place the likelihood of a typical one within a fraction of a unit.
_DRAWS_COMPARED = 64
# A log likelihood within 2 of the best is inside every coefficient's 95% profile interval.
_CLOSE_FIT = 2.0


@dataclass(frozen=True)
class MedianEstimator:
    """The paper's. `misfit` is how far its log likelihood lies below the best draws', if a typical draw fits better."""

    misfit: float = 0.0
    name = "median"
    description = "Each estimate is the median of that coefficient's finite values."

    @classmethod
    def made(cls, problem: FiducialProblem, law: FiducialLaw) -> MedianEstimator:
        """Compare the medians, which need be no point of the model, with some draws."""
        if law.parameters.dim < 2:
            return cls()
        point = np.array([law.median(row).value for row in np.eye(len(problem.names))])
        draws = law.draws
        usable = np.flatnonzero(problem.model.log_linear | ~draws.escape.any(axis=1))
        usable = usable[:: max(1, len(usable) // _DRAWS_COMPARED)]
        if np.isnan(point).any() or not len(usable):
            return cls()
        own = problem.log_likelihood(point)
        others = [problem.log_likelihood(draws.finite[i], draws.escape[i]) for i in usable]
        return cls(max(others) - own if own < min(float(np.median(others)), max(others) - _CLOSE_FIT) else 0.0)

    def of(self, law: FiducialLaw, contrast: Array) -> Figure:
        """Return the median."""
        return law.median(contrast)

    def errors(self, law: FiducialLaw) -> Array:
        """Return those that were found with the draws."""
        return law.diagnostics[:, 3]


@dataclass(frozen=True, eq=False)
class PredictiveEstimator:
    """One `point`, with its Monte Carlo `covariance`, so that estimates follow any change of coding."""

    point: Array
    covariance: Array
    name = "predictive"
    description = "The estimates are the coefficients whose predictions best match the fiducial average."
    misfit = 0.0

    def of(self, law: FiducialLaw, contrast: Array) -> Figure:
        """Return the contrast at the point."""
        value = law.parameters.snapped(np.array([[contrast @ self.point]]), contrast[None]).item()
        return Figure(value, float(np.sqrt(np.abs(contrast @ self.covariance @ contrast))))

    def errors(self, law: FiducialLaw) -> Array:
        """Return the roots of the variances."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))


def wants_predictive(problem: FiducialProblem, options: FitOptions) -> bool:
    """Apply `estimate="auto"`, and refuse "predictive" for a model that does not define it."""
    defined = problem.model.concave
    if options.estimate == "predictive" and not defined:
        raise ValueError(
            "estimate='predictive' needs the exponential link, and constraints that are linear. Use estimate='median'."
        )
    return defined and options.estimate != "median" and problem.parameters.dim > (options.estimate == "auto")


def make_estimator(problem: FiducialProblem, law: FiducialLaw, predictive: bool) -> Estimator:
    """Return the predictive estimator if it is wanted and these draws give a finite one, and else the medians."""
    found = predictive_point(problem, law.draws, law.report) if predictive else None
    return MedianEstimator.made(problem, law) if found is None else PredictiveEstimator(*found)
