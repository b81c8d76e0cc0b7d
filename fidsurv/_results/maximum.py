"""The MLE that is offered for comparison."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fidsurv._inference.confidence import check_level


class MaximumLikelihood:
    """The top of the partial likelihood, without bounds or constraints, and Wald inference there.

    With clusters or weights its covariance is the sandwich, as in R's coxph.

    Attributes
    ----------
    params, bse, pvalues : Series or ndarray
    llf : float
    """

    def __init__(self, params: Any, covariance: Any, llf: float) -> None:
        self.params, self._covariance, self.llf = params, covariance, llf
        self.bse = params * 0 + np.sqrt(np.abs(np.diag(covariance)))
        with np.errstate(divide="ignore", invalid="ignore"):
            self.pvalues = params * 0 + 2 * stats.norm.sf(np.abs(params / self.bse))

    def cov_params(self) -> Any:
        """Return the inverse of the observed information, or the sandwich."""
        return self._covariance.copy()

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return Wald limits, (coefficients, 2)."""
        check_level("two-sided", alpha)
        reach = stats.norm.isf(alpha / 2) * self.bse
        limits = np.column_stack([self.params - reach, self.params + reach])
        return pd.DataFrame(limits, index=self.params.index) if isinstance(self.params, pd.Series) else limits

    def __repr__(self) -> str:
        return pd.DataFrame({"coef": self.params, "se": self.bse, "p": self.pvalues}).to_string()
