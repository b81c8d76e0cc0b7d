"""The weighted partial likelihood, and its maximum with the sandwich covariance, as R's coxph gives them."""

from __future__ import annotations

import numpy as np

from fidsurv._geometry.cox import cox_events
from fidsurv._geometry.events import Events
from fidsurv._geometry.likelihood import maximise
from fidsurv._geometry.region import Region
from fidsurv._inference.breslow import cluster_scores
from fidsurv._inference.profile.design_effect import weighted_risk_sets
from fidsurv._types import Array, SurvivalData


def _weighted_events(data: SurvivalData, axes: Array) -> tuple[Events, Array]:
    """Return the f_k at the coefficients ``axes @ z``, and each event's weight on the scale that the user gave."""
    risk, weight = weighted_risk_sets(data)
    weight = weight[:, 0] * (data.case_weights @ data.status) / weight[risk.own, 0].sum()
    weighted = risk.with_values(offset=risk.offset + np.log(weight))
    return cox_events(weighted.centred(), np.zeros(len(axes)), axes), weight[risk.own]


def _log_likelihood(events: Events, weights: Array, z: Array) -> tuple[float, Array, Array]:
    terms, gradients, curvature = events.expand(z[None])
    loss = float(weights @ (terms[0] + np.log(weights)))
    return -loss, -weights @ gradients[0], -curvature(weights[None])[0]


def weighted_likelihood(data: SurvivalData, params: Array) -> tuple[float, Array, Array]:
    """Return the weighted log partial likelihood with its gradient and Hessian."""
    return _log_likelihood(*_weighted_events(data, np.eye(len(params))), params)


def robust_maximum(data: SurvivalData, axes: Array, start: Array) -> tuple[Array, Array, float]:
    """Return a finite MLE among the coefficients ``axes @ z``, its covariance, and the log likelihood.

    The covariance is the sandwich of Lin and Wei (1989).
    """
    events, weights = _weighted_events(data, axes)
    region = Region(events, np.empty((0, len(start))), np.empty(0))
    z = maximise(region, start, barrier=0.0, weights=weights / weights.mean())[0]
    llf, _, hessian = _log_likelihood(events, weights, z)
    inverse = axes @ np.linalg.pinv(-hessian, hermitian=True) @ axes.T
    influence = cluster_scores(data, axes @ z) @ inverse
    return axes @ z, influence.T @ influence, llf
