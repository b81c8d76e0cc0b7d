"""How well the fitted risks put the events in order."""

from __future__ import annotations

import numpy as np

from fidsurv._inputs.rounding import SAME_NUMBER
from fidsurv._results.fitted import Fitted
from fidsurv._survival import observed
from fidsurv._types import Array


def _tied(values: Array, size: float) -> Array:
    """Give one value to sums of terms of a `size` that differ only by rounding, as 3b + 0b and 2b + b can."""
    distinct, place = np.unique(values, return_inverse=True)
    with np.errstate(invalid="ignore"):
        is_first = np.append(True, np.diff(distinct) > SAME_NUMBER * size)
    return distinct[is_first][np.cumsum(is_first) - 1][place]


class ConcordanceMixin(Fitted):
    """The concordance of `FiducialResults`."""

    @property
    def concordance(self) -> float:
        """Harrell's C at `params`, as R's `concordance` computes it: within strata, with tied risks counting half.

        It is measured on the fitted rows, so with few events it flatters the model.
        """
        data, model = self._analysis.rows.data, self._analysis.model
        params = self._point()

        def log_risk(coefficients: Array) -> Array:
            size = (np.abs(data.x) @ np.abs(coefficients)).max()
            linear = _tied(data.x @ coefficients, size)
            return _tied(model.log_risk(linear) + data.offset, np.abs(data.offset).max())

        if (basis := data.basis) is None:
            return observed.concordance(data, log_risk(params))
        return observed.varying_concordance(data, lambda k: log_risk(params * basis[k]))
