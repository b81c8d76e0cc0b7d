"""The weighted partial likelihood, and its maximum with the sandwich covariance, as R's coxph gives them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fidsurv._exceptions import SolverError
from fidsurv._geometry.cox import cox_events
from fidsurv._inference.breslow import cluster_scores
from fidsurv._inference.profile.design_effect import weighted_risk_sets
from fidsurv._types import Array, SurvivalData

# The squared distance to the maximum in standard errors, as a share of the events: eight digits of the estimate.
_CONVERGED = 1e-18
_MAX_STEPS = 200


def _likelihood(data: SurvivalData) -> Callable[[Array], tuple[float, Array, Array]]:
    """Return the log likelihood with its gradient and Hessian, for the weights on the scale that they were given."""
    risk, weight = weighted_risk_sets(data)
    weight = weight[:, 0] * (data.case_weights @ data.status) / weight[risk.own, 0].sum()
    width, of_event = data.x.shape[1], weight[risk.own]
    events = cox_events(risk.with_values(offset=risk.offset + np.log(weight)).centred(), np.zeros(width), np.eye(width))

    def at(params: Array) -> tuple[float, Array, Array]:
        terms, gradients, curvature = events.expand(params[None])
        value = float(of_event @ (terms[0] + np.log(of_event)))
        return -value, -of_event @ gradients[0], -curvature(of_event[None])[0]

    return at


def weighted_likelihood(data: SurvivalData, params: Array) -> tuple[float, Array, Array]:
    """Return the weighted log partial likelihood with its gradient and Hessian."""
    return _likelihood(data)(params)


def robust_maximum(data: SurvivalData, axes: Array, start: Array) -> tuple[Array, Array, float]:
    """Return a finite MLE among the coefficients ``axes @ z``, its sandwich covariance, and the log likelihood."""
    at, params = _likelihood(data), axes @ start
    value, gradient, hessian = at(params)
    share = 1.0
    for _ in range(_MAX_STEPS):
        inverse = axes @ np.linalg.pinv(-axes.T @ hessian @ axes, hermitian=True) @ axes.T
        if gradient @ inverse @ gradient < _CONVERGED * (data.case_weights @ data.status):
            influence = cluster_scores(data, params) @ inverse
            return params, influence.T @ influence, value
        trial = params + share * inverse @ gradient
        if (reached := at(trial))[0] >= value - 1e-13 * abs(value):
            params, share = trial, 1.0
            value, gradient, hessian = reached
        else:
            share /= 4
    raise SolverError("The weighted likelihood could not be maximised. Check the weights for extreme values.")
