"""The core of the results: estimates, intervals, p-values, contrasts and the summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from fidsurv._exceptions import optional_import
from fidsurv._inference.distribution import Tails, finite_median, spread
from fidsurv._inference.ends import missing_ends, tails
from fidsurv._inference.fitting import solve_ends
from fidsurv._inference.records import INTERVALS, Fit
from fidsurv._inputs.analysis import Analysis
from fidsurv._inputs.options import choice
from fidsurv._inputs.table import nearest
from fidsurv._results.contrast import Contrast, MaximumLikelihood
from fidsurv._results.likelihood import PartialLikelihoodModel
from fidsurv._results.notes import directions
from fidsurv._results.scales import SCALES, Scale, tidy_table
from fidsurv._results.summary import FiducialSummary, build_summary
from fidsurv._types import Array


class Estimates(LikelihoodModelResults):
    """Every number is worked out from the draws when it is asked for, so changing what is returned changes nothing."""

    scale = 1.0
    cov_type = covariance_type = "fiducial"
    groups = None
    k_constant = 0

    def __init__(self, model: PartialLikelihoodModel, fit: Fit, labelled: bool) -> None:
        # The base class's constructor would store params and a covariance, which here are properties.
        self.model, self._fit, self._labelled = model, fit, labelled
        self._use_t, self._cache = False, dict[Any, Any]()
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}

    @property
    def _analysis(self) -> Analysis:
        return self.model._analysis

    @property
    def _names(self) -> list[str]:
        return list(self._analysis.spec.names)

    @property
    def _scale(self) -> Scale:
        return SCALES[self._analysis.form.kind]

    @property
    def _identity(self) -> Array:
        return np.eye(len(self._fit.sample.estimable))

    @property
    def _draws(self) -> Array:
        return self._fit.sample.of(self._identity)

    def _wrapped(self, values: Any, index: Any, columns: Any = None) -> Any:
        if not self._labelled:
            return np.array(values)
        return (
            pd.Series(values, index, copy=True)
            if np.ndim(values) == 1
            else pd.DataFrame(values, index, columns, copy=True)
        )

    def _tails(self, contrasts: Array, interval: str | None = None) -> Tails:
        interval = self.interval if interval is None else choice("interval", interval, INTERVALS)
        if units := missing_ends(self._fit, contrasts, interval):
            solve_ends(self._fit, self._analysis.rows.data, self._analysis.form, self._analysis.spec.names, units)
        return tails(self._fit, contrasts, interval)

    def _point(self) -> Array:
        """Return the estimates for use in a formula, with aliased coefficients at 0."""
        params = np.asarray(self.params)
        if (blank := np.isnan(params) & self._fit.sample.estimable).any():
            raise ValueError(
                f"This needs an estimate of {', '.join(np.array(self._names)[blank])}, and too few draws are finite to "
                "give one. predict_survival works from the draws themselves."
            )
        return np.nan_to_num(params)

    @property
    def interval(self) -> str:
        """The rule behind the limits and p-values: "paper", "mid" or "conservative"."""
        return self._fit.options.interval

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, a column per coefficient, infinite where unbounded."""
        return pd.DataFrame(self._draws, columns=self._names)

    @property
    def params(self) -> Any:
        """The median of each coefficient's finite draws."""
        return self._wrapped([finite_median(column) for column in self._draws.T], self._names)

    @property
    def bse(self) -> Any:
        """The standard deviation of each coefficient's draws; infinite if any draw is."""
        return self._wrapped([spread(column) for column in self._draws.T], self._names)

    standard_errors = bse

    @property
    def tvalues(self) -> Any:
        """`params / bse`. The p-values do not come from it."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.bse + 0.0

    @property
    def pvalues(self) -> Any:
        """Twice the smaller tail at 0, as (k + 1) / (N + 1), and at most 1."""
        return self._wrapped(self._tails(self._identity).pvalues(), self._names)

    @property
    def llf(self) -> float:
        """The log partial likelihood at `params`."""
        return self._fit.llf

    def conf_int(self, alpha: float = 0.05, alternative: str = "two-sided") -> Any:
        """Return limits for the coefficients, (coefficients, 2).

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        alternative : {"two-sided", "less", "greater"}
            "less" gives (-inf, upper) and "greater" gives (lower, inf).
        """
        return self._wrapped(self._tails(self._identity).limits(alpha, alternative), self._names)

    def _covariance(self, left: Array, right: Array) -> Array:
        a, b = self._fit.sample.of(left), self._fit.sample.of(right)
        unbounded = np.logical_or.outer(np.isinf(a).any(axis=0), np.isinf(b).any(axis=0))
        a, b = (np.where(np.isinf(draws), 0, draws) for draws in (a, b))
        a, b = a - a[0], b - b[0]
        covariance = (a - a.mean(axis=0)).T @ (b - b.mean(axis=0)) / (len(a) - 1)
        return np.where(unbounded & ~np.isnan(covariance), np.inf, covariance)

    @property
    def normalized_cov_params(self) -> Any:
        """The same as `cov_params()`."""
        return self.cov_params()

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """Return the covariance of the draws; infinite in the row and column of a quantity with infinite draws.

        The arguments are statsmodels': `r_matrix` (and `other`) give contrasts, and `column` selects coefficients.
        """
        if cov_p is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        factor = 1.0 if scale is None else scale
        if r_matrix is not None:
            left, right = (
                np.asarray(r_matrix, dtype=float),
                np.asarray(r_matrix if other is None else other, dtype=float),
            )
            covariance = factor * self._covariance(np.atleast_2d(left), np.atleast_2d(right))
            return covariance.reshape(left.shape[:-1] + right.shape[:-1])[()]
        covariance = factor * self._covariance(self._identity, self._identity)
        if column is not None or other is not None:
            return super().cov_params(column=column, cov_p=covariance, other=other)
        return self._wrapped(covariance, self._names, self._names)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """By coefficient: `ess_bulk`, `ess_tail`, `r_hat`, the estimate's `mcse`, and `share_infinite`."""
        table = pd.DataFrame(self._fit.diagnostics.copy(), self._names, ["ess_bulk", "ess_tail", "r_hat", "mcse"])
        return table.assign(
            share_infinite=np.where(self._fit.sample.estimable, np.isinf(self._draws).mean(axis=0), np.nan)
        )

    @property
    def sampling(self) -> dict[str, Any]:
        """How the draws were made: the method, chains, warm-up rounds, seed, and the problems each solver certified."""
        fit = self._fit
        chains = {"method": fit.schedule.method, "n_chains": fit.schedule.n_chains, "n_burn": fit.warm_up}
        return chains | {"seed": fit.options.entropy, "solves": dict(fit.solves), "local": self._analysis.form.local}

    @property
    def separation(self) -> dict[str, str]:
        """The coefficients whose MLE is infinite, each with its direction: "-inf", "+inf" or "either"."""
        return directions(self._analysis.spec.names, self._fit.separation)

    @property
    def mle(self) -> MaximumLikelihood | None:
        """The partial-likelihood fit without bounds or constraints, or None if it is infinite."""
        if (top := self._fit.maximum) is None:
            return None
        known = np.where(self._fit.sample.estimable, 1, np.nan)
        covariance = self._wrapped(top.covariance * np.outer(known, known), self._names, self._names)
        return MaximumLikelihood(self._wrapped(top.params * known, self._names), covariance, top.llf)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row per coefficient: `coef, se, lower, upper, hr, hr_lower, hr_upper, p`.

        The three `hr` columns are left out for the additive model and for a callable link.
        """
        return tidy_table(self._draws, self._tails(self._identity), alpha, self._scale, self._names)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> FiducialSummary:
        """Return a statsmodels Summary, with `as_text`, `as_html` and `as_latex`.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the time, the coefficients and the table.
        alpha : float
            One less the confidence level.
        """
        table = self.summary_frame(alpha)
        if not self._labelled:
            table["t"] = self.tvalues
        if xname is not None:
            if len(xname) != len(table):
                raise ValueError(f"xname must name all {len(table)} coefficients, not {len(xname)}.")
            table.index = pd.Index(xname)
        floor = 2 / (len(self._tails(self._identity).low) + 1)
        return build_summary(self._analysis, self._fit, table, floor, alpha, yname, title)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _hypotheses(self, hypothesis: Any) -> tuple[Array, Array]:
        if isinstance(hypothesis, pd.Series) and not isinstance(hypothesis.index, pd.RangeIndex):
            for name in set(hypothesis.index) - set(self._names):
                raise ValueError(f"The model has no coefficient {name!r}. {nearest(str(name), self._names)}")
            hypothesis = hypothesis.reindex(self._names, fill_value=0)
        return self._analysis.spec.vocabulary().hypotheses(hypothesis)

    def contrast(self, combination: Any, interval: str | None = None) -> Contrast:
        """Return the draws, estimate, limits and p-value of one linear combination of the coefficients.

        Parameters
        ----------
        combination : str, array_like, dict or Series
            Text such as ``"dose[T.high] - dose[T.low]"``, or a weight for each coefficient.
        interval : {"paper", "mid", "conservative"}, optional
            Another rule than that of the fit.
        """
        rows, constants = self._hypotheses(pd.Series(combination) if isinstance(combination, dict) else combination)
        if len(rows) != 1:
            raise ValueError(
                f"A contrast is one linear combination, not {len(rows)}. For several, use t_test or wald_test."
            )
        if (lost := (rows[0] != 0) & ~self._fit.sample.estimable).any():
            raise ValueError(
                f"These data cannot identify {', '.join(np.array(self._names)[lost])}, which the contrast uses."
            )
        found, name = self._tails(rows, interval), self._analysis.spec.vocabulary().spelt(rows[0])
        shifted = Tails(found.low - constants, found.high - constants)
        name = combination if isinstance(combination, str) else name
        return Contrast(name, self._fit.sample.of(rows)[:, 0] - constants, shifted, self._scale)

    def _efficacy_contrast(self, term: Any, interval: str | None = None) -> Contrast:
        spec = self._analysis.spec
        if self._scale.ratio is None:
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
        return self.contrast(term, interval)

    def efficacy(
        self, term: Any, alpha: float = 0.05, alternative: str = "two-sided", interval: str | None = None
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
        contrast, ratio = self._efficacy_contrast(term, interval), self._scale.ratio
        assert ratio is not None
        alternative = {"less": "greater", "greater": "less"}.get(alternative, alternative)
        low, high = contrast.conf_int(alpha, alternative)
        values = [
            *(1 - np.maximum(ratio(np.array([contrast.estimate, high, low])), 0)),
            contrast.pvalue(0, alternative),
        ]
        return pd.Series(values, index=["estimate", "lower", "upper", "p"], name=contrast.draws.name)

    def _by_chain(self) -> Array:
        """Return the draws as (chains, iterations, coefficients)."""
        return self._draws.reshape(-1, self._fit.schedule.n_chains, len(self._names)).transpose(1, 0, 2)

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ, by chain, in its `posterior` group. Infinite draws stay infinite."""
        arviz, xarray = optional_import("arviz", "arviz"), optional_import("xarray", "arviz")
        chains = self._by_chain()
        draws = xarray.Dataset(
            {name: (("chain", "draw"), chains[:, :, i]) for i, name in enumerate(self._names)},
            coords={"chain": np.arange(chains.shape[0]), "draw": np.arange(chains.shape[1])},
        )
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(posterior=draws)
        return xarray.DataTree.from_dict({"posterior": draws})
