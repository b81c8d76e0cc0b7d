"""Which rule a fit's survival curves follow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fidsurv._inference.fit import Fit
from fidsurv._models.base import RiskModel
from fidsurv._types import SurvivalData


def with_curve_rule(fit: Fit, data: SurvivalData, model: RiskModel) -> Fit:
    """Choose product-limit curves, unless the paper's rule was named or there is no estimate to put in them.

    Limits follow the fit's rule where a row's log hazard is linear in the coefficients, and else the draws.
    """
    estimates = np.array([estimate.value for estimate in fit.estimates])[fit.parameters.estimable]
    product_limit = fit.options.interval != "paper" and bool(np.isfinite(estimates).all())
    follows = model.concave and (product_limit or data.basis is None)
    return replace(fit, product_limit=product_limit, prediction_interval=fit.interval if follows else "paper")
