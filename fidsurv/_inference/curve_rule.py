"""Which rule a fit's survival curves follow."""

from __future__ import annotations

from dataclasses import replace

from fidsurv._inference.fit import Fit
from fidsurv._models.base import RiskModel
from fidsurv._types import SurvivalData


def with_curve_rule(fit: Fit, data: SurvivalData, model: RiskModel) -> Fit:
    """Follow a rule that the user named, where a row's log hazard is one linear contrast."""
    follows = fit.options.interval != "auto" and model.concave and data.basis is None
    return replace(fit, prediction_interval=fit.options.interval if follows else "paper")
