"""From a model and its data to a `Fit`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fidsurv._inference.estimators import MedianEstimator
from fidsurv._inference.fit import Fit, FitOptions
from fidsurv._inference.intervals import INTERVAL_RULES
from fidsurv._inference.problem import FiducialProblem, numerical_work
from fidsurv._inference.sampled import SampledLaw
from fidsurv._models.base import RiskModel
from fidsurv._types import SurvivalData


def fit_model(data: SurvivalData, model: RiskModel, names: tuple[str, ...], options: FitOptions) -> Fit:
    """Find a model's fiducial law, and gather what its results report."""
    with numerical_work(data, names):
        problem = FiducialProblem(data, model, names, options.standardize)
        law = SampledLaw.of(problem, options)
        shares = tuple(constraint.boundary_share(law.draws.finite) for constraint in model.nonlinear)
        separation = problem.separation, problem.free_separation
        fit = Fit(options, law, options.interval, MedianEstimator(), *separation, problem.maximum(), np.nan, shares)
        params = np.where(fit.parameters.estimable, [estimate.value for estimate in fit.estimates], 0)
        fit = fit if np.isnan(params).any() else replace(fit, llf=problem.log_likelihood(params))
        # The coefficients' limits must outlive remove_data(), so the rule does its work on them now.
        rule, coefficients = INTERVAL_RULES[fit.interval], fit.identity[fit.parameters.estimable]
        return rule.prepared(fit, problem, coefficients) if rule.lacks(fit, coefficients) else fit
