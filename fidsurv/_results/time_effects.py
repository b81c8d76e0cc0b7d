"""Effects as functions of time: the curve b(t), the test that it is flat, and Aalen's cumulative functions."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from fidsurv._inference.curves import Curve, Path
from fidsurv._inference.distribution import Tails
from fidsurv._inputs.profiles import read_times
from fidsurv._results.contrasts import limit_values
from fidsurv._results.curve_tables import bounds_of_unknown, curve_table, limits_of, within_follow_up
from fidsurv._results.fitted import Fitted
from fidsurv._results.joint_tests import joint_test
from fidsurv._results.row_curves import (
    stratum_hazards,
    time_grid,
)
from fidsurv._types import Array

# Enough for a smooth plot; under the mid rule each point costs two solves a draw.
_CURVE_POINTS = 25


def _columns(results: Fitted, term: str | None) -> list[int]:
    spec = results._analysis.spec
    if term is not None:
        return spec.column_vocabulary().select(term)
    if spec.effects is None:
        raise ValueError("No coefficient of this model changes with time. Fit it with time_varying=.")
    return [i for i, basis in enumerate(spec.effects.bases) if basis is not None]


def _effect_rows(results: Fitted, column: int, times: Array) -> Array:
    """Return the contrasts that give one column's coefficient at some times."""
    spec = results._analysis.spec
    basis = np.ones((len(times), 1)) if spec.effects is None else spec.effects.at(times)
    return basis * (spec.source == column)


def coefficient_curve(
    results: Fitted, term: str | None = None, times: Any = None, alpha: float = 0.05, band: str = "pointwise"
) -> pd.DataFrame:
    """Return b(t) as `term, time, coef, lower, upper`.

    Parameters
    ----------
    term : str, optional
        A term or one of its columns; by default all that change with time.
    times : float or array_like, optional
        By default, up to 25 of the event times, evenly spread by rank.
    alpha : float
        One less the confidence level.
    band : {"pointwise", "simultaneous"}
        A simultaneous band holds the whole curve, at the times asked for. A calibrated fit takes it from "mid".
    """
    if times is None:
        times = np.unique(
            np.quantile(results._analysis.rows.data.event_times, np.linspace(0, 1, _CURVE_POINTS), method="nearest")
        )
    grid, tables = read_times(times, results._analysis.spec), []
    for column in _columns(results, term):
        rows = _effect_rows(results, column, grid)
        # The calibrated rule has a law for each time, but none for the whole curve.
        swap = band != "pointwise" and results._fit.interval == "calibrated"
        found = results._distributions(rows, "mid" if swap else None)
        lower, upper = (
            limit_values(found, alpha) if band == "pointwise" else limits_of(Tails.of(found), alpha, band)
        ).T
        coef = results._estimates(rows)[0]
        name = results._analysis.spec.weighted_columns[column]
        tables.append(pd.DataFrame({"term": name, "time": grid, "coef": coef, "lower": lower, "upper": upper}))
    return pd.concat(tables, ignore_index=True)


def test_constant(results: Fitted, term: str | None = None) -> pd.Series:
    """Test that b(t) is constant, for one term or for all that change with time, as `wald_test` would.

    Returns
    -------
    Series
        `statistic`, `df` and `p`. Its ``attrs["method"]`` says which test it is.
    """
    contrasts = []
    for column in _columns(results, term):
        rows = _effect_rows(results, column, results._analysis.rows.data.event_times)
        # Changes from the first time to a few others that span them all: unlike principal components, these
        # stay finite when the curve as a whole runs to infinity.
        changes = rows - rows[0]
        triangle, order = linalg.qr((changes / np.maximum(np.abs(rows).max(axis=0), 1e-300)).T, mode="r", pivoting=True)
        contrasts.append(changes[order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9)]])
    if not len(rows := np.vstack(contrasts)):
        raise ValueError(
            f"The coefficient of {term or 'every term'} is constant by construction. Give it a basis in t."
        )
    rows = np.where(np.abs(rows) > 1e-14 * np.abs(rows).max(axis=0), rows, 0)
    test = joint_test(results, rows, np.zeros(len(rows)))
    found = pd.Series({"statistic": test.statistic, "df": test.df, "p": test.p.value}, name=term)
    found.attrs = {"method": test.method, "p_error": test.p.error}
    return found


def cumulative_regression(
    results: Fitted,
    term: str | None = None,
    times: Any = None,
    alpha: float = 0.05,
    band: str = "pointwise",
    *,
    stratum: Hashable = None,
    extrapolate: bool = False,
) -> pd.DataFrame:
    """Return the additive model's cumulative regression functions as `term, time, estimate, lower, upper`.

    Each is the cumulative hazard that a unit of its covariate adds; "Intercept" is that at covariates of 0.
    The arguments are those of `coefficient_curve` and `baseline_draws`.
    """
    spec = results._analysis.spec
    if not spec.additive:
        raise ValueError("Cumulative regression functions belong to the additive model. Fit it with additive_fiducial.")
    hazards, tables = stratum_hazards(results, results.model._stratum_code(stratum)), []
    for column in _columns(results, term):
        selected = spec.source == column
        curve = Curve(
            hazards,
            [hazards.regression_rates(selected)],
            Path.constant(np.zeros(len(selected))),
        )
        grid = time_grid(results, times, curve)
        known = within_follow_up(np.zeros(len(grid)), grid, curve.end, extrapolate)
        known += 0 if results._fit.parameters.is_estimable(results._fit.identity[selected]).all() else np.nan
        low, high = (side + known for side in bounds_of_unknown(curve.cumulative(grid)))
        found = curve_table("estimate", low, high, alpha, band)
        tables.append(pd.DataFrame({"term": spec.weighted_columns[column], "time": grid} | found))
    return pd.concat(tables, ignore_index=True)
