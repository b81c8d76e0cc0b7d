"""One linear combination of the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fidsurv._inference.confidence import Affine, ConfidenceDistribution, limits, p_value
from fidsurv._models.base import Scale
from fidsurv._results.fitted import Fitted
from fidsurv._types import Array


def limit_values(found: Sequence[ConfidenceDistribution], alpha: float, alternative: str = "two-sided") -> Array:
    """Return the limits of some quantities, (quantities, 2)."""
    return np.array([[limit.value for limit in limits(one, alpha, alternative)] for one in found])


def tidy_table(
    coef: Array, se: Array, found: Sequence[ConfidenceDistribution], alpha: float, scale: Scale, names: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each quantity."""
    lower, upper = limit_values(found, alpha).T
    table = {"coef": coef, "se": se, "lower": lower, "upper": upper}
    if scale.ratio is not None:
        table |= {"hr": scale.ratio(coef), "hr_lower": scale.ratio(lower), "hr_upper": scale.ratio(upper)}
    return pd.DataFrame(table | {"p": [p_value(one).value for one in found]}, index=list(names))


class Contrast:
    """A linear combination of the coefficients, as `FiducialResults.contrast` returns it.

    Attributes
    ----------
    draws : Series
        Its draws, infinite where unbounded.
    estimate, se : float
        The median of the finite draws, and the standard deviation of all.
    """

    def __init__(
        self,
        name: str,
        draws: Array,
        tails: ConfidenceDistribution,
        scale: Scale,
        estimate: float = np.nan,
        se: float = np.nan,
    ) -> None:
        self.draws, self.estimate, self.se = pd.Series(draws, name=name), float(estimate), float(se)
        self._tails, self._scale = tails, scale

    def conf_int(self, alpha: float = 0.05, alternative: str = "two-sided") -> Array:
        """Return the lower and upper limit; "less" gives (-inf, upper) and "greater" (lower, inf)."""
        return limit_values([self._tails], alpha, alternative)[0]

    def pvalue(self, null: float = 0, alternative: str = "two-sided") -> float:
        """Return the p-value against a null value; "less" is the alternative that the contrast lies below it."""
        if not np.isfinite(null):
            raise ValueError(f"null must be a finite number, not {null}.")
        return p_value(self._tails, null, alternative).value

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return one row, with the columns of `FiducialResults.summary_frame`."""
        coef, se = np.array([[self.estimate], [self.se]])
        return tidy_table(coef, se, [self._tails], alpha, self._scale, [str(self.draws.name)])

    def __repr__(self) -> str:
        return self.summary_frame().to_string()


def contrast(results: Fitted, combination: Any, interval: str | None = None) -> Contrast:
    """Return the draws, estimate, limits and p-value of one linear combination of the coefficients.

    Parameters
    ----------
    combination : str, array_like, dict or Series
        Text such as ``"dose[T.high] - dose[T.low]"``, or a weight for each coefficient.
    interval : {"paper", "mid", "conservative"}, optional
        Another rule than that of the fit.
    """
    rows, constants = results._hypotheses(pd.Series(combination) if isinstance(combination, dict) else combination)
    if len(rows) != 1:
        raise ValueError(
            f"A contrast is one linear combination, not {len(rows)}. For several, use t_test or wald_test."
        )
    if (lost := (rows[0] != 0) & ~results._fit.parameters.estimable).any():
        raise ValueError(
            f"These data cannot identify {', '.join(np.array(results._names)[lost])}, which the contrast uses."
        )
    (found,), ((estimate,), (se,)), shift = (
        results._distributions(rows, interval),
        results._estimates(rows),
        -constants[0],
    )
    name = combination if isinstance(combination, str) else results._analysis.spec.vocabulary().spelt(rows[0])
    draws = results._fit.law.draws.of(rows)[:, 0] + shift
    return Contrast(name, draws, Affine(found, shift=shift) if shift else found, results._scale, estimate + shift, se)


def efficacy_contrast(results: Fitted, term: Any, interval: str | None = None) -> Contrast:
    spec = results._analysis.spec
    if results._scale.ratio is None:
        raise ValueError(
            "Efficacy is 1 - HR, and this model's coefficients give no hazard ratio. Use predict_difference."
        )
    if spec.effects is not None and isinstance(term, str):
        varying = [i for i, basis in enumerate(spec.effects.bases) if basis is not None]
        if set(spec.column_vocabulary().terms.get(term, ())) & set(varying) or term in [
            spec.columns[i] for i in varying
        ]:
            raise ValueError(
                f"The effect of {term} changes with time, so it has no one efficacy. Use coefficient_curve."
            )
    return contrast(results, term, interval)


def efficacy(
    results: Fitted, term: Any, alpha: float = 0.05, alternative: str = "two-sided", interval: str | None = None
) -> pd.Series:
    """Return the `estimate`, `lower`, `upper` and `p` of 1 - HR, as proportions.

    Parameters
    ----------
    term : str or array_like
        A coefficient, a term with one coefficient, or any contrast.
    alpha : float
        One less the confidence level.
    alternative : {"two-sided", "greater", "less"}
        "greater" tests for efficacy above 0, and gives a lower limit.
    interval : {"paper", "mid", "conservative"}, optional
        Another rule than that of the fit.
    """
    found, ratio = efficacy_contrast(results, term, interval), results._scale.ratio
    assert ratio is not None
    alternative = {"less": "greater", "greater": "less"}.get(alternative, alternative)
    low, high = found.conf_int(alpha, alternative)
    values = [
        *(1 - np.maximum(ratio(np.array([found.estimate, high, low])), 0)),
        found.pvalue(0, alternative),
    ]
    return pd.Series(values, index=["estimate", "lower", "upper", "p"], name=found.draws.name)
