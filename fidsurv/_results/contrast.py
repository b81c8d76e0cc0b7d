"""One linear combination of the coefficients, and the MLE that is offered for comparison."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fidsurv._inference.distribution import Tails, finite_median, spread
from fidsurv._results.scales import Scale, tidy_table
from fidsurv._types import Array


class Contrast:
    """A linear combination of the coefficients, as `FiducialResults.contrast` returns it.

    Attributes
    ----------
    draws : Series
        Its draws, infinite where unbounded.
    estimate, se : float
        The median of the finite draws, and the standard deviation of all.
    """

    def __init__(self, name: str, draws: Array, tails: Tails, scale: Scale) -> None:
        self.draws, self.estimate, self.se = pd.Series(draws, name=name), finite_median(draws), spread(draws)
        self._tails, self._scale = tails, scale

    def conf_int(self, alpha: float = 0.05, alternative: str = "two-sided") -> Array:
        """Return the lower and upper limit; "less" gives (-inf, upper) and "greater" (lower, inf)."""
        return self._tails.limits(alpha, alternative)[0]

    def pvalue(self, null: float = 0, alternative: str = "two-sided") -> float:
        """Return the p-value against a null value; "less" is the alternative that the contrast lies below it."""
        if not np.isfinite(null):
            raise ValueError(f"null must be a finite number, not {null}.")
        return float(self._tails.pvalues(null, alternative)[0])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row, with the columns of `FiducialResults.summary_frame`."""
        return tidy_table(self.draws.to_numpy()[:, None], self._tails, alpha, self._scale, [str(self.draws.name)])

    def __repr__(self) -> str:
        return self.summary_frame().to_string()


class MaximumLikelihood:
    """The top of the partial likelihood, without bounds or constraints, and Wald inference there.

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
        """Return the inverse of the observed information."""
        return self._covariance.copy()

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return Wald limits, (coefficients, 2)."""
        reach = stats.norm.isf(alpha / 2) * self.bse
        limits = np.column_stack([self.params - reach, self.params + reach])
        return pd.DataFrame(limits, index=self.params.index) if isinstance(self.params, pd.Series) else limits

    def __repr__(self) -> str:
        return pd.DataFrame({"coef": self.params, "se": self.bse, "p": self.pvalues}).to_string()
