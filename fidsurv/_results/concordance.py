"""How well the fitted risks put the events in order."""

from __future__ import annotations

from fidsurv._inference import observed
from fidsurv._results.fitted import Fitted
from fidsurv._types import Array


def concordance(results: Fitted) -> float:
    """Return Harrell's C at `params`, as R's `concordance` computes it: within strata, with tied risks counting half.

    It is measured on the fitted rows, so with few events it flatters the model.
    """
    data, model, params = results._analysis.rows.data, results._analysis.model, results._point()

    def log_risk(coefficients: Array) -> Array:
        # A matrix product may round equal rows differently, and so break their tie.
        return model.log_risk((data.x * coefficients).sum(axis=1)) + data.offset

    if (basis := data.basis) is None:
        return observed.concordance(data, log_risk(params))
    return observed.varying_concordance(data, lambda k: log_risk(params * basis[k]))
