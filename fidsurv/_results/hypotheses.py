"""Tests of contrasts and of whole terms, in statsmodels' containers but from the draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults, t_test_multi

from fidsurv._inference.confidence import ConfidenceDistribution, p_value
from fidsurv._inference.distribution import Tails
from fidsurv._inputs.table import nearest
from fidsurv._results.contrasts import limit_values
from fidsurv._results.fitted import Fitted
from fidsurv._types import Array


def _p_values(found: list[ConfidenceDistribution], null: Array) -> list[float]:
    return [p_value(one, value).value for one, value in zip(found, null, strict=True)]


class _DrawnContrasts(ContrastResults):
    """Contrasts whose limits and p-values come from the draws."""

    def __init__(self, effect: Array, sd: Array, found: list[ConfidenceDistribution], null: Array) -> None:
        with np.errstate(divide="ignore", invalid="ignore"):
            super().__init__(effect=effect, statistic=(effect - null) / sd, sd=sd, distribution="norm")
        self.pvalue, self._found = np.squeeze(_p_values(found, null)), found

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return limits, (contrasts, 2)."""
        return limit_values(self._found, alpha)


def _refuse_covariance(*given: Any) -> None:
    if any(matrix is not None for matrix in given):
        raise ValueError("These tests come from the draws, so they cannot use another covariance (cov_p= or invcov=).")


def t_test(results: Fitted, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
    """Test contrasts one by one, given as text (``"a = b, c = 0"``), a matrix R, or a pair (R, q).

    `use_t` has no effect, since the limits and p-values come from the draws.
    """
    _refuse_covariance(cov_p)
    rows, null = results._hypotheses(r_matrix)
    return _DrawnContrasts(*results._estimates(rows), results._distributions(rows), null)


def joint_test(results: Fitted, rows: Array, null: Array) -> tuple[float, float, int]:
    """Return the Wald statistic, the p-value and the rank of some contrasts."""
    sample = results._fit.law.draws
    known = sample.is_estimable(rows)
    rows, null = rows[known], null[known]
    if not len(rows):
        return np.nan, np.nan, 0
    fixed = sample.scales(rows) == 0
    p_fixed = min(_p_values(results._distributions(rows[fixed]), null[fixed]), default=1.0)
    if fixed.all() or p_fixed < 1:
        return np.nan, float(p_fixed), 0
    rows, null = rows[~fixed], null[~fixed]
    draws, statistic = sample.of(rows), np.nan
    rank = int(np.linalg.matrix_rank(rows @ sample.transform / sample.scales(rows)[:, None], tol=1e-8))
    regular = np.isfinite(draws).all() and np.ptp(draws, axis=0).all()
    if regular:
        centred = (draws - null) / draws.std(axis=0, ddof=1)
        # The mean, unlike the median, gives the same test however the contrasts are recombined.
        mean, correlation = centred.mean(axis=0), np.atleast_2d(np.cov(centred.T))
        solved = np.linalg.pinv(correlation, rcond=1e-12, hermitian=True) @ mean
        if not np.allclose(correlation @ solved, mean, atol=1e-4 * np.abs(mean).max()):
            raise ValueError("The hypotheses contradict each other or the model's constraints. Remove one.")
        statistic = float(mean @ solved)
    if len(rows) == 1:
        return statistic, _p_values(results._distributions(rows), null)[0], rank
    constrained = sample.constraints.labels or results._analysis.model.nonlinear
    if regular and results._fit.interval == "paper" and not constrained:
        return statistic, float(stats.chi2.sf(statistic, rank)), rank
    return statistic, Tails.of(results._distributions(rows)).rectangle_pvalue(null), rank


def wald_test(
    results: Fitted,
    r_matrix: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool | None = True,
) -> ContrastResults:
    """Test contrasts jointly.

    One contrast has the p-value of `t_test`. Several use a chi-square on the covariance of their draws, or else
    the smallest rectangle of equal ranks that holds the null value: with infinite draws (the statistic is then
    NaN), under constraints, and with `interval` "mid" or "conservative". Aliased contrasts are left out.
    """
    _refuse_covariance(cov_p, invcov)
    if df_constraints is not None:
        raise ValueError("df_constraints cannot be set: the degrees of freedom are the rank of the contrasts.")
    statistic, p, rank = joint_test(results, *results._hypotheses(r_matrix))
    value: Any = statistic / (max(rank, 1) if use_f else 1)
    value = np.array([[value]]) if scalar is False else np.float64(value)
    if use_f:
        result = ContrastResults(F=value, df_denom=results.df_resid, df_num=rank)
    else:
        result = ContrastResults(chi2=value, df_denom=rank, statistic=value, distribution="chi2", dist_args=(rank,))
    result.pvalue = np.float64(p)
    return result


def f_test(results: Fitted, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
    """Return `wald_test` with its statistic divided by the degrees of freedom."""
    return wald_test(results, r_matrix, cov_p, invcov, use_f=True)


def wald_test_terms(
    results: Fitted,
    skip_single: bool = False,
    extra_constraints: Any = None,
    combine_terms: Any = None,
    scalar: bool | None = True,
) -> WaldTestResults:
    """Test each term of the formula as a whole, time-varying parts included; the arguments are statsmodels'."""
    terms = results._analysis.spec.vocabulary().terms
    tests = [(name, results._fit.identity[at]) for name, at in terms.items() if len(at) > 1 or not skip_single]
    for part in combine_terms or []:
        if not (places := [i for name, at in terms.items() if part in name for i in at]):
            raise ValueError(f"No term has {part!r} in its name. {nearest(part, terms)}")
        tests.append((part, results._fit.identity[places]))
    tests += extra_constraints or []
    found = [joint_test(results, *results._hypotheses(rows)) for _, rows in tests]
    table = pd.DataFrame(found, [name for name, _ in tests], ["statistic", "pvalue", "df_constraint"])
    return WaldTestResults(None, "chi2", None, table=table)


def t_test_pairwise(
    results: Fitted, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
) -> MultiCompResult:
    """Compare all pairs of a factor's levels, with p-values adjusted by statsmodels' `multipletests`."""
    spec = results._analysis.spec
    places = spec.vocabulary().select(term_name)
    info = None if spec.design is None else spec.design.info()
    term = next((term for term in info.terms if term.name() == term_name), None) if info else None
    if info is None or term is None or len(term.factors) != 1 or term.factors[0].levels is None:
        raise ValueError(f"Pairwise tests need a single factor from a formula, and {term_name} is not one.")
    factor = term.factors[0]
    coding = info.term_codings[term][0].contrast_matrices[factor].matrix
    levels = factor.levels if factor_labels is None else factor_labels
    if coding.shape != (len(levels), len(places)):
        raise ValueError(f"{term_name} must have a label for each of its {len(coding)} levels, and a constant effect.")
    pairs = [(i, j) for i, j in zip(*np.triu_indices(len(levels), 1), strict=True) if factor.seen[i] and factor.seen[j]]
    contrasts = np.array([coding[j] - coding[i] for i, j in pairs]) @ results._fit.identity[places]
    labels = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
    with np.errstate(divide="ignore"):
        frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=labels)
    return MultiCompResult(
        result_frame=frame, contrasts=contrasts, term=term, contrast_labels=labels, term_encoding_matrix=coding
    )
